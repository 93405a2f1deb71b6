"""Reads the control core. Every answer is a snapshot, which later turns do not change.

Connections and channels must be read `Control.between_turns`, or they may include a batch that is then undone.
"""

import heapq
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from twinpath.sdk.model import Connection, Event, EventKind, Protection, State
from twinpath_controller.control.connections.record import ConnectionRecord
from twinpath_controller.control.network_state import NetworkState
from twinpath_controller.control.turns import Turns
from twinpath_controller.control.what_if import WhatIf

WORST_FIRST = {State.DOWN: 0, State.DEGRADED: 1, State.UP: 2}


class Service(NamedTuple):
    offline_nodes: frozenset[str]
    dark_links: frozenset[str]
    down_links: frozenset[str]
    """Dark, or damped."""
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
        return all(ack.nodes <= state.nodes.offline for record in scheduler.changing for ack in record.pending_acks)

    def has_unanswered(self) -> bool:
        return bool(self._state.answers.open or self._state.queue)

    def service(self) -> Service:
        links = self._state.links
        return Service(*map(frozenset, (self._state.nodes.offline, links.dark_at, links.down, links.drained)))

    def dropped_messages(self) -> dict[str, int]:
        return dict(self._state.liveness.dropped)

    def _listed(self) -> list[ConnectionRecord]:
        return [record for record in self._state.connections.by_id.values() if not record.setting_up]

    def counts(self) -> Counts:
        records = self._listed()
        shared = (each.layout.standby for each in records if not each.layout.standby_is_wired(each.demand))
        return Counts(
            Counter((each.demand.protection, each.state) for each in records),
            sum(bool(each.layout.home or each.layout.move_path) for each in records),
            sum(len(path.links) for path in shared if path),
            self._state.router.map.channels_in_use,
        )

    def connection(self, connection_id: str) -> Connection | None:
        """One connection, with its history."""
        record = self._state.connections.by_id.get(connection_id)
        if not record or record.setting_up:
            return None
        connection = record.view()._replace(history=tuple(record.history))
        connection.controller_outages = record.outages_until(self._turns.now)
        return connection

    def protection_of(self, number: int) -> Protection | None:
        return self._state.connections.protection_of(number)

    def delay(self) -> float:
        """The longest that any agent says a command needs, for its distance and its device."""
        return max(agent.delay for agent in self._state.nodes.agents.values())

    def has_device(self, node: str) -> bool:
        return self._state.nodes.agents[node].keeps_table

    def connections_after(self, number: int, count: int) -> list[tuple[int, Connection]]:
        """The oldest connections whose numbers are above `number`, each with its number."""
        later = (record for record in self._listed() if record.number > number)
        return [(each.number, each.view()) for each in heapq.nsmallest(count, later, key=lambda each: each.number)]

    def search(self, text: str, count: int) -> tuple[list[Connection], int]:
        """Connections whose id or ends hold the text, the worst state first; and how many there are in all."""
        found, text = self._listed(), text.casefold()
        if text:
            found = [r for r in found if text in f"{r.id} {r.demand.source} {r.demand.destination}".casefold()]
        worst = heapq.nsmallest(count, found, key=lambda record: (WORST_FIRST[record.state], record.number))
        return [record.view() for record in worst], len(found)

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

    def what_if(self) -> WhatIf:
        return WhatIf(self._state)
