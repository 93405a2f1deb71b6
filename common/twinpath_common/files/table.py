"""Reads delimited tables such as CSV, allowing title rows, empty rows and headers in any letter case."""

import functools
import itertools
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

from twinpath.sdk.errors import InputError, unknown
from twinpath_common.files.numbers import Numbers
from twinpath_common.files.readings import Reading, T, choose
from twinpath_common.files.rows import DELIMITERS, FORMULA_SIGNS, TITLES_WITHIN, Row, read_rows
from twinpath_common.files.text import Warn

SAMPLE = 2_000
"""How many rows are looked at to tell what a table is."""
TOTALS = ("total", "totals", "grandtotal", "sum", "all", "summe", "gesamt", "somme", "suma", "totale", "totaal", "σ")
_DECIMAL_COMMA = re.compile(r"[^,]+[;\t| ][^,]+[;\t| ]\d+,\d+")
"""Two nodes and a number with a decimal comma, under any other delimiter."""
_END_WORDS = "node", "site", "city", "end", "endpoint", "station", "knoten", "standort", "nodo", "noeud", "nœud", "nó"
SOURCE: tuple[str, ...] = ("source", "sourcenode", "from", "fromnode", "src", "origin", "a", "u", "aend")
SOURCE += (
    "von",
    "quelle",
    "origen",
    "origem",
    "origine",
    "desde",
    "sorgente",
    "partenza",
    "van",
    "départ",
    "откуда",
    "起点",
)
SOURCE += tuple(word + end for word in _END_WORDS for end in "a1")
DESTINATION: tuple[str, ...] = (
    "destination",
    "destinationnode",
    "to",
    "tonode",
    "dst",
    "dest",
    "target",
    "targetnode",
    "b",
    "z",
    "v",
)
DESTINATION += (
    "bend",
    "zend",
    "nach",
    "ziel",
    "destino",
    "hasta",
    "destinazione",
    "arrivo",
    "naar",
    "arrivée",
    "куда",
    "终点",
)
DESTINATION += tuple(word + end for word in _END_WORDS for end in "bz2")
ROW_NUMBER = "row number"
ENDS = {"source": SOURCE, "destination": DESTINATION}


class Table:
    """The rows under a header, with the known columns under their standard names. Rows are read as they are needed.

    A table without a header gets one of empty cells, on the line before its first row.
    """

    def __init__(self, text: str, delimiter: str, header: Row, columns: dict[str, int]) -> None:
        self._text, self.delimiter, self.header, self.columns = text, delimiter, header, columns

    @property
    def rows(self) -> Iterator[Row]:
        header, totals, may_have_errors = self.header, self._totals, "#" in self._text
        for row in self._body():
            if len(row.cells) > len(header.cells):
                raise InputError(
                    f"line {row.line}: it has {len(row.cells)} cells, and the header has {len(header.cells)}; "
                    f"remove {row.cells[-1][:40]!r} or name its column, "
                    "or put quotes around a cell that holds the delimiter"
                )
            for index in self.columns.values() if may_have_errors else ():
                row.check_cell(index)
            if row.cells != totals:
                yield row

    def _body(self) -> Iterator[Row]:
        line, cells = self.header
        for row in read_rows(self._text, self.delimiter):
            if row.line > line and row.cells != cells and not (row.cells[0][:1] == "#" and self._is_comment(row)):
                yield row

    def _is_comment(self, row: Row) -> bool:
        return row.is_comment and (len(row.cells) == 1 or self.delimiter == " " or not any(self.header.cells))

    @functools.cached_property
    def sample(self) -> list[Row]:
        return list(itertools.islice(self._body(), SAMPLE))

    @functools.cached_property
    def titles(self) -> list[Row]:
        return list(itertools.takewhile(lambda row: row.line < self.header.line, read_rows(self._text, self.delimiter)))

    @functools.cached_property
    def _totals(self) -> list[str] | None:
        """The cells of the last row, if it is named as a total, and no other row has that name."""
        for row in list(read_rows(self._text[-2_000:], self.delimiter))[-1:]:
            name = next(filter(None, row.cells))
            is_a_node = any(name in each.cells for each in self.sample if each.cells != row.cells)
            if plain(name) in TOTALS and not is_a_node:
                return row.cells
        return None

    def values(self, index: int) -> list[str]:
        """Return a sample of one column's cells."""
        return ["".join(row.cells[index : index + 1]) for row in self.sample if row.cells != self._totals]

    def reading(self, name: str, read: Callable[[Warn], T], **judgement: Any) -> Reading[T]:
        """Call this once every column that will be read is in `columns`."""

        def read_and_warn(warn: Warn) -> T:
            if ROW_NUMBER in self.columns:
                warn("its first column was taken to number the rows, and was left out")
            if self._totals:
                warn("its last row was taken to be a row of totals, and was left out")
            return read(warn)

        ignored = [
            repr(cell) if cell else f"number {index + 1}, which has no name,"
            for index, cell in enumerate(self.header.cells)
            if index not in self.columns.values() and (cell or any(self.values(index)))
        ]
        skipped = [row for row in self.titles if self.sample and row.looks_like(self.sample[0])]
        has_labels = any(self.header.cells)
        start = self.header.line + (not has_labels)
        judgement = {"has_labels": has_labels, "has_header": has_labels} | judgement
        return Reading(name, read_and_warn, start, skipped, list(dict.fromkeys(ignored)), **judgement)

    def cell(self, row: Row, column: str) -> str:
        index = self.columns.get(column, len(row.cells))
        return row.cells[index] if index < len(row.cells) else ""

    def numbers(self, *columns: str) -> Numbers:
        """The rows are read for the decimal mark only if it could be a comma."""
        has_commas = ('"' if self.delimiter == "," else ",") in self._text
        in_doubt = has_commas or self.delimiter == ";" or re.search(r"\.\d{3}\.", self._text)
        cells = (self.cell(row, column) for row in self.rows for column in columns) if in_doubt else ()
        return Numbers(cells, self.delimiter)

    @property
    def other_columns(self) -> list[int]:
        return [index for index, cell in enumerate(self.header.cells) if cell and index not in self.columns.values()]


@functools.lru_cache(1_024)
def plain(header: str) -> str:
    """A header with its case, spaces and punctuation gone: "Length (km)" becomes "lengthkm"."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", header).casefold())


def counts_rows(column: list[str]) -> bool:
    cells = [cell.removesuffix(".0") for cell in column]
    return len(cells) > 2 and cells in ([str(first + each) for each in range(len(cells))] for first in (0, 1))


def find_table(text: str, known: Mapping[str, Collection[str]], required: Collection[str]) -> Table | None:
    """Find the first row that names the required columns, under any delimiter, and read what follows."""
    names = {alias: column for column, aliases in known.items() for alias in (column, *aliases)}
    for delimiter in DELIMITERS:
        for header in itertools.islice(read_rows(text, delimiter), TITLES_WITHIN):
            if header.cells[0] == "#" and _is_wider_than_its_rows(text, delimiter, header):  # A header in a comment.
                del header.cells[0]
            found = [(names[plain(cell)], index) for index, cell in enumerate(header.cells) if plain(cell) in names]
            columns = dict(found)
            if not all(column in columns for column in required):
                continue
            if delimiter == " " and len(found) < len(header.cells) / 2:
                continue  # A sentence, with "from" and "to" in it.
            has_numbers = any(cell.replace(".", "").replace(",", "").isdigit() for cell in header.cells)
            if has_numbers and not {"source", "from", "src"} & set(map(plain, header.cells)):
                continue  # A row of data, about nodes that happen to be named A and B.
            for column, index in found:
                if columns[column] != index:
                    both = f"{header.cells[index]!r} and {header.cells[columns[column]]!r}"
                    raise InputError(f"line {header.line}: the columns {both} both give the {column}; keep one")
            # The rows may be separated otherwise than the header: by spaces, under a header with tabs.
            tables = [Table(text, each, header, columns) for each in (delimiter, *DELIMITERS)]
            return next((each for each in tables if any(row.cells[1:] for row in each.sample[:9])), tables[0])
    return None


def _is_wider_than_its_rows(text: str, delimiter: str, header: Row) -> bool:
    rows = (row for row in read_rows(text, delimiter) if row.line > header.line and not row.is_comment)
    return delimiter == " " and all(len(row.cells) < len(header.cells) for row in itertools.islice(rows, SAMPLE))


def read_table(text: str, known: Mapping[str, Collection[str]], required: Collection[str], warn: Warn) -> Table:
    """Read a table that must have a header."""
    table = find_table(text, known, required)
    if table is None:
        raise InputError(f"it has no header with the columns {','.join(required)}")
    if not table.sample:
        raise InputError(f"it has no rows under the header on line {table.header.line}")
    choose([lambda: [table.reading("a table", lambda _: None)]], warn, "")
    return table


def rows_without_header(text: str) -> Iterator[tuple[str, list[Row]]]:
    """Yield each delimiter under which all the rows, after any titles, have two cells or more; and the first rows."""
    for delimiter in DELIMITERS:
        rows = [row for row in itertools.islice(read_rows(text, delimiter), SAMPLE) if not row.is_comment]
        rows = list(itertools.dropwhile(lambda row: len(row.cells) < 2, rows))
        is_decimal_mark = delimiter == "," and all(_DECIMAL_COMMA.fullmatch(",".join(row.cells)) for row in rows)
        if rows and all(len(row.cells) > 1 for row in rows) and not is_decimal_mark:
            yield delimiter, rows


def without_escape(name: str) -> str:
    return name[1:] if name[:1] == "'" and name.startswith(FORMULA_SIGNS, 1) else name


class NodeNames:
    """Finds the nodes that a file names. Letter case is ignored if only one node then matches."""

    def __init__(self, nodes: Collection[str]) -> None:
        self._index = {node: index for index, node in enumerate(nodes)}
        self._folded: dict[str, list[int]] = {}
        for node, index in self._index.items():
            self._folded.setdefault(node.casefold(), []).append(index)

    def __contains__(self, name: str) -> bool:
        return name in self._index

    def find(self, name: str) -> int | None:
        if name in self._index or (name := without_escape(name)) in self._index:
            return self._index[name]
        # A program may write a column of whole numbers as 1.0.
        matches = self._folded.get(name.casefold()) or self._folded.get(name.removesuffix(".0"), [])
        return matches[0] if len(matches) == 1 else None

    def index(self, name: str, line: int) -> int:
        if (index := self._index.get(name)) is None and (index := self.find(name)) is None:
            raise InputError(f"line {line}: {unknown('node', name, self._index) if name else 'a node is missing'}")
        return index

    def pair(self, table: Table, row: Row) -> tuple[int, int]:
        source = self.index(table.cell(row, "source"), row.line)
        destination = self.index(table.cell(row, "destination"), row.line)
        if source == destination:
            raise InputError(f"line {row.line}: the source and the destination are both {table.cell(row, 'source')!r}")
        return source, destination
