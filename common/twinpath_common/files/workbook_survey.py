"""Finds what the library does not tell about a workbook's sheets: error cells, the furthest cells, and ods's merges."""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import IO
from xml.etree import ElementTree

import xlrd

from twinpath_common.files.workbook import OLD_EXCEL

Cell = tuple[int, int]
"""A row and a column, each from 0."""


@dataclass
class Survey:
    errors: dict[Cell, str] = field(default_factory=dict)
    merged: list[tuple[Cell, Cell]] = field(default_factory=list)
    lowest: Cell = (0, 0)
    rightmost: Cell = (0, 0)

    @property
    def area(self) -> int:
        return (self.lowest[0] + 1) * (self.rightmost[1] + 1)

    def note(self, cell: Cell, error: str | None) -> None:
        if cell[0] > self.lowest[0]:
            self.lowest = cell
        if cell[1] > self.rightmost[1]:
            self.rightmost = cell
        if error is not None:  # An error's text is in the language of the program that wrote it.
            self.errors[cell] = error if re.fullmatch(r"#([A-Z][A-Z/_0]*[!?]|N/A)", error) else "#ERROR!"


def survey(data: bytes) -> dict[str, Survey] | None:
    """Return each sheet's survey by its name, or None if the format cannot be surveyed, as xlsb cannot."""
    if data.startswith(OLD_EXCEL):
        return _xls(data)
    archive = zipfile.ZipFile(io.BytesIO(data))
    if "content.xml" in archive.namelist():
        return dict(_ods(archive.open("content.xml")))
    return dict(_xlsx(archive)) if {"xl/workbook.xml", "xl/_rels/workbook.xml.rels"} <= {*archive.namelist()} else None


def _xls(data: bytes) -> dict[str, Survey] | None:
    try:
        book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO(), ragged_rows=True)
    except Exception:  # It raises many kinds for a file that the other library may still read.
        return None
    surveys = {sheet.name: Survey() for sheet in book.sheets()}
    for sheet in book.sheets():
        for row, cells in enumerate(sheet.get_rows()):
            for column, cell in enumerate(cells):
                error = xlrd.error_text_from_code.get(cell.value, "") if cell.ctype == xlrd.XL_CELL_ERROR else None
                surveys[sheet.name].note((row, column), error)
    return surveys


def _elements(file: IO[bytes], *tags: str) -> Iterator[ElementTree.Element]:
    """Yield the elements that have these tags, in any namespace, and empty each afterwards."""
    for _, element in ElementTree.iterparse(file):
        if element.tag.rpartition("}")[2] in tags:
            yield element
            element.clear()


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    """Of two attributes that have the same name in different namespaces, the later one counts."""
    return {key.rpartition("}")[2]: value for key, value in element.attrib.items()}


def _xlsx(archive: zipfile.ZipFile) -> Iterator[tuple[str, Survey]]:
    relations = _elements(archive.open("xl/_rels/workbook.xml.rels"), "Relationship")
    parts = {each.get("Id"): posixpath.join("/xl", each.get("Target", "")).lstrip("/") for each in relations}
    for sheet in map(_attributes, _elements(archive.open("xl/workbook.xml"), "sheet")):
        found, row, part = Survey(), -1, parts.get(sheet.get("id"), "")
        for element in _elements(archive.open(part), "row") if part in archive.namelist() else ():
            row, column = int(element.get("r", row + 2)) - 1, -1
            for cell in element:
                letters = cell.get("r", "").rstrip("0123456789")
                column = (
                    sum(26**at * (ord(each) - 64) for at, each in enumerate(letters[::-1])) - 1
                    if letters
                    else column + 1
                )
                if len(cell):
                    found.note((row, column), _xlsx_error(cell))
        yield sheet.get("name", ""), found


def _xlsx_error(cell: ElementTree.Element) -> str | None:
    """A program that writes a formula may leave its result out, and the library then gives an empty cell."""
    value, kind = cell.findtext("{*}v", ""), cell.get("t")
    if cell.find("{*}f") is not None and not value and kind != "str":
        return "#NOT_CALCULATED!"
    return value if kind == "e" else None


def _ods(file: IO[bytes]) -> Iterator[tuple[str, Survey]]:
    found, row = Survey(), 0
    for element in _elements(file, "table-row", "table"):
        if element.tag.endswith("}table"):
            yield _attributes(element).get("name", ""), found
            found, row = Survey(), 0
            continue
        column = 0
        for cell in element:
            values = _attributes(cell)
            if len(cell):
                is_error = "error" in (value for key, value in cell.attrib.items() if key.endswith("value-type"))
                found.note((row, column), "".join(cell.itertext()).strip() if is_error else None)
                rows, columns = (int(values.get(f"number-{side}-spanned", 1)) for side in ("rows", "columns"))
                found.merged += [((row, column), (row + rows - 1, column + columns - 1))] * (rows * columns > 1)
            column += int(values.get("number-columns-repeated", 1))
        row += int(_attributes(element).get("number-rows-repeated", 1))
