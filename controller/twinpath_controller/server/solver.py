"""Runs a slow algorithm in a process of its own, so that it can never hold up a switchover."""

import asyncio
import contextlib
import pickle
import sys
import time
from collections.abc import Callable
from typing import Any

from twinpath.sdk.errors import TwinpathError
from twinpath.sdk.model import Demand
from twinpath_controller.network.topology import Topology
from twinpath_controller.network.wavelength_map import WavelengthMap
from twinpath_controller.routing.options import DEFAULT_TIME_LIMIT, KERNELS, Routing
from twinpath_controller.routing.router import AlgorithmError, Decision

START_SECONDS = 120
GRACE = 2.0
"""HiGHS keeps its own time limit, but only looks at the clock now and then."""


class Solver:
    def __init__(self, topology: Topology, routing: Routing, on_decided: Callable[[float], None]) -> None:
        self._topology, self._routing, self._on_decided = topology, routing, on_decided
        self._process: asyncio.subprocess.Process | None = None
        self._time_limit = routing.time_limit or DEFAULT_TIME_LIMIT

    async def open(self) -> None:
        """Start the process, and wait until it has loaded the algorithm."""
        pipe = asyncio.subprocess.PIPE
        module = f"{__package__}.solver_process"
        try:
            async with asyncio.timeout(START_SECONDS):
                self._process = await asyncio.create_subprocess_exec(
                    sys.executable, "-m", module, stdin=pipe, stdout=pipe
                )
                await self._exchange(pickle.dumps((self._topology, self._routing)))
        except (OSError, TwinpathError) as error:  # A timeout is an OSError too.
            await self.close()
            if isinstance(error, TwinpathError):
                raise
            raise AlgorithmError(
                f"cannot start a process for {self._routing.algorithm}: {str(error) or 'it took too long'}"
            ) from None

    def start(self, demand: Demand, wavelength_map: WavelengthMap) -> asyncio.Task[Decision]:
        """Decide on a copy of the map as it is now."""
        return asyncio.create_task(self._solve(pickle.dumps((demand, wavelength_map.channels))))

    async def _solve(self, question: bytes) -> Decision:
        if not self._process:
            await self.open()
        started = time.perf_counter()
        algorithm = self._routing.algorithm
        limit = None if algorithm in KERNELS else self._time_limit + (GRACE if algorithm == "ilp" else 0)
        try:
            async with asyncio.timeout(limit):
                decision: Decision = await self._exchange(question)
        except TimeoutError:
            await self.close()
            raise AlgorithmError(f"{algorithm} took longer than its time limit of {self._time_limit:g} s") from None
        self._on_decided(time.perf_counter() - started)
        return decision

    async def _exchange(self, question: bytes) -> Any:
        assert self._process and self._process.stdin and self._process.stdout
        try:
            self._process.stdin.write(question)
            await self._process.stdin.drain()
            size = int.from_bytes(await self._process.stdout.readexactly(8))
            answer = pickle.loads(await self._process.stdout.readexactly(size))
        except (asyncio.IncompleteReadError, OSError, RuntimeError):
            await self.close()
            raise AlgorithmError(f"the process that runs {self._routing.algorithm} died") from None
        if isinstance(answer, TwinpathError):
            raise answer
        return answer

    async def close(self) -> None:
        process, self._process = self._process, None
        if process:
            with contextlib.suppress(ProcessLookupError):
                process.kill()
            await process.wait()
