"""Turns lightpaths into commands for the agents, and counts their acknowledgements.

During a turn, changes are queued for each agent. At the end of the turn `take` makes one numbered command of each
agent's queue. An agent that has missed a command, or has just joined, is sent its whole table instead.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Protocol, Self

from twinpath.sdk.model import Demand, Lightpath
from twinpath.v1.agent_pb2 import Command
from twinpath_common.changes import ADD_DROP, CONNECT, DISCONNECT, SELECT, Change, pack
from twinpath_common.topology.model import Topology
from twinpath_controller.control.nodes.agent import Agent, PendingAck, Waiter
from twinpath_controller.control.nodes.take_downs import channels_taken_down
from twinpath_controller.control.policy import Policy, heartbeat_for
from twinpath_controller.control.stored import Lineage
from twinpath_controller.network.optics import grid_of
from twinpath_controller.network.wavelength_map import CACHED_ROUTES

AUDITED_AT_ONCE, AUDIT_PAUSE = 3, 0.004
Routes = tuple[int, list[Lightpath], Lightpath | None, list[Lightpath], Mapping[str, str]]
"""A connection's number, cross-connected lightpaths, active lightpath, protection group, and named ports by node."""


class Connections(Protocol):
    """What a whole table is built from."""

    @property
    def by_number(self) -> Iterable[int]: ...

    def routes_on(self, links: set[str]) -> Iterable[Routes]: ...


class NodeCommands:
    def __init__(self, topology: Topology, policy: Policy, epoch: int, lineage: Lineage, now: float) -> None:
        self._topology, self._policy, deadline = topology, policy, now + policy.ack_timeout
        self.epoch, self._grid = epoch, grid_of(topology)
        self.lineage = lineage
        """The store's lineage as of the last commit that succeeded. Every command names that commit."""
        self.agents = {node: Agent(node, links, deadline) for node, links in topology.ports.items()}
        self.heartbeat, self.hold_off = heartbeat_for(len(self.agents)), policy.hold_off
        self.offline = set(self.agents)
        """The nodes whose agents are not ready."""
        self.unconfirmed = set(self.agents)
        """The nodes that have yet to acknowledge a table from this controller. The store cannot say what they hold."""
        self.settled: list[PendingAck] = []
        """The pending acknowledgements that every node has now given."""
        self.unasked: dict[Agent, int] = {}
        """The agents that have yet to be sent an audit's request, which must go before their next command."""
        self._ask_after = 0.0
        self._removed: dict[str, Agent] = {}
        """The agents of nodes that a reload has removed. If one comes back, its commands must be numbered on."""
        self._busy: dict[Agent, None] = {}
        self._hops = functools.lru_cache(CACHED_ROUTES)(self._find_hops)

    def inherit(self, old: Self, new_ids: Mapping[str, str]) -> None:
        """Take over the agents at a reload. Each keeps its old port numbers, until `Agent.renumber`."""
        self.epoch, self.lineage, known = old.epoch, old.lineage, old._removed | old.agents
        self._removed = {node: agent for node, agent in known.items() if node not in self.agents}
        for agent in self._removed.values():
            agent.reset()
            agent.present, agent.lost_at, agent.overdue, agent.device = False, None, False, None
        for node in known.keys() & self.agents.keys():
            self.agents[node] = known[node]
            known[node].carry_over(new_ids)
        self.offline = {node for node, agent in self.agents.items() if not agent.ready}
        self.unconfirmed = self.agents.keys() - (old.agents.keys() - old.unconfirmed)

    def _find_hops(self, nodes: tuple[str, ...], links: tuple[str, ...]) -> list[tuple[Agent, int, int]]:
        """Return the agent of each node on a route, and the two ports that the node cross-connects."""
        agents = map(self.agents.__getitem__, nodes)
        return [(agent, *_ports(agent, links, place)) for place, agent in enumerate(agents)]

    def cross_connect(self, number: int, path: Lightpath, connect: bool) -> None:
        action, (nodes, links, wavelength), busy = CONNECT if connect else DISCONNECT, path, self._busy
        for agent, port, other in self._hops(nodes, links):
            agent.changes.append((action, number, wavelength, port, other))
            busy[agent] = None

    def name_ports(self, number: int, ports: Mapping[str, str]) -> None:
        """Call this with each new lightpath of a connection that has named ports."""
        for node, port in ports.items():
            self.agents[node].add_drop_ports[number] = port

    def select(self, number: int, path: Lightpath) -> None:
        hops = self._hops(path.nodes, path.links)
        for agent, port, _ in (hops[0], hops[-1]):
            agent.changes.append((SELECT, number, path.wavelength, port, ADD_DROP))
            self._busy[agent] = None

    def protect(self, number: int, group: list[Lightpath]) -> None:
        """Tell a connection's two ends which lightpaths they may switch between by themselves."""
        for end in (0, -1):
            if (agent := self.agents[group[0].nodes[end]]).can_switch:
                agent.protection[number], self._busy[agent] = _group_rows(agent, number, group, end), None

    def switching_ends(self, demand: Demand) -> list[str]:
        """Return the end nodes whose agents move their selectors by themselves."""
        return [end for end in demand[:2] if self.agents[end].can_switch]

    def release(self, number: int, nodes: Iterable[str]) -> None:
        for agent in map(self.agents.__getitem__, nodes):
            if agent.keeps_table:
                agent.released.append(number)
                self._busy[agent] = None

    def travel_time(self, path: Lightpath) -> float:
        """Return how long light may take along a lightpath."""
        ends = self.agents[path.nodes[0]], self.agents[path.nodes[-1]]
        if all(end.light_is_instant or not end.keeps_table for end in ends):
            return 0.0
        lengths = [self._topology.link(link).km for link in path.links]
        known = [km for km in lengths if km is not None]
        return self._policy.seconds_per_km * sum(known) if known == lengths else self._policy.light_travel

    def clear_at(self, path: Lightpath) -> float:
        """Return when the last old light has left a lightpath, or inf while a node has yet to confirm a take-down.

        A node that is offline is not waited for.
        """
        latest, wavelength = -math.inf, path.wavelength
        for agent, port, other in self._hops(path.nodes, path.links):
            if agent.ready:
                unsent = channels_taken_down(agent.changes) if agent.changes else ()
                if (port, wavelength) in unsent or (other, wavelength) in unsent:
                    return math.inf
                latest = agent.take_downs.confirmed_after(latest, (port, wavelength), (other, wavelength))
        return latest + self.travel_time(path) if math.isfinite(latest) else latest

    def expect(self, ack: PendingAck) -> None:
        """Settle `ack` when its nodes have acknowledged their next commands."""
        for node in sorted(ack.nodes):  # The order of the commands must not depend on how Python hashes names.
            agent = self.agents[node]
            agent.pending_acks.append(ack)
            self._busy[agent] = None
        ack.waiter.pending_acks.append(ack)

    def acknowledged(self, agent: Agent, acks: Iterable[PendingAck]) -> None:
        for ack in acks:
            ack.nodes.remove(agent.name)
            if not ack.nodes:
                self.settled.append(ack)

    def pop_settled(self) -> Iterator[Waiter]:
        """Remove the settled acknowledgements from whatever waited for them, and yield those waiters."""
        settled, self.settled = self.settled, []
        for ack in settled:
            if ack in ack.waiter.pending_acks:
                ack.waiter.pending_acks.remove(ack)
                yield ack.waiter

    def send_table(self, agent: Agent) -> None:
        agent.wants_table, self._busy[agent] = True, None

    def include(self, agent: Agent) -> None:
        """Make the next `take` look at an agent, which may want its table."""
        self._busy[agent] = None

    def ask_for_audit(self, agent: Agent, number: int) -> None:
        if agent in self._busy or not agent.ready:
            agent.audit, self._busy[agent] = number, None
        else:
            self.unasked[agent] = number

    def _take_audit_requests(self, now: float, first: list[Agent], others_too: bool) -> Iterator[tuple[str, Command]]:
        """Ask a few agents at a time, so that neither the requests nor the answers hold the controller up."""
        if others_too and now >= self._ask_after:
            first, self._ask_after = [*first, *itertools.islice(self.unasked, AUDITED_AT_ONCE)], now + AUDIT_PAUSE
        for agent in first:
            if (number := self.unasked.pop(agent, 0)) and agent.ready:
                yield agent.name, self._next_command(agent, number, now)

    def _next_command(self, agent: Agent, audit: int, now: float) -> Command:
        command = Command(epoch=self.epoch, sequence=agent.next_sequence(now), audit=audit)
        command.commit.epoch, command.commit.number = self.lineage.position
        return command

    @property
    def has_unsent(self) -> bool:
        return bool(self._busy)

    def discard_unsent(self) -> None:
        for agent in self._busy:
            agent.clear_unsent()
            agent.pending_acks.clear()

    def take(self, now: float, table: Connections, only_for: set[PendingAck] | None) -> list[tuple[str, Command]]:
        """Return a command for each node that has anything queued, or only for the nodes that `only_for` needs."""
        agents = [each for each in self._busy if only_for is None or each.is_needed_by(only_for)]
        commands = list(self._take_audit_requests(now, agents, only_for is None)) if self.unasked else []
        for agent in agents:
            agent.note_take_downs()
        whole = [each for each in agents if each.present and each.wants_table]
        existing = self._fill_tables(whole, table) if whole else b""
        for agent in agents:
            del self._busy[agent]
            # A pending acknowledgement needs a command to acknowledge, even if that is empty.
            has_content = agent.changes or agent.protection or agent.released or agent.pending_acks
            agent.assign_acks()
            if agent.present and (has_content or agent.wants_table or agent.audit):
                command = self._next_command(agent, agent.audit, now)
                if agent.wants_table:
                    command.full, command.heartbeat_ms = True, round(1000 * self.heartbeat)
                    command.first_thz, command.grid_ghz = self._grid or (0, 0)
                    command.ports.extend(agent.ports)
                    command.reads_device_state, command.hold_off_seconds = True, self.hold_off
                    command.MergeFromString(existing if agent.keeps_table else b"")
                pack(agent.changes, command.changes)
                if agent.protection:
                    pack(itertools.chain.from_iterable(agent.protection.values()), command.protection)
                command.released.extend(agent.released)
                if agent.add_drop_ports and agent.keeps_table:
                    command.add_drop_ports.update(agent.add_drop_ports)
                commands.append((agent.name, command))
            agent.clear_unsent()
            agent.wants_table, agent.audit = False, 0
        return commands

    def _fill_tables(self, agents: list[Agent], table: Connections) -> bytes:
        """Replace these agents' changes with their whole tables. Return the list of connections, encoded once."""
        wanted = set(agents)
        for agent in agents:
            agent.clear_unsent()
        for number, paths, active, group, ports in table.routes_on({link for agent in agents for link in agent.ports}):
            self.name_ports(number, {node: port for node, port in ports.items() if self.agents[node] in wanted})
            for path in paths:
                for agent, port, other in self._hops(path.nodes, path.links):
                    if agent in wanted:
                        agent.changes.append((CONNECT, number, path.wavelength, port, other))
                        if other == ADD_DROP and path == active:
                            agent.changes.append((SELECT, number, path.wavelength, port, ADD_DROP))
            for end in (0, -1) if group else ():
                if (agent := self.agents[group[0].nodes[end]]) in wanted and agent.can_switch:
                    agent.protection[number] = _group_rows(agent, number, group, end)
        return Command(connections=table.by_number).SerializeToString() if any(a.keeps_table for a in agents) else b""


def _group_rows(agent: Agent, number: int, group: list[Lightpath], end: int) -> list[Change]:
    return [(SELECT, number, path.wavelength, agent.ports[path.links[end]], ADD_DROP) for path in group]


def _ports(agent: Agent, links: tuple[str, ...], place: int) -> tuple[int, int]:
    """Return the two ports that the node at this place on a route cross-connects."""
    if 0 < place < len(links):
        return agent.ports[links[place - 1]], agent.ports[links[place]]
    return agent.ports[links[-1 if place else 0]], ADD_DROP
