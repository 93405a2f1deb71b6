"""Reads delimited tables such as CSV, allowing title rows, empty rows and headers in any letter case."""

import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

from twinpath.sdk.errors import InputError, unknown
from twinpath_common.files.numbers import Numbers

DELIMITERS = ",;\t|"
HEADER_WITHIN = 50
A_END, Z_END = ("a", "nodea", "node1", "u"), ("b", "z", "nodeb", "nodez", "node2", "v")
SOURCE = ("source", "sourcenode", "from", "fromnode", "src", "origin", *A_END)
DESTINATION = ("destination", "destinationnode", "to", "tonode", "dst", "dest", "target", "targetnode", *Z_END)
ENDS = {"source": SOURCE, "destination": DESTINATION}


class Row(NamedTuple):
    line: int
    cells: list[str]


class Table:
    """The rows under a header, with the known columns under their standard names."""

    def __init__(self, header: Row, columns: dict[str, int], rows: list[Row], delimiter: str) -> None:
        self.header, self.columns, self.rows, self.delimiter = header, columns, rows, delimiter

    def cell(self, row: Row, column: str) -> str:
        index = self.columns.get(column, len(row.cells))
        return row.cells[index] if index < len(row.cells) else ""

    def numbers(self, *columns: str) -> Numbers:
        return Numbers((self.cell(row, column) for row in self.rows for column in columns), self.delimiter)

    @property
    def other_columns(self) -> list[str]:
        return [cell for index, cell in enumerate(self.header.cells) if cell and index not in self.columns.values()]


def plain(header: str) -> str:
    """A header with its case, spaces and punctuation gone: "Length (km)" becomes "lengthkm"."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", header).casefold())


def read_rows(text: str, delimiter: str) -> Iterator[Row]:
    """The rows that are not empty, with their cells trimmed."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            cells = [cell.strip().strip("\u200b\ufeff") for cell in cells]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {line}: {error}; is a quote left open?") from None


def find_table(text: str, known: Mapping[str, Collection[str]], required: Collection[str]) -> Table | None:
    """Find the first row that names the required columns, under any delimiter, and read what follows."""
    names = {alias: column for column, aliases in known.items() for alias in (column, *aliases)}
    for delimiter in DELIMITERS:
        rows = read_rows(text, delimiter)
        for header in itertools.islice(rows, HEADER_WITHIN):
            found = [(names[plain(cell)], index) for index, cell in enumerate(header.cells) if plain(cell) in names]
            columns = dict(found)
            if not all(column in columns for column in required):
                continue
            if any(cell.replace(".", "").replace(",", "").isdigit() for cell in header.cells):
                continue  # A row of data, about nodes that happen to be named A and B.
            for column, index in found:
                if columns[column] != index:
                    both = f"{header.cells[index]!r} and {header.cells[columns[column]]!r}"
                    raise InputError(f"line {header.line}: the columns {both} both give the {column}; keep one")
            return Table(header, columns, list(_body(header, rows)), delimiter)
    return None


def _body(header: Row, rows: Iterator[Row]) -> Iterator[Row]:
    for row in rows:
        if row.cells == header.cells or (row.cells[0].startswith("#") and len(row.cells) == 1):
            continue
        if len(row.cells) > len(header.cells):
            raise InputError(
                f"line {row.line}: it has {len(row.cells)} cells, and the header has {len(header.cells)}; "
                "put quotes around a cell that holds the delimiter"
            )
        yield row


def read_table(text: str, known: Mapping[str, Collection[str]], required: Collection[str]) -> Table:
    table = find_table(text, known, required)
    if table is None:
        raise InputError(f"it has no header with the columns {','.join(required)}")
    if not table.rows:
        raise InputError(f"it has no rows under the header on line {table.header.line}")
    return table


class NodeNames:
    """Finds the nodes that a file names. Letter case is ignored if only one node then matches."""

    def __init__(self, nodes: Collection[str]) -> None:
        self._index = {node: index for index, node in enumerate(nodes)}
        self._folded: dict[str, list[int]] = {}
        for node, index in self._index.items():
            self._folded.setdefault(node.casefold(), []).append(index)

    def find(self, name: str) -> int | None:
        if name in self._index:
            return self._index[name]
        matches = self._folded.get(name.casefold(), [])
        return matches[0] if len(matches) == 1 else None

    def index(self, name: str, line: int) -> int:
        index = self.find(name)
        if index is None:
            raise InputError(f"line {line}: {unknown('node', name, self._index) if name else 'a node is missing'}")
        return index

    def pair(self, table: Table, row: Row) -> tuple[int, int]:
        source, destination = (self.index(table.cell(row, end), row.line) for end in ENDS)
        if source == destination:
            raise InputError(f"line {row.line}: the source and the destination are both {table.cell(row, 'source')!r}")
        return source, destination
