"""Connection requests for both the simulator and the traffic client. Nodes are identified by their index."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from twinpath.sdk.arguments import member
from twinpath.sdk.errors import InputError
from twinpath.sdk.model import Protection

CHUNK = 8_192
"""Requests are always drawn this many at a time, so a short run is a prefix of a longer one with the same seed."""
PROTECTIONS = Protection.NONE, Protection.DEDICATED, Protection.SHARED
"""A request's protection is an index into this. The routing kernels have the same codes."""
DEFAULT = -1
"""The request has no protection of its own, and takes that of its run."""
Mix = tuple[float, ...]
"""The relative rate of requests for each of `PROTECTIONS`."""


class Requests(NamedTuple):
    arrival: NDArray[np.float64]
    departure: NDArray[np.float64]
    source: NDArray[np.int64]
    destination: NDArray[np.int64]
    protection: NDArray[np.int64]

    def part(self, start: int, stop: int | None = None) -> "Requests":
        return Requests._make(column[start:stop] for column in self)


class Matrix(NamedTuple):
    """A traffic matrix: the relative request rate of each pair of nodes."""

    source: tuple[int, ...]
    destination: tuple[int, ...]
    weight: tuple[float, ...]
    protection: tuple[int, ...] = ()
    """It is empty unless some entry has a protection of its own."""


def mix_of(weights: Mapping[str, float] | None) -> Mix | None:
    """Check the weights of a mix, which are given by the names of the protections."""
    if weights is None:
        return None
    if not isinstance(weights, Mapping):
        raise InputError(f"a mix is a dictionary from protections to weights, not {weights!r:.60}")
    known = {member("protection", Protection, name): weight for name, weight in weights.items()}
    for name, weight in known.items():
        if not (isinstance(weight, Real) and 0 <= weight < 1e300):
            raise InputError(f"the weight of {name} in a mix must be a number, 0 or more; not {weight!r}")
    if not any(known.values()):
        raise InputError("a mix needs at least one weight above 0")
    return tuple(float(known.get(each, 0)) for each in PROTECTIONS)


def mix_text(mix: Mix) -> str:
    return ",".join(f"{name}={weight:g}" for name, weight in zip(PROTECTIONS, mix, strict=True) if weight)


def _draw(random: np.random.Generator, weights: tuple[float, ...], count: int) -> NDArray[np.int64]:
    totals = np.cumsum(weights)
    return np.asarray(np.searchsorted(totals[:-1], random.random(count) * totals[-1], side="right"), np.int64)


def _with_mix(own: NDArray[np.int64], mix: Mix | None, random: np.random.Generator) -> NDArray[np.int64]:
    return np.where(own == DEFAULT, _draw(random, mix, len(own)), own) if mix else own


class Workload(Protocol):
    @property
    def load(self) -> float:
        """The offered load, in Erlang."""

    @property
    def is_mixed(self) -> bool:
        """Whether any request can have a protection of its own."""

    def chunks(self) -> Iterator[Requests]: ...


@dataclass(frozen=True)
class Poisson:
    """Poisson arrivals and exponential holding times. The unit of time is the mean holding time.

    Each quantity has its own random stream, so one seed gives the same pairs and holding times at any load and mix.
    """

    nodes: int
    load: float
    seed: int
    matrix: Matrix | None = None
    mix: Mix | None = None

    @property
    def is_mixed(self) -> bool:
        return bool(self.mix or (self.matrix and self.matrix.protection))

    def __post_init__(self) -> None:
        if not 0 < self.load < math.inf:
            raise InputError(f"the load must be a positive number of Erlang, not {self.load:g}")
        if self.seed < 0:
            raise InputError(f"the seed cannot be negative, and it is {self.seed}")

    def chunks(self) -> Iterator[Requests]:
        gaps, holdings, pairs, protections = np.random.default_rng(self.seed).spawn(4)
        now = 0.0
        while True:
            arrival = now + np.cumsum(gaps.standard_exponential(CHUNK)) / self.load
            now = float(arrival[-1])
            departure, (source, destination, own) = (
                arrival + holdings.standard_exponential(CHUNK),
                self._draw_pairs(pairs),
            )
            yield Requests(arrival, departure, source, destination, _with_mix(own, self.mix, protections))

    def _draw_pairs(self, random: np.random.Generator) -> tuple[NDArray[np.int64], ...]:
        """Return the sources, the destinations, and the protections that the matrix gives them."""
        if self.matrix is None:
            source, other = random.integers(0, self.nodes, CHUNK), random.integers(0, self.nodes - 1, CHUNK)
            return source, other + (other >= source), np.full(CHUNK, DEFAULT, np.int64)
        sources, destinations, weights, own = self.matrix
        drawn, columns = _draw(random, weights, CHUNK), (sources, destinations, own or [DEFAULT] * len(weights))
        return tuple(np.array(column, np.int64)[drawn] for column in columns)


@dataclass(frozen=True)
class Trace:
    """Recorded requests, in order of arrival."""

    requests: Requests

    def __len__(self) -> int:
        return len(self.requests.arrival)

    @property
    def is_mixed(self) -> bool:
        return bool((self.requests.protection != DEFAULT).any())

    def with_mix(self, mix: Mix | None, seed: int) -> "Trace":
        """Draw a protection for each request that has none of its own."""
        protection = _with_mix(self.requests.protection, mix, np.random.default_rng(seed))
        return Trace(self.requests._replace(protection=protection))

    @property
    def load(self) -> float:
        arrival, departure = self.requests.arrival, self.requests.departure
        span = float(arrival[-1] - arrival[0])
        return float((np.minimum(departure, arrival[-1]) - arrival).sum()) / span if span else float(len(self))

    def chunks(self) -> Iterator[Requests]:
        for start in range(0, len(self), CHUNK):
            yield self.requests.part(start, start + CHUNK)
