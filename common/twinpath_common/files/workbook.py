"""Reads the sheets of an xlsx, xls, xlsb or ods workbook as CSV, so that every reader of tables takes them.

The library takes memory for every cell up to a sheet's furthest, and aborts the process if there is not enough. So it
runs in a process of its own (`workbook_cells`).
"""

import json
import subprocess
import sys
from collections.abc import Callable

from twinpath.sdk.errors import InputError

ZIP, OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def is_workbook(data: bytes) -> bool:
    return data.startswith((ZIP, OLD_EXCEL))


def cell_name(row: int, column: int) -> str:
    """Return such a name as C12, for a row and a column that count from 0."""
    letters = ""
    while column >= 0:
        letters, column = chr(ord("A") + column % 26) + letters, column // 26 - 1
    return f"{letters}{row + 1}"


def read_workbook(data: bytes, warn: Callable[[str], None]) -> dict[str, str]:
    """Return the visible sheets that are not empty, by name."""
    command = [sys.executable, "-P", "-m", "twinpath_common.files.workbook_cells"]
    done = subprocess.run(command, input=data, capture_output=True, check=False)
    sheets, cause = {}, "it is an archive or a workbook that cannot be read; save it as CSV"
    for kind, *content in map(json.loads, done.stdout.split(b"\n")[:-1]):
        if kind == "sheet":
            sheets[content[0]] = content[1]
        elif kind == "warning":
            warn(content[0])
        else:
            cause = content[0]
    if done.returncode:
        raise InputError(cause)
    if not sheets:
        raise InputError("its visible sheets are empty")
    return sheets
