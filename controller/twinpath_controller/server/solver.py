"""Runs a slow algorithm in a process of its own, so that it can never hold up a switchover."""

import asyncio
import contextlib
import io
import os
import pickle
import sys
import time
from collections.abc import Callable
from typing import Any

from twinpath.sdk.errors import TwinpathError
from twinpath_controller.control.steps import Solve
from twinpath_controller.network.topology import Topology
from twinpath_controller.network.wavelength_map import WavelengthMap
from twinpath_controller.orphans import follow_parent
from twinpath_controller.routing.options import DEFAULT_TIME_LIMIT, KERNELS, Routing
from twinpath_controller.routing.router import AlgorithmError, Decision, Router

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
        command, pipe = (sys.executable, "-m", __name__), asyncio.subprocess.PIPE
        try:
            async with asyncio.timeout(START_SECONDS):
                self._process = await asyncio.create_subprocess_exec(*command, stdin=pipe, stdout=pipe)
                await self._exchange(pickle.dumps((self._topology, self._routing)))
        except (OSError, TwinpathError) as error:  # A timeout is an OSError too.
            await self.close()
            if isinstance(error, TwinpathError):
                raise
            cause = str(error) or "it took too long"
            raise AlgorithmError(f"cannot start a process for {self._routing.algorithm}: {cause}") from None

    def start(self, solve: Solve, on_done: Callable[[], None]) -> None:
        async def run(question: bytes) -> None:
            try:
                solve.result = await self._solve(question)
            except TwinpathError as error:
                solve.result = error
            on_done()

        self._task = asyncio.create_task(run(pickle.dumps((solve.demand, solve.channels))))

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


def main() -> None:
    """The solver's process: it reads pickled questions from its parent, and writes back decisions."""
    follow_parent(os.getppid())  # The end of input says the same, but a search that runs away never reads it.
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What a plug-in prints must not end up among the answers.
    router = None
    questions = io.BufferedReader(io.FileIO(0))
    while questions.peek(1):
        question = pickle.load(questions)
        answer: Any = None
        try:
            if router is None:
                router = Router(WavelengthMap(question[0]), question[1])
            else:
                router.adopt(question[1])
                answer = router.route(question[0])
        except TwinpathError as error:
            answer = error
        payload = pickle.dumps(answer)
        answers.write(len(payload).to_bytes(8) + payload)
        answers.flush()


if __name__ == "__main__":
    main()
