"""The plain text of many simulators: the number of nodes, the number of links, then `a b [km]` for each link."""

import itertools
import re

from twinpath.sdk.errors import InputError
from twinpath.sdk.limits import MAX_LINKS
from twinpath_common.files.numbers import Numbers
from twinpath_common.files.table import Row
from twinpath_common.files.text import lines_of
from twinpath_common.topology.formats.draft import Draft, check_listed
from twinpath_common.topology.formats.json_values import at
from twinpath_common.topology.model import Link, check_size

MOST_ROWS = 2 * MAX_LINKS + 10


def _split(text: str) -> tuple[list[int], list[Row]]:
    """Return the node and link counts, if the file starts with them, and the other rows. A title may come first."""
    lines = (re.sub(r"(^|\s)(#|//).*", "", line).replace(";", " ").split() for line in lines_of(text))
    rows = list(itertools.islice((Row(number, words) for number, words in enumerate(lines, 1) if words), MOST_ROWS))
    start = next((index for index, row in enumerate(rows[:5]) if all(map(_is_count, row.cells))), len(rows))
    shapes = [len(row.cells) if all(map(_is_count, row.cells)) else 0 for row in rows[start : start + 2]]
    if shapes == [1, 1]:
        return [int(row.cells[0]) for row in rows[start : start + 2]], rows[start + 2 :]
    # Two numbers on one line could be the first link of a plain list, so the counts must match the rows.
    if shapes[:1] == [2] and int(rows[start].cells[1]) == len(rows) - start - 1:
        return [int(cell) for cell in rows[start].cells], rows[start + 1 :]
    return [], []


def _is_count(word: str) -> bool:
    return word.isascii() and word.isdigit() and len(word) < 10


def recognises(text: str) -> bool:
    return bool(_split(text)[0])


def read(text: str) -> Draft:
    (node_count, link_count), rows = _split(text)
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
    counts = re.search(rf"^[ \t]*{node_count}[ \t]+{link_count}[ \t]*$", text, re.MULTILINE)
    if counts and {len(row.cells) for row in rows} == {2} and {str(node_count), str(link_count)} <= set(names):
        draft.warnings.append(
            f"{counts[0].strip()!r} could be a link, and was read as the counts of nodes and links; "
            "put the counts on a line each, or the header source destination above a plain list"
        )
    return draft
