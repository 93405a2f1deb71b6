"""The receivers that the agents report dark, and whether that is more than light which is still on its way.

A receiver is dark for a moment after each set-up and each repair, and whenever its lightpath has a known fault. The
darkness is **unexplained** once the lightpath has no known fault. If it then lasts for `PATIENCE`, on top of the time
that light and the devices need, the lightpath has failed: a laser is dead, say, or a cut has gone unreported.
The report of the light may have been lost, so the node is first asked for a new report.
"""

from dataclasses import dataclass

from twinpath.sdk.model import Lightpath
from twinpath_controller.control.connections.record import ConnectionRecord
from twinpath_controller.control.nodes.agent import PendingAck

PATIENCE = 1.0
QUESTION = Lightpath((), (), -2)
"""The `path` of a pending acknowledgement that only asks for a report."""
Input = tuple[str, str, int]
"""A node, and the link and wavelength of one of its add/drop cross-connects."""


@dataclass(slots=True, eq=False)
class Darkness:
    record: ConnectionRecord
    path: Lightpath
    node: str
    fails_at: float
    question: PendingAck | None = None
    has_failed: bool = False
    has_ended: bool = False
    """The light has come, or the lightpath has been taken down or has got a known fault."""

    @property
    def is_selected(self) -> bool:
        return self.path == self.record.layout.active


class Receivers:
    def __init__(self) -> None:
        self.dark: dict[int, set[Input]] = {}
        """By connection number."""
        self.unexplained: dict[ConnectionRecord, dict[Lightpath, Darkness]] = {}
        self._by_node: dict[str, set[tuple[int, Input]]] = {}

    def report(self, node: str, dark: set[tuple[int, Input]]) -> list[int]:
        """Replace a node's dark receivers. Return the numbers of the connections for which that is a change."""
        changed, self._by_node[node] = dark ^ self._by_node.get(node, set()), dark
        for number, each in changed:
            if inputs := self.dark.pop(number, set()) ^ {each}:
                self.dark[number] = inputs
        return sorted({number for number, _ in changed})

    def dark_end(self, record: ConnectionRecord, path: Lightpath) -> str | None:
        """Return an end node at which a lightpath's receiver is dark."""
        if inputs := self.dark.get(record.number):
            for end in (0, -1):
                if (path.nodes[end], path.links[end], path.wavelength) in inputs:
                    return path.nodes[end]
        return None

    def is_awaiting_light(self, record: ConnectionRecord) -> bool:
        return record in self.unexplained and not all(each.has_failed for each in self.unexplained[record].values())
