"""Finds the networks that the topohub package holds."""

import functools
import json
from importlib.resources import files
from pathlib import Path
from typing import Any


@functools.cache
def topohub_files() -> dict[str, Path]:
    root = Path(str(files("topohub"))) / "data"
    return {path.relative_to(root).with_suffix("").as_posix(): path for path in sorted(root.rglob("*.json"))}


def topohub_document(name: str) -> dict[str, Any] | None:
    """A network in node-link form. `topohub.get` would read it in the locale's encoding, and take any path."""
    path = topohub_files().get(name)
    return json.loads(path.read_text(encoding="utf-8")) if path else None
