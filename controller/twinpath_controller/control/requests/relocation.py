"""Plans for an operator who moves a connection: onto routes that are given, or onto the best that are free.

The traffic moves make-before-break, so the new lightpaths cannot use the channels that it is on. The one exception is
that the whole of the old lightpath can become the backup.
"""

import math
from collections.abc import Callable, Iterator

from twinpath.sdk.model import Demand, Lightpath, Protection
from twinpath_controller.control.connections.record import Change
from twinpath_controller.control.layout import Layout
from twinpath_controller.control.plans.executor import Plan
from twinpath_controller.control.plans.searches import Searches
from twinpath_controller.network.optics import broken_constraint
from twinpath_controller.routing.explicit import ExplicitRoute, check_route, kept_to, route_explicitly
from twinpath_controller.routing.router import Decision
from twinpath_controller.routing.search import TOLERANCE


def onto_routes(searches: Searches, start: Change, explicit: ExplicitRoute) -> Iterator[Plan]:
    """Yield plans, first those that leave the traffic where it is. Raises `InputError` if a route is invalid."""
    router, demand, topology = searches.router, start.demand, searches.router.map.topology
    start = start._replace(layout=(layout := start.layout.without_home()._replace(roles_swapped=False)))
    for_working, for_backup = (kept_to(topology, demand, given) for given in check_route(topology, demand, explicit))
    assert layout.active
    may_stay = explicit.wavelength in (None, layout.active.wavelength)
    if may_stay := may_stay and not broken_constraint(topology, for_working, layout.active):
        has_backup = layout.backup and router.map.is_open(layout.backup)
        if demand.protection is Protection.NONE or (
            has_backup and not broken_constraint(topology, for_backup, layout.backup)
        ):
            yield Plan([start])
        if demand.protection is not Protection.NONE:
            yield from searches.free_backups(start, for_backup)
            yield from () if explicit.backup else searches.displacing_backups(start)

    def search(wanted: Demand) -> Decision:
        return route_explicitly(router, wanted, explicit if wanted is demand else explicit._replace(backup=()))

    if not (may_stay and demand.pinned):
        yield from (plan for plan, _, _ in _moves(searches, start, search, for_backup))


def onto_better(searches: Searches, start: Change) -> Iterator[Plan]:
    """Yield plans that make the traffic's route cheaper or, failing that, the backup's. The best comes first."""
    links, present = searches.router.map.topology.link, start.layout

    def cost(path: Lightpath | None) -> float:
        return sum(links(link).cost for link in path.links) if path else math.inf

    def is_cheaper(path: Lightpath | None, than: Lightpath | None) -> bool:
        return cost(path) < cost(than) * (1 - TOLERANCE)

    moves = _moves(searches, start._replace(layout=present.without_home()), searches.router.cheapest, start.demand)
    for plan, working, _ in sorted(moves, key=lambda move: (cost(move[1]), cost(move[2]))):
        if is_cheaper(working, present.active):
            yield plan
    if start.demand.protection is not Protection.NONE and not present.home:
        yield from (
            plan for plan in searches.free_backups(start) if is_cheaper(plan.changes[0].layout.backup, present.backup)
        )


def _moves(
    searches: Searches, start: Change, search: Callable[[Demand], Decision], for_backup: Demand
) -> Iterator[tuple[Plan, Lightpath, Lightpath | None]]:
    """Yield plans that begin a move, each with the working lightpath and the backup that it leads to."""
    record, layout, demand, *_ = start
    reservations, topology = searches.states.connections.reservations, searches.router.map.topology
    with reservations.only(record, Layout(layout.active)):
        found = search(demand)
    if found.working:
        plan = searches.plan(start, found)
        yield from (
            (plan.with_layout(each), found.working, found.backup)
            for each in layout.moving_to_pair(found.working, found.backup)
        )
    old = layout.active
    if (
        demand.protection is Protection.NONE
        or not old
        or not searches.router.map.is_open(old)
        or broken_constraint(topology, for_backup, old)
    ):
        return
    with reservations.only(record, Layout(old)):
        new = search(demand._replace(protection=Protection.NONE)).working
    if new and topology.risks(new, demand.node_disjoint).isdisjoint(topology.risks(old, demand.node_disjoint)):
        for each in (layout, layout.without_backup()):
            yield Plan([start._replace(layout=each.moving_to(new))]), new, old
