"""Reads a text file, detecting its encoding; or a workbook, as text."""

import codecs
import contextlib
import io
import re
import unicodedata
from collections.abc import Callable, Iterator
from pathlib import Path

from twinpath.sdk.errors import InputError
from twinpath.sdk.limits import MAX_FILE_BYTES
from twinpath_common.files.workbook import is_workbook, read_workbook

Warn = Callable[[str], None]

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_NOT_TEXT = {
    b"\x1f\x8b": "compressed with gzip; unpack it",
    b"%PDF": "a PDF",
    b"\x89PNG": "a picture",
    b"\xff\xd8\xff": "a picture",
}


@contextlib.contextmanager
def blame(path: str | Path) -> Iterator[None]:
    """Put a file's name in front of the message of any `InputError` raised in the block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_text(path: str | Path, encoding: str | None, warn: Warn, *, empty_ok: bool = False, sheet: str = "") -> str:
    """Read a file, normalising line ends and accents. Of a workbook, prefer a sheet whose name matches `sheet`."""
    sheets = read_sheets(path, encoding, warn, empty_ok=empty_ok)
    return only_sheet(sheets, min(sheets, key=lambda name: not re.search(sheet, name, re.IGNORECASE)), warn)


def only_sheet(sheets: dict[str, str], name: str, warn: Warn) -> str:
    if others := [each for each in sheets if each != name]:
        warn(f"only the sheet {name!r} was read, and not {', '.join(map(repr, others[:8]))}")
    return sheets[name]


def read_sheets(path: str | Path, encoding: str | None, warn: Warn, *, empty_ok: bool = False) -> dict[str, str]:
    """A text file is one sheet, with no name. Without a byte order mark or `encoding`, UTF-8 is tried first."""
    try:
        with Path(path).open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}") from None
    if len(data) > MAX_FILE_BYTES:
        raise InputError(f"it is larger than the limit of {MAX_FILE_BYTES // 2**20} MB")
    if is_workbook(data):
        return {name: unicodedata.normalize("NFC", text) for name, text in read_workbook(data, warn).items()}
    for start, kind in _NOT_TEXT.items():
        if data.startswith(start):
            raise InputError(f"it is not text but {kind}")
    text = _decode(data, encoding, warn)
    del data  # Each step below may copy the text, so no more than two copies are ever kept.
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError("it is not a text file")
    if not first_character(text) and not empty_ok:
        raise InputError("it is empty")
    for line_end in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(line_end, "\n")
    return {"": unicodedata.normalize("NFC", text)}


def first_character(text: str) -> str:
    """Return the first character that is not a space."""
    return found[0] if (found := re.search(r"\S", text)) else ""


def lines_of(text: str) -> Iterator[str]:
    """Each line with its end, one at a time, so that a reader can stop early and no second copy is made."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + 2**16) + 1 or len(text)
        yield from io.StringIO(text[start:end])
        start = end


def _decode(data: bytes, encoding: str | None, warn: Warn) -> str:
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), encoding) or _declared(data)
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}; try one such as utf-8 or cp1250") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if encoding is None:
            with contextlib.suppress(UnicodeDecodeError):
                text = data.decode("cp1252")
                sample = text[max(text.rfind("\n", 0, error.start) + 1, error.start - 12) : error.start + 12]
                warn(
                    f"line {line} is not UTF-8, so the file was read as Windows-1252; "
                    f"if {sample.splitlines()[0]!r} looks wrong, name its code page with --encoding"
                )
                return text
        raise InputError(
            f"line {line} is not valid {encoding or 'UTF-8'}; name its code page with --encoding"
        ) from None


def _declared(data: bytes) -> str | None:
    """Infer the encoding from UTF-16's zero bytes, or from an XML declaration."""
    start = data[:200]
    if start[1::2].count(0) > len(start) // 4:
        return "utf-16-le"
    if start[::2].count(0) > len(start) // 4:
        return "utf-16-be"
    if start.startswith(b"<?xml") and b"encoding=" in (declaration := start.partition(b"?>")[0]):
        name = declaration.partition(b"encoding=")[2][1:].replace(b"'", b'"').partition(b'"')[0].decode("latin-1")
        # An editor that saves a file as UTF-8 leaves its declaration as it was.
        with contextlib.suppress(UnicodeDecodeError):
            data.decode("utf-8")
            return None
        return None if name.lower().startswith("utf") else name
    return None
