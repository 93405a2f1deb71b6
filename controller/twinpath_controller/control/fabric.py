"""Turns lightpaths into commands for the agents, and counts their acknowledgements."""

from collections.abc import Callable, Iterable, Iterator

from twinpath.changes import ADD_DROP, CONNECT, DISCONNECT, SELECT, Change, pack
from twinpath.model import Lightpath
from twinpath.v1.agent_pb2 import Command
from twinpath_controller.control.agent import Agent
from twinpath_controller.control.circuit import Circuit, Wait
from twinpath_controller.network.topology import Topology

REPORTS_PER_SECOND = 100
"""In a large network heartbeats slow down, so that all of them together come at about this rate."""


class Fabric:
    def __init__(self, topology: Topology, epoch: int, deadline: float) -> None:
        self.epoch = epoch
        self.agents = {node: Agent(node, links, deadline) for node, links in topology.ports.items()}
        self.heartbeat = max(1.0, len(self.agents) / REPORTS_PER_SECOND)
        self.offline = set(self.agents)
        """The nodes whose agents are not ready."""
        self.settled: list[Wait] = []
        """The waits that every node has now answered."""
        self._busy: dict[Agent, None] = {}

    def wire(self, number: int, path: Lightpath, connect: bool) -> None:
        action = CONNECT if connect else DISCONNECT
        nodes, links, wavelength = path
        before = None
        for node, after in zip(nodes, (*links, None), strict=True):
            agent = self.agents[node]
            if before and after:
                agent.changes.append((action, number, wavelength, agent.ports[before], agent.ports[after]))
            else:
                agent.changes.append((action, number, wavelength, agent.ports[before or after or ""], ADD_DROP))
            self._busy[agent] = None
            before = after

    def select(self, number: int, path: Lightpath) -> None:
        for end in (0, -1):
            agent = self.agents[path.nodes[end]]
            agent.changes.append((SELECT, number, path.wavelength, agent.ports[path.links[end]], ADD_DROP))
            self._busy[agent] = None

    def expect(self, wait: Wait) -> None:
        """Settle `wait` when its nodes have acknowledged what they are sent next."""
        for node in wait.nodes:
            agent = self.agents[node]
            agent.waits.append(wait)
            self._busy[agent] = None
        if wait.circuit:
            wait.circuit.waits.append(wait)
        if wait.ticket:
            wait.ticket.owed += 1

    def answered(self, agent: Agent, waits: Iterable[Wait]) -> None:
        for wait in waits:
            wait.nodes.remove(agent.name)
            if not wait.nodes:
                self.settled.append(wait)

    def attend(self, agent: Agent) -> None:
        """See to an agent at the next `commands`, as it may want its table or an audit."""
        self._busy[agent] = None

    @property
    def has_unsent(self) -> bool:
        return bool(self._busy)

    def discard_unsent(self) -> None:
        for agent in self._busy:
            agent.changes.clear()
            agent.waits.clear()

    def commands(self, now: float, circuits_at: Callable[[str], list[Circuit]]) -> list[tuple[str, Command]]:
        """One command for each node that has anything coming."""
        commands = []
        for agent in self._busy:
            agent.file_waits()
            if agent.present and (agent.changes or agent.wants_table or agent.audit):
                command = Command(epoch=self.epoch, sequence=agent.next_sequence(now), audit=agent.audit)
                if agent.wants_table:
                    command.full, command.heartbeat_ms = True, round(1000 * self.heartbeat)
                    command.ports.extend(agent.ports)
                    pack(_whole_table(agent, circuits_at(agent.name)), command.changes)
                else:
                    pack(agent.changes, command.changes)
                commands.append((agent.name, command))
            agent.changes.clear()
            agent.wants_table, agent.audit = False, 0
        self._busy.clear()
        return commands


def _whole_table(agent: Agent, circuits: list[Circuit]) -> Iterator[Change]:
    for circuit in circuits:
        for path in circuit.layout.wired(circuit.demand):
            if agent.name not in path.nodes:
                continue
            place = path.nodes.index(agent.name)
            ports = [agent.ports[link] for link in path.links[max(place - 1, 0) : place + 1]]
            yield CONNECT, circuit.number, path.wavelength, ports[0], ports[1] if len(ports) > 1 else ADD_DROP
            if len(ports) == 1 and path == circuit.layout.carrier:
                yield SELECT, circuit.number, path.wavelength, ports[0], ADD_DROP
