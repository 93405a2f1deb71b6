"""A blocking probability and its confidence interval, by batch means.

Blocks come in bursts, so requests are not independent trials. The spread between long batches shows how many
independent trials the run is worth, and Wilson's interval for that many stays sound when blocks are few.
"""

import math
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from twinpath_common.workload import PROTECTIONS

MOST_BATCHES, FEWEST_BATCHES = 64, 8
HOLDING_TIMES_PER_BATCH = 20
ASSUMED_BURST = 3.0
"""With too few blocks to measure how they cluster, each independent trial is taken to be this many requests."""
FEW_BLOCKS = 10


class Estimate(NamedTuple):
    offered: int
    blocked: int
    low: float
    high: float

    @property
    def blocking(self) -> float:
        return self.blocked / self.offered if self.offered else 0.0

    @property
    def precision(self) -> float:
        """Half the interval's width, as a fraction of the estimate."""
        return (self.high - self.low) / 2 / self.blocking if self.blocked else math.inf


def student_t(probability: float, freedom: int) -> float:
    """A quantile of Student's t, by the Cornish-Fisher expansion. Good to 0.1% from 6 degrees of freedom up."""
    z = NormalDist().inv_cdf(probability)
    terms = (
        (z**3 + z) / 4,
        (5 * z**5 + 16 * z**3 + 3 * z) / 96,
        (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384,
        (79 * z**9 + 776 * z**7 + 1482 * z**5 - 1920 * z**3 - 945 * z) / 92160,
    )
    return z + sum(term / freedom ** (power + 1) for power, term in enumerate(terms))


class BatchMeans:
    """Keeps at most 64 counts however long the run: when they are full, neighbours merge."""

    def __init__(self) -> None:
        self.offered = 0
        self._size = 1
        self._blocked = np.zeros(MOST_BATCHES, np.int64)

    def add(self, blocked: NDArray[np.bool_]) -> None:
        while self.offered + len(blocked) > MOST_BATCHES * self._size:
            self._blocked = np.pad(self._blocked.reshape(-1, 2).sum(axis=1), (0, MOST_BATCHES // 2))
            self._size *= 2
        self._blocked += np.bincount((self.offered + np.flatnonzero(blocked)) // self._size, minlength=MOST_BATCHES)
        self.offered += len(blocked)

    def estimate(self, load: float, confidence: float = 0.95) -> Estimate:
        offered, blocked = self.offered, int(self._blocked.sum())
        if not offered:
            return Estimate(0, 0, 0.0, 1.0)
        rate, tail = blocked / offered, (1 + confidence) / 2
        burst, quantile = ASSUMED_BURST, NormalDist().inv_cdf(tail)
        if 0 < blocked < offered and offered >= FEWEST_BATCHES:
            counts, sizes = self._batches(load)
            variance = float(((counts - rate * sizes) ** 2).sum()) * len(counts) / (len(counts) - 1)
            burst = max(variance / (offered * rate * (1 - rate)), ASSUMED_BURST if blocked < FEW_BLOCKS else 1.0)
            quantile = student_t(tail, len(counts) - 1)
        spread = quantile**2 * burst / offered
        centre = (rate + spread / 2) / (1 + spread)
        half = math.sqrt(spread * rate * (1 - rate) + spread**2 / 4) / (1 + spread)
        return Estimate(offered, blocked, max(centre - half, 0.0) if blocked else 0.0, min(centre + half, 1.0))

    def _batches(self, load: float) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Return the batches' counts and sizes, merged further if they would be too short to be independent."""
        size, counts = self._size, self._blocked
        while size < HOLDING_TIMES_PER_BATCH * load and self.offered >= 2 * size * FEWEST_BATCHES:
            size, counts = 2 * size, counts.reshape(-1, 2).sum(axis=1)
        sizes = np.clip(self.offered - size * np.arange(len(counts)), 0, size)
        return counts[sizes > 0], sizes[sizes > 0]


class ByProtection:
    """The blocking of each class of a mixed traffic."""

    def __init__(self) -> None:
        self._means: dict[int, BatchMeans] = {}

    def add(self, protection: NDArray[np.int64], blocked: NDArray[np.bool_]) -> None:
        for code in np.unique(protection).tolist():
            self._means.setdefault(code, BatchMeans()).add(blocked[protection == code])

    def figures(self, load: float, confidence: float = 0.95) -> dict[str, dict[str, Any]]:
        """`load` is that of all the classes. A class that was offered nothing is left out."""
        offered, figures = sum(means.offered for means in self._means.values()), {}
        for code, means in sorted(self._means.items()):
            found = means.estimate(load * means.offered / offered, confidence)
            counts = {"offered": found.offered, "blocked": found.blocked, "blocking": found.blocking}
            figures[str(PROTECTIONS[code])] = counts | {"ci95": (found.low, found.high)}
        return figures
