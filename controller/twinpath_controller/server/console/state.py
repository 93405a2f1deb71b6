"""The state that the console's page polls."""

import dataclasses
from typing import Any

import numpy as np

from twinpath.sdk.model import Connection, EventKind, Protection
from twinpath_common.commands.output import path_json
from twinpath_controller.control.queries import Queries
from twinpath_controller.server.metrics import Metrics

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


def network_state(queries: Queries, search: str, all_events: bool) -> dict[str, Any]:
    uses = queries.channel_uses()
    letters = np.select(list(uses.values()), [ord(use[0]) for use in uses], ord("-")).astype(np.uint8)
    listed, found = queries.search(search, LISTED_CONNECTIONS)
    events = queries.latest_events(LISTED_EVENTS, () if all_events else ROUTINE)
    return {
        "channels": [row.tobytes().decode() for row in letters],
        "connections": list(map(brief, listed)),
        "unlisted": found - len(listed),
        "events": [
            {"time": each.time, "kind": each.kind, "subject": each.subject, "text": each.description} for each in events
        ],
    }


def detail(view: Connection) -> dict[str, Any]:
    paths = {"working": path_json(view.working), "backup": path_json(view.backup)}
    outages = {"plant": view.plant_outages, "controller": view.controller_outages}
    measured = {source: each and dataclasses.asdict(each) for source, each in outages.items()}
    return brief(view) | paths | {"reason": view.state_reason, "outages": measured}


def outage_summary(metrics: Metrics) -> list[dict[str, Any]]:
    return [
        {
            "protection": kind,
            "plant": metrics.plant_outages.summary(kind),
            "controller": metrics.controller_outages.summary(kind),
        }
        for kind in (Protection.DEDICATED, Protection.SHARED, Protection.NONE)
    ]
