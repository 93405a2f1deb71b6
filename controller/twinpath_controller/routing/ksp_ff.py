"""K shortest paths, first fit: fixed-alternate routing, which is the field's usual baseline."""

from twinpath_controller.compiled import kernel
from twinpath_controller.network.channels import UNPROTECTED
from twinpath_controller.network.graph import Path
from twinpath_controller.routing.lightpaths import weigh_backup
from twinpath_controller.routing.route_first import fit_backup
from twinpath_controller.routing.search import NO_WAVELENGTH, ROUTED, SEARCH_FAILED, Search, first_fit, within_reach
from twinpath_controller.routing.yen import Routes, next_route, start_routes


@kernel
def ksp_ff(search: Search) -> int:
    """Take the first of the K shortest routes that has a wavelength, and a backup among the K that avoid its risks."""
    constraints, working, backup = search.constraints, search.answer.working, search.answer.backup
    outcome = SEARCH_FAILED
    start_routes(search.working_routes, search.graph, constraints.source, search.price)
    while next_within_reach(search, search.working_routes, working):
        if not first_fit(search, working, -1):
            outcome = NO_WAVELENGTH
            continue
        if constraints.protection == UNPROTECTED:
            return ROUTED
        weigh_backup(search, constraints, working)
        start_routes(search.backup_routes, search.graph, constraints.source, search.weight)
        while next_within_reach(search, search.backup_routes, backup):
            if fit_backup(search, backup, -1):
                return ROUTED
            outcome = NO_WAVELENGTH
    return outcome


@kernel
def next_within_reach(search: Search, routes: Routes, path: Path) -> bool:
    """Skip the routes that are too long or too noisy. They count towards K."""
    while next_route(routes, search.finder, path):
        if within_reach(search, path):
            return True
    return False


@kernel
def start_for_view(search: Search, routes: Routes, for_backup: bool) -> None:
    """Begin the routes that a plug-in asks for, as `ksp_ff` would."""
    start_routes(routes, search.graph, search.constraints.source, search.weight if for_backup else search.price)
