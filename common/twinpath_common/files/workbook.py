"""Reads the sheets of an xlsx, xls, xlsb or ods workbook as CSV, so that every reader of tables takes them."""

import csv
import datetime
import io
import zipfile
from typing import Any

from twinpath.sdk.errors import InputError
from twinpath.sdk.limits import MAX_FILE_BYTES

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
                rows = book.get_sheet_by_name(sheet.name).to_python(skip_empty_area=False)
                csv.writer(text := io.StringIO(), lineterminator="\n").writerows(map(_text, row) for row in rows)
                if text.getvalue().strip(', "\n'):
                    sheets[sheet.name] = text.getvalue()
    except (CalamineError, zipfile.BadZipFile) as error:
        raise InputError(f"it is an archive or a workbook that cannot be read ({error}); save it as CSV") from None
    if not sheets:
        raise InputError("it is empty")
    return sheets


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.timedelta):
        cell = cell.total_seconds()
    if isinstance(cell, float):  # A fourth decimal keeps 1.234 from being read as a thousand and more.
        text = repr(cell).removesuffix(".0")
        return f"{text}0" if text[-4:-3] == "." else text
    return str(cell)
