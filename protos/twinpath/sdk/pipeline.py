"""Sends operations over one stream, in order, batching those that are waiting together."""

import asyncio
import contextlib
from collections import deque
from collections.abc import Callable
from typing import Any

import grpc

from twinpath.sdk import wire
from twinpath.sdk.channel import FIRST_PAUSE, LONGEST_PAUSE, loop_time
from twinpath.sdk.controllers import Controllers
from twinpath.sdk.errors import TwinpathError, UnavailableError
from twinpath.sdk.limits import MAX_MESSAGE_BYTES
from twinpath.v1.controller_pb2 import Operation, OperationResult, StreamOperationsRequest

BATCH = 256
BATCH_BYTES = MAX_MESSAGE_BYTES // 4
"""gRPC refuses a message that is too large with the code of a busy server, so it would be sent again and again."""
OnResult = Callable[[OperationResult | TwinpathError], None]


class Pipeline:
    """Resends unanswered operations if the stream breaks. Their request ids prevent duplicates."""

    def __init__(
        self,
        open_stream: Callable[[], Any],
        controllers: Controllers,
        may_retry: Callable[[TwinpathError, float], bool],
    ) -> None:
        """`may_retry` is given the error, and for how long the stream has been failing."""
        self._open_stream, self._controllers, self._may_retry = open_stream, controllers, may_retry
        self._unsent: deque[tuple[Operation, OnResult]] = deque()
        self._sent: deque[tuple[Operation, OnResult]] = deque()
        self._more = asyncio.Event()
        self._task: asyncio.Task[None] | None = None
        self._closing = False
        self._failing_since: float | None = None
        self.last_error: TwinpathError | None = None

    def submit(self, operation: Operation, on_result: OnResult) -> None:
        self._unsent.append((operation, on_result))
        self._more.set()
        if not self._task or self._task.done():
            self._task = asyncio.create_task(self._run())

    async def close(self) -> None:
        """End the stream, after waiting up to two seconds for outstanding answers."""
        self._closing = True
        self._more.set()
        if self._task:
            await asyncio.wait([self._task], timeout=2)
            self._task.cancel()
            await asyncio.wait([self._task])
        self._fail_all(UnavailableError("the client was closed before the answer came"))

    async def _run(self) -> None:
        pause, self._failing_since = FIRST_PAUSE, None
        while self._unsent:
            try:
                async with self._controllers.attempt():
                    await self._exchange()
                error: TwinpathError = UnavailableError("the controller ended the stream")
            except TwinpathError as failure:
                error = failure
            self.last_error = error
            self._unsent.extendleft(reversed(self._sent))
            self._sent.clear()
            if self._failing_since is None:
                pause, self._failing_since = FIRST_PAUSE, loop_time()
            if self._closing or not self._may_retry(error, loop_time() - self._failing_since):
                self._fail_all(error)
            elif self._unsent:
                await asyncio.sleep(pause)
                pause = min(2 * pause, LONGEST_PAUSE)

    def _fail_all(self, error: TwinpathError) -> None:
        waiting = [*self._sent, *self._unsent]
        self._sent.clear()
        self._unsent.clear()
        for _, on_result in waiting:
            on_result(error)

    async def _exchange(self) -> None:
        call = self._open_stream()
        writer = asyncio.create_task(self._write(call))
        try:
            while (response := await call.read()) is not grpc.aio.EOF:
                self._failing_since = self.last_error = None
                for result in response.results:
                    failed = result.HasField("error")
                    self._sent.popleft()[1](
                        wire.error_of(result.error.code, result.error.message) if failed else result
                    )
        finally:
            writer.cancel()
            call.cancel()

    def _take_batch(self) -> list[tuple[Operation, OnResult]]:
        batch, size = [self._unsent.popleft()], 0
        while self._unsent and len(batch) < BATCH and (size := size + self._unsent[0][0].ByteSize()) < BATCH_BYTES:
            batch.append(self._unsent.popleft())
        return batch

    async def _write(self, call: Any) -> None:
        # The reader learns the real cause of a broken stream; a write only finds it closed.
        with contextlib.suppress(grpc.aio.AioRpcError, asyncio.InvalidStateError):
            await call.wait_for_connection()
            while self._unsent or self._sent or not self._closing:
                if not self._unsent:
                    self._more.clear()
                    await (asyncio.sleep(0.01) if self._closing else self._more.wait())
                    continue
                batch = self._take_batch()
                self._sent.extend(batch)
                await call.write(StreamOperationsRequest(operations=[operation for operation, _ in batch]))
            await call.done_writing()
