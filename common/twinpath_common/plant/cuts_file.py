"""The file that keeps simulated cuts across a restart."""

import contextlib
import json
import os
import time
from collections import defaultdict
from collections.abc import Collection, Sequence
from pathlib import Path

from twinpath_common.fibres import Fibre, match_fibres


class CutsFile:
    def __init__(self, folder: Path | None, fibres: Sequence[Fibre]) -> None:
        """Without a folder, nothing is kept. A cut follows its fibre if the topology has been edited."""
        self._path = folder and folder / "plant.json"
        self._use(fibres)
        self.cut: set[str] = set()
        self.version = time.time_ns()
        """Grows with each change, also across a restart."""
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            kept = json.loads(self._path.read_text(encoding="utf-8") if self._path else "")
            old = [Fibre(*each) for each in kept["fibres"]] if "fibres" in kept else fibres
            new_ids = match_fibres(old, fibres).new_ids
            self.cut = {new_ids[link] for link in kept["cut"] if link in new_ids}
            self.version = max(self.version, kept["counter"] + 1)

    def _use(self, fibres: Sequence[Fibre]) -> None:
        self._fibres = {fibre.id: fibre for fibre in fibres}
        self._parallel: defaultdict[frozenset[str], list[Fibre]] = defaultdict(list)
        for fibre in fibres:
            self._parallel[frozenset((fibre.a, fibre.b))].append(fibre)

    def follow(self, fibres: Sequence[Fibre]) -> None:
        """Carry the cuts over to a topology that has been reloaded."""
        new_ids = match_fibres(self._fibres.values(), fibres).new_ids
        self._use(fibres)
        self.write({new_ids[link] for link in self.cut if link in new_ids})

    def write(self, cut: Collection[str]) -> None:
        """Overwrite the file in place. Replacing it would stall the disk, just as a recovery needs it."""
        self.cut, self.version = self._fibres.keys() & cut, self.version + 1
        if self._path:
            ends = {frozenset((each.a, each.b)) for each in map(self._fibres.__getitem__, self.cut)}
            fibres = [fibre for each in ends for fibre in self._parallel[each]]
            text = json.dumps({"cut": sorted(self.cut), "counter": self.version, "fibres": fibres}).encode()
            with contextlib.suppress(OSError):
                self._path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
                with os.fdopen(os.open(self._path, os.O_WRONLY | os.O_CREAT, 0o600), "wb", 0) as file:
                    file.write(text.ljust(os.fstat(file.fileno()).st_size))
