"""A measured figure, and the little that all benchmarks share."""

import math
import statistics
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

REPEATS = 5

# The loads at which `rearrange` blocks about 1% on germany50 with 80 wavelengths. Benchmarks report what they saw.
GERMANY_LOADS = {"dedicated": 418, "shared": 690}
NSFNET_LOADS = {"dedicated": 14, "shared": 20}
"""The same, on nsfnet16 with 8 wavelengths."""


class Figure(NamedTuple):
    name: str
    value: float
    unit: str = ""
    at_least: float | None = None
    at_most: float | None = None
    goal: float | None = None

    def _meets(self, target: float) -> bool:
        return self.value >= target if self.at_least is not None else self.value <= target

    @property
    def is_missed(self) -> bool:
        target = self.at_most if self.at_least is None else self.at_least
        return target is not None and not self._meets(target)

    def row(self) -> str:
        targets = (self.at_most if self.at_least is None else self.at_least, self.goal)
        cells = ["" if each is None else f"{each:,g}: {'met' if self._meets(each) else 'missed'}" for each in targets]
        value = f"{self.value:,.0f}" if self.value >= 100 else f"{self.value:.3g}"
        return f"| {self.name} | {value}{'' if self.unit in ('', '×', '%') else ' '}{self.unit} | {' | '.join(cells)} |"


def cpu_seconds(work: Callable[[], object]) -> float:
    started = time.process_time()
    work()
    return time.process_time() - started


def median_of(measure: Callable[[], float], repeats: int = REPEATS) -> float:
    return statistics.median(measure() for _ in range(repeats))


def percentile(values: Sequence[float], share: float) -> float:
    return sorted(values)[math.ceil(share * len(values)) - 1]
