"""Lists what a controller takes down when it is started afresh on a store that is behind the agents.

Only the nodes know what the store lacks. So before a node gets its new table, it is asked for its present table. The
question is an audit's request, numbered as the next command of the controller that the node last followed. Agents of
every release answer such a request. A later leader asks the nodes that were away during the fresh start.
"""

from collections import defaultdict

from twinpath.v1.agent_pb2 import Command, Report
from twinpath_common.changes import ADD_DROP, CONNECT, unpack
from twinpath_common.topology.model import Topology
from twinpath_controller.control.stored import GIVEN_UP, StoredState
from twinpath_controller.leadership.hearing import RECONNECT_SECONDS, position_of

AUDIT = 2**63
"""The audit number that marks these questions. A controller's own audits never reach a number this high."""
ANSWER_SECONDS = 1.0


class GoingBack:
    def __init__(self, topology: Topology, stored: StoredState, is_afresh: bool) -> None:
        self.is_afresh = is_afresh
        self._given_up = {end.epoch for end in stored.lineage.ends if end.commit == GIVEN_UP}
        self._ports, self._lineage, self._last_number = topology.ports, stored.lineage, stored.last_number
        self._stored = {each.number: each for each in stored.connections}
        self._unheard = set(topology.ports)
        self._asked: dict[str, float] = {}
        self._found: defaultdict[int, dict[str, bool]] = defaultdict(dict)
        """For each connection that differs from the store: the nodes where it differs, and whether each is an end
        node."""
        self._listed: set[int] = set()
        self._found_at = 0.0

    @property
    def is_over(self) -> bool:
        return not (self._unheard or self._asked or self._found)

    def is_first_report(self, node: str) -> bool:
        return node in self._unheard

    def question_for(self, node: str, report: Report, now: float) -> Command | None:
        """Return the request for a node's table, if this is its first report and it may be ahead of the store."""
        if node not in self._unheard or report.offline:
            return None
        self._unheard.remove(node)
        epoch, sequence = max((report.epoch, report.sequence), (report.received_epoch, report.received_sequence))
        if not (self._is_behind(report) or (self.is_afresh and epoch and not report.HasField("commit"))):
            return None
        self._asked[node] = now
        question = Command(epoch=epoch, sequence=(sequence + 1) % 2**64, audit=AUDIT)
        if report.HasField("commit"):
            question.commit.CopyFrom(report.commit)
        return question

    def _is_behind(self, report: Report) -> bool:
        position = position_of(report)
        is_lost = self.is_afresh and position.epoch > 0 and not self._lineage.holds(position)
        return is_lost or position.epoch in self._given_up

    def read_answer(self, node: str, report: Report, now: float) -> int:
        """Compare a node's table with the store. Return its highest connection number if the store lacks that, or 0."""
        links, highest = self._ports[node], 0
        is_behind = self._is_behind(report)
        self._asked.pop(node, None)
        self._found_at = self._found_at if self._found else now
        for action, number, wavelength, port, other in unpack(report.table):
            highest = max(highest, number)
            if action == CONNECT and (is_behind or number > self._last_number) and number not in self._listed:
                stored = self._stored.get(number)
                paths = stored.layout.cross_connected(stored.demand) if stored else ()
                link = links[port - 1] if 0 < port <= len(links) else None
                if not any(path.wavelength == wavelength and link in path.links for path in paths):
                    self._found[number][node] = other == ADD_DROP
        return highest if highest > self._last_number else 0

    def take_list(self, now: float) -> list[str]:
        """Return a line for each connection whose two ends have answered. After the deadline, return all the rest."""
        self._asked = {node: when for node, when in self._asked.items() if now - when < ANSWER_SECONDS}
        is_early = self._asked or (self._unheard and now - self._found_at < RECONNECT_SECONDS)
        due = sorted(number for number, nodes in self._found.items() if sum(nodes.values()) > 1 or not is_early)
        self._listed.update(due)
        return [self._line(number, self._found.pop(number)) for number in due]

    def _line(self, number: int, nodes: dict[str, bool]) -> str:
        ends, stored = sorted(node for node, is_end in nodes.items() if is_end), self._stored.get(number)
        # If the ends differ, the store has given the same number to another connection.
        if stored and set(ends) <= set(stored.demand[:2]):
            return f"going back to an older store puts connection {stored.id!r} back on the lightpaths that were stored"
        where = f"between {ends[0]} and {ends[1]}" if len(ends) == 2 else f"through {', '.join(sorted(nodes))}"
        return f"going back to an older store takes down connection number {number}, {where}, which the store lacks"
