"""Finds the fewest wavelengths that carry a load at a target blocking."""

import bisect
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from twinpath.sdk.errors import InputError
from twinpath.sdk.limits import MAX_WAVELENGTHS
from twinpath.sdk.model import BlockReason, Demand, Protection
from twinpath_common.topology.model import Topology, with_wavelengths
from twinpath_common.workload import mix_of
from twinpath_controller.planning.floor import Floor
from twinpath_controller.routing.options import Routing, is_plug_in
from twinpath_controller.routing.planner import with_defaults
from twinpath_controller.simulation.experiment import Method, Series, afresh, run_until_precise, start
from twinpath_controller.simulation.simulator import SimulationResult
from twinpath_controller.simulation.traffic import Weights, matrix_of

FEWEST_BLOCKS_AT_TARGET = 100
MOST_NAMED, BLAMED_SHARE = 8, 0.25
"""A link is named if it blocked at least this share of what the worst one did."""


@dataclass(frozen=True)
class Dimensioning:
    """The fewest `wavelengths` that meet the target, and the `blocking` measured with them."""

    wavelengths: int
    blocking: float
    ci95: tuple[float, float]
    bottleneck: tuple[str, ...]
    """The links that run out first, the worst first."""
    blocking_with_one_fewer: float | None
    certain: bool
    """False if the target lies within the confidence interval of the blocking with `wavelengths`, or with one fewer."""
    floor_wavelengths: int
    """The cut-set lower bound: no algorithm could meet the target with fewer wavelengths."""
    by_protection: dict[str, dict[str, Any]] | None = None
    """For mixed traffic: each class's `offered`, `blocked`, `blocking` and `ci95`. The target is for the whole."""


def check_target(target: float, max_requests: int) -> None:
    if not 0 < target < 1:
        raise InputError(f"the target is a blocking probability between 0 and 1, not {target}")
    if target * max_requests < FEWEST_BLOCKS_AT_TARGET:
        raise InputError(
            f"a target of {target:g} needs --max-requests of at least {FEWEST_BLOCKS_AT_TARGET / target:.0f}"
        )


def dimension(
    topology: Topology,
    load: float,
    target_blocking: float = 0.01,
    *,
    routing: Routing | None = None,
    template: Demand | None = None,
    matrix: Weights | None = None,
    seed: int = 1,
    max_requests: int = 1_000_000,
    mix: Mapping[str, float] | None = None,
) -> Dimensioning:
    """Return the fewest wavelengths with which `load` Erlang is blocked no more than the target.

    The other arguments are those of `simulate`. Raises `InputError` for invalid settings, or if no count would do.

    >>> from twinpath_controller import load_topology
    >>> dimension(load_topology("nsfnet16"), 3, 0.05, max_requests=2000).wavelengths
    3
    """
    method = Method(
        topology,
        template or Demand("", ""),
        matrix_of(topology, matrix),
        seed,
        0.95,
        0.05,
        max_requests,
        None,
        mix_of(mix),
    )
    return find_wavelengths(method, routing or Routing(), load, target_blocking, lambda *progress: None)


def find_wavelengths(
    method: Method, routing: Routing, load: float, target: float, on_progress: Callable[[int, int, str], None]
) -> Dimensioning:
    """Step up from the floor in growing steps, and then halve the gap. More wavelengths are taken to block no more."""
    check_target(target, method.max_requests)
    protection, results = Protection(with_defaults(method.template).protection or ""), dict[int, SimulationResult]()

    simulators = functools.cache(lambda series: start(method, series, load, by_place=True))

    def meets(count: int, versus: float | None = target) -> bool:
        on_progress(len(results), len(results) + 1, f"trying {count} wavelengths")
        with afresh(Series(routing, protection, count)) as series:
            # A built-in algorithm's short run can go on later. A plug-in's cannot, since its modules are forgotten.
            simulator = (simulators.__wrapped__ if is_plug_in(routing.algorithm) else simulators)(series)
            run_until_precise(method, simulator, versus)
        results[count] = simulator.result()
        return results[count].blocking <= target

    def could_meet(count: int) -> bool:
        topology = with_wavelengths(method.topology, count)
        return Floor(topology, method.cheapest_protection(protection), method.matrix).blocking(load) <= target

    floor = 1
    while floor < MAX_WAVELENGTHS and not could_meet(floor):
        floor *= 2
    floor = bisect.bisect_left(range(MAX_WAVELENGTHS), True, floor // 2 + 1, floor, key=could_meet)
    too_few, enough, step = floor - 1, floor, max(floor // 8, 1)
    while not meets(enough):
        _check_more_would_help(results[enough], target, enough)
        too_few, enough, step = enough, min(enough + step, MAX_WAVELENGTHS), 2 * step
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        too_few, enough = (too_few, middle) if meets(middle) else (middle, enough)
    # Those runs were short, and all had the same requests, so one burst can have misled them all. Full runs decide.
    while not meets(enough, None):
        _check_more_would_help(results[enough], target, enough)
        enough += 1
    while enough > 1 and meets(enough - 1, None) and enough > floor:
        enough -= 1
    found, fewer = results[enough], results.get(enough - 1)
    certain = found.ci95[1] <= target and (not fewer or enough == floor or fewer.ci95[0] > target)
    blocking = found.blocking, found.ci95, _worst_links(fewer or found), fewer and fewer.blocking
    return Dimensioning(enough, *blocking, certain, floor, found.by_protection)


def _check_more_would_help(result: SimulationResult, target: float, count: int) -> None:
    curable = BlockReason.NO_CONTINUOUS_WAVELENGTH, BlockReason.SEARCH_FAILED
    others = {reason: number for reason, number in result.blocked_by.items() if reason not in curable}
    lasting = sum(others.values())
    if lasting - 3 * lasting**0.5 > target * result.offered:
        share = f"{lasting / result.offered:.1%}"
        raise InputError(
            f"no number of wavelengths would do: {share} of the requests are blocked as {', '.join(others)}"
        )
    if count == MAX_WAVELENGTHS:
        raise InputError(f"even with the most wavelengths, {count:,}, blocking is {result.blocking:.3g}")


def _worst_links(result: SimulationResult) -> tuple[str, ...]:
    links = sorted(result.usage.links if result.usage else (), key=lambda link: -link["blocked"])[:MOST_NAMED]
    return tuple(link["link"] for link in links if link["blocked"] > BLAMED_SHARE * links[0]["blocked"])
