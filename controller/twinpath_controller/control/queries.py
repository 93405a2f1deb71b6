"""Reads the control core. Every answer is a snapshot, which later turns do not change.

Read connections and channels in `Control.between_turns`, or they may include a batch that is then undone.
"""

import bisect
import math
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from twinpath.sdk.model import NO_LABELS, Connection, HistoryEntry, Lightpath, Protection, State
from twinpath_controller.control.connections.phases import SETTING_UP
from twinpath_controller.control.connections.receivers import Darkness
from twinpath_controller.control.inputs import Inputs
from twinpath_controller.control.layout import Channel
from twinpath_controller.control.network_state import NetworkState
from twinpath_controller.control.stored import StoredConnection
from twinpath_controller.control.turns import Turns

SCANNED = 150
"""How many connections a list looks at between two turns."""


class Filter(NamedTuple):
    """A connection must match one member of each set that is not empty, and have all the labels."""

    states: frozenset[State] = frozenset()
    protections: frozenset[Protection] = frozenset()
    links: frozenset[str] = frozenset()
    nodes: frozenset[str] = frozenset()
    labels: Mapping[str, str] = NO_LABELS

    def passes(self, connection: Connection) -> bool:
        if not any(self):
            return True
        paths = [path for path in (connection.working, connection.backup, connection.home) if path]
        nodes = connection.demand[:2], *(path.nodes for path in paths)
        return (
            (not self.states or connection.state in self.states)
            and (not self.protections or connection.demand.protection in self.protections)
            and (not self.links or any(not self.links.isdisjoint(path.links) for path in paths))
            and (not self.nodes or any(not self.nodes.isdisjoint(each) for each in nodes))
            and self.labels.items() <= connection.labels.items()
        )


class Service(NamedTuple):
    offline_nodes: frozenset[str]
    dark_links: frozenset[str]
    down_links: frozenset[str]
    """The links that are dark, or held out of service by flap damping."""
    drained_links: frozenset[str]
    unconfirmed_nodes: frozenset[str]
    """The offline nodes that may not hold the cross-connects that they were sent."""
    switching_nodes: frozenset[str]
    """The nodes that move their selectors by themselves."""
    foreign_channels: frozenset[Channel]


class Counts(NamedTuple):
    connections: Counter[tuple[Protection | None, State]]
    displaced: int
    shared_backup_hops: int
    channels_in_use: int
    rerouted: Counter[str]
    """How many connections have been rerouted for a `request`, and how many for a `recovery`."""


class Queries:
    def __init__(self, state: NetworkState, inputs: Inputs, turns: Turns) -> None:
        self.attach(state, inputs, turns)

    def attach(self, state: NetworkState, inputs: Inputs, turns: Turns) -> None:
        """Read these parts from now on. A reload replaces them."""
        self._state, self._inputs, self._turns, self._scheduler = state, inputs, turns, state.scheduler
        self._nodes, self._links, self._connections = state.nodes, state.links, state.connections
        self.heartbeat, self.events = state.nodes.heartbeat, state.events

    def epoch(self) -> int:
        return self._nodes.epoch

    def is_waiting_for_agents(self) -> bool:
        return self._state.failures.waiting_for_agents

    def is_switching_over(self) -> bool:
        """Return whether a failure is being handled, so that other work should wait."""
        return self._inputs.failure_pending or self._turns.has_priority

    def is_settled(self) -> bool:
        """Return whether recovery has done what it can for now, and the agents that are online have confirmed it."""
        scheduler, unreviewed = self._scheduler, self._connections.unreviewed or self._connections.preempted
        if self._state.failures.failed_links or scheduler.dark or scheduler.ready or unreviewed:
            return False
        return not scheduler.awaits_acks() and (self._turns.has_traffic or not any(scheduler.thorough.values()))

    def is_at_rest(self) -> bool:
        """Return whether nothing is under way, apart from what waits for an offline node, a timer or free channels."""
        state, connections, inputs = self._state, self._connections, self._inputs
        requests = (
            self._turns.batches.has_work() or state.answers.open or state.audits.waiting or state.audits.is_running
        )
        to_nodes = self._nodes.has_unsent or any(each.ready and each.backlog for each in self._nodes.agents.values())
        moving = any(each.layout.move and state.states.ends_are_online(each) for each in self._scheduler.pending)
        waits = connections.unsaved or connections.pending_acks or state.executor.awaiting_clear or inputs.store_error
        is_starting = self.is_waiting_for_agents() or self.is_switching_over() or state.reroutings.is_busy
        is_busy = requests or to_nodes or moving or waits or is_starting or self._turns.commits.has_failed
        return not is_busy and self.is_settled()

    def waits_for_time(self) -> bool:
        """Return whether recovery would do more if nothing happened but the passing of time."""
        has_timer = self._connections.review_times.next_time() < math.inf
        return has_timer or self._turns.has_priority or self._scheduler.has_retries_to_make()

    def has_unanswered(self) -> bool:
        return bool(self._state.answers.open or self._state.queue)

    def is_asking_for_tables(self) -> bool:
        return bool(self._nodes.unasked)

    def numbers(self) -> list[int]:
        return list(self._connections.by_number)

    def down(self) -> list[int]:
        """Return the numbers of the connections that recovery has not been able to light."""
        return [record.number for record in self._scheduler.pending if record.status.state is State.DOWN]

    def service(self) -> Service:
        nodes, links = self._nodes, self._links
        switching = (node for node, agent in nodes.agents.items() if agent.can_switch)
        sets = nodes.offline, links.dark_at, links.down, links.drained, nodes.unconfirmed, switching
        return Service._make([*map(frozenset, sets), frozenset(links.foreign)])

    def drained_by(self, link: str) -> frozenset[str] | None:
        """Return the drained nodes that cover a link, with "" for its own drain; or None if it is in service."""
        return frozenset(self._links.drained_by[link]) if link in self._links.drained else None

    def dropped_messages(self) -> dict[str, int]:
        return dict(self._state.liveness.dropped)

    def counts(self) -> Counts:
        reporter, connections = self._state.reporter, self._connections
        for record in (*connections.preempted, *connections.unreviewed):
            reporter.count(record)
        totals = reporter.displaced, reporter.shared_backup_hops, connections.map.channels_in_use
        return Counts(reporter.by_state.copy(), *totals, self._state.reroutings.counts.copy())

    def is_changing(self, connection_id: str) -> bool:
        """Return whether a connection is being moved, or has a change that an online node has yet to confirm."""
        record = self._connections.by_id.get(connection_id)
        if not record or not self._state.states.ends_are_online(record):
            return False
        awaits_offline = any(not self._nodes.offline.isdisjoint(ack.nodes) for ack in record.pending_acks)
        return self._scheduler.is_changing(record) and not awaits_offline

    def connection(self, connection_id: str) -> Connection | None:
        """Return one connection, with its history."""
        record = self._connections.by_id.get(connection_id)
        if not record or record.setting_up:
            return None
        history = tuple(HistoryEntry(*each[:3]) for each in record.status.history)
        return record.view()._replace(history=history, controller_outages=record.status.outages_until(self._inputs.now))

    def refusal(self, connection_id: str, since: float) -> str:
        """Return what a device has refused a connection since a time, or ""."""
        record = self._connections.by_id.get(connection_id)
        pause = self._connections.setbacks.pauses.get(record) if record else None
        return pause.last.cause if pause and pause.last.is_refusal and pause.last.time >= since else ""

    def dark_receivers(self) -> list[Darkness]:
        """Return the receivers that are dark for no known reason. The core goes on to judge each of these objects."""
        return [each for dark in self._state.states.receivers.unexplained.values() for each in dark.values()]

    def protection_of(self, number: int) -> Protection | None:
        return self._connections.protection_of(number)

    def delay(self) -> float:
        """Return the longest time that any agent says a command needs, for its distance and its device."""
        return max(agent.delay for agent in self._nodes.agents.values())

    def has_device(self, node: str) -> bool:
        return self._nodes.agents[node].keeps_table

    def dark_without_a_device(self) -> set[str]:
        """Return the links that are reported dark by an agent that has no device."""
        bare = {node for node, agent in self._nodes.agents.items() if agent.ready and not agent.keeps_table}
        return {link for link, ends in self._links.dark_at.items() if ends & bare}

    def connections_after(self, number: int, wanted: Filter) -> tuple[list[Connection], int]:
        """Look at the next few connections by number. Return those that pass, and the number to go on from, or 0."""
        by_number = self._connections.by_number
        numbers = sorted(by_number)
        start = bisect.bisect_right(numbers, number)
        records = map(by_number.__getitem__, numbers[start : start + SCANNED])
        views = [view for record in records if record.is_visible and wanted.passes(view := record.view())]
        return views, numbers[start + SCANNED - 1] if start + SCANNED < len(numbers) else 0

    def scan(self) -> Iterator[Connection]:
        """Return every connection, each as it is when the reader reaches it. It may be read at any time, in parts."""
        return (record.view() for record in list(self._connections.by_id.values()) if record.is_visible)

    def copy_connections(self) -> Iterator[StoredConnection]:
        """Return the connections as they are now, to start another control core from. They may be read later."""
        return (
            record.stored()._replace(demand=demand, layout=layout, labels=dict(record.labels), history=(), ports={})
            for record, demand, layout, phase in self._connections.snapshot()
            if phase is not SETTING_UP
        )

    def crossing(self, links: Collection[str]) -> dict[str, bool]:
        """Return the connections that have traffic or a backup on these links, each with True if it is traffic."""
        found, named = {}, set(links)
        for record in self._connections.reservations.on_links(links):
            traffic, backup = (bool(path and not named.isdisjoint(path.links)) for path in record.layout[:2])
            if (traffic or backup) and record.is_visible:
                found[record.id] = traffic
        return found

    def roles(self, connection_id: str) -> dict[Lightpath, str]:
        """Return what each lightpath of a connection is for: `traffic`, a `dedicated` or `shared` backup, or `home`."""
        layout = (record := self._connections.by_id[connection_id]).layout
        backup = "dedicated" if layout.backup_is_cross_connected(record.demand) else "shared"
        roles = (layout.home, "home"), (layout.backup, backup), (layout.active, "traffic")
        return {path: role for path, role in roles if path}

    def reserved_homes(self) -> list[Lightpath]:
        """Return the lightpaths that are kept only for traffic to return to."""
        layouts = (record.layout for record in self._scheduler.pending if not record.released)
        return [each.home for each in layouts if each.home and each.home_reserved and not each.home_is_backup]

    def channel_counts(self) -> dict[str, list[int]]:
        return self._connections.map.count_uses()

    def channel_uses(self, links: slice = slice(None)) -> dict[str, NDArray[np.bool_]]:
        return self._connections.map.uses(links)
