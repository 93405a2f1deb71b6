"""Asks the agents for their tables, and collects them for `checks`."""

from twinpath.v1.agent_pb2 import Report
from twinpath_controller.control.audit.checks import Audit, Claim
from twinpath_controller.control.connections.table import ConnectionTable
from twinpath_controller.control.nodes.links import Links


class AuditCollector:
    def __init__(self, connections: ConnectionTable, links: Links) -> None:
        self._connections, self._links = connections, links
        self.waiting: list[Audit] = []
        self._running: dict[int, Audit] = {}
        self._count = 0

    def end(self, audit: Audit) -> None:
        self._running.pop(audit.number, None)
        if audit in self.waiting:
            self.waiting.remove(audit)

    def ask(self) -> None:
        """Put the next audit's question in the commands that are about to go to every node."""
        if not self.waiting:
            return
        audit, connections = self.waiting.pop(0), self._connections
        self._count += 1
        audit.number, audit.dark_links = self._count, frozenset(self._links.down)
        audit.claims = [Claim(each.id, each.number, each.demand, each.layout) for each in connections.by_id.values()]
        uses = connections.map.uses()
        audit.held = uses["working"] | uses["dedicated"] | uses["shared"]
        self._running[audit.number] = audit
        for agent in connections.nodes.agents.values():
            if agent.present:
                agent.audit = audit.number
                audit.awaited.add(agent.name)
                connections.nodes.include(agent)

    def receive(self, node: str, report: Report) -> None:
        audit = self._running.get(report.audit)
        if audit and node in audit.awaited:
            audit.awaited.remove(node)
            audit.tables[node] = report
