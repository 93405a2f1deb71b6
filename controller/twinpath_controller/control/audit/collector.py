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

    @property
    def is_running(self) -> bool:
        return bool(self._running)

    def end(self, audit: Audit) -> None:
        self._running.pop(audit.number, None)
        if audit in self.waiting:
            self.waiting.remove(audit)

    def ask(self) -> None:
        """Start the next audit. Each node is asked after the commands so far, and before any later one."""
        if not self.waiting or self._connections.nodes.unasked:
            return
        audit, connections = self.waiting.pop(0), self._connections
        self._count += 1
        audit.number, audit.dark_links = self._count, frozenset(self._links.down)
        audit.claims = (Claim(c.id, c.number, demand, layout) for c, demand, layout, _ in connections.snapshot())
        uses = connections.map.uses()
        audit.held = uses["working"] | uses["dedicated"] | uses["shared"]
        self._running[audit.number] = audit
        for agent in connections.nodes.agents.values():
            if agent.present:
                audit.awaited.add(agent.name)
                connections.nodes.ask_for_audit(agent, audit.number)

    def receive(self, node: str, report: Report) -> None:
        audit = self._running.get(report.audit)
        if audit and node in audit.awaited:
            audit.awaited.remove(node)
            audit.tables[node] = report
