"""Sends a workload's requests to a live controller, over one stream."""

import asyncio
import functools
import heapq
import itertools
import logging
import math
import secrets
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from twinpath.sdk import wire
from twinpath.sdk.channel import loop_time
from twinpath.sdk.errors import AccessError, InputError, NotFoundError, TwinpathError
from twinpath.sdk.model import Demand
from twinpath.sdk.pipeline import Pipeline
from twinpath.v1.controller_pb2 import Operation, OperationResult
from twinpath_common.statistics import ByProtection
from twinpath_common.workload import CHUNK, DEFAULT, PROTECTIONS, Workload

log = logging.getLogger(__name__)

WINDOW = 2_048
"""The most operations that may await an answer at once."""


@dataclass
class Tally:
    """Counts of the answers that the client has received."""

    routed: int = 0
    failed: int = 0
    blocked_by: Counter[str] = field(default_factory=Counter)
    seconds: float = 0.0
    mixed_load: float | None = None
    """The offered load, if the traffic is mixed. Only then is blocking counted for each protection."""
    _classes: ByProtection = field(default_factory=ByProtection)
    _uncounted: list[tuple[int, bool]] = field(default_factory=list)

    def count(self, protection: int, reason: str | None) -> None:
        if reason:
            self.blocked_by[reason] += 1
        else:
            self.routed += 1
        if self.mixed_load is not None:
            self._uncounted.append((protection, bool(reason)))
            if len(self._uncounted) >= CHUNK:
                self._count_classes()

    def _count_classes(self) -> None:
        rows, self._uncounted = np.array(self._uncounted, np.int64).reshape(-1, 2), []
        self._classes.add(rows[:, 0], rows[:, 1] > 0)

    def summary(self) -> dict[str, Any]:
        blocked = self.blocked_by.total()
        offered, classes = self.routed + blocked, {}
        if self.mixed_load is not None:
            self._count_classes()
            classes = {"by_protection": self._classes.figures(self.mixed_load)}
        return {
            "offered": offered,
            "blocked": blocked,
            "blocking": blocked / offered if offered else 0.0,
            "blocked_by": dict(self.blocked_by),
            "failed": self.failed,
            "setups_per_second": round(self.routed / self.seconds, 1) if self.seconds else 0.0,
            **classes,
        }


@dataclass(frozen=True)
class Plan:
    workload: Workload
    nodes: Sequence[str]
    template: Demand
    requests: int | None
    seconds_per_unit: float | None
    """The real length of the workload's unit of time. None sends requests as fast as they are served."""
    stream_scoped: bool
    pause_at: Collection[int] = ()
    prefix: str = field(default_factory=lambda: f"t{secrets.token_hex(4)}-")
    """The start of each connection's id."""
    stop_after: float = math.inf
    """After this many seconds of paced traffic, send nothing more, and keep the connections until the client stops."""


class Traffic:
    def __init__(self, pipeline: Pipeline, plan: Plan) -> None:
        self._pipeline, self._plan = pipeline, plan
        self.tally = Tally(mixed_load=plan.workload.load if plan.workload.is_mixed else None)
        self._prefix = plan.prefix
        self._departures: list[tuple[float, int]] = []
        self._unanswered = 0
        self._answered = asyncio.Event()
        self._fatal: TwinpathError | None = None
        self._last_error = ""
        self._origin: tuple[float, float] | None = None
        self._template = Operation()
        wire.put_demand(plan.template, self._template.create.demand)
        self._template.create.stream_scoped = plan.stream_scoped

    def _requests(self) -> Iterator[tuple[float, float, int, int, int]]:
        for chunk in self._plan.workload.chunks():
            yield from zip(*(column.tolist() for column in chunk), strict=True)

    async def play(self, pause: Callable[[], Awaitable[None]]) -> None:
        """Send the requests in the simulator's order: every departure that is due goes before the next arrival."""
        plan, departures, started = self._plan, self._departures, time.perf_counter()
        try:
            for number, (arrival, departure, *demand) in enumerate(
                itertools.islice(self._requests(), plan.requests), 1
            ):
                while departures and departures[0][0] <= arrival:
                    if plan.seconds_per_unit:
                        await self._wait_until(departures[0][0], plan.seconds_per_unit)
                    self._release(heapq.heappop(departures)[1])
                if plan.seconds_per_unit:
                    await self._wait_until(arrival, plan.seconds_per_unit)
                self._create(number, *demand)
                heapq.heappush(departures, (departure, number))
                if self._unanswered >= WINDOW or self._fatal:
                    await self._await_answers(WINDOW - WINDOW // 4)
                if number in plan.pause_at:
                    await self._await_answers(0)
                    self.tally.seconds += time.perf_counter() - started
                    await pause()
                    started = time.perf_counter()
            while plan.seconds_per_unit and not plan.requests and departures and departures[0][0] < math.inf:
                await self._wait_until(departures[0][0], plan.seconds_per_unit)  # A trace plays to its last departure.
                self._release(heapq.heappop(departures)[1])
            await self._await_answers(0)
        finally:
            self.tally.seconds += time.perf_counter() - started

    async def release_rest(self) -> None:
        while self._departures:
            self._release(self._departures.pop()[1])
        await self._await_answers(0)

    async def _wait_until(self, moment: float, seconds_per_unit: float) -> None:
        self._origin = self._origin or (moment, loop_time())
        if (seconds := (moment - self._origin[0]) * seconds_per_unit) > self._plan.stop_after:
            await asyncio.Event().wait()
        await asyncio.sleep(seconds + self._origin[1] - loop_time())

    async def _await_answers(self, down_to: int) -> None:
        while self._unanswered > down_to and not self._fatal:
            self._answered.clear()
            await self._answered.wait()
        if self._fatal:
            raise self._fatal

    def _create(self, number: int, source: int, destination: int, protection: int) -> None:
        operation = Operation()
        operation.CopyFrom(self._template)
        create = operation.create
        create.connection_id = create.request_id = f"{self._prefix}{number}"
        create.demand.source, create.demand.destination = (self._plan.nodes[source], self._plan.nodes[destination])
        if protection != DEFAULT:
            create.demand.protection = wire.PROTECTION_NUMBERS[PROTECTIONS[protection]]
        elif self._plan.template.protection:
            protection = PROTECTIONS.index(self._plan.template.protection)
        self._unanswered += 1
        self._pipeline.submit(operation, functools.partial(self._on_created, protection))

    def _release(self, number: int) -> None:
        """Release a connection that may not exist, since its request may have been blocked."""
        operation = Operation()
        operation.release.connection_id, operation.release.allow_missing = f"{self._prefix}{number}", True
        self._unanswered += 1
        self._pipeline.submit(operation, self._on_result)

    def _on_created(self, protection: int, result: OperationResult | TwinpathError) -> None:
        if isinstance(result, TwinpathError):
            self.tally.failed += 1
        else:
            self.tally.count(protection, wire.get_reason(reason) if (reason := result.create.block_reason) else None)
        self._on_result(result)

    def _on_result(self, result: OperationResult | TwinpathError) -> None:
        self._unanswered -= 1
        self._answered.set()
        if isinstance(result, TwinpathError):
            has_gone = isinstance(result, NotFoundError) and self.tally.routed  # A reload has removed a node.
            if (isinstance(result, InputError | AccessError) and not has_gone) or result is self._pipeline.last_error:
                self._fatal = self._fatal or result
            elif str(result) != self._last_error:
                self._last_error = str(result)
                log.warning("a request failed: %s", result)
