"""The results of a study as they come in, so that an interrupted one goes on where it stopped."""

import contextlib
import fcntl
import json
import os
from pathlib import Path
from typing import Any

from twinpath.sdk.errors import InputError, TwinpathError

NAME = "journal.jsonl"
VERSION = 1


class Journal:
    def __init__(self, folder: Path, method: dict[str, Any]) -> None:
        """Refuses a folder that holds a study with another method, rather than mix the two or overwrite it."""
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._file = (folder / NAME).open("a+b")
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise TwinpathError(f"another study is writing to {folder}") from None
        except OSError as error:
            raise InputError(f"cannot write to {folder}: {error.strerror}") from None
        self._file.seek(0)
        content = self._file.read()
        entries = []
        for line in content.splitlines():
            with contextlib.suppress(ValueError):  # The last line may have been cut short.
                entries.append(json.loads(line))
        heading = json.loads(json.dumps({"version": VERSION, **method}))
        headings = [entry["method"] for entry in entries if isinstance(entry, dict) and "method" in entry]
        done = [entry for entry in entries if isinstance(entry, dict) and "job" in entry]
        self.results = {entry["job"]: entry["result"] for entry in done}
        self.code: dict[str, dict[str, str]] = {entry["job"]: entry.get("code", {}) for entry in done}
        """For each job of a plug-in, the digests of the modules that gave its result."""
        if self.results and headings:
            heading["wavelengths"] = headings[-1].get("wavelengths")
        self.wavelengths = heading["wavelengths"]
        """The number of wavelengths of each job whose key does not name another."""
        if self.results and (not headings or headings[-1] != heading):
            self._file.close()
            old = headings[-1] if headings else {}
            changed = ", ".join(key.replace("_", " ") for key in heading | old if old.get(key) != heading.get(key))
            raise InputError(f"{folder} holds a study with another {changed}; choose another --out, or remove it")
        if content and not content.endswith(b"\n"):
            self._file.write(b"\n")
        if not self.results:
            self._append({"method": heading})

    def record(self, job: str, result: Any, code: dict[str, str]) -> None:
        self.results[job], self.code[job] = json.loads(json.dumps(result)), code
        self._append({"job": job, "result": result} | ({"code": code} if code else {}))

    def _append(self, entry: dict[str, Any]) -> None:
        self._file.write(json.dumps(entry).encode() + b"\n")
        self._file.flush()
        os.fsync(self._file.fileno())

    def close(self) -> None:
        self._file.close()
