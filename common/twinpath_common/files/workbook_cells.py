"""The process that reads a workbook from its standard input, for `workbook`.

It writes a JSON list on each line: a sheet, a warning, or the cause to give if the process fails from there on.
"""

import csv
import datetime
import io
import json
import sys
import zipfile
from collections.abc import Iterator
from typing import Any

from python_calamine import CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from twinpath.sdk.limits import MAX_FILE_BYTES
from twinpath_common.files.workbook import ZIP, cell_name
from twinpath_common.files.workbook_survey import Survey, survey

MAX_UNPACKED_BYTES = 4 * MAX_FILE_BYTES
MOST_MERGED_CELLS = 1_000_000


def _say(*message: str) -> None:
    print(json.dumps(message), flush=True)


def _read(data: bytes) -> None:
    if data.startswith(ZIP):
        unpacked = sum(each.file_size for each in zipfile.ZipFile(io.BytesIO(data)).infolist())
        if unpacked > MAX_UNPACKED_BYTES:
            _say("cause", f"it unpacks to more than the limit of {MAX_UNPACKED_BYTES // 2**20} MB")
            sys.exit(1)
    if (surveys := survey(data)) is None:
        _say("warning", "its error cells and merged cells may read as empty; save it as xlsx to have them found")
    surveys = surveys or {}
    if surveys:  # Some formats load every sheet as they are opened.
        _blame(*max(surveys.items(), key=lambda each: each[1].area))
    book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    for sheet in book.sheets_metadata:
        if sheet.visible != SheetVisibleEnum.Visible:
            _say("warning", f"the sheet {sheet.name!r} is hidden, and was not read")
        elif sheet.typ == SheetTypeEnum.WorkSheet:
            _blame(sheet.name, found := surveys.get(sheet.name, Survey()))
            rows = _rows(book.get_sheet_by_name(sheet.name), found)
            csv.writer(text := io.StringIO(), lineterminator="\n").writerows(rows)
            if text.getvalue().strip(', "\n'):
                _say("sheet", sheet.name, text.getvalue())


def _blame(name: str, found: Survey) -> None:
    corners = " and ".join(dict.fromkeys(cell_name(*cell) for cell in (found.lowest, found.rightmost)))
    too_large = f"the sheet {name!r} reaches to the cell {corners}, which takes too much memory; delete any stray cell"
    _say("cause", too_large if found.area > 1_000_000 else f"the sheet {name!r} cannot be read; save it as CSV")


def _rows(sheet: CalamineSheet, found: Survey) -> Iterator[list[str]]:
    """An empty row gets no cells, since one stray cell can stretch a sheet to a million such rows."""
    if not sheet.start or not sheet.end:
        return
    margin, filled = [""] * sheet.start[1], dict[int, dict[int, Any]]()
    for (row, column), error in found.errors.items():
        filled.setdefault(row, {})[column] = error
    merged: dict[int, list[tuple[int, int, int]]] = {}
    for (top, left), (bottom, right) in sheet.merged_cell_ranges or found.merged:
        if (bottom - top + 1) * (right - left + 1) <= MOST_MERGED_CELLS:
            merged.setdefault(top, []).append((left, min(bottom, sheet.end[0]), min(right, sheet.end[1])))
    for number, values in enumerate(sheet.iter_rows()):
        cells = [*margin, *values] if values.count("") < len(values) or number in filled else []
        for column, value in filled.pop(number, {}).items():
            cells[column : column + 1] = [*[""] * (column - len(cells)), value]
        for left, bottom, right in merged.get(number, ()) if cells else ():
            # Merged text counts in each of its rows. Only a number counts in each column, or a title would be a row.
            value = cells[left] if left < len(cells) else ""
            span = dict.fromkeys(range(left, right + 1 if isinstance(value, int | float) else left + 1), value)
            cells = [span.get(column, cell) for column, cell in enumerate(cells)]
            for row in range(number + 1, bottom + 1):
                filled.setdefault(row, {}).update(span)
        yield list(map(_text, cells))


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.timedelta):
        cell = cell.total_seconds()
    if isinstance(cell, float):  # A fourth decimal keeps 1.234 from being read as a thousand and more.
        text = repr(cell).removesuffix(".0")
        return f"{text}0" if text[-4:-3] == "." else text
    return str(cell)


if __name__ == "__main__":
    _read(sys.stdin.buffer.read())
