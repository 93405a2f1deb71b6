"""Reads and writes passwords and tokens."""

import os
from pathlib import Path

from twinpath.sdk.addresses import read_file
from twinpath.sdk.errors import InputError


def read_secret(path: str | Path | None, variable: str, purpose: str) -> str | None:
    """Read a secret from the file if one is named, or else from the environment variable."""
    if path is None:
        return os.environ.get(variable) or None
    secret = read_file(path, f"{purpose} file").decode("utf-8-sig", "replace").strip()
    if not secret:
        raise InputError(f"the {purpose} file {path} is empty")
    return secret


def write_private(path: Path, text: str) -> None:
    """Create a file that is never readable by anyone but its owner."""
    path.unlink(missing_ok=True)
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w", encoding="utf-8") as file:
        file.write(text)
