"""Reads delimited tables such as CSV, allowing title rows, empty rows and headers in any letter case."""

import csv
import functools
import itertools
import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

from twinpath.sdk.errors import InputError, unknown
from twinpath_common.files.numbers import Numbers
from twinpath_common.files.text import lines_of

DELIMITERS = ",;\t| "
HEADER_WITHIN = 50
_SPACES = "".join(filter(str.isspace, map(chr, range(0x3001)))) + "\u200b\ufeff"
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
ENDS = {"source": SOURCE, "destination": DESTINATION}


class Row(NamedTuple):
    line: int
    cells: list[str]


class Table:
    """The rows under a header, with the known columns under their standard names. Rows are read as they are needed."""

    def __init__(self, text: str, delimiter: str, header: Row, columns: dict[str, int]) -> None:
        self._text, self.delimiter, self.header, self.columns = text, delimiter, header, columns

    @property
    def rows(self) -> Iterator[Row]:
        header = self.header
        for row in read_rows(self._text, self.delimiter):
            if row.line <= header.line or row.cells == header.cells or self._is_comment(row):
                continue
            if len(row.cells) > len(header.cells):
                raise InputError(
                    f"line {row.line}: it has {len(row.cells)} cells, and the header has {len(header.cells)}; "
                    "put quotes around a cell that holds the delimiter"
                )
            yield row

    def _is_comment(self, row: Row) -> bool:
        return row.cells[0].startswith("#") and (
            len(row.cells) == 1 or self.delimiter == " " or not any(self.header.cells)
        )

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
    def other_columns(self) -> list[str]:
        return [cell for index, cell in enumerate(self.header.cells) if cell and index not in self.columns.values()]


@functools.lru_cache(1_024)
def plain(header: str) -> str:
    """A header with its case, spaces and punctuation gone: "Length (km)" becomes "lengthkm"."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", header).casefold())


def read_rows(text: str, delimiter: str) -> Iterator[Row]:
    """The rows that are not empty, with their cells trimmed."""
    lines = (each.replace("\t", " ").lstrip() for each in lines_of(text)) if delimiter == " " else lines_of(text)
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
    try:
        for cells in reader:
            cells = [cell.strip(_SPACES) for cell in cells]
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
        for header in itertools.islice(read_rows(text, delimiter), HEADER_WITHIN):
            found = [(names[plain(cell)], index) for index, cell in enumerate(header.cells) if plain(cell) in names]
            columns = dict(found)
            if not all(column in columns for column in required):
                continue
            if delimiter == " " and len(found) < len(header.cells) / 2:
                continue  # A sentence, with "from" and "to" in it.
            if any(cell.replace(".", "").replace(",", "").isdigit() for cell in header.cells):
                continue  # A row of data, about nodes that happen to be named A and B.
            for column, index in found:
                if columns[column] != index:
                    both = f"{header.cells[index]!r} and {header.cells[columns[column]]!r}"
                    raise InputError(f"line {header.line}: the columns {both} both give the {column}; keep one")
            return Table(text, delimiter, header, columns)
    return None


def read_table(text: str, known: Mapping[str, Collection[str]], required: Collection[str]) -> Table:
    table = find_table(text, known, required)
    if table is None:
        raise InputError(f"it has no header with the columns {','.join(required)}")
    if not next(table.rows, None):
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
