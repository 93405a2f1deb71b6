"""Simulates years of random cuts and repairs through the controller's own recovery, in virtual time."""

import heapq
import itertools
import math
import pickle
import random
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from twinpath.sdk.errors import InputError
from twinpath.sdk.model import NO_LABELS, Connection, Demand, Protection
from twinpath_common.topology.model import Topology
from twinpath_controller.control.layout import Layout
from twinpath_controller.control.policy import Policy
from twinpath_controller.control.stored import StoredConnection
from twinpath_controller.network.wavelength_map import WavelengthMap
from twinpath_controller.planning.downtime import Downtime
from twinpath_controller.planning.recovery_model import RecoveryModel, recovery_routing
from twinpath_controller.routing.needed_kernels import prepare_control
from twinpath_controller.routing.options import Routing
from twinpath_controller.routing.planner import Planner, with_defaults
from twinpath_controller.routing.router import Router

HOURS_PER_YEAR = 8_766
MOST_CUTS, WORST_PAIRS = 10**7, 10
POLICY = Policy(wait_to_restore=0, kept_events=100)
Progress = Callable[[int, int, str], None]


class Failure(NamedTuple):
    """A link or a risk group."""

    name: str
    links: tuple[str, ...]
    mttf: float


@dataclass(frozen=True)
class Availability:
    """The result of `availability`. docs/planning.md describes the keys of each dictionary."""

    years: float
    cuts: int
    connections: list[dict[str, Any]]
    """The unavailability and outages of each demand, in order."""
    protections: list[dict[str, Any]]
    """The mean over the connections of each kind of protection."""
    double_failures: dict[str, Any]


def availability(
    topology: Topology,
    demands: Iterable[Demand],
    *,
    mttf: float | None = None,
    cuts_per_1000_km: float | None = None,
    mttr: float = 12.0,
    risk_mttf: float | None = None,
    years: float = 100.0,
    double_failures: int = 500,
    routing: Routing | None = None,
    seed: int = 1,
    _on_progress: Progress = lambda done, total, note: None,
) -> Availability:
    """Connect the demands, cut and repair links at random, and return the share of the time that each was dark.

    `mttf` and `mttr` are each link's, in hours. Give either `mttf` or the yearly `cuts_per_1000_km`. With `risk_mttf`,
    each risk group also fails as a whole. Up to `double_failures` pairs of failures are also tried, each on its own.
    Switching and restoration, of unprotected connections too, count as no time: an outage is a wait for a repair.
    Raises `InputError` for invalid settings.

    >>> from twinpath_controller import load_topology
    >>> demands = [Demand("Seattle", "XY")]
    >>> found = availability(load_topology("nsfnet16"), demands, mttf=5000, years=2, double_failures=0)
    >>> found.connections[0]["unavailability"] < 0.001
    True
    """
    rates = {"mttf": mttf, "cuts-per-1000-km": cuts_per_1000_km, "mttr": mttr, "risk-mttf": risk_mttf, "years": years}
    for name, value in rates.items():
        if value is not None and not 0 < value < math.inf:
            raise InputError(f"--{name} must be a positive number, not {value}")
    if double_failures < 0:
        raise InputError(f"--double-failures must be 0 or more, not {double_failures}")
    failures, hours = _failures(topology, mttf, cuts_per_1000_km, risk_mttf), years * HOURS_PER_YEAR
    if (expected := sum(hours / (each.mttf + mttr) for each in failures)) > MOST_CUTS:
        raise InputError(f"that is {expected:.2g} cuts, and the limit is {MOST_CUTS:,}; give fewer --years")
    routing, demands = routing or Routing(), list(map(with_defaults, demands))
    prepare_control(recovery_routing(routing))
    planner = Planner(topology, routing)
    answers = list(map(planner.connect, demands))
    if not (connections := planner.connections()):
        raise InputError(
            f"no connection was routed{f' ({answers[0].description or answers[0].reason})' if answers else ''}"
        )
    router = Router(WavelengthMap(topology), recovery_routing(routing))
    empty_map = pickle.dumps(router.map.channels)
    stored = [_stored(number, each) for number, each in enumerate(connections)]

    def start() -> RecoveryModel:
        router.adopt(pickle.loads(empty_map))
        return RecoveryModel(router, POLICY, stored)

    downtime = Downtime(len(stored), hours, mttr)
    cuts = _play_years(start(), _changes(failures, mttr, hours, seed), downtime, _on_progress)
    pairs = _pairs(failures, double_failures, seed)
    dark = _play_pairs(start, pairs, _on_progress)
    by_number = Counter(number for numbers in dark for number in numbers)

    def figures(numbers: list[int]) -> dict[str, Any]:
        share, low, high = downtime.estimate(numbers)
        survived = 1 - sum(by_number[number] for number in numbers) / len(numbers) / len(pairs) if pairs else None
        minutes = 60 * HOURS_PER_YEAR
        return {
            "unavailability": share,
            "ci95": (low, high),
            "minutes_a_year": share * minutes,
            "minutes_ci95": (low * minutes, high * minutes),
            "outages": sum(downtime.outages[number] for number in numbers),
            "double_failures_survived": survived,
        }

    numbers, rows = itertools.count(), []
    for demand, answer in zip(demands, answers, strict=True):
        ends = {"source": demand.source, "destination": demand.destination, "protection": demand.protection}
        own = dict.fromkeys(figures([0])) if answer.reason else figures([next(numbers)])
        rows.append(ends | own | {"reason": answer.reason})
    kinds = {kind: [each.number for each in stored if each.demand.protection is kind] for kind in Protection}
    means = [{"protection": kind, "connections": len(own)} | figures(own) for kind, own in kinds.items() if own]
    return Availability(years, cuts, rows, means, _summary(pairs, dark, math.comb(len(failures), 2)))


def _failures(
    topology: Topology, mttf: float | None, per_1000_km: float | None, risk_mttf: float | None
) -> list[Failure]:
    if (mttf is None) == (per_1000_km is None):
        raise InputError("give the rate of cuts either with --mttf or with --cuts-per-1000-km")
    if per_1000_km and topology.unmeasured:
        raise InputError(f"--cuts-per-1000-km needs the length of every link, and {topology.unmeasured[0]!r} has none")
    if risk_mttf and not topology.risk_groups:
        raise InputError("--risk-mttf is for risk groups, and this topology has none")

    def own_mttf(km: float | None) -> float:
        return mttf or (1_000 * HOURS_PER_YEAR / (per_1000_km * km) if per_1000_km and km else math.inf)

    links = [Failure(link.id, (link.id,), own_mttf(link.km)) for link in topology.links]
    groups = topology.risk_groups.items() if risk_mttf else ()
    return links + [Failure(f"risk group {name}", tuple(members), risk_mttf or 0) for name, members in groups]


def _stored(number: int, connection: Connection) -> StoredConnection:
    layout = Layout(connection.working, connection.backup)
    return StoredConnection(
        connection.id, number, connection.demand, layout, True, 0, None, False, "", "", NO_LABELS, ()
    )


def _changes(
    failures: Sequence[Failure], mttr: float, hours: float, seed: int
) -> Iterator[tuple[float, bool, set[str]]]:
    """Yield the time of each cut (True) or repair, and the links that are dark after it."""
    rng, failed = random.Random(seed), dict[int, Failure]()
    due = [(rng.expovariate(1 / each.mttf), index) for index, each in enumerate(failures) if each.mttf < math.inf]
    heapq.heapify(due)
    while due and due[0][0] < hours:
        time, index = due[0]
        if is_cut := not failed.pop(index, None):
            failed[index] = failures[index]
        heapq.heapreplace(due, (time + rng.expovariate(1 / (mttr if is_cut else failures[index].mttf)), index))
        yield time, is_cut, {link for each in failed.values() for link in each.links}


def _play_years(
    network: RecoveryModel, changes: Iterable[tuple[float, bool, set[str]]], downtime: Downtime, on_progress: Progress
) -> int:
    cuts, years = 0, math.ceil(downtime.hours / HOURS_PER_YEAR)
    for time, is_cut, dark in changes:
        network.set_dark(dark)
        downtime.set_down(time, network.queries.down())
        cuts += is_cut
        if is_cut and not cuts % 64:
            on_progress(int(time / HOURS_PER_YEAR), years, f"years, {cuts:,} cuts")
    downtime.set_down(downtime.hours, [])
    return cuts


def _pairs(failures: Sequence[Failure], most: int, seed: int) -> list[Sequence[Failure]]:
    """Every pair, or a sample of them. Which of the two comes first is drawn too."""
    rng, count = random.Random(seed), len(failures)
    pairs = []
    for place in sorted(rng.sample(range(math.comb(count, 2)), min(most, math.comb(count, 2)))):
        later = (1 + math.isqrt(1 + 8 * place)) // 2
        pairs.append(rng.sample([failures[place - math.comb(later, 2)], failures[later]], 2))
    return list(pairs)


def _play_pairs(
    start: Callable[[], RecoveryModel], pairs: list[Sequence[Failure]], on_progress: Progress
) -> list[list[int]]:
    """Fail each pair on a fresh network, with recovery between the two. Return the connections each leaves dark."""
    dark = []
    for done, (first, second) in enumerate(pairs):
        on_progress(done, len(pairs), "double failures")
        (network := start()).set_dark(first.links)
        network.set_dark(first.links + second.links)
        dark.append(network.queries.down())
    return dark


def _summary(pairs: list[Sequence[Failure]], dark: list[list[int]], possible: int) -> dict[str, Any]:
    counts = np.array(list(map(len, dark)), np.int64)
    worst = (place for place in np.argsort(-counts, kind="stable")[:WORST_PAIRS].tolist() if counts[place])
    return {
        "pairs": possible,
        "tried": len(pairs),
        "survived": float(np.mean(counts == 0)) if pairs else None,
        "worst": [{"failures": [each.name for each in pairs[place]], "dark": len(dark[place])} for place in worst],
    }
