"""Predicts what a failure would do, by running it through a copy of the control core whose agents answer at once."""

from collections.abc import Collection
from typing import NamedTuple

from twinpath.sdk.model import Connection
from twinpath.v1.agent_pb2 import Report
from twinpath_controller.control.network_state import NetworkState
from twinpath_controller.control.policy import Policy
from twinpath_controller.control.steps import Progress, Send
from twinpath_controller.control.stored import StoredLink, StoredState
from twinpath_controller.control.turns import Turns
from twinpath_controller.network.wavelength_map import WavelengthMap
from twinpath_controller.routing.options import Routing
from twinpath_controller.routing.router import Router


class Impact(NamedTuple):
    connection: Connection
    interrupted: bool
    description: str


class WhatIf:
    """A snapshot of the network. `predict` touches nothing else, so it can run on another thread."""

    def __init__(self, state: NetworkState) -> None:
        self._topology, self._load_weight = state.topology, state.router.routing.load_weight
        self._offline, self._unconfirmed = set(state.nodes.offline), set(state.nodes.unconfirmed)
        self._dark = set(state.links.down)
        records = (record for record in state.connections.by_id.values() if not record.setting_up)
        links = (
            StoredLink(link.id, (link.a, link.b) if link.id in self._dark else (), link.id in state.links.drained)
            for link in state.topology.links
        )
        connections = tuple(record.stored()._replace(stream_scoped=False, confirmed=True) for record in records)
        self._stored = StoredState(connections, tuple(links))
        self._applied = {node: 0 for node in state.topology.ports if node not in self._offline}
        self._can_switch = {node: agent.can_switch for node, agent in state.nodes.agents.items()}
        self._reports = 0

    def predict(self, failed: Collection[str]) -> list[Impact]:
        """The copy's clock stays at 0, so nothing expires, reverts or times out."""
        router = Router(WavelengthMap(self._topology), Routing("exact", self._load_weight))
        policy = Policy(wait_to_restore=1, switchover_priority=0, light_travel=0)
        state = NetworkState(router, policy, self._stored, epoch=1, now=0)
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
        turns = Turns(state, 0)
        turns.reports = list(map(self._report, self._applied))
        for step in turns.run():
            if isinstance(step, Send):
                self._applied.update((node, command.sequence) for node, command in step.commands)
                turns.reports += [self._report(node) for node, _ in step.commands]
            elif step is Progress.IDLE:
                if not state.connections.freed:
                    return
                state.scheduler.retry_all(0)  # The pause between retries would never end by itself.

    def _report(self, node: str) -> tuple[str, Report | None]:
        self._reports += 1
        dark = self._dark.intersection(self._topology.ports[node])
        report = Report(boot=1, session=1, number=self._reports, epoch=1, sequence=self._applied[node], dark_links=dark)
        report.can_switch = self._can_switch[node]
        return node, report
