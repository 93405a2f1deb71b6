"""networkx's edge lists, with a dictionary on each line: `A B {'length': 100}`."""

import ast
import re

from twinpath.sdk.errors import InputError
from twinpath_common.files.text import lines_of
from twinpath_common.topology.formats.draft import Draft
from twinpath_common.topology.formats.edges import link_of
from twinpath_common.topology.formats.json_values import at

_LINE = re.compile(r"([^{}]+?)[\s,;](\{.*\})")
MAX_LINE = 10_000


def recognises(text: str) -> bool:
    first = next((line.strip() for line in lines_of(text) if line.strip()[:1] not in ("", "#")), "")
    return re.fullmatch(r"[^{}]+[\s,;]\{(\}|['\"].*:.*\})", first[:MAX_LINE]) is not None


def read(text: str) -> Draft:
    draft = Draft()
    for number, line in enumerate(map(str.strip, lines_of(text)), 1):
        if line[:1] not in ("", "#"):
            with at(f"line {number}"):
                _add(draft, line)
    return draft


def _add(draft: Draft, line: str) -> None:
    found = _LINE.fullmatch(line) if len(line) <= MAX_LINE else None
    splits = ([end.strip() for end in found[1].split(each)] for each in (None, "\t", ",", ";")) if found else ()
    if not found or not (ends := next((each for each in splits if len(each) == 2), None)):
        raise InputError("a link is two nodes and a dictionary; for names with spaces, write it with delimiter=';'")
    try:
        attributes = dict(ast.literal_eval(re.sub(r"\bnp\.\w+\(", "(", found[2])))
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        raise InputError(f"{found[2][:40]!r} is not a dictionary of plain values") from None
    for end in ends:
        if not draft.has_node(end):
            draft.add_node(end)
    draft.add_link(link_of(draft, ends[0], ends[1], attributes), None)
