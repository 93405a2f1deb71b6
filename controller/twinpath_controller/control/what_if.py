"""Predicts what a failure would do, by running recovery on a copy of the live network."""

import math
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

from twinpath.sdk.model import Connection, Demand
from twinpath_controller.control.connections.record import ConnectionRecord
from twinpath_controller.control.layout import Layout
from twinpath_controller.control.network_state import NetworkState
from twinpath_controller.control.policy import Policy
from twinpath_controller.control.recovery_model import Conditions, RecoveryModel
from twinpath_controller.control.stored import StoredConnection
from twinpath_controller.network.topology import Topology
from twinpath_controller.network.wavelength_map import WavelengthMap
from twinpath_controller.routing.options import KERNELS, Routing
from twinpath_controller.routing.router import Router

THOROUGH_WORK = 100_000
"""The limit on thorough searches × links, worth some seconds. Past it, a connection may be predicted degraded."""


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
    """A network's routing and link and node states. It refers to nothing live, so another process can use it."""

    def __init__(self, state: NetworkState) -> None:
        self._routing = state.router.routing
        if self._routing.algorithm not in KERNELS:
            self._routing = Routing("exact", self._routing.load_weight)
        switching = (node for node, agent in state.nodes.agents.items() if agent.can_switch)
        sets = state.links.down, state.links.drained, state.nodes.offline, state.nodes.unconfirmed, switching
        self._conditions = Conditions(*map(frozenset, sets))

    def predict(
        self, topology: Topology, connections: Iterable[StoredConnection], failed: Collection[str]
    ) -> list[Impact]:
        """Return the impact on each connection that the `failed` links would change. No reversion is simulated."""
        policy = Policy(wait_to_restore=math.inf, thorough_attempts=THOROUGH_WORK // len(topology.links))
        model = RecoveryModel(Router(WavelengthMap(topology), self._routing), policy, connections, self._conditions)
        state = model.state
        before = {record: (record.view(), record.layout.active) for record in state.connections.by_id.values()}
        for record in before:
            record.history.clear()
        model.set_dark(self._conditions.dark.union(failed))
        impacts = []
        for record, (view, active) in before.items():
            if record.view() != view:
                interrupted = active is not None and any(link in failed for link in active.links)
                impacts.append(Impact(record.view(), interrupted, "; ".join(e.description for e in record.history)))
        return impacts
