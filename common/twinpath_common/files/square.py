"""Finds a square table of numbers, with a row and a column for each node: labelled or not, with or without totals."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from twinpath.sdk.errors import InputError
from twinpath.sdk.limits import MAX_NODES
from twinpath_common.files.numbers import Numbers, is_number
from twinpath_common.files.readings import Reading, T
from twinpath_common.files.rows import DELIMITERS, TITLES_WITHIN, Row, read_rows
from twinpath_common.files.table import TOTALS, plain
from twinpath_common.files.text import Warn

NOTHING = frozenset(("", "-", "–", "—", "x", "na", "n/a", "nan", "inf", "∞"))
ADVICE = "label a square table's rows and columns, and leave its corner empty"


class Square(NamedTuple):
    columns: list[str] | None
    """The label of each column, or None if the table has no labels."""
    heads: list[str] | None
    """The label of each row."""
    rows: list[Row]
    """The rows without their labels. A row may be short of cells."""
    delimiter: str
    corner: str | None = None
    """The cell above the rows' labels, if it has labels on both sides."""
    notes: tuple[str, ...] = ()
    """The labels of the columns of text that were left out."""
    lines: tuple[Row, ...] = ()
    """The rows that come before the table, and then its first."""
    has_totals: bool = False

    def values(self, what: str) -> Iterator[tuple[int, int, int, float]]:
        """Yield the line, row, column and value of each cell that is neither 0 nor empty."""
        numbers = Numbers({cell for row in self.rows for cell in row.cells}, self.delimiter)
        for place, row in enumerate(self.rows):
            if self.columns and len(row.cells) > len(self.columns):
                raise InputError(
                    f"line {row.line}: it has {len(row.cells)} values, and the header has {len(self.columns)}"
                )
            for column, cell in enumerate(row.cells):
                if cell != "0" and cell.lower() not in NOTHING and (value := numbers.read(cell, row.line, what)):
                    yield row.line, place, column, value

    @property
    def diagonal(self) -> list[str]:
        """The cell of each row that is in the column of the same node, where there is such a column."""
        if not (self.columns and self.heads):
            return ["".join(row.cells[at : at + 1]) for at, row in enumerate(self.rows)]
        columns = {name.casefold(): at for at, name in enumerate(self.columns)}
        places = ((row, columns.get(head.casefold())) for row, head in zip(self.rows, self.heads, strict=True))
        return ["".join(row.cells[at : at + 1]) for row, at in places if at is not None]

    def reading(self, read: Callable[["Square", Warn], T], is_odd: bool = False) -> Reading[T]:
        def read_and_warn(warn: Warn) -> T:
            if self.has_totals:
                warn("its totals were left out")
            return read(self, warn)

        *titles, first = self.lines
        size = len(self.rows)
        counts = [row for row in titles if size > 2 >= len(row.cells) and row.cells[0] == str(size)]
        skipped = [row for row in titles if row.looks_like(first) and row not in counts]
        has_labels = not all(map(_is_value, self.columns or ())) or not _is_value(self.corner or "0")
        name = f"a table of {size} by {size} {'with' if self.columns else 'without'} labels"
        ignored = list(map(repr, self.notes))
        return Reading(name, read_and_warn, first.line, skipped, ignored, is_odd or self._is_odd, has_labels)

    @property
    def _is_odd(self) -> bool:
        """A diagonal is all alike. And the first row and column of a symmetric table can be mistaken for labels."""
        is_even = len(set(self.diagonal)) == 1
        if self.corner is None or not self.columns:
            return not is_even
        could_be_values = (is_number(self.corner) or self.corner in self.diagonal) and all(map(_is_value, self.columns))
        numberings = ([str(first + each) for each in range(len(self.columns))] for first in (0, 1))
        return could_be_values and not (is_even and self.columns in numberings)


def find_squares(text: str) -> Iterator[Square]:
    """Yield each way to read the end of the text as a square table."""
    has_tabs = False
    for delimiter in DELIMITERS:
        if delimiter == " " and has_tabs:  # Spaces would split it at its tabs again, and inside its cells too.
            return
        tops = tuple(itertools.islice(read_rows(text, delimiter), TITLES_WITHIN))
        for start, top in enumerate(tops):
            if (
                len(top.cells) == 1
                and _is_value(top.cells[0])
                and (triangle := _lower_triangle(text, delimiter, start))
            ):
                yield Square(None, None, triangle, delimiter, lines=tops[: start + 1])
            if not 1 < len(top.cells) <= MAX_NODES + 2 or top.cells[0].endswith((",", ";")):
                continue
            rows = list(itertools.islice(read_rows(text, delimiter), start, start + len(top.cells) + 3))
            if len(rows) <= len(top.cells) + 2:
                shapes = _shapes([row for row in rows if not row.is_comment or row is rows[0]], delimiter)
                for square in shapes:
                    has_tabs |= delimiter == "\t"
                    yield _aligned(square)._replace(lines=tops[: start + 1])
            if len(rows) > 2 and len(rows[2].cells) >= len(rows[1].cells) == len(top.cells) > 2:
                break  # The table has begun, so what follows is no title.


def _lower_triangle(text: str, delimiter: str, start: int) -> list[Row]:
    """Return the rows from `start` if they have no labels, and each has one value more than the one before."""
    rows = list[Row]()
    for row in itertools.islice(read_rows(text, delimiter), start, start + MAX_NODES + 1):
        if len(row.cells) != len(rows) + 1 or not _is_value(row.cells[0]):
            return []
        rows.append(row)
    return rows if len(rows) > 2 and _are_values(rows) else []


def _aligned(square: Square) -> Square:
    """Move the rows of an upper triangle to the right, if the cells below its diagonal are not written at all."""
    rows, width = square.rows, len(square.columns or square.rows)
    rows = rows if rows[-1].cells else rows[:-1]
    is_triangle = len(rows) > 2 and [len(row.cells) for row in rows] == list(range(len(rows), 0, -1))
    if not (is_triangle and (square.delimiter == " " or len({row.cells[0] for row in rows}) == 1)):
        return square
    return square._replace(rows=[Row(line, [""] * (width - len(cells)) + cells) for line, cells in square.rows])


def _is_value(cell: str) -> bool:
    return cell.lower() in NOTHING or is_number(cell)


def _are_values(rows: list[Row]) -> bool:
    """Whether most cells are values. Not all need be, so that a mistyped cell is reported as such."""
    cells = [cell for row in rows[:20] for cell in row.cells[:20]]
    return sum(map(_is_value, cells)) > 0.7 * len(cells)


def _shapes(rows: list[Row], delimiter: str) -> Iterator[Square]:
    indent = min(next(place for place, cell in enumerate(row.cells) if cell) for row in rows)
    rows = [Row(row.line, row.cells[indent:]) for row in rows]
    top, body, widest = rows[0].cells, rows[1:], max(len(row.cells) for row in rows)
    heads, inner = [row.cells[0] for row in rows], [Row(row.line, row.cells[1:]) for row in rows]
    if len(rows) == widest and top != heads[1:] and all(map(_is_value, top)) and _are_values(rows):
        yield Square(None, None, rows, delimiter)
    folded = {head.casefold() for head in heads[1:]}
    lacks_corner = top[0].casefold() in folded and (widest > len(top) or not _is_value(top[0]))
    corner, columns = ("no corner", top) if lacks_corner else (top[0], top[1:])
    if len(body) > 1 and 2 * len({name.casefold() for name in columns} & folded) > len(body):
        square = _without_notes(Square(columns, heads[1:], inner[1:], delimiter, corner), folded)
        if _are_values(square.rows):
            yield _without_totals(square)
    if len(body) == len(top) == widest and all(top) and _are_values(body):
        yield _without_totals(Square(top, top, body, delimiter))
    if len(rows) == widest - 1 > 1 and len(set(heads)) == len(heads) and _are_values(inner):
        yield _without_totals(Square(heads, heads, inner, delimiter))


def _without_notes(square: Square, heads: set[str]) -> Square:
    """Leave out each column that is no row's node, and that holds text but no number."""
    notes = {}
    for at, name in enumerate(columns := square.columns or []):
        cells = [] if name.casefold() in heads else ["".join(row.cells[at : at + 1]) for row in square.rows]
        if not all(map(_is_value, cells)) and not any(map(is_number, cells)):
            notes[at] = name

    def others(cells: list[str]) -> list[str]:
        return [cell for at, cell in enumerate(cells) if at not in notes]

    rows = [Row(row.line, others(row.cells)) for row in square.rows] if notes else square.rows
    return square._replace(columns=others(columns), rows=rows, notes=tuple(notes.values()))


def _without_totals(square: Square) -> Square:
    columns, heads = square.columns or [], square.heads or []
    width, height = (len(labels) - (plain(labels[-1]) in TOTALS) for labels in (columns, heads))
    rows = [
        Row(row.line, row.cells[:width]) if len(row.cells) <= len(columns) or _ends_in_its_sum(row.cells) else row
        for row in square.rows[:height]
    ]
    has_totals = (width, height) != (len(columns), len(heads)) or rows != square.rows
    return square._replace(columns=columns[:width], heads=heads[:height], rows=rows, has_totals=has_totals)


def _ends_in_its_sum(cells: list[str]) -> bool:
    try:
        return math.isclose(sum(float(cell or 0) for cell in cells[:-1]), float(cells[-1]), rel_tol=1e-3)
    except ValueError:
        return False
