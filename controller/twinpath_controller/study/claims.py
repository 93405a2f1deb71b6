"""Tests the paper's three claims against a study. Two points differ only if their intervals do not overlap."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from twinpath_common.commands.output import bound_text
from twinpath_controller.simulation.experiment import Point

HEURISTICS, PROTECTIONS = ("route-first", "wavelength-scan"), ("dedicated", "shared")
HOLDS, FAILS, UNDECIDED = "holds", "does not hold", "undecided"
VERY_LOW = 0.01
"""A load at which the better heuristic blocks more than this is not very low."""


class Claim(NamedTuple):
    claim: str
    verdict: str
    evidence: str


class Comparison(NamedTuple):
    """At one load, the point that should block less according to the paper, and the one that should block more."""

    lower: Point
    other: Point

    @property
    def verdict(self) -> str:
        if self.lower.high < self.other.low:
            return HOLDS
        return FAILS if self.other.high < self.lower.low else UNDECIDED


def judge_claims(points: Sequence[Point]) -> list[Claim]:
    """Return a verdict on each claim, or none unless the study has both heuristics with both protections."""
    table = {(point.algorithm, point.protection, point.load): point for point in points}
    loads = sorted({point.load for point in points})
    if not loads or any((a, p, load) not in table for a in HEURISTICS for p in PROTECTIONS for load in loads):
        return []
    sharing = [Comparison(table[a, "shared", load], table[a, "dedicated", load]) for a in HEURISTICS for load in loads]
    decided = [comparison for comparison in sharing if comparison.verdict != UNDECIDED]
    route_first = [
        [Comparison(table["route-first", p, load], table["wavelength-scan", p, load]) for load in loads]
        for p in PROTECTIONS
    ]
    highest = [Comparison(*reversed(row[-1])) for row in route_first]
    lowest = [next((each for each in row if each.verdict != UNDECIDED), row[-1]) for row in route_first]
    lowest = [each for each in lowest if min(each.lower.low, each.other.low) <= VERY_LOW]
    wins = sum(comparison.verdict == HOLDS for comparison in decided)
    return [
        Claim(
            "Shared protection blocks less than dedicated",
            _verdict(decided),
            f"it does at {wins} of the {len(decided)} points where the two can be told apart",
        ),
        Claim("Wavelength-Scan blocks less than Route-First at high load", _verdict(highest), _describe(highest)),
        Claim(
            "Route-First blocks less than Wavelength-Scan at very low load",
            _verdict(lowest),
            f"at the lowest loads that tell them apart, {_describe(lowest)}"
            if lowest
            else f"no load with blocking under {VERY_LOW:.0%} tells them apart",
        ),
    ]


def _verdict(comparisons: Iterable[Comparison]) -> str:
    verdicts = {comparison.verdict for comparison in comparisons}
    return FAILS if FAILS in verdicts else HOLDS if HOLDS in verdicts else UNDECIDED


def _describe(comparisons: Iterable[Comparison]) -> str:
    return "; ".join(
        f"{a.protection} at {a.load:g} Erlang: {a.algorithm} {blocking_text(a)}, {b.algorithm} {blocking_text(b)}"
        for a, b in comparisons
    )


def blocking_text(point: Point) -> str:
    return f"{point.blocking:.2g}" if point.blocking else f"<{bound_text(point.high)}"
