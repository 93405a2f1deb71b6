"""Finds a square table of numbers, with a row and a column for each node: labelled or not, with or without totals."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

from twinpath.sdk.errors import InputError
from twinpath.sdk.limits import MAX_NODES
from twinpath_common.files.numbers import Numbers, is_number
from twinpath_common.files.table import DELIMITERS, HEADER_WITHIN, Row, plain, read_rows

NOTHING = frozenset(("", "-", "–", "—", "x", "na", "n/a", "nan", "inf", "∞"))
TOTALS = ("total", "totals", "grandtotal", "sum", "all", "summe", "gesamt", "somme", "suma", "totale", "totaal", "σ")


class Square(NamedTuple):
    columns: list[str] | None
    """The label of each column, or None if the table has no labels."""
    heads: list[str] | None
    """The label of each row."""
    rows: list[Row]
    """The rows without their labels. A row may be short of cells."""
    delimiter: str

    def values(self, what: str) -> Iterator[tuple[int, int, int, float]]:
        """The line, row, column and value of each cell that is neither 0 nor empty."""
        numbers = Numbers({cell for row in self.rows for cell in row.cells}, self.delimiter)
        for place, row in enumerate(self.rows):
            for column, cell in enumerate(row.cells):
                if cell != "0" and cell.lower() not in NOTHING and (value := numbers.read(cell, row.line, what)):
                    yield row.line, place, column, value


def find_squares(text: str) -> Iterator[Square]:
    """Yield each way to read the text as a square table. Titles and counts may come first."""
    for delimiter in DELIMITERS:
        for start, top in enumerate(itertools.islice(read_rows(text, delimiter), HEADER_WITHIN)):
            if not 1 < len(top.cells) <= MAX_NODES + 2:
                continue
            rows = list(itertools.islice(read_rows(text, delimiter), start, start + len(top.cells) + 3))
            if len(rows) <= len(top.cells) + 2:
                yield from _shapes(
                    [row for row in rows if not row.cells[0].startswith("#") or row is rows[0]], delimiter
                )
            if len(rows) > 2 and len(rows[2].cells) >= len(rows[1].cells) == len(top.cells) > 2:
                break  # The table has begun, so what follows is no title.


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
    if len(rows) == widest and all(map(_is_value, top)) and _are_values(rows):
        yield Square(None, None, rows, delimiter)
    folded = [head.casefold() for head in heads[1:]]
    columns = top if top[0].casefold() in folded else top[1:]
    if (
        len(body) > 1
        and 2 * len({name.casefold() for name in columns}.intersection(folded)) > len(body)
        and _are_values(inner[1:])
    ):
        yield _without_totals(Square(columns, heads[1:], inner[1:], delimiter))
    if len(body) == len(top) == widest and all(top) and _are_values(body):
        yield _without_totals(Square(top, top, body, delimiter))
    if len(rows) == widest - 1 > 1 and len(set(heads)) == len(heads) and _are_values(inner):
        yield _without_totals(Square(heads, heads, inner, delimiter))


def _without_totals(square: Square) -> Square:
    columns, heads, rows, delimiter = square
    assert columns and heads
    for row in rows:
        if len(row.cells) > len(columns) and not _ends_in_its_sum(row.cells):
            raise InputError(f"line {row.line}: it has {len(row.cells)} values, and the header has {len(columns)}")
    columns = columns[:-1] if plain(columns[-1]) in TOTALS else columns
    heads = heads[:-1] if plain(heads[-1]) in TOTALS else heads
    return Square(columns, heads, [Row(row.line, row.cells[: len(columns)]) for row in rows[: len(heads)]], delimiter)


def _ends_in_its_sum(cells: list[str]) -> bool:
    try:
        return math.isclose(sum(float(cell or 0) for cell in cells[:-1]), float(cells[-1]), rel_tol=1e-3)
    except ValueError:
        return False
