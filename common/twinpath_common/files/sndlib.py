"""The syntax of SNDlib's native format, for the readers of its networks and of its demands."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from twinpath.sdk.errors import InputError
from twinpath_common.files.text import lines_of

_OPENING = re.compile(r"^[ \t]*(NODES|LINKS|DEMANDS)[ \t]*\([ \t]*(#.*)?$", re.MULTILINE | re.IGNORECASE)


class Entry(NamedTuple):
    """A line such as `name ( inside inside ) after after ...`."""

    line: int
    name: str
    inside: list[str]
    after: list[str]


def is_sndlib(text: str) -> bool:
    return _OPENING.search(text) is not None


def section(text: str, name: str) -> Iterator[Entry]:
    opening = next((match for match in _OPENING.finditer(text) if match[1].upper() == name), None)
    if opening is None:
        raise InputError(f"it has no {name} section")
    first = text.count("\n", 0, opening.end()) + 1
    for number, line in enumerate(lines_of(text[opening.end() :]), first):
        words = re.sub(r"(^|\s)#.*", "", line).replace("(", " ( ").replace(")", " ) ").split()
        if words == [")"]:
            return
        if len(words) == 1:
            yield Entry(number, words[0], [], [])
        elif words[1:2] == ["("] and ")" in words:
            yield Entry(number, words[0], words[2 : words.index(")")], words[words.index(")") + 1 :])
        elif words:
            raise InputError(f"line {number}: an entry of {name} starts with a name and two values in brackets")
    raise InputError(f"line {first}: the {name} section is never closed; is the file cut short?")
