"""The plain text of many simulators: the number of nodes, the number of links, then `a b [km]` for each link."""

import functools
import itertools
import re
from collections.abc import Iterator

from twinpath.sdk.errors import InputError
from twinpath.sdk.limits import MAX_LINKS
from twinpath_common.files.numbers import Numbers
from twinpath_common.files.readings import Reading
from twinpath_common.files.rows import Row
from twinpath_common.files.text import Warn, lines_of
from twinpath_common.topology.formats.draft import Draft, check_listed
from twinpath_common.topology.formats.json_values import at
from twinpath_common.topology.model import Link, check_size

MOST_ROWS = 2 * MAX_LINKS + 10


def readings(text: str) -> Iterator[Reading[Draft]]:
    """Titles may come before the counts."""
    lines = map(_words, lines_of(text))
    rows = list(itertools.islice((Row(number, words) for number, words in enumerate(lines, 1) if words), MOST_ROWS))
    start = next((index for index, row in enumerate(rows[:5]) if all(map(_is_count, row.cells))), len(rows))
    shapes = [len(row.cells) if all(map(_is_count, row.cells)) else 0 for row in rows[start : start + 2]]
    # Two numbers on one line could be the first link of a plain list, so the counts must match the rows.
    if shapes == [1, 1] or (shapes[:1] == [2] and int(rows[start].cells[1]) == len(rows) - start - 1):
        end = start + 2 // shapes[0]
        nodes, links = (int(cell) for row in rows[start:end] for cell in row.cells)
        names = {name for row in rows[end:] for name in row.cells[:2]}
        are_too_high = any(_is_count(name) and int(name) > nodes - ("0" in names) for name in names)
        is_odd = shapes[0] == 2 and (len(names) > nodes or are_too_high)
        skipped = [row for row in rows[:start] if rows[end:] and row.looks_like(rows[end])]
        read = functools.partial(_read, nodes, links, rows[end:], shapes[0] == 2)
        yield Reading("counts of nodes and links, and then links", read, rows[start].line, skipped, (), is_odd, True)


def _words(line: str) -> list[str]:
    """A comma separates words if nothing else does, or if a space follows. Otherwise it is a decimal mark."""
    words = re.sub(r"(^|\s)(#|//).*|;|,\s", " ", line).split()
    return words[0].strip(",").split(",") if len(words) == 1 else words


def _is_count(word: str) -> bool:
    return word.isascii() and word.isdigit() and len(word) < 10


def _read(node_count: int, link_count: int, rows: list[Row], are_on_one_line: bool, warn: Warn) -> Draft:
    check_size(node_count, 0)
    check_listed(link_count)
    if len(rows) != link_count:
        raise InputError(f"it promises {link_count} links, and has {len(rows)} lines after the counts")
    for row in rows:
        if len(row.cells) not in (2, 3):
            raise InputError(
                f"line {row.line}: a link is two nodes and perhaps a length, and this has {len(row.cells)} values"
            )
    names = list(dict.fromkeys(end for row in rows for end in row.cells[:2]))
    if all(map(_is_count, names)):
        first = 0 if "0" in names else 1
        names = [str(number) for number in range(first, first + node_count)]
    elif len(names) > node_count:
        raise InputError(f"it promises {node_count} nodes, and its links have {len(names)}")
    draft, numbers = Draft(), Numbers((cell for row in rows for cell in row.cells[2:]), " ")
    for name in names:
        draft.add_node(name)
    for row in rows:
        km = numbers.read(row.cells[2], row.line, "length") if row.cells[2:] else None
        with at(f"line {row.line}"):
            draft.add_link(Link("", row.cells[0], row.cells[1], km=km), None)
    if are_on_one_line and {len(row.cells) for row in rows} == {2} and str(node_count) in names:
        warn(f"'{node_count} {link_count}' was read as the counts of nodes and links, and not as a link")
    return draft
