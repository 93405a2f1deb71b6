"""What the page is told each time it asks."""

import heapq
from collections import deque
from typing import Any

import numpy as np

from twinpath.sdk.model import Connection, EventKind, State
from twinpath_common.commands.output import path_json
from twinpath_controller.control.core import Control
from twinpath_controller.server.metrics import Metrics

LISTED_CONNECTIONS, LISTED_EVENTS, HISTORY_SECONDS = 100, 40, 600
ROUTINE = (EventKind.CONNECTION_CREATED, EventKind.CONNECTION_RELEASED, EventKind.CONNECTION_CHANGED)
WORST_FIRST = {State.DOWN: 0, State.DEGRADED: 1, State.UP: 2}


class History:
    """The running counts of requests, second by second, so that a page opens with its chart already drawn."""

    def __init__(self) -> None:
        self.samples: deque[tuple[float, int, int]] = deque(maxlen=HISTORY_SECONDS)

    def sample(self, now: float, metrics: Metrics) -> None:
        self.samples.append((round(now, 1), metrics.total("routed"), metrics.total("blocked")))


def brief(connection: Connection) -> dict[str, Any]:
    demand = connection.demand
    return {
        "id": connection.id,
        "source": demand.source,
        "destination": demand.destination,
        "protection": demand.protection,
        "state": connection.state,
        "active": connection.active,
    }


def network_state(control: Control, selected: str, search: str, all_events: bool) -> dict[str, Any]:
    uses = control.router.map.uses()
    letters = np.select(list(uses.values()), [ord(use[0]) for use in uses], ord("-")).astype(np.uint8)
    circuits = [
        circuit
        for circuit in control.ledger.circuits.values()
        if not circuit.ticket
        and (not search or search in f"{circuit.id} {circuit.demand.source} {circuit.demand.destination}".casefold())
    ]
    listed = heapq.nsmallest(
        LISTED_CONNECTIONS, circuits, key=lambda circuit: (WORST_FIRST[circuit.state], circuit.number)
    )
    events = control.events.latest(LISTED_EVENTS, () if all_events else ROUTINE)
    return {
        "channels": [row.tobytes().decode() for row in letters],
        "connections": [brief(circuit.view()) for circuit in listed],
        "unlisted": len(circuits) - len(listed),
        "selected": _detail(control, selected),
        "events": [
            {"time": each.time, "kind": each.kind, "subject": each.subject, "text": each.description} for each in events
        ],
    }


def _detail(control: Control, connection_id: str) -> dict[str, Any] | None:
    circuit = control.ledger.circuits.get(connection_id)
    if not circuit or circuit.ticket:
        return None
    view = circuit.view()
    return brief(view) | {
        "reason": view.state_reason,
        "working": path_json(view.working),
        "backup": path_json(view.backup),
    }
