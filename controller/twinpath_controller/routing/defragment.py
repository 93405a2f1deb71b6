"""`rearrange`, and where that would block, a search that reroutes working paths too (see `reroute`)."""

from twinpath_controller.compiled import call, kernel
from twinpath_controller.routing.search import NO_WAVELENGTH, ROUTED, Search


@kernel
def defragment(search: Search) -> int:
    outcome = call(search.rearrange, search)
    if outcome == ROUTED or not search.channels.slots_used or call(search.diagnosis, search) != ROUTED:
        return outcome
    return ROUTED if call(search.reroute, search) == ROUTED else NO_WAVELENGTH
