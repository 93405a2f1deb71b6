"""Reads the sheets of an xlsx, xls, xlsb or ods workbook as CSV, so that every reader of tables takes them."""

import csv
import datetime
import io
import zipfile
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from twinpath.sdk.errors import InputError
from twinpath.sdk.limits import MAX_FILE_BYTES

if TYPE_CHECKING:
    from python_calamine import CalamineSheet

ZIP, OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
MAX_UNPACKED_BYTES = 4 * MAX_FILE_BYTES


def is_workbook(data: bytes) -> bool:
    return data.startswith((ZIP, OLD_EXCEL))


def read_workbook(data: bytes) -> dict[str, str]:
    """The sheets that are not empty, by name."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum

    sheets = {}
    try:
        if data.startswith(ZIP):
            unpacked = sum(each.file_size for each in zipfile.ZipFile(io.BytesIO(data)).infolist())
            if unpacked > MAX_UNPACKED_BYTES:
                raise InputError(f"it unpacks to more than the limit of {MAX_UNPACKED_BYTES // 2**20} MB")
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        for sheet in book.sheets_metadata:
            if sheet.typ == SheetTypeEnum.WorkSheet:
                rows = _rows(book.get_sheet_by_name(sheet.name))
                csv.writer(text := io.StringIO(), lineterminator="\n").writerows(rows)
                if text.getvalue().strip(', "\n'):
                    sheets[sheet.name] = text.getvalue()
    except (CalamineError, zipfile.BadZipFile) as error:
        raise InputError(f"it is an archive or a workbook that cannot be read ({error}); save it as CSV") from None
    if not sheets:
        raise InputError("it is empty")
    return sheets


def _rows(sheet: "CalamineSheet") -> Iterator[list[str]]:
    """An empty row gets no cells, since one stray cell can stretch a sheet to a million such rows."""
    if sheet.start:
        margin = [""] * sheet.start[1]
        for row in sheet.iter_rows():
            yield [*margin, *map(_text, row)] if row.count("") < len(row) else []


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.timedelta):
        cell = cell.total_seconds()
    if isinstance(cell, float):  # A fourth decimal keeps 1.234 from being read as a thousand and more.
        text = repr(cell).removesuffix(".0")
        return f"{text}0" if text[-4:-3] == "." else text
    return str(cell)
