"""Serves one StreamOperations call.

One task reads the client's requests and submits them to the control core. Another writes the results, in the order of
the requests. When too many results are owed, the reading stops until the client has caught up.
"""

import asyncio
import itertools
from collections import deque
from typing import Any

import grpc

from twinpath.sdk import wire
from twinpath.sdk.errors import InputError, TwinpathError
from twinpath.sdk.limits import MAX_BATCH
from twinpath.sdk.model import Admission
from twinpath.v1 import controller_pb2
from twinpath_controller.control.tickets import Answer, Release, StoppingError, Ticket
from twinpath_controller.server.grpc.statuses import status_message
from twinpath_controller.server.loop import ControlLoop
from twinpath_controller.server.validation import Validator

SLICE = 256
"""How many operations are read, or results written, without a pause. That also keeps a response under gRPC's 4 MB."""
_numbers = itertools.count(1)


class OperationStream:
    def __init__(self, loop: ControlLoop, validator: Validator, context: grpc.aio.ServicerContext[Any, Any]) -> None:
        self._loop, self._validator, self._context = loop, validator, context
        self._number = next(_numbers)
        self._answered = asyncio.Event()
        self._owed: deque[Ticket] = deque()
        self._written = asyncio.Event()
        self._scoped = False

    def wake(self) -> None:
        self._answered.set()

    async def serve(self) -> None:
        reader = asyncio.create_task(self._read())
        reader.add_done_callback(lambda _: self.wake())
        try:
            while self._owed or not reader.done():
                self._answered.clear()
                if self._owed and isinstance(self._owed[0].answer, StoppingError):
                    raise StoppingError  # End the whole stream, so that the client sends the remaining requests again.
                if self._owed and self._owed[0].answer is not None:
                    await self._write()
                elif self._loop.stopping and not self._owed:
                    raise StoppingError
                else:
                    await self._answered.wait()
            reader.result()
        finally:
            reader.cancel()
            self._loop.control.end_stream(self._answered, self._number if self._scoped else None)
            self._loop.wake()

    async def _read(self) -> None:
        while (request := await self._context.read()) is not grpc.aio.EOF:
            if len(request.operations) > MAX_BATCH:
                raise InputError(f"a message holds at most {MAX_BATCH:,} operations, not {len(request.operations):,}")
            for start in range(0, len(request.operations), SLICE):
                await self._loop.after_switchovers()
                self._take(request.operations[start : start + SLICE])
                await asyncio.sleep(0)
            # While nothing is read, HTTP/2's window fills, and the client's writes have to wait.
            while len(self._owed) >= MAX_BATCH:
                self._written.clear()
                await self._written.wait()

    def _take(self, operations: list[controller_pb2.Operation]) -> None:
        now, valid = self._loop.now(), []
        for operation in operations:
            try:
                ticket = Ticket(self._validator.operation(operation, self._number), self._answered, now)
                valid.append(ticket)
                self._scoped = self._scoped or getattr(ticket.request, "stream", None) is not None
            except TwinpathError as error:
                ticket = Ticket(Release(""), answer=error.with_traceback(None))
                self.wake()
            self._owed.append(ticket)
        self._loop.control.submit(valid)
        self._loop.wake()

    async def _write(self) -> None:
        await self._loop.after_switchovers()
        response, owed = controller_pb2.StreamOperationsResponse(), self._owed
        for _ in range(SLICE):
            if not owed or owed[0].answer is None or isinstance(owed[0].answer, StoppingError):
                break
            _put_result(owed.popleft().answer, response.results.add(), self._loop.put_path)
        await self._context.write(response)
        self._written.set()


def _put_result(answer: Answer | None, into: controller_pb2.OperationResult, put_path: wire.PutPath) -> None:
    if isinstance(answer, Admission):
        wire.put_admission(answer, into.create, put_path)
    elif isinstance(answer, TwinpathError):
        into.error.MergeFromString(status_message(answer).SerializeToString())
    else:
        into.release.released = bool(answer)
