"""Formats routes and connections as text."""

from collections import Counter
from collections.abc import Iterable
from datetime import datetime
from typing import Any

from twinpath.sdk.model import Admission, BlockReason, Connection, Demand, Outages, Route
from twinpath_common.commands import output
from twinpath_common.commands.output import path_text

EXPLANATIONS = {
    BlockReason.NO_CONTINUOUS_WAVELENGTH: "routes exist, but no wavelength was found free from end to end for each",
    BlockReason.NO_ROUTE: "no links in service join the two nodes",
    BlockReason.NO_DISJOINT_ROUTE: "every route crosses the same link",
    BlockReason.NO_NODE_DISJOINT_ROUTE: "every route crosses the same node",
    BlockReason.NO_RISK_DISJOINT_ROUTE: "every pair of routes shares a risk group",
    BlockReason.NO_ROUTE_AROUND_AVOIDED: "the links and nodes to avoid leave too few routes",
    BlockReason.OUT_OF_REACH: "the routes are longer than the reach",
    BlockReason.NODE_OFFLINE: "the routes need a node whose agent is offline",
    BlockReason.SEARCH_FAILED: "the algorithm found no pair, though one may exist",
    BlockReason.LINK_DRAINED: "the routes need a link that is drained",
    BlockReason.LOW_GSNR: "the routes have too low a GSNR",
    BlockReason.DEVICE_REFUSED: "a node's device refused it",
    BlockReason.PORT_IN_USE: "another connection ends on a port that it names",
}


def blocked_text(subject: str, answer: Admission | Route) -> str:
    assert answer.reason
    return f"{subject}: blocked ({answer.reason}): {answer.description or EXPLANATIONS[answer.reason]}"


def parallel_links(links: Iterable[Any]) -> set[str]:
    """The ids of the links that have the same ends as another."""
    ends = {link.id: frozenset((link.a, link.b)) for link in links}
    counts = Counter(ends.values())
    return {link for link in ends if counts[ends[link]] > 1}


def print_route(
    demand: Demand, route: Route, as_json: bool, parallel: set[str], assignment: list[int] | None = None
) -> None:
    if as_json:
        fields = {"source": demand.source, "destination": demand.destination, **route.to_dict()}
        output.print_json(fields | ({} if assignment is None else {"assignment": assignment}))
    elif route.reason:
        print(blocked_text(f"{demand.source} to {demand.destination}", route) + ("; proven" if route.proven else ""))
    else:
        print(f"{demand.source} to {demand.destination}: routed{', proven the cheapest' if route.proven else ''}")
        print(f"  working  {path_text(route.working, parallel)}")
        print(f"  backup   {path_text(route.backup, parallel)}")
        if assignment is not None:
            print(f"  it satisfies the formula with {' '.join(map(str, assignment))}")
        if route.moved:
            print(f"  it would move the backups of {', '.join(route.moved)}")
        if route.rerouted:
            print(f"  it would reroute the traffic of {', '.join(route.rerouted)}")


def print_connection(connection: Connection, parallel: set[str]) -> None:
    demand, why = connection.demand, f": {connection.state_reason}" if connection.state_reason else ""
    print(f"{connection.id}: {demand.source} to {demand.destination}, {demand.protection}, {connection.state}{why}")
    for leg, path in (("working", connection.working), ("backup", connection.backup), ("home", connection.home)):
        if path and not (leg == "home" and path == connection.working):
            print(f"  {leg:8} {path_text(path, parallel)}{'  (active)' if leg == connection.active else ''}")
    ports = zip(demand[:2], (connection.source_port, connection.destination_port), strict=True)
    if named := [f"{port} at {node}" for node, port in ports if port]:
        print(f"  ports    {', '.join(named)}")
    if constraints := _constraints_text(demand):
        print(f"  must     {constraints}")
    if connection.labels:
        print(f"  labels   {labels_text(connection)}")
    if connection.expire_time:
        print(f"  until    {datetime.fromtimestamp(connection.expire_time):%Y-%m-%d %H:%M:%S}")


def _constraints_text(demand: Demand) -> str:
    avoided = ", ".join((*demand.avoid_links, *demand.avoid_nodes))
    parts = (
        demand.node_disjoint and "be node-disjoint",
        avoided and f"avoid {avoided}",
        demand.reach_km and f"stay within {demand.reach_km:g} km",
        demand.min_gsnr_db is not None and f"have a GSNR of at least {demand.min_gsnr_db:g} dB",
        demand.pinned and "not be moved (pinned)",
    )
    return "; ".join(part for part in parts if isinstance(part, str) and part)


def labels_text(connection: Connection) -> str:
    return ", ".join(f"{key}={value}" for key, value in connection.labels.items())


def outages_text(outages: Outages) -> str:
    if not outages.count:
        return "none"
    last = (
        f"{'one is going on, for' if outages.ongoing else 'the last took'} {output.duration_text(outages.last_seconds)}"
    )
    return f"{outages.count}, for {output.duration_text(outages.total_seconds)} in all; {last}"


def time_text(seconds: float) -> str:
    return f"{datetime.fromtimestamp(seconds):%H:%M:%S.%f}"[:-3]
