"""Writes CSV files for people to open in a spreadsheet."""

import csv
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from twinpath.sdk.errors import InputError
from twinpath_common.files.rows import FORMULA_SIGNS


def make_folder(name: str) -> Path:
    """Call it before the work whose results are to go there. Raises `InputError`."""
    try:
        (folder := Path(name)).mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"cannot write to {name}: {error.strerror}") from None
    return folder


def write_csv(path: Path, rows: Iterable[Mapping[str, Any]], columns: Iterable[str] | None = None) -> None:
    """The columns are those of the first row, unless they are given."""
    rows = list(rows)
    columns = list(rows[0] if columns is None else columns)
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([columns, *([_cell(row[column]) for column in columns] for row in rows)])


def _cell(value: Any) -> Any:
    """Names are the user's text, which a spreadsheet must not take for a formula."""
    return f"'{value}" if isinstance(value, str) and value.startswith((*FORMULA_SIGNS, "\t", "\r")) else value
