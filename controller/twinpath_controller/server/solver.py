"""Runs a slow algorithm in a process of its own, so that it can never hold up a switchover."""

import asyncio
import pickle
import time
from collections.abc import Callable

from twinpath.sdk.errors import TwinpathError
from twinpath_common.topology.model import Topology
from twinpath_controller.control.steps import Solve
from twinpath_controller.network.wavelength_map import WavelengthMap
from twinpath_controller.processes.helper import Helper
from twinpath_controller.routing.options import DEFAULT_TIME_LIMIT, KERNELS, Routing
from twinpath_controller.routing.router import AlgorithmError, Decision, Router

START_SECONDS = 120
GRACE = 2.0
"""Added to the time limit of `ilp`. HiGHS keeps that limit itself, but looks at the clock only now and then."""


class Solver:
    def __init__(self, topology: Topology, routing: Routing, on_decided: Callable[[float], None]) -> None:
        self.topology = self._loaded = topology
        self._routing, self._on_decided = routing, on_decided
        self._helper = Helper(routing.algorithm)
        self._time_limit = routing.time_limit or DEFAULT_TIME_LIMIT

    async def open(self) -> None:
        """Start the process, and wait until it has loaded the algorithm."""
        try:
            async with asyncio.timeout(START_SECONDS):
                self._loaded = self.topology
                await self._helper.call(_load, self.topology, self._routing)
        except TimeoutError:
            raise AlgorithmError(f"cannot start a process for {self._routing.algorithm}: it took too long") from None
        except TwinpathError:
            await self.close()
            raise

    def start(self, solve: Solve, on_done: Callable[[], None]) -> None:
        async def run(question: bytes) -> None:
            try:
                solve.result = await self._solve(question)
            except TwinpathError as error:
                solve.result = error
            on_done()

        self._task = asyncio.create_task(run(pickle.dumps((solve.demand, solve.channels))))

    async def _solve(self, question: bytes) -> Decision:
        if not self._helper.is_running or self._loaded is not self.topology:
            await self.open()
        started = time.perf_counter()
        algorithm = self._routing.algorithm
        limit = None if algorithm in KERNELS else self._time_limit + (GRACE if algorithm == "ilp" else 0)
        try:
            async with asyncio.timeout(limit):
                decision = await self._helper.call(_route, question)
        except TimeoutError:
            raise AlgorithmError(f"{algorithm} took longer than its time limit of {self._time_limit:g} s") from None
        self._on_decided(time.perf_counter() - started)
        return decision

    async def close(self) -> None:
        await self._helper.close()


# These run in the helper's process.

_routers: list[Router] = []


def _load(topology: Topology, routing: Routing) -> None:
    _routers[:] = [Router(WavelengthMap(topology), routing)]


def _route(question: bytes) -> Decision:
    demand, channels = pickle.loads(question)
    _routers[0].adopt(channels)
    return _routers[0].route(demand)
