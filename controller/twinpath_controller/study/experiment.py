"""One point of a study, and the search for the load at a target blocking. These are what workers run."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from twinpath.sdk.model import Demand, Protection
from twinpath_common.workload import Matrix, Poisson
from twinpath_controller.network.topology import Topology
from twinpath_controller.routing.options import Routing
from twinpath_controller.study.simulator import Simulator, default_warmup

FEWEST_HOLDING_TIMES = 200
"""A run is not stopped before this, however precise it looks: its batches would be too short to trust."""
MOST_SEARCH_STEPS = 60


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


class Series(NamedTuple):
    routing: Routing
    protection: Protection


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


def measure(method: Method, series: Series, load: float, versus: float | None = None) -> Point:
    """Simulate until the estimate is precise, or `max_requests` is reached, or it is clearly far from `versus`.

    Every series gets the same seed, and so the same requests: differences are not due to different traffic.
    """
    workload = Poisson(len(method.topology.nodes), load, method.seed, method.matrix)
    template = method.template._replace(protection=series.protection)
    simulator = Simulator(method.topology, series.routing, template, workload)
    simulator.advance(default_warmup(load) if method.warmup is None else method.warmup)
    simulator.start_counting()
    fewest = max(2_048, round(FEWEST_HOLDING_TIMES * load))
    wanted = fewest if versus is None else max(512, fewest // 20)
    while True:
        simulator.advance(min(wanted, method.max_requests) - simulator.means.offered)
        estimate = simulator.means.estimate(load, method.confidence)
        precise = estimate.precision <= method.precision and estimate.offered >= fewest
        far = versus is not None and not estimate.low / 1.25 <= versus <= estimate.high * 1.25
        if precise or far or estimate.offered >= method.max_requests:
            break
        wanted += wanted // 4
    result = simulator.result()
    return Point(
        series.routing.algorithm,
        str(series.protection),
        load,
        estimate.offered,
        estimate.blocked,
        estimate.blocking or None,
        estimate.low,
        estimate.high,
        precise,
        result.moved_per_admission,
        result.proven / result.offered,
    )


def find_capacity(method: Method, series: Series, target: float) -> Capacity:
    """Bracket the target in growing steps, then interpolate: blocking is nearly straight on log-log axes."""
    points: list[Point] = []
    below: Point | None = None
    above: Point | None = None
    load = float(method.topology.wavelengths)
    while len(points) < MOST_SEARCH_STEPS and load > 1e-3:
        point = measure(method, series, load, versus=target)
        points.append(point)
        below, above = (below, point) if (point.blocking or 0) > target else (point, above)
        if not (below and above):
            load = load / 1.5 if above else load * 1.5
            continue
        if (point.blocking and point.low <= target <= point.high) or above.load < 1.002 * below.load:
            near = point if point.blocking else above
            return _interpolate(near, target, _slope(near, points), points)
        guess = math.sqrt(below.load * above.load)
        if below.blocking and above.blocking:
            guess = below.load * (above.load / below.load) ** (
                math.log(target / below.blocking) / math.log(above.blocking / below.blocking)
            )
        margin = (above.load - below.load) / 10
        load = float(f"{min(max(guess, below.load + margin), above.load - margin):.5g}")
    return Capacity(series.routing.algorithm, str(series.protection), target, None, None, None, None, points)


def _slope(near: Point, points: list[Point]) -> float:
    """Return the log-log slope of blocking against load, to the nearest point that differs by more than noise."""
    rises = [
        (math.log(each.load / near.load), math.log(each.blocking / near.blocking))
        for each in points
        if each.blocking and near.blocking and each.blocked >= 30
    ]
    run, rise = min((each for each in rises if abs(each[1]) > 0.4), key=lambda each: abs(each[0]), default=(1.0, 1.0))
    return max(rise / run, 0.1)


def _interpolate(near: Point, target: float, slope: float, points: list[Point]) -> Capacity:
    blockings = (near.blocking or near.high, near.high, near.low)
    load, low, high = (near.load * (target / blocking) ** (1 / slope) for blocking in blockings)
    return Capacity(near.algorithm, near.protection, target, load, low, high, load * (1 - target), points)
