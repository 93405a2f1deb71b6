"""The naive method of the paper's introduction, kept as a baseline: trap topologies defeat it."""

from math import inf

from twinpath_controller.compiled import kernel
from twinpath_controller.network.channels import UNPROTECTED
from twinpath_controller.routing.lightpaths import (
    ANY,
    cheapest_backup,
    cheapest_lightpath,
    has_backup_route,
    route_unprotected,
)
from twinpath_controller.routing.search import NO_WAVELENGTH, ROUTED, SEARCH_FAILED, Search


@kernel
def two_step(search: Search) -> int:
    """Take the cheapest lightpath, then the cheapest one that is disjoint from it."""
    if search.constraints.protection == UNPROTECTED:
        return route_unprotected(search)
    working, backup = search.answer.working, search.answer.backup
    if not cheapest_lightpath(search, ANY, working):
        search.proven = not search.cut_short
        return NO_WAVELENGTH
    if cheapest_backup(search, search.constraints, working, inf, backup):
        return ROUTED
    return NO_WAVELENGTH if has_backup_route(search, working) else SEARCH_FAILED
