"""Measures how a simulated network is used, and where it blocks. A simulation that does not ask skips all of it."""

from twinpath_controller.compiled import Struct, Vector, call, kernel
from twinpath_controller.network.graph import length_km
from twinpath_controller.routing.bottleneck import Bottleneck
from twinpath_controller.routing.search import NO_WAVELENGTH, ROUTED


class Tally(Struct):
    bottleneck: Bottleneck
    sample: int
    note: int
    find_bottleneck: int
    """These three are the addresses of kernels, or 0 for what is not wanted."""

    interval: float
    next_sample: float
    """The map is sampled at even times. To sample at requests would be biased, for a trace."""
    now: float
    samples: int
    working: Vector[int]
    backup: Vector[int]
    """For each link, its channels with that use, summed over the samples."""

    outcome: int
    blocked: Vector[int]
    """For each link, the blocked requests whose bottleneck had it."""
    backups: int
    working_hops: int
    backup_hops: int
    working_km: float
    backup_km: float


@kernel
def advance_to(tally: Tally, time: float) -> None:
    """Call it before each change to the map."""
    if time >= tally.next_sample:
        tally.now = time
        call(tally.sample, tally)


@kernel
def sample(tally: Tally) -> int:
    channels = tally.bottleneck.search.channels
    due = int((tally.now - tally.next_sample) / tally.interval) + 1
    tally.samples += due
    tally.next_sample += due * tally.interval
    for link in range(len(channels.links)):
        lit = 0
        for word in range(channels.words):
            mask = channels.working[link, word]
            while mask:
                mask, lit = mask & (mask - 1), lit + 1
        tally.working[link] += due * lit
        tally.backup[link] += due * (channels.links[link].in_use - lit)
    return 0


@kernel
def note(tally: Tally) -> int:
    """Call it after each decision, with its `outcome`."""
    search = tally.bottleneck.search
    if tally.outcome == ROUTED:
        tally.backups += search.answer.backup.hops > 0
        tally.working_hops += search.answer.working.hops
        tally.backup_hops += search.answer.backup.hops
        tally.working_km += length_km(search.graph, search.answer.working)
        tally.backup_km += length_km(search.graph, search.answer.backup)
    elif tally.outcome == NO_WAVELENGTH and tally.find_bottleneck:
        for index in range(call(tally.find_bottleneck, tally.bottleneck)):
            tally.blocked[tally.bottleneck.links[index]] += 1
    return 0
