"""Finds why a request is blocked, by testing which constraint fails even when every wavelength is free."""

from math import inf

from twinpath.sdk.model import BlockReason
from twinpath_controller.compiled import call, inlined, kernel
from twinpath_controller.routing.dijkstra import shortest_route
from twinpath_controller.routing.search import NO_WAVELENGTH, REASONS, ROUTED, Search, has_disjoint_routes

NO_ROUTE = REASONS.index(BlockReason.NO_ROUTE)
NO_DISJOINT_ROUTE = REASONS.index(BlockReason.NO_DISJOINT_ROUTE)
NO_NODE_DISJOINT_ROUTE = REASONS.index(BlockReason.NO_NODE_DISJOINT_ROUTE)
NO_RISK_DISJOINT_ROUTE = REASONS.index(BlockReason.NO_RISK_DISJOINT_ROUTE)
NO_ROUTE_AROUND_AVOIDED = REASONS.index(BlockReason.NO_ROUTE_AROUND_AVOIDED)
OUT_OF_REACH = REASONS.index(BlockReason.OUT_OF_REACH)
LOW_GSNR = REASONS.index(BlockReason.LOW_GSNR)
NODE_OFFLINE = REASONS.index(BlockReason.NODE_OFFLINE)


@kernel
def diagnose(search: Search) -> int:
    """Return the reason that rules out the routes themselves, or `ROUTED` if none is found."""
    proven = search.proven
    search.routes_only, search.any_pair, search.sharing = True, True, False
    reason = find_block_reason(search)
    search.routes_only, search.any_pair = False, False
    search.proven = proven or reason != ROUTED
    return reason


@inlined
def find_block_reason(search: Search) -> int:
    constraints = search.constraints
    open_links(search, False, True)
    if not is_impossible(search):
        return ROUTED
    open_links(search, True, True)
    if not is_impossible(search):
        return NODE_OFFLINE
    open_links(search, True, False)
    if not shortest_route(search.finder, search.price, constraints.source, search.path):
        return NO_ROUTE
    if not has_routes(search, False):
        return NO_DISJOINT_ROUTE
    if not has_routes(search, constraints.node_disjoint):
        return NO_NODE_DISJOINT_ROUTE
    reach, max_noise = constraints.reach, constraints.max_noise
    constraints.reach = constraints.max_noise = inf
    reason = NO_RISK_DISJOINT_ROUTE
    if not is_impossible(search):
        open_links(search, True, True)
        reason = NO_ROUTE_AROUND_AVOIDED
        if not is_impossible(search):
            constraints.reach = reach
            reason = OUT_OF_REACH if max_noise == inf or is_impossible(search) else LOW_GSNR
    constraints.reach, constraints.max_noise = reach, max_noise
    return reason


@kernel
def open_links(search: Search, offline_too: bool, avoiding: bool) -> None:
    for link in range(len(search.price)):
        use = search.channels.links[link]
        closed = use.closed and not (offline_too and use.offline)
        search.price[link] = inf if closed else search.graph.links[link].cost
    for index in range(search.constraints.avoided_count if avoiding else 0):
        search.price[search.constraints.avoided[index]] = inf


@kernel
def has_routes(search: Search, node_disjoint: bool) -> bool:
    constraints = search.constraints
    asked, constraints.node_disjoint = constraints.node_disjoint, node_disjoint
    found = has_disjoint_routes(search)
    constraints.node_disjoint = asked
    return found


@kernel
def is_impossible(search: Search) -> bool:
    search.work, search.cut_short = 0, False
    return call(search.exact, search) == NO_WAVELENGTH
