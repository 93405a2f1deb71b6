"""Simulates a whole batch of requests in one compiled call."""

from twinpath_controller.compiled import Struct, Vector, call, kernel
from twinpath_controller.network.channels import has_room, release
from twinpath_controller.routing.decide import commit, decide
from twinpath_controller.routing.heap import Heap, pop, push
from twinpath_controller.routing.search import ROUTED, Search
from twinpath_controller.simulation.tally import Tally, advance_to


class Batch(Struct):
    arrival: Vector[float]
    departure: Vector[float]
    source: Vector[int]
    destination: Vector[int]
    protection: Vector[int]
    outcome: Vector[int]
    """`ROUTED`, the reason for a block, or the map's refusal."""
    moved: Vector[int]
    rerouted: Vector[int]
    proven: Vector[int]
    departures: Heap
    """The slots of the active connections, by departure time. It is kept from one batch to the next."""
    tally: Tally


@kernel
def play(search: Search, batch: Batch, start: int) -> int:
    """Simulate requests from `start`. Return where it stopped: at the end, or where an array must grow."""
    channels, departures, tally = search.channels, batch.departures, batch.tally
    for index in range(start, len(batch.arrival)):
        while departures.size and departures.keys[0] <= batch.arrival[index]:
            advance_to(tally, departures.keys[0])
            release(channels, pop(departures))
        advance_to(tally, batch.arrival[index])
        if not has_room(channels) or departures.size == len(departures.keys):
            return index
        search.constraints.source, search.constraints.destination = batch.source[index], batch.destination[index]
        search.constraints.protection = batch.protection[index]
        outcome = decide(search)
        if outcome == ROUTED:
            slot = commit(search)
            batch.moved[index], batch.rerouted[index] = search.moved, search.rerouted
            if slot > 0:
                push(departures, batch.departure[index], slot)
            else:
                outcome = slot
        batch.outcome[index], batch.proven[index] = outcome, search.proven
        if tally.note:
            tally.outcome = outcome
            call(tally.note, tally)
    return len(batch.arrival)
