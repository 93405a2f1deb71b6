"""A process for the controller's long computations. In a thread they would hold the GIL and stall the loop."""

import asyncio
import contextlib
import io
import os
import pickle
from collections.abc import AsyncIterable, Callable
from typing import Any, TypeVar

from twinpath.sdk.errors import TwinpathError
from twinpath_controller.processes import follow_parent, python, start

T = TypeVar("T")
PART = 2**16


class HelperDiedError(TwinpathError):
    """The process could not be started, or ended without an answer."""


class Helper:
    """A worker process that starts at the first call, and takes one call at a time. A cancelled call ends it."""

    def __init__(self, purpose: str, idle_seconds: float | None = None) -> None:
        """With `idle_seconds`, the process ends when it has had no call for that long, to free its memory."""
        self._purpose, self._idle_seconds = purpose, idle_seconds
        self._process: asyncio.subprocess.Process | None = None
        self._one_call = asyncio.Lock()
        self._idle: asyncio.TimerHandle | None = None

    @property
    def is_running(self) -> bool:
        return self._process is not None

    async def call(self, function: Callable[..., T], *arguments: Any, items: AsyncIterable[Any] | None = None) -> T:
        """Call a module's function in the helper's process. Return its result, or raise its `TwinpathError`.

        `items` are sent one by one, and the function gets them as a list, after its other arguments.
        """
        async with self._one_call:
            if self._idle:
                self._idle.cancel()
            try:
                answer = await self._exchange(pickle.dumps((function, arguments, items is not None)), items)
            except BaseException as error:
                await self.close()
                if isinstance(error, asyncio.IncompleteReadError | OSError | RuntimeError):
                    raise HelperDiedError(f"the process that runs {self._purpose} died") from None
                raise
            if self._idle_seconds:
                self._idle = asyncio.get_running_loop().call_later(self._idle_seconds, self._kill)
        if isinstance(answer, TwinpathError):
            raise answer
        result: T = answer
        return result

    async def _exchange(self, question: bytes, items: AsyncIterable[Any] | None) -> Any:
        if not self._process:
            self._process = await start(python(__name__), piped=True)
        assert self._process.stdin and self._process.stdout
        self._process.stdin.write(question)
        if items is not None:
            async for item in items:
                self._process.stdin.write(pickle.dumps(item))
                await self._process.stdin.drain()
            self._process.stdin.write(pickle.dumps(None))
        await self._process.stdin.drain()
        size = int.from_bytes(await self._process.stdout.readexactly(8))
        parts = [await self._process.stdout.readexactly(min(size - at, PART)) for at in range(0, size, PART)]
        answer = b"".join(parts)
        await asyncio.sleep(0)  # An answer may be megabytes, so let the event loop run between the steps that copy it.
        result = pickle.loads(answer)
        await asyncio.sleep(0)
        return result

    def _kill(self) -> None:
        process, self._process = self._process, None
        with contextlib.suppress(ProcessLookupError):
            if process:
                process.kill()

    async def close(self) -> None:
        process = self._process
        self._kill()
        if process:
            await process.wait()


def main() -> None:
    """The helper's process: it reads pickled calls from its parent, and writes back their results."""
    # The parent's end also closes the input, but a search that never ends would not notice that.
    follow_parent(os.getppid())
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What a plug-in prints must not end up among the answers.
    questions = io.BufferedReader(io.FileIO(0))
    while questions.peek(1):
        function, arguments, has_items = pickle.load(questions)
        if has_items:
            arguments = *arguments, list(iter(lambda: pickle.load(questions), None))
        try:
            answer = function(*arguments)
        except TwinpathError as error:
            answer = error
        payload = pickle.dumps(answer)
        answers.write(len(payload).to_bytes(8) + payload)
        answers.flush()


if __name__ == "__main__":
    main()
