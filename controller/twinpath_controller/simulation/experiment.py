"""One point of a study, and the search for the load at a target blocking. These are what workers run."""

import contextlib
import copy
import dataclasses
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from twinpath.sdk.errors import InputError
from twinpath.sdk.model import Demand, Protection
from twinpath_common import plug_ins
from twinpath_common.statistics import Estimate
from twinpath_common.topology.model import Topology, with_wavelengths
from twinpath_common.workload import DEFAULT, PROTECTIONS, Matrix, Mix, Poisson
from twinpath_controller.routing.options import Routing, is_plug_in, name_of
from twinpath_controller.simulation.simulator import Simulator, default_warmup
from twinpath_controller.simulation.usage import MEANS

FEWEST_HOLDING_TIMES = 200
"""A run is not stopped before this, however precise it looks: its batches would be too short to trust."""
MOST_SEARCH_STEPS = 60
BRACKETING_PRECISION, AIMING_PRECISION = 0.4, 0.2
"""The precisions of the short runs that narrow the search for a load, before one at the requested precision."""
CLOSE_ENOUGH, SLOPE_ERROR, FINAL_RUNS = 1.25, 1.4, 3
USUAL_SLOPE = 4.0
"""Assumed if only one run has blocked anything. Blocking is then steep, and a run far into overload would be slow."""


@dataclass(frozen=True)
class Method:
    """What every point of a study has in common."""

    topology: Topology
    template: Demand
    matrix: Matrix | None
    seed: int
    confidence: float
    precision: float
    max_requests: int
    warmup: int | None
    mix: Mix | None = None

    @property
    def is_mixed(self) -> bool:
        return Poisson(2, 1, 0, self.matrix, self.mix).is_mixed

    def cheapest_protection(self, default: Protection) -> Protection:
        """Return the protection in the traffic that needs the fewest channels. Its floor holds for the whole mix."""
        codes = set(self.matrix.protection if self.matrix else ()) or {DEFAULT}
        kinds = {PROTECTIONS[code] for code in codes - {DEFAULT}}
        if DEFAULT in codes:
            kinds |= set(itertools.compress(PROTECTIONS, self.mix)) if self.mix else {default}
        return min(kinds, key=[Protection.NONE, Protection.SHARED, Protection.DEDICATED].index)


class Series(NamedTuple):
    routing: Routing
    protection: Protection
    """For mixed traffic, that of the requests which have none of their own."""
    wavelengths: int
    name: str = ""
    """What its curve is called, if not by its algorithm."""


class Point(NamedTuple):
    algorithm: str
    protection: str
    load: float
    offered: int
    blocked: int
    blocking: float | None
    """None if nothing was blocked: then `high` is all that is known."""
    low: float
    high: float
    precise: bool
    """Whether the run reached the requested precision before its limit on requests."""
    moved_per_admission: float
    proven_share: float
    wavelengths: int = 0
    floor: float | None = None
    """The cut-set lower bound."""
    utilisation: float | None = None
    backup_share: float | None = None
    working_hops: float | None = None
    backup_hops: float | None = None
    working_km: float | None = None
    backup_km: float | None = None
    rerouted_per_admission: float = 0.0
    by_protection: dict[str, dict[str, Any]] | None = None


class Capacity(NamedTuple):
    algorithm: str
    protection: str
    target: float
    load: float | None
    """The offered load at which blocking is the target. None if blocking is above it at any load."""
    low: float | None
    high: float | None
    carried: float | None
    points: list[Point]
    wavelengths: int = 0
    floor_load: float | None = None
    """The cut-set bound: above this load no algorithm can meet the target."""


@contextlib.contextmanager
def afresh(series: Series) -> Iterator[Series]:
    """Yield the series for one run. What its plug-in keeps during that run is not there in the next."""
    algorithm = series.routing.algorithm
    try:
        algorithm = copy.deepcopy(algorithm)  # A name, a function or a class stays as it is.
    except Exception as error:
        cause = f"each run needs a copy of {name_of(series.routing)}, which cannot be made ({error})"
        raise InputError(f"{cause}; give its class and its options instead") from None
    with plug_ins.afresh() if is_plug_in(algorithm) else contextlib.nullcontext():
        yield series._replace(routing=dataclasses.replace(series.routing, algorithm=algorithm))


def names_of(method: Method, series: Series) -> tuple[str, str]:
    """Return what a series' algorithm and protection are called in its results."""
    return series.name or name_of(series.routing), "mixed" if method.is_mixed else str(series.protection)


def start(method: Method, series: Series, load: float, by_place: bool = False) -> Simulator:
    """Return a simulator that has warmed up. Every series gets the same seed, and so the same requests."""
    workload = Poisson(len(method.topology.nodes), load, method.seed, method.matrix, method.mix)
    template = method.template._replace(protection=series.protection)
    topology = with_wavelengths(method.topology, series.wavelengths)
    simulator = Simulator(topology, series.routing, template, workload, usage=True, by_place=by_place)
    simulator.advance(default_warmup(load) if method.warmup is None else method.warmup)
    simulator.start_counting()
    return simulator


def run_until_precise(method: Method, simulator: Simulator, versus: float | None = None) -> tuple[Estimate, bool]:
    """Simulate until the estimate is precise, or `max_requests` is reached, or it is clearly far from `versus`."""
    load = simulator.workload.load
    fewest = max(2_048, round(FEWEST_HOLDING_TIMES * load))
    wanted = max(fewest if versus is None else max(512, fewest // 20), simulator.means.offered)
    while True:
        simulator.advance(min(wanted, method.max_requests) - simulator.means.offered)
        estimate = simulator.means.estimate(load, method.confidence)
        precise = estimate.precision <= method.precision and estimate.offered >= fewest
        far = versus is not None and not estimate.low / 1.25 <= versus <= estimate.high * 1.25
        if precise or far or estimate.offered >= method.max_requests:
            return estimate, precise
        wanted += wanted // 4


def measure(method: Method, series: Series, load: float, versus: float | None = None) -> Point:
    with afresh(series) as fresh:
        estimate, precise = run_until_precise(method, simulator := start(method, fresh, load), versus)
    result = simulator.result()
    return Point(
        *names_of(method, series),
        load,
        estimate.offered,
        estimate.blocked,
        estimate.blocking or None,
        estimate.low,
        estimate.high,
        precise,
        result.moved_per_admission,
        result.proven / result.offered,
        series.wavelengths,
        rerouted_per_admission=result.rerouted_per_admission,
        by_protection=simulator.classes.figures(load, method.confidence) or None,
        **{name: getattr(result.usage, name) for name in MEANS},
    )


def find_capacity(method: Method, series: Series, target: float) -> Capacity:
    """Bracket the target with short runs, and close in with longer ones. On log-log axes blocking is near a line."""
    points, near = _bracket(dataclasses.replace(method, precision=BRACKETING_PRECISION), series, target)
    names = *names_of(method, series), target
    if not near:
        return Capacity(*names, None, None, None, None, points, series.wavelengths)

    def aim(start: Point, blocking: float, precision: float) -> Point:
        factor = (blocking / (start.blocking or start.high)) ** (1 / _slope(start, points))
        load = float(f"{start.load * min(max(factor, 1 / 3), 3):.5g}")
        points.append(measure(dataclasses.replace(method, precision=max(precision, method.precision)), series, load))
        return points[-1]

    # A run at higher blocking is short, and gives the slope.
    near = aim(aim(near, 4 * target if target < 0.1 else target / 4, AIMING_PRECISION), target, AIMING_PRECISION)
    for _ in range(FINAL_RUNS):
        near = aim(near, target, method.precision)
        if near.low / CLOSE_ENOUGH <= target <= near.high * CLOSE_ENOUGH:
            break
    slope, best = _slope(near, points), near.blocking or near.high
    # The interval allows for the slope's error too, as far as the last run was from the target.
    load, *others = (
        near.load * (target / best) ** (1 / (slope * error)) for error in (1, SLOPE_ERROR, 1 / SLOPE_ERROR)
    )
    low, high = (
        min(others) * (best / near.high) ** (1 / slope),
        max(others) * (best / (near.low or best / 10)) ** (1 / slope),
    )
    return Capacity(*names, load, low, high, load * (1 - target), points, series.wavelengths)


def _bracket(method: Method, series: Series, target: float) -> tuple[list[Point], Point | None]:
    """Return the points so far, and one near the target; or None if blocking is above it at any load."""
    points: list[Point] = []
    below: Point | None = None
    above: Point | None = None
    load = float(series.wavelengths)
    while len(points) < MOST_SEARCH_STEPS and load > 1e-3:
        points.append(point := measure(method, series, load, versus=target))
        below, above = (below, point) if (point.blocking or 0) > target else (point, above)
        if not (below and above):
            load = load / 1.5 if above else load * 1.5
        elif point.blocking and point.low / 1.25 <= target <= point.high * 1.25:
            return points, point
        elif above.load < 1.002 * below.load:
            return points, above
        else:
            share = 0.5
            if below.blocking and above.blocking:
                share = math.log(target / below.blocking) / math.log(above.blocking / below.blocking)
            load = float(f"{below.load * (above.load / below.load) ** min(max(share, 0.1), 0.9):.5g}")
    return points, None


def _slope(near: Point, points: list[Point]) -> float:
    """Return the log-log slope of blocking against load, to the point that gives it with the least error."""

    def noise(point: Point) -> float:
        return math.log(point.high / point.low) / 2

    slopes = []
    for other in points:
        if other.blocking and near.blocking and other.load != near.load:
            run, rise = math.log(other.load / near.load), math.log(other.blocking / near.blocking)
            if run * rise > 0:  # The line bends, so a distant point is in error too.
                slopes.append((math.hypot(noise(near), noise(other)) / abs(rise) + abs(rise) / 15, rise / run))
    return max(min(slopes, default=(0, USUAL_SLOPE))[1], 0.1)
