"""Reads the control core. Every answer is a snapshot, which later turns do not change.

Connections and channels must be read `Control.between_turns`, or they may include a batch that is then undone.
"""

import bisect
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from twinpath.sdk.model import NO_LABELS, Connection, Event, EventKind, HistoryEntry, Lightpath, Protection, State
from twinpath_controller.control.network_state import NetworkState
from twinpath_controller.control.stored import StoredConnection
from twinpath_controller.control.turns import Turns
from twinpath_controller.control.what_if import WhatIf, snapshot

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
        paths = [path for path in (connection.working, connection.backup) if path]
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


class Counts(NamedTuple):
    connections: Counter[tuple[Protection | None, State]]
    displaced: int
    shared_backup_hops: int
    channels_in_use: int


class Queries:
    def __init__(self, state: NetworkState, turns: Turns) -> None:
        self._state, self._turns = state, turns
        self.heartbeat = state.nodes.heartbeat

    def epoch(self) -> int:
        return self._state.nodes.epoch

    def is_waiting_for_agents(self) -> bool:
        return self._state.failures.waiting_for_agents

    def is_switching_over(self) -> bool:
        """Whether a failure is pending or being switched over, so that other work should wait."""
        return self._turns.failure_pending or self._state.scheduler.has_priority

    def is_settled(self) -> bool:
        """Whether recovery has done what it can for now, and the agents that are online have confirmed it."""
        state, scheduler = self._state, self._state.scheduler
        unreviewed = state.connections.touched or state.connections.evicted_unreported
        if state.failures.failed_links or scheduler.dark or scheduler.ready or unreviewed:
            return False
        if any(scheduler.thorough.values()) and not self._turns.has_traffic:
            return False
        return not scheduler.awaits_acks()

    def has_unanswered(self) -> bool:
        return bool(self._state.answers.open or self._state.queue)

    def is_asking_for_tables(self) -> bool:
        return bool(self._state.nodes.unasked)

    def numbers(self) -> list[int]:
        return list(self._state.connections.by_number)

    def service(self) -> Service:
        links = self._state.links
        return Service(*map(frozenset, (self._state.nodes.offline, links.dark_at, links.down, links.drained)))

    def dropped_messages(self) -> dict[str, int]:
        return dict(self._state.liveness.dropped)

    def counts(self) -> Counts:
        tally, connections = self._state.tally, self._state.connections
        for record in (*connections.evicted_unreported, *connections.touched):
            tally.update(record)
        return Counts(
            tally.connections.copy(), tally.displaced, tally.shared_backup_hops, connections.map.channels_in_use
        )

    def is_changing(self, connection_id: str) -> bool:
        """Whether its traffic is being moved, or a change to it is yet to be confirmed by a node that is online."""
        record, offline = self._state.connections.by_id.get(connection_id), self._state.nodes.offline
        if not record or not self._state.states.ends_are_online(record):
            return False
        awaits_offline = any(not offline.isdisjoint(ack.nodes) for ack in record.pending_acks)
        return self._state.scheduler.is_changing(record) and not awaits_offline

    def connection(self, connection_id: str) -> Connection | None:
        """One connection, with its history."""
        record = self._state.connections.by_id.get(connection_id)
        if not record or record.setting_up:
            return None
        connection = record.view()._replace(history=tuple(HistoryEntry(*each[:3]) for each in record.history))
        connection.controller_outages = record.outages_until(self._turns.now)
        return connection

    def protection_of(self, number: int) -> Protection | None:
        return self._state.connections.protection_of(number)

    def delay(self) -> float:
        """The longest that any agent says a command needs, for its distance and its device."""
        return max(agent.delay for agent in self._state.nodes.agents.values())

    def has_device(self, node: str) -> bool:
        return self._state.nodes.agents[node].keeps_table

    def dark_without_a_device(self) -> set[str]:
        """The links that are reported dark by an agent that has no device."""
        agents, dark_at = self._state.nodes.agents, self._state.links.dark_at
        return {
            link for link, ends in dark_at.items() if any(agents[n].ready and not agents[n].keeps_table for n in ends)
        }

    def connections_after(self, number: int, wanted: Filter) -> tuple[list[Connection], int]:
        """Look at the next few connections by number. Return those that pass, and where to go on from, or 0."""
        by_number = self._state.connections.by_number
        numbers = sorted(by_number)
        start = bisect.bisect_right(numbers, number)
        records = map(by_number.__getitem__, numbers[start : start + SCANNED])
        views = [view for record in records if not record.setting_up and wanted.passes(view := record.view())]
        return views, numbers[start + SCANNED - 1] if start + SCANNED < len(numbers) else 0

    def scan(self) -> Iterator[Connection]:
        """Every connection, each as it is when it is reached. It need not be read between turns, nor all at once."""
        records = list(self._state.connections.by_id.values())
        return (record.view() for record in records if not (record.setting_up or record.released))

    def crossing(self, links: list[str]) -> dict[str, bool]:
        """The connections that have traffic or a backup on these links, and for each whether it is traffic."""
        found, named = {}, set(links)
        for record in self._state.connections.on_links(links):
            traffic, backup = (bool(path and not named.isdisjoint(path.links)) for path in record.layout[:2])
            if (traffic or backup) and not record.setting_up:
                found[record.id] = traffic
        return found

    def roles(self, connection_id: str) -> dict[Lightpath, str]:
        """What each lightpath of a connection is for: `traffic`, `dedicated` or `shared` if it stands by, or `home`."""
        record = self._state.connections.by_id[connection_id]
        layout, standby = record.layout, "dedicated" if record.layout.standby_is_wired(record.demand) else "shared"
        roles = (layout.home, "home"), (layout.standby, standby), (layout.active, "traffic")
        return {path: role for path, role in roles if path}

    def reserved_homes(self) -> list[Lightpath]:
        """The lightpaths that are kept only for traffic to return to."""
        layouts = (record.layout for record in self._state.scheduler.pending if not record.released)
        return [each.home for each in layouts if each.home and each.home_reserved and not each.home_stands_by]

    def channel_counts(self) -> dict[str, list[int]]:
        return self._state.router.map.count_uses()

    def channel_uses(self, links: slice = slice(None)) -> dict[str, NDArray[np.bool_]]:
        return self._state.router.map.uses(links)

    def last_sequence(self) -> int:
        return self._state.events.last_sequence

    def oldest_sequence(self) -> int:
        return self._state.events.oldest_sequence

    def events_after(self, sequence: int, limit: int) -> list[Event]:
        """Raises `EventsMissedError` if they are no longer kept."""
        return self._state.events.after(sequence, limit)

    def latest_events(self, count: int, leaving_out: Collection[EventKind]) -> list[Event]:
        return self._state.events.latest(count, leaving_out)

    def what_if(self) -> tuple[WhatIf, Iterator[StoredConnection]]:
        return snapshot(self._state)
