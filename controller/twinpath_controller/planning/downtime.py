"""The share of the time that connections were dark, with an interval that stays sound when outages are few.

The run is cut into batches that are much longer than a repair. Their spread gives the variance, and the interval is
Fay and Feuer's for a weighted sum of rare events: its upper end allows for one more outage than was seen.
"""

import math
from collections import Counter
from collections.abc import Collection

import numpy as np

from twinpath_common.statistics import student_t

REPAIRS_PER_BATCH, MOST_BATCHES, FEWEST_BATCHES = 50, 256, 8


class Downtime:
    def __init__(self, connections: int, hours: float, mttr: float) -> None:
        self.hours, self._mttr = hours, mttr
        self._batches = int(min(max(hours / mttr / REPAIRS_PER_BATCH, 1), MOST_BATCHES))
        self._dark_hours = np.zeros((connections, self._batches))
        self._since: dict[int, float] = {}
        self.outages: Counter[int] = Counter()

    def set_down(self, time: float, numbers: Collection[int]) -> None:
        """Record which connections are down from `time` on. An outage counts wholly in the batch in which it began."""
        for number in self._since.keys() - numbers:
            start = self._since.pop(number)
            self._dark_hours[number, min(int(start / self.hours * self._batches), self._batches - 1)] += time - start
            self.outages[number] += 1
        for number in numbers:
            self._since.setdefault(number, time)

    def estimate(self, numbers: list[int]) -> tuple[float, float, float]:
        """The mean unavailability of these connections, and the ends of its 95% interval."""
        batches = self._dark_hours[numbers].mean(axis=0)
        total = float(batches.sum())
        if self._batches < FEWEST_BATCHES:
            return total / self.hours, 0.0, 1.0
        variance, quantile = self._batches * float(batches.var(ddof=1)), student_t(0.975, self._batches - 1)
        # Whatever is dark is lit again by the next repair, and perhaps all of these connections are dark together.
        one_more = max(self._mttr, variance / total if total else 0)
        low = _gamma_quantile(total, variance, -quantile) if variance else 0.0
        high = _gamma_quantile(total + one_more, variance + one_more**2, quantile)
        return total / self.hours, low / self.hours, min(high / self.hours, 1.0)


def _gamma_quantile(mean: float, variance: float, normal_quantile: float) -> float:
    """Return a quantile of a gamma distribution, by Wilson and Hilferty's approximation."""
    spread = variance / mean**2 / 9
    return mean * max(1 - spread + normal_quantile * math.sqrt(spread), 0.0) ** 3
