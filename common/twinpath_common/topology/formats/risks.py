"""Shared-risk link groups (SRLGs) as people write them. A group that is misread would let both paths into one duct."""

import dataclasses
import functools
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from twinpath.sdk.errors import InputError
from twinpath_common.files.table import plain
from twinpath_common.topology.model import Link

_WORDS = "srlg|srg|risk|duct|conduit|trench|risiko|riesgo|risque|rischio|risco"
_NAME = re.compile(
    rf"(link|shared)?({_WORDS})s?(link)?(group|gruppe)?s?(id|name|list|no|number|set)?s?(\d*|[a-z])|cableid"
)
_MAYBE = re.compile(f"{_WORDS}|cable|group|fate|tunnel|bridge")
NONE = frozenset(
    (
        "",
        "-",
        "--",
        "–",
        "—",
        "none",
        "n/a",
        "#n/a",
        "na",
        "n.a.",
        "null",
        "nan",
        "no",
        "false",
        "set",
        "_networkx_list_start",
    )
)
TICKS = frozenset(("x", "yes", "true"))


@functools.lru_cache(1_024)
def is_risk(key: str) -> bool:
    return _NAME.fullmatch(plain(key)) is not None


def might_be_risk(key: str) -> bool:
    return _MAYBE.search(plain(key)) is not None


def risks_in(key: str, value: Any) -> Iterator[str]:
    """The groups in one cell or attribute. If it is only ticked, the column is the group."""
    if isinstance(value, Mapping):
        raise InputError(f"{key} must be a name or a list of names, not {str(value)[:40]!r}")
    if isinstance(value, list | tuple | set | frozenset):
        for item in sorted(value, key=str) if isinstance(value, set | frozenset) else value:
            yield from risks_in(key, item)
    elif (text := str(value).strip()).casefold() in TICKS and re.search(r"\d", key):
        yield key
    else:
        for part in re.split(r"[,;|\n，、]", _without_brackets(text)):
            yield from _names(_without_brackets(part.strip()))


def _without_brackets(text: str) -> str:
    """Strip the brackets of a list, but not those in a name such as "duct (north)"."""
    text = re.sub(r"\b(?:frozenset|set|array|np\.\w+|c)\(", "(", text)
    text = re.sub(r"[\[\]{}]", " ", text).strip(" '\"")
    while text.startswith("(") or (text.endswith(")") and "(" not in text):
        text = text.removeprefix("(").removesuffix(")").strip(" '\"")
    return re.sub(r"""['"]\s+['"]""", ",", text)


def _names(text: str) -> Iterable[str]:
    """Spaces, slashes and the like separate names only if each has a digit: "11 12" is two, and "duct 1" is one."""
    if text.casefold() in NONE:
        return ()
    for separator in (",", r"\s*[/+&]\s*|\s+and\s+", r"\s+"):
        parts = re.split(separator, text)
        if len(parts) > 1 and (separator == "," or all(re.search(r"\d", part) for part in parts)):
            return [name for part in parts for name in _names(part)]
    return [re.sub(r"^(\d+)\.0+$", r"\1", " ".join(text.split()))]


def join_spellings(links: list[Link], exact: bool, warnings: list[str]) -> list[Link]:
    """Names that differ only in letter case, spaces or hyphens are one group. With `exact`, they are only warned of."""
    first: dict[str, str] = {}
    names = dict.fromkeys(risk for link in links for risk in link.risks)
    spelling = {
        name: first.setdefault(re.sub(r"(?<!\d)[\s_-]+|[\s_-]+(?!\d)", "", name.casefold()), name) for name in names
    }
    for name in [name for name in names if spelling[name] != name][:5]:
        verdict = "are two risk groups; is one mistyped?" if exact else "were taken as one risk group"
        warnings.append(f"{spelling[name]!r} and {name!r} {verdict}")
    lists = (
        name
        for name in names
        if re.fullmatch(r"\d+[.-]\d+", name)
        or any(word in first for word in re.split(r"[\s/+&]+", name.casefold()) if word != name.casefold())
    )
    if not exact and (doubtful := next(lists, None)):
        warnings.append(f"{doubtful!r} was taken as one risk group; if it is several, put semicolons between them")
    if exact or len(first) == len(names):
        return links
    return [
        dataclasses.replace(link, risks=tuple(dict.fromkeys(map(spelling.__getitem__, link.risks)))) for link in links
    ]
