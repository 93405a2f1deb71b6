"""Distance and adjacency matrices, with labels or without."""

import re
from collections import Counter
from collections.abc import Iterator

from twinpath.sdk.errors import InputError
from twinpath_common.files.readings import Reading
from twinpath_common.files.square import NOTHING, Square, find_squares
from twinpath_common.files.table import NodeNames
from twinpath_common.files.text import Warn
from twinpath_common.topology.formats.draft import Draft
from twinpath_common.topology.formats.json_values import at
from twinpath_common.topology.model import Link

_ZERO = re.compile(r"0([.,]0*)?([eE][-+]?0+)?|-1")
_SENTINEL = re.compile(r"9{4,}|10{5,}")


def readings(text: str) -> Iterator[Reading[Draft]]:
    """A list of links can be square too. A matrix is known by its labels, or by its empty diagonal."""
    for square in find_squares(text):
        diagonal = square.diagonal
        has_loops = set(diagonal) == {"1"} and len(square.rows) > 3
        is_labelled = square.corner is not None and len(diagonal) == len(square.rows) > 2
        if (
            has_loops
            or is_labelled
            or all(cell.lower() in NOTHING or _ZERO.fullmatch(cell) or _SENTINEL.fullmatch(cell) for cell in diagonal)
        ):
            yield square.reading(_read)


def _read(square: Square, _: Warn) -> Draft:
    draft = Draft()
    names = square.columns or [str(number) for number in range(1, len(square.rows) + 1)]
    heads = square.heads or names
    if heads[1:] == names[:-1] or heads[:-1] == names[1:]:  # A distance chart has no row or column that would be empty.
        names = list(dict.fromkeys((*names, *heads)))
    for name in names:
        draft.add_node(name)
    if not square.columns:
        draft.warnings.append(f"it is a matrix with no names, so its nodes are 1 to {len(names)}")
    find, cells = NodeNames(names).index, []
    for line, row, column, value in square.values("distance"):
        if value < 0 and value != -1:
            raise InputError(f"line {line}: a length cannot be negative")
        if value > 0 and (tail := find(heads[row], line)) != column:
            cells.append((line, names[tail], names[column], value))
    counts = Counter(cell[3] for cell in cells)
    most = max(counts, default=1)
    if len(counts) > 1 and _SENTINEL.fullmatch(f"{most:.0f}"):
        draft.warnings.append(f"{most:.0f} was taken to mean that there is no link")
        cells = [cell for cell in cells if cell[3] != most]
    has_lengths = any(cell[3] != 1 for cell in cells)
    if has_lengths and most <= 4:
        draft.warnings.append("its values were read as km; if they count fibres or hops, list the links instead")
    if len(cells) == len(names) * (len(names) - 1) > 6:
        draft.warnings.append("every pair of nodes has a distance, so all are linked; put 0 where there is no fibre")
    for line, a, b, value in cells:
        with at(f"line {line}"):
            draft.add_link(Link("", a, b, km=value if has_lengths else None), True)
    return draft
