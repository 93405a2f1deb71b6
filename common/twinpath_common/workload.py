"""Connection requests for both the simulator and the traffic client. Nodes are identified by their index."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from twinpath.sdk.errors import InputError

CHUNK = 8_192
"""Requests are always drawn this many at a time, so a short run is a prefix of a longer one with the same seed."""


class Requests(NamedTuple):
    arrival: NDArray[np.float64]
    departure: NDArray[np.float64]
    source: NDArray[np.int64]
    destination: NDArray[np.int64]

    def part(self, start: int, stop: int | None = None) -> "Requests":
        return Requests._make(column[start:stop] for column in self)


class Matrix(NamedTuple):
    """A traffic matrix: the relative request rate of each pair of nodes."""

    source: tuple[int, ...]
    destination: tuple[int, ...]
    weight: tuple[float, ...]


class Workload(Protocol):
    @property
    def load(self) -> float:
        """The offered load, in Erlang."""

    def chunks(self) -> Iterator[Requests]: ...


@dataclass(frozen=True)
class Poisson:
    """Poisson arrivals and exponential holding times. The unit of time is the mean holding time.

    Each quantity has its own random stream, so one seed gives the same pairs and holding times at any load.
    """

    nodes: int
    load: float
    seed: int
    matrix: Matrix | None = None

    def __post_init__(self) -> None:
        if not 0 < self.load < math.inf:
            raise InputError(f"the load must be a positive number of Erlang, not {self.load:g}")
        if self.seed < 0:
            raise InputError(f"the seed cannot be negative, and it is {self.seed}")

    def chunks(self) -> Iterator[Requests]:
        gaps, holdings, pairs = np.random.default_rng(self.seed).spawn(3)
        now = 0.0
        while True:
            arrival = now + np.cumsum(gaps.standard_exponential(CHUNK)) / self.load
            now = float(arrival[-1])
            yield Requests(arrival, arrival + holdings.standard_exponential(CHUNK), *self._draw_pairs(pairs))

    def _draw_pairs(self, random: np.random.Generator) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        if self.matrix is None:
            source, other = random.integers(0, self.nodes, CHUNK), random.integers(0, self.nodes - 1, CHUNK)
            return source, other + (other >= source)
        totals = np.cumsum(self.matrix.weight)
        drawn = np.searchsorted(totals[:-1], random.random(CHUNK) * totals[-1], side="right")
        return np.array(self.matrix.source, np.int64)[drawn], np.array(self.matrix.destination, np.int64)[drawn]


@dataclass(frozen=True)
class Trace:
    """Recorded requests, in order of arrival."""

    requests: Requests

    def __len__(self) -> int:
        return len(self.requests.arrival)

    @property
    def load(self) -> float:
        arrival, departure = self.requests.arrival, self.requests.departure
        span = float(arrival[-1] - arrival[0])
        return float((np.minimum(departure, arrival[-1]) - arrival).sum()) / span if span else float(len(self))

    def chunks(self) -> Iterator[Requests]:
        for start in range(0, len(self), CHUNK):
            yield self.requests.part(start, start + CHUNK)
