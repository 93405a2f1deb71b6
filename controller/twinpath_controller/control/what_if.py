"""Predicts what a failure would do, by running it through a copy of the control core whose agents answer at once."""

import itertools
import math
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

from twinpath.sdk.model import Connection, Demand
from twinpath.v1.agent_pb2 import Report
from twinpath_controller.control.connections.record import ConnectionRecord
from twinpath_controller.control.layout import Layout
from twinpath_controller.control.network_state import NetworkState
from twinpath_controller.control.policy import Policy
from twinpath_controller.control.restart import Fitted
from twinpath_controller.control.steps import Progress, Send
from twinpath_controller.control.stored import StoredConnection, StoredLink, StoredState
from twinpath_controller.control.turns import Turns
from twinpath_controller.network.topology import Topology
from twinpath_controller.network.wavelength_map import WavelengthMap
from twinpath_controller.routing.options import KERNELS, Routing
from twinpath_controller.routing.router import Router

PAUSE = 0.05
THOROUGH_WORK = 100_000
"""Thorough attempts times links: some seconds. Past it, a connection that might get a backup is foretold degraded."""


class Impact(NamedTuple):
    connection: Connection
    interrupted: bool
    description: str


def snapshot(state: NetworkState) -> tuple["WhatIf", Iterator[StoredConnection]]:
    """The network as it is now. Its connections can be read later, a few at a time."""

    def copy(record: ConnectionRecord, demand: Demand, layout: Layout) -> StoredConnection:
        stored = record.stored()._replace(stream_scoped=False, confirmed=True, labels=dict(record.labels), history=())
        return stored._replace(demand=demand, layout=layout._replace(move_standby=None))

    return WhatIf(state), (copy(*each[:3]) for each in state.connections.snapshot() if not each[3])


class WhatIf:
    """It holds nothing of the live network, so it can be sent to another process."""

    def __init__(self, state: NetworkState) -> None:
        self._routing = state.router.routing
        if self._routing.algorithm not in KERNELS:
            self._routing = Routing("exact", self._routing.load_weight)
        self._offline, self._unconfirmed = set(state.nodes.offline), set(state.nodes.unconfirmed)
        self._dark, self._drained = set(state.links.down), set(state.links.drained)
        self._applied = {node: 0 for node in state.topology.ports if node not in self._offline}
        self._can_switch = {node: agent.can_switch for node, agent in state.nodes.agents.items()}
        self._reports, self._now = 0, 0.0

    def predict(
        self, topology: Topology, connections: Iterable[StoredConnection], failed: Collection[str]
    ) -> list[Impact]:
        """The copy's timers are never checked, so nothing expires, reverts or times out."""
        self._topology = topology
        links = (
            StoredLink(link.id, (link.a, link.b) if link.id in self._dark else (), link.id in self._drained)
            for link in topology.links
        )
        stored = Fitted(StoredState(tuple(connections), tuple(links)))
        router = Router(WavelengthMap(self._topology), self._routing)
        policy = Policy(wait_to_restore=math.inf, thorough_attempts=THOROUGH_WORK // len(self._topology.links))
        state = NetworkState(router, policy, stored, epoch=1, now=0)
        state.nodes.unconfirmed = self._unconfirmed
        for node in self._offline:
            state.nodes.agents[node].lost_at, state.nodes.agents[node].can_switch = 0, self._can_switch[node]
        self._settle(state)
        before = {record: (record.view(), record.layout.active) for record in state.connections.by_id.values()}
        for record in before:
            record.history.clear()
        self._dark.update(failed)
        self._settle(state)
        impacts = []
        for record, (view, active) in before.items():
            if record.view() != view:
                interrupted = active is not None and any(link in failed for link in active.links)
                impacts.append(Impact(record.view(), interrupted, "; ".join(e.description for e in record.history)))
        return impacts

    def _settle(self, state: NetworkState) -> None:
        turns = Turns(state, self._now)
        turns.reports = list(map(self._report, self._applied))
        for step in turns.run():
            if isinstance(step, Send):
                self._applied.update((node, command.sequence) for node, command in step.commands)
                turns.reports += [self._report(node) for node, _ in step.commands]
            elif step is Progress.IDLE:
                if not (self._applied and state.scheduler.is_waiting()):
                    return
                turns.now = self._now = self._now + PAUSE
                turns.reports += map(self._report, itertools.islice(self._applied, 1))  # It starts a turn.

    def _report(self, node: str) -> tuple[str, Report | None]:
        self._reports += 1
        dark = self._dark.intersection(self._topology.ports[node])
        report = Report(boot=1, session=1, number=self._reports, epoch=1, sequence=self._applied[node], dark_links=dark)
        report.can_switch = self._can_switch[node]
        return node, report
