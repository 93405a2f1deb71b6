"""Tells the agents that have no device which simulated fibres are cut. It uses retained MQTT messages."""

from collections.abc import Callable, Collection

from twinpath.v1.agent_pb2 import Fibres
from twinpath_common.mqtt.session import Message
from twinpath_common.mqtt.topics import Topics
from twinpath_common.plant.cuts_file import CutsFile
from twinpath_common.topology.links import fibres_of
from twinpath_common.topology.model import Topology

REPEATS = 5


class FibreTopics:
    def __init__(self, topology: Topology, topics: Topics, cuts: CutsFile, publish: Callable[..., None]) -> None:
        self._topology, self._topics, self.cuts, self._publish = topology, topics, cuts, publish
        self._repeats: dict[str, int] = {}
        self.is_used = False

    def use(self, topology: Topology) -> None:
        self.cuts.follow(fibres_of(topology))
        self._topology, self._repeats = topology, dict.fromkeys(topology.ports if self.is_used else (), REPEATS)

    def set_cut(self, cut: Collection[str], has_device: Callable[[str], bool]) -> None:
        """Announce the links that are now cut. Nodes that have a device ignore this, so their messages can wait."""
        changed = sorted(self.cuts.cut.symmetric_difference(cut).intersection(self._topology.link_index))
        if changed:
            self.cuts.write(cut)
            ends = dict.fromkeys(
                (end for link in map(self._topology.link, changed) for end in (link.a, link.b)), REPEATS
            )
            self._repeats.update(ends)
            self._publish(*(self._fibres_at(node) for node in ends if not has_device(node)))

    def announce_all(self) -> None:
        self.is_used, self._repeats = True, dict.fromkeys(self._topology.ports, REPEATS + 1)
        self.repeat()

    def repeat(self) -> None:
        """Send recent changes again, in case they were lost."""
        self._publish(*map(self._fibres_at, self._repeats))
        self._repeats = {node: left - 1 for node, left in self._repeats.items() if left > 1}

    def _fibres_at(self, node: str) -> Message:
        fibres = Fibres(version=self.cuts.version, cut_links=self.cuts.cut.intersection(self._topology.ports[node]))
        return Message(self._topics.plant(node), fibres.SerializeToString(), retain=True)
