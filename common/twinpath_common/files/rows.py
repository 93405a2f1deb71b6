"""Splits delimited text into rows of cells."""

import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

from twinpath.sdk.errors import InputError
from twinpath_common.files.numbers import is_number
from twinpath_common.files.text import lines_of
from twinpath_common.files.workbook import cell_name

DELIMITERS = ",;\t| "
TITLES_WITHIN = 50
"""How many rows may come before a table."""
FORMULA_SIGNS = "=", "+", "-", "@"
"""Twinpath writes a ' before a name that starts with one of these, so that a spreadsheet takes it as text."""
_SPACES = "".join(filter(str.isspace, map(chr, range(0x3001)))) + "\u200b\ufeff"
_ERROR = re.compile(r"#([A-Z][A-Z/_0]*[!?]|N/A)")
_RULE = re.compile(r"\|?(\s*:?-+:?\s*\|)+(\s*:?-+:?)?|[-=+ \t]*(-{4}|={4})[-=+ \t]*")
"""The line under the header of a table in Markdown, or in a database's output."""


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def is_comment(self) -> bool:
        return self.cells[0].startswith("#") and not _ERROR.fullmatch(self.cells[0])

    def looks_like(self, data: "Row") -> bool:
        """Whether this row could belong to the same table as a row of data, and so is no mere title."""
        own = [cell for cell in self.cells if cell]
        is_alike = len(self.cells) == len(data.cells) or all(map(is_number, own))
        return len(own) > 1 and is_alike and not self.is_comment

    def check_cell(self, index: int) -> None:
        """Refuse a spreadsheet's error value, such as #REF!."""
        if _ERROR.fullmatch(cell := "".join(self.cells[index : index + 1])):
            raise InputError(f"line {self.line}: the cell {cell_name(self.line - 1, index)} holds the error {cell}")


def read_rows(text: str, delimiter: str) -> Iterator[Row]:
    """Yield the rows that are not empty, with their cells trimmed."""
    lines = (each.replace("\t", " ").lstrip() for each in lines_of(text)) if delimiter == " " else lines_of(text)
    reader, line = csv.reader(map(_without_rule, lines), delimiter=delimiter, skipinitialspace=True), 1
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


def _without_rule(line: str) -> str:
    return "\n" if line[:1] in "|-=+: " and len(line) < 1_000 and _RULE.fullmatch(line.strip()) else line
