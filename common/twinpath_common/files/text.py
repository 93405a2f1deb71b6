"""Reads a text file, detecting its encoding."""

import codecs
import contextlib
import unicodedata
from collections.abc import Callable, Iterator
from pathlib import Path

from twinpath.sdk.errors import InputError
from twinpath.sdk.limits import MAX_FILE_BYTES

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
    b"PK\x03\x04": "a ZIP archive or a spreadsheet; save it as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save it as CSV",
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


def read_text(path: str | Path, encoding: str | None, warn: Warn, *, empty_ok: bool = False) -> str:
    """Read a file, normalising line ends and accents. Without a byte order mark or `encoding`, try UTF-8 first."""
    try:
        with Path(path).open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}") from None
    if len(data) > MAX_FILE_BYTES:
        raise InputError(f"it is larger than the limit of {MAX_FILE_BYTES // 2**20} MB")
    for start, kind in _NOT_TEXT.items():
        if data.startswith(start):
            raise InputError(f"it is not text but {kind}")
    text = _decode(data, encoding, warn).lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError("it is not a text file")
    if not text.strip() and not empty_ok:
        raise InputError("it is empty")
    return unicodedata.normalize("NFC", text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"))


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
