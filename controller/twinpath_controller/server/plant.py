"""The simulated fibres. Cuts go to the agents as retained messages; the control loop never reads them."""

import contextlib
import json
import os
import time
from collections.abc import Callable, Collection
from pathlib import Path

from twinpath.v1.agent_pb2 import Fibres
from twinpath_common.mqtt.session import Message
from twinpath_common.mqtt.topics import Topics
from twinpath_controller.network.topology import Topology
from twinpath_controller.server.loop import clock


class Plant:
    def __init__(self, topology: Topology, topics: Topics, path: Path, publish: Callable[..., None]) -> None:
        """A cut outlasts the controller and the broker, so it is kept in a file too."""
        self._topology, self._topics, self._path, self._publish = topology, topics, path, publish
        self.cut: set[str] = set()
        self._version = time.time_ns()
        self._repeats: dict[str, int] = {}
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            kept = json.loads(path.read_text(encoding="utf-8"))
            self.cut = set(kept["cut"]) & topology.link_index.keys()
            self._version = max(self._version, kept["counter"] + 1)

    def set_cut(self, links: list[str], cut: bool) -> float:
        """Return the time at which the fibres changed."""
        self.cut = self.cut.union(links) if cut else self.cut.difference(links)
        self._version += 1
        self._keep()
        now = clock()
        self._announce(dict.fromkeys(end for link in map(self._topology.link, links) for end in (link.a, link.b)))
        return now

    def _keep(self) -> None:
        """One write over the old text. To replace the file would stall the disk, just as a recovery needs it."""
        text = json.dumps({"cut": sorted(self.cut), "counter": self._version}).encode()
        with (
            contextlib.suppress(OSError),
            os.fdopen(os.open(self._path, os.O_WRONLY | os.O_CREAT, 0o600), "wb", 0) as file,
        ):
            file.write(text.ljust(os.fstat(file.fileno()).st_size))

    def announce_all(self) -> None:
        self._announce(self._topology.ports)

    def _announce(self, nodes: Collection[str]) -> None:
        self._repeats.update(dict.fromkeys(nodes, 5))
        self._publish(*map(self._fibres_at, nodes))

    def repeat(self) -> None:
        """Send recent changes again, in case they were lost."""
        self._publish(*map(self._fibres_at, self._repeats))
        self._repeats = {node: left - 1 for node, left in self._repeats.items() if left > 1}

    def _fibres_at(self, node: str) -> Message:
        fibres = Fibres(version=self._version, cut_links=self.cut.intersection(self._topology.ports[node]))
        return Message(self._topics.plant(node), fibres.SerializeToString(), retain=True)
