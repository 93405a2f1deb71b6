"""The state that the console's page polls."""

from typing import Any

import numpy as np

from twinpath.sdk.model import Connection, EventKind
from twinpath_common.commands.output import path_json
from twinpath_controller.control.queries import Queries

LISTED_CONNECTIONS, LISTED_EVENTS = 100, 40
ROUTINE = (EventKind.CONNECTION_CREATED, EventKind.CONNECTION_RELEASED, EventKind.CONNECTION_CHANGED)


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


def network_state(queries: Queries, selected: str, search: str, all_events: bool) -> dict[str, Any]:
    uses = queries.channel_uses()
    letters = np.select(list(uses.values()), [ord(use[0]) for use in uses], ord("-")).astype(np.uint8)
    listed, found = queries.search(search, LISTED_CONNECTIONS)
    events, view = queries.latest_events(LISTED_EVENTS, () if all_events else ROUTINE), queries.connection(selected)
    return {
        "channels": [row.tobytes().decode() for row in letters],
        "connections": list(map(brief, listed)),
        "unlisted": found - len(listed),
        "selected": view and _detail(view),
        "events": [
            {"time": each.time, "kind": each.kind, "subject": each.subject, "text": each.description} for each in events
        ],
    }


def _detail(view: Connection) -> dict[str, Any]:
    paths = {"working": path_json(view.working), "backup": path_json(view.backup)}
    return brief(view) | paths | {"reason": view.state_reason}
