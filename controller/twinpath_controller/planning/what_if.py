"""Predicts what a failure would do, by running recovery on a copy of the live network."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import NamedTuple

from twinpath.sdk.model import Connection
from twinpath_common.topology.model import Topology
from twinpath_controller.control.policy import Policy
from twinpath_controller.control.queries import Service
from twinpath_controller.control.stored import StoredConnection
from twinpath_controller.network.wavelength_map import WavelengthMap
from twinpath_controller.planning.recovery_model import RecoveryModel, recovery_routing
from twinpath_controller.routing.options import Routing
from twinpath_controller.routing.router import Router

THOROUGH_WORK = 100_000
"""The limit on thorough searches × links, which takes some seconds. Past it, connections are predicted degraded."""


class Impact(NamedTuple):
    connection: Connection
    interrupted: bool
    description: str


def predict(
    topology: Topology,
    routing: Routing,
    service: Service,
    connections: Iterable[StoredConnection],
    failed: Collection[str],
) -> list[Impact]:
    """Return the impact on each connection that the `failed` links would change. No reversion is simulated."""
    policy = Policy(wait_to_restore=math.inf, thorough_attempts=THOROUGH_WORK // len(topology.links))
    model = RecoveryModel(Router(WavelengthMap(topology), recovery_routing(routing)), policy, connections, service)
    before, crossing, history = list(model.queries.scan()), model.queries.crossing(failed), defaultdict(list)
    for event in model.set_dark(service.down_links.union(failed)):
        if event.connection:
            history[event.subject].append(event.description)
    changed = (new for old, new in zip(before, model.queries.scan(), strict=True) if new != old)
    return [Impact(each, crossing.get(each.id, False), "; ".join(history[each.id])) for each in changed]
