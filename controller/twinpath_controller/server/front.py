"""The servicer that gRPC calls. It hands each call to the leader's `Service`, and turns errors into statuses."""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any

import grpc

from twinpath.sdk.errors import OverloadError, TwinpathError
from twinpath_controller.server.grpc.service import MAX_STREAMS, Context
from twinpath_controller.server.grpc.statuses import abort
from twinpath_controller.server.role import Role

MAX_ROLE_WATCHERS = 16 * MAX_STREAMS


class Front:
    def __init__(self, role: Role) -> None:
        self._role, self._watchers = role, 0

    def __getattr__(self, method: str) -> Callable[[Any, Context], Coroutine[Any, Any, Any]]:
        async def handle(request: Any, context: Context) -> Any:
            try:
                if method == "WatchRole":
                    return await self._watch_role(context)
                async with self._role.call() as term:
                    return await getattr(term.service, method)(request, context)
            except TwinpathError as error:
                await abort(context, error)
                raise
            except grpc.aio.InternalError:  # gRPC raises this for a write to a client that has just gone.
                raise asyncio.CancelledError from None

        return handle

    async def _watch_role(self, context: Context) -> None:
        if self._watchers >= MAX_ROLE_WATCHERS:
            raise OverloadError(f"{MAX_ROLE_WATCHERS:,} clients watch this controller's role, which is the limit")
        self._watchers += 1
        try:
            async for role in self._role.watch():
                await context.write(role)
        finally:
            self._watchers -= 1
