"""Runs a slow algorithm in a process of its own, so that it can never hold up a switchover."""

import asyncio
import logging
import pickle
import time
from collections.abc import Callable

from twinpath.sdk.errors import TwinpathError
from twinpath.sdk.model import Connection
from twinpath_common.topology.model import Topology
from twinpath_controller.control.steps import Solve
from twinpath_controller.network.wavelength_map import WavelengthMap
from twinpath_controller.processes.helper import Helper
from twinpath_controller.routing.options import DEFAULT_TIME_LIMIT, KERNELS, Routing
from twinpath_controller.routing.router import AlgorithmError, Decision, Router

log = logging.getLogger(__name__)
START_SECONDS = 120
GRACE = 2.0
"""Added to the time limit of `ilp`. HiGHS keeps that limit itself, but looks at the clock only now and then."""


class Solver:
    def __init__(self, topology: Topology, routing: Routing, on_decided: Callable[[float], None]) -> None:
        self.topology = self._loaded = topology
        self._routing, self._on_decided = routing, on_decided
        self._helper = Helper(routing.algorithm)
        self._time_limit = routing.time_limit or DEFAULT_TIME_LIMIT
        self._sent: dict[int, Connection] = {}
        """The connections that the process has. It is sent only those that have changed."""

    async def open(self) -> None:
        """Start the process, and wait until it has loaded the algorithm."""
        try:
            async with asyncio.timeout(START_SECONDS):
                self._loaded, self._sent = self.topology, {}
                await self._helper.call(_load, self.topology, self._routing)
        except TimeoutError:
            raise AlgorithmError(f"cannot start a process for {self._routing.algorithm}: it took too long") from None
        except TwinpathError:
            await self.close()
            raise

    def start(self, solve: Solve, on_done: Callable[[], None]) -> None:
        async def run(question: bytes) -> None:
            try:
                solve.result = await self._solve(solve, question)
            except TwinpathError as error:
                solve.result = error
                if not solve.demand:  # No client waits for this answer.
                    log.error("after a release, %s", error)
            on_done()

        self._task = asyncio.create_task(run(pickle.dumps((solve.demand, solve.channels))))

    async def _solve(self, solve: Solve, question: bytes) -> Decision:
        if not self._helper.is_running or self._loaded is not self.topology:
            await self.open()
        started = time.perf_counter()
        algorithm = self._routing.algorithm
        limit = None if algorithm in KERNELS else self._time_limit + (GRACE if algorithm == "ilp" else 0)
        sent, self._sent = self._sent, {each.number: each for each in solve.connections}
        changed = {number: None if sent.get(number) == each else each for number, each in self._sent.items()}
        try:
            async with asyncio.timeout(limit):
                decision = await self._helper.call(_route, question, solve.time, changed, solve.released)
        except TimeoutError:
            raise AlgorithmError(f"{algorithm} took longer than its time limit of {self._time_limit:g} s") from None
        if solve.demand:
            self._on_decided(time.perf_counter() - started)
        return decision

    async def close(self) -> None:
        await self._helper.close()


# These run in the helper's process.

_routers: list[Router] = []


def _load(topology: Topology, routing: Routing) -> None:
    _routers[:] = [Router(WavelengthMap(topology), routing)]


def _route(question: bytes, now: float, changed: dict[int, Connection | None], released: list[Connection]) -> Decision:
    """`changed` has every present connection, as None if it is the same as last time."""
    (router,), (demand, channels) = _routers, pickle.loads(question)
    before = {each.number: each for each in router.connections()}
    router.adopt(channels)
    return router.serve(demand, now, [each or before[number] for number, each in changed.items()], released)
