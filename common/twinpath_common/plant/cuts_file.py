"""The file that keeps simulated cuts across a restart."""

import contextlib
import json
import os
import time
from collections.abc import Collection
from pathlib import Path


class CutsFile:
    def __init__(self, folder: Path | None, links: Collection[str]) -> None:
        """Without a folder, nothing is kept."""
        self._path = folder and folder / "plant.json"
        self.cut: set[str] = set()
        self.version = time.time_ns()
        """Grows with each change, also across a restart."""
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            kept = json.loads(self._path.read_text(encoding="utf-8") if self._path else "")
            self.cut = set(kept["cut"]).intersection(links)
            self.version = max(self.version, kept["counter"] + 1)

    def write(self, cut: Collection[str]) -> None:
        """Overwrite the file in place. Replacing it would stall the disk, just as a recovery needs it."""
        self.cut, self.version = {*cut}, self.version + 1
        if self._path:
            text = json.dumps({"cut": sorted(self.cut), "counter": self.version}).encode()
            with (
                contextlib.suppress(OSError),
                os.fdopen(os.open(self._path, os.O_WRONLY | os.O_CREAT, 0o600), "wb", 0) as file,
            ):
                file.write(text.ljust(os.fstat(file.fileno()).st_size))
