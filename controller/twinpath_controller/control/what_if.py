"""Predicts what a failure would do, by running it through a copy of the control core whose agents answer at once."""

import itertools
import math
from collections.abc import Collection
from typing import NamedTuple

from twinpath.sdk.model import Connection
from twinpath.v1.agent_pb2 import Report
from twinpath_controller.control.network_state import NetworkState
from twinpath_controller.control.policy import Policy
from twinpath_controller.control.restart import Fitted
from twinpath_controller.control.steps import Progress, Send
from twinpath_controller.control.stored import StoredLink, StoredState
from twinpath_controller.control.turns import Turns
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


class WhatIf:
    """A snapshot of the network. `predict` touches nothing else, so it can run on another thread."""

    def __init__(self, state: NetworkState) -> None:
        self._topology, self._routing = state.topology, state.router.routing
        if self._routing.algorithm not in KERNELS:
            self._routing = Routing("exact", self._routing.load_weight)
        self._offline, self._unconfirmed = set(state.nodes.offline), set(state.nodes.unconfirmed)
        self._dark = set(state.links.down)
        self._drained, self._connections = set(state.links.drained), state.connections.snapshot()
        self._applied = {node: 0 for node in state.topology.ports if node not in self._offline}
        self._can_switch = {node: agent.can_switch for node, agent in state.nodes.agents.items()}
        self._reports, self._now = 0, 0.0

    def predict(self, failed: Collection[str]) -> list[Impact]:
        """The copy's timers are never checked, so nothing expires, reverts or times out."""
        links = (
            StoredLink(link.id, (link.a, link.b) if link.id in self._dark else (), link.id in self._drained)
            for link in self._topology.links
        )
        connections = (
            record.stored()._replace(
                demand=demand,
                layout=layout._replace(move_standby=None),
                stream_scoped=False,
                confirmed=True,
                history=(),
            )
            for record, demand, layout, setting_up in self._connections
            if not setting_up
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
