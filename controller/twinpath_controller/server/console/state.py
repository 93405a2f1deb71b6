"""Builds the JSON for the console's page: the network, which it reads once, and the state, twice a second."""

import dataclasses
import json
import pickle
from typing import Any

import numpy as np

from twinpath.sdk.model import Connection, EventKind, Lightpath, Protection, State
from twinpath_common.topology.model import Topology
from twinpath_controller.control.queries import Queries
from twinpath_controller.network.optics import with_units
from twinpath_controller.server.loop import ControlLoop
from twinpath_controller.server.metrics import MARKED, Mark, Metrics

LISTED_CONNECTIONS, LISTED_EVENTS, LISTED_BLOCKS, LISTED_ON_A_LINK = 100, 40, 2, 40
LINKS_AT_ONCE = 200
KEYWORDS = {*State, *Protection}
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


def describe_network(pickled_topology: bytes, protection: Protection) -> str:
    """Return the nodes with their positions, and the links, as JSON. This runs in the helper's process."""
    from twinpath_controller.network.positions import lay_out  # networkx is slow to load.

    topology = pickle.loads(pickled_topology)
    index = topology.node_index
    nodes = [{"id": node, "x": x, "y": y} for node, (x, y) in zip(index, lay_out(topology), strict=True)]
    links = [{"id": link.id, "a": index[link.a], "b": index[link.b], "km": link.km} for link in topology.links]
    facts = {"name": topology.name, "wavelengths": topology.wavelengths, "protection": protection}
    return json.dumps(facts | {"nodes": nodes, "links": links})


async def find_connections(loop: ControlLoop, search: str) -> dict[str, Any]:
    """Return the connections that match every word of the search, the worst state first."""
    words, found = search.casefold().split(), 0
    by_state: dict[State, list[Connection]] = {State.DOWN: [], State.DEGRADED: [], State.UP: []}
    async for connection in loop.paced(loop.control.queries.scan()):
        if not words or _matches(connection, words):
            found += 1
            if len(by_state[connection.state]) < LISTED_CONNECTIONS:
                by_state[connection.state].append(connection)
    listed = [each for alike in by_state.values() for each in alike][:LISTED_CONNECTIONS]
    return {"connections": list(map(brief, listed)), "unlisted": found - len(listed)}


def _matches(connection: Connection, words: list[str]) -> bool:
    """A state or a protection must match as a whole word. Otherwise "up" would find "backup" and "Uppsala"."""
    links = (link for path in (connection.working, connection.backup, connection.home) if path for link in path.links)
    labels = (f"{key}={value}" for key, value in connection.labels.items())
    text = " ".join((connection.id, *connection.demand[:2], *links, *labels)).casefold()
    exact = connection.state, connection.demand.protection, connection.id.casefold()
    return all(word in exact if word in KEYWORDS else word in text for word in words)


async def channel_letters(loop: ControlLoop) -> list[str]:
    """Return a letter for each wavelength of each link: its use's initial, x if foreign, or a hyphen if absent."""
    queries, index = loop.control.queries, loop.control.topology.link_index
    rows: list[bytearray] = []
    async for start in loop.paced(range(0, len(index), LINKS_AT_ONCE)):
        uses = queries.channel_uses(slice(start, start + LINKS_AT_ONCE))
        letters = [ord("x" if use == "foreign" else use[0]) for use in uses]
        rows += map(bytearray, np.select(list(uses.values()), letters, ord("-")).astype(np.uint8))
    async for home in loop.paced(queries.reserved_homes()):
        for link in home.links:
            rows[index[link]][home.wavelength] = ord("h")
    return [row.decode() for row in rows]


def recent_events(queries: Queries, metrics: Metrics, routine_too: bool) -> list[dict[str, Any]]:
    """Blocked requests, the network's events and the rest each have their own places, so none pushes another out."""
    blocked = EventKind.REQUEST_BLOCKED
    events = queries.events.latest(LISTED_EVENTS, {blocked, *MARKED, *(() if routine_too else ROUTINE)})
    events += queries.events.latest(LISTED_BLOCKS, {*EventKind} - {blocked})
    marks = [
        *list(metrics.marks)[-LISTED_EVENTS:],
        *(Mark(e.time, e.kind, e.subject, e.description) for e in events[::-1]),
    ]
    return [mark._asdict() for mark in sorted(marks, key=lambda mark: mark.time)[::-1]]


def on_link(queries: Queries, link: str) -> dict[str, Any]:
    crossing = queries.crossing([link])
    names = sorted(crossing, key=crossing.__getitem__, reverse=True)[:LISTED_ON_A_LINK]
    listed = [brief(each) | {"traffic": crossing[each.id]} for each in map(queries.connection, names) if each]
    return {"id": link, "connections": listed, "traffic": sum(crossing.values()), "count": len(crossing)}


def detail(topology: Topology, view: Connection, roles: dict[Lightpath, str]) -> dict[str, Any]:
    legs = {"working": view.working, "backup": view.backup}
    legs["home"] = None if view.home in legs.values() else view.home
    paths = [
        {"leg": leg, "role": roles[path], **(with_units(topology, path) or path).to_dict()}
        for leg, path in legs.items()
        if path
    ]
    outages = {"plant": view.plant_outages, "controller": view.controller_outages}
    measured = {source: each and dataclasses.asdict(each) for source, each in outages.items()}
    ports = {
        node: port for node, port in zip(view.demand, (view.source_port, view.destination_port), strict=False) if port
    }
    facts = {"reason": view.state_reason, "labels": dict(view.labels), "ports": ports, "outages": measured}
    return brief(view) | {"paths": paths} | facts


def blocking_by_place(metrics: Metrics) -> dict[str, list[int]]:
    """Return the counts of requests for each link and each node, in the topology's order."""
    counts = {"links": metrics.blocked_by_link, "nodes": metrics.blocked_by_node, "offered": metrics.offered_by_node}
    return {name: list(each.values()) for name, each in counts.items()}


def outage_summary(metrics: Metrics) -> list[dict[str, Any]]:
    return [
        {
            "protection": kind,
            "plant": metrics.plant_outages.summary(kind),
            "controller": metrics.controller_outages.summary(kind),
        }
        for kind in (Protection.DEDICATED, Protection.SHARED, Protection.NONE)
    ]
