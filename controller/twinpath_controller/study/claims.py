"""Tests the paper's three claims against a study. Two points differ only if their intervals do not overlap."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from twinpath_common.commands.output import bound_text
from twinpath_controller.study.experiment import Point

HEURISTICS, PROTECTIONS = ("route-first", "wavelength-scan"), ("dedicated", "shared")
HOLDS, FAILS, UNDECIDED = "holds", "does not hold", "undecided"


class Claim(NamedTuple):
    claim: str
    verdict: str
    evidence: str


class Contest(NamedTuple):
    """At one load, the point that the paper says is lower, and the one that it says is higher."""

    favourite: Point
    other: Point

    @property
    def verdict(self) -> str:
        if self.favourite.high < self.other.low:
            return HOLDS
        return FAILS if self.other.high < self.favourite.low else UNDECIDED


def judge_claims(points: Sequence[Point]) -> list[Claim]:
    """Empty unless the study has all four of the paper's heuristics."""
    table = {(point.algorithm, point.protection, point.load): point for point in points}
    loads = sorted({point.load for point in points})
    if not loads or any((a, p, load) not in table for a in HEURISTICS for p in PROTECTIONS for load in loads):
        return []
    sharing = [Contest(table[a, "shared", load], table[a, "dedicated", load]) for a in HEURISTICS for load in loads]
    decided = [contest for contest in sharing if contest.verdict != UNDECIDED]
    route_first = [
        [Contest(table["route-first", p, load], table["wavelength-scan", p, load]) for load in loads]
        for p in PROTECTIONS
    ]
    highest = [Contest(*reversed(contests[-1])) for contests in route_first]
    lowest = [next((each for each in contests if each.verdict != UNDECIDED), contests[-1]) for contests in route_first]
    wins = sum(contest.verdict == HOLDS for contest in decided)
    return [
        Claim(
            "Shared protection blocks less than dedicated",
            _verdict(decided),
            f"it does at {wins} of the {len(decided)} points where the two can be told apart",
        ),
        Claim("Wavelength-Scan blocks less than Route-First at high load", _verdict(highest), _tell(highest)),
        Claim(
            "Route-First blocks less than Wavelength-Scan at very low load",
            _verdict(lowest),
            f"at the lowest loads that tell them apart, {_tell(lowest)}",
        ),
    ]


def _verdict(contests: Iterable[Contest]) -> str:
    verdicts = {contest.verdict for contest in contests}
    return FAILS if FAILS in verdicts else HOLDS if HOLDS in verdicts else UNDECIDED


def _tell(contests: Iterable[Contest]) -> str:
    return "; ".join(
        f"{a.protection} at {a.load:g} Erlang: {a.algorithm} {blocking_text(a)}, {b.algorithm} {blocking_text(b)}"
        for a, b in contests
    )


def blocking_text(point: Point) -> str:
    return f"{point.blocking:.2g}" if point.blocking else f"<{bound_text(point.high)}"
