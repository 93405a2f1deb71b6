"""A discrete-event simulation of a workload on the wavelength map, with no controller or agents."""

import time
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from twinpath.sdk.errors import InputError
from twinpath.sdk.model import Demand
from twinpath_common.statistics import BatchMeans, ByProtection
from twinpath_common.topology.model import Topology
from twinpath_common.workload import CHUNK, DEFAULT, PROTECTIONS, Poisson, Requests, Trace, Workload, mix_of
from twinpath_controller.compiled import compiled, grown, vector
from twinpath_controller.network.allocation import REFUSALS, read_move, try_release, undo_moves
from twinpath_controller.network.channels import has_room
from twinpath_controller.network.wavelength_map import WavelengthMap
from twinpath_controller.routing import decide
from twinpath_controller.routing.bottleneck import find_bottleneck
from twinpath_controller.routing.heap import new_heap
from twinpath_controller.routing.needed_kernels import Kernel, prepare_routing
from twinpath_controller.routing.options import KERNELS, Routing, name_of
from twinpath_controller.routing.planner import with_defaults
from twinpath_controller.routing.router import AlgorithmError, Router
from twinpath_controller.routing.search import REASONS, ROUTED
from twinpath_controller.simulation import tally
from twinpath_controller.simulation.playback import Batch, play
from twinpath_controller.simulation.stepper import Log, Stepper
from twinpath_controller.simulation.traffic import Weights, matrix_of
from twinpath_controller.simulation.usage import Usage, UsageMeter

STRIDE_SECONDS = 0.1
"""A slow algorithm's progress is reported about this often."""


class _ResultFields(NamedTuple):
    offered: int
    blocked: int
    blocking: float
    ci95: tuple[float, float]
    blocked_by: dict[str, int]
    """The number of blocked requests for each reason, the most common first."""
    backups_moved: int
    proven: int
    """How many decisions were proven: the cheapest pair, or that there is none."""


class SimulationResult(_ResultFields):
    """The counts of requests after the warm-up, and their blocking probability with its 95% confidence interval."""

    usage: Usage | None = None
    """If it was asked for: the use of each link, and where requests were blocked. It is not an item of the tuple."""
    connections_rerouted: int = 0
    """How often a connection's traffic was moved to make room for a request. It is not an item of the tuple."""
    by_protection: dict[str, dict[str, Any]] | None = None
    """For mixed traffic: each class's `offered`, `blocked`, `blocking` and `ci95`. It is not an item of the tuple."""

    @property
    def moved_per_admission(self) -> float:
        """The mean number of backups moved for each admitted request, or 0 if none was admitted."""
        return self.backups_moved / max(self.offered - self.blocked, 1)

    @property
    def rerouted_per_admission(self) -> float:
        """The mean number of connections rerouted for each admitted request, or 0 if none was admitted."""
        return self.connections_rerouted / max(self.offered - self.blocked, 1)


def default_warmup(load: float) -> int:
    """Return the number of requests in ten mean holding times, after which the network is in steady state."""
    return max(1_000, round(10 * load))


def _prepare_kernels(routing: Routing, is_compiled: bool, logs: bool, usage: bool, by_place: bool) -> None:
    stepped: list[Kernel] = [decide.decide, decide.commit, try_release, undo_moves]
    stepped += [find_bottleneck, read_move] if logs else []
    stepped += [tally.advance_to, tally.note] if usage else []
    measures: list[Kernel] = [tally.sample, tally.note] if usage else []
    measures += [find_bottleneck] if by_place else []
    prepare_routing(routing, *([play] if is_compiled else stepped), has_room, by_address=measures)


class Simulator:
    def __init__(
        self,
        topology: Topology,
        routing: Routing,
        template: Demand,
        workload: Workload,
        log: Log | None = None,
        usage: bool = False,
        by_place: bool = False,
    ) -> None:
        """Every request is `template` with its own ends. `log` is given each event, which is slower."""
        self._measures = usage or by_place, by_place
        self._template, self.workload, self._is_mixed = with_defaults(template), workload, workload.is_mixed
        self._nodes = list(topology.node_index)
        topology.check_constraints(template)
        self._avoided = [topology.node_index[node] for node in template.avoid_nodes]
        self.is_compiled = routing.algorithm in KERNELS and log is None
        _prepare_kernels(routing, self.is_compiled, log is not None, *self._measures)
        self.router = Router(WavelengthMap(topology), routing)
        self._chunks = workload.chunks()
        self._rest: Requests | None = None
        self._batch = Batch(departures=new_heap(256))
        self._stepper = Stepper(self.router, self._template, log)
        self.start_counting()

    def start_counting(self) -> None:
        """End the warm-up."""
        self.means, self.classes = BatchMeans(), ByProtection()
        self._outcomes = np.zeros(len(REASONS), np.int64)
        self._moved = self._rerouted = self._proven = 0
        self._meter = UsageMeter(self.router, self.workload, *self._measures)
        self._batch.tally = self._meter.tally

    def advance(self, count: int) -> int:
        """Simulate more requests. Return how many, which is fewer only at the end of a trace."""
        left = count
        while left and (requests := self._take(left)):
            self._meter.begin(requests)
            batch = self._play(requests)
            if (worst := int(batch.outcome.min())) < 0:
                raise AlgorithmError(f"the answer of {name_of(self.router.routing)} was refused: {REFUSALS[worst]}")
            self.means.add(blocked := np.not_equal(batch.outcome, ROUTED))
            if self._is_mixed:
                self.classes.add(requests.protection, blocked)
            self._meter.count(requests, blocked)
            self._outcomes += np.bincount(batch.outcome, minlength=len(REASONS))
            self._moved += int(batch.moved.sum())
            self._rerouted += int(batch.rerouted.sum())
            self._proven += int(batch.proven.sum())
            left -= len(requests.arrival)
        return count - left

    def result(self) -> SimulationResult:
        estimate = self.means.estimate(self.workload.load)
        outcomes = zip(REASONS, self._outcomes.tolist(), strict=True)
        reasons = Counter({str(reason): count for reason, count in outcomes if reason and count})
        interval = estimate.low, estimate.high
        by_reason = dict(reasons.most_common())
        result = SimulationResult(
            estimate.offered, estimate.blocked, estimate.blocking, interval, by_reason, self._moved, self._proven
        )
        result.usage = self._meter.result(estimate.offered - estimate.blocked)
        result.connections_rerouted = self._rerouted
        result.by_protection = self.classes.figures(self.workload.load) if self._is_mixed else None
        return result

    def _take(self, most: int) -> Requests | None:
        chunk: Requests | None = self._rest or next(self._chunks, None)
        if chunk is None:
            return None
        self._rest = chunk.part(most) if len(chunk.arrival) > most else None
        requests = chunk.part(0, most)
        if self._avoided and np.isin([requests.source, requests.destination], self._avoided).any():
            raise InputError("some requests end at a node that is to be avoided; give a --matrix or --trace without it")
        own, default = requests.protection, PROTECTIONS.index(self._template.protection)
        return requests._replace(protection=np.where(own == DEFAULT, default, own))

    def _play(self, requests: Requests) -> Batch:
        batch, count = self._batch, len(requests.arrival)
        for name, column in requests._asdict().items():
            setattr(batch, name, column)
        batch.outcome, batch.moved, batch.rerouted, batch.proven = (vector(int, count) for _ in range(4))
        if self.is_compiled:
            self._play_compiled(batch)
        else:
            decisions = self._stepper.play(requests, batch.tally)
            batch.outcome[:], batch.proven[:], batch.moved[:], batch.rerouted[:] = zip(*decisions, strict=True)
        return batch

    def _play_compiled(self, batch: Batch) -> None:
        router, heap, done = self.router, batch.departures, 0
        demand = self._template._replace(source=self._nodes[0], destination=self._nodes[1])  # `play` sets the ends.
        router.map.encode_demand(demand, router.search.constraints)
        while done < len(batch.arrival):
            router.map.make_room()
            if heap.size == len(heap.keys):
                heap.keys, heap.items = grown(heap.keys, 2 * heap.size), grown(heap.items, 2 * heap.size)
            done = compiled(play)(router.search, batch, done)


def simulate(
    topology: Topology,
    load: float,
    requests: int,
    *,
    routing: Routing | None = None,
    template: Demand | None = None,
    warmup: int | None = None,
    seed: int = 1,
    on_event: Log | None = None,
    matrix: Weights | None = None,
    usage: bool = False,
    mix: Mapping[str, float] | None = None,
) -> SimulationResult:
    """Return the blocking measured over `requests` requests, after `warmup` more that are not counted.

    The traffic is `load` Erlang of Poisson arrivals drawn from `seed`, between uniform pairs or by the weights in
    `matrix`. Each request is `template` with its own ends. `on_event` is given what `twinpath simulate --log` writes.
    With `usage`, the result has what `twinpath simulate --out` writes. With `mix`, such as `{"dedicated": 1,
    "shared": 3}`, each request draws its protection with those weights.
    Raises `InputError` for invalid settings, and `TwinpathError` if the algorithm fails or answers wrongly.

    >>> from twinpath_controller import load_topology
    >>> simulate(load_topology("nsfnet16"), 1.0, 1000).blocked
    0
    """
    workload = Poisson(len(topology.nodes), load, seed, matrix_of(topology, matrix), mix_of(mix))
    simulator = Simulator(
        topology, routing or Routing(), template or Demand("", ""), workload, on_event, by_place=usage
    )
    return measure(simulator, requests, warmup)


def measure(
    simulator: Simulator,
    requests: int | None,
    warmup: int | None,
    on_progress: Callable[[int, int], None] | None = None,
) -> SimulationResult:
    """Run the warm-up and the counted requests, and return the result. A trace defaults to all, with no warm-up."""
    workload = simulator.workload
    if isinstance(workload, Trace):
        warmup = warmup or 0
        if warmup + (requests or 1) > len(workload):
            raise InputError(f"the trace has {len(workload):,} requests, which is fewer than were asked for")
        requests = requests or len(workload) - warmup
    if requests is None or requests < 1 or (warmup or 0) < 0:
        raise InputError("the number of requests must be 1 or more, and the warm-up 0 or more")
    warmup = default_warmup(workload.load) if warmup is None else warmup
    done, stride = 0, 16
    while done < warmup + requests:
        started = time.monotonic()
        done += simulator.advance(min(stride, (warmup if done < warmup else warmup + requests) - done))
        if simulator.is_compiled or time.monotonic() - started < STRIDE_SECONDS:
            stride = min(2 * stride, 4 * CHUNK)
        if done == warmup:
            simulator.start_counting()
        if on_progress:
            on_progress(done, warmup + requests)
    return simulator.result()
