"""A client's controllers: one, or a leader and its standbys, of which calls go to whichever leads."""

import asyncio
import contextlib
import math
import time
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass
from typing import Any

import grpc

from twinpath.sdk.channel import FIRST_PAUSE, translate
from twinpath.sdk.errors import AccessError, InputError, TwinpathError, UnavailableError
from twinpath.v1 import controller_pb2, controller_pb2_grpc

SEARCH_SECONDS = 5.0
"""How long one attempt waits for a controller that has not said what its role is."""
Metadata = tuple[tuple[str, str], ...]


@dataclass(eq=False)
class Controller:
    address: str
    channel: grpc.aio.Channel
    role: controller_pb2.WatchRoleResponse | None = None
    """The role that it last reported, or None if its stream has broken since."""
    error: TwinpathError | None = None
    is_replaced: bool = False
    """Another has led with a higher epoch since it last reported its role, as when it is frozen."""

    @property
    def could_take_over(self) -> bool:
        return bool(self.role and not (self.role.leads or self.role.store_error or self.role.broker_error))

    def why_not(self) -> str:
        if self.role and self.role.store_error:
            return f"{self.address} stands by without its store ({self.role.store_error})"
        if self.role and self.role.broker_error:
            return f"{self.address} stands by without its broker ({self.role.broker_error})"
        if self.role and not self.role.leads:
            return f"{self.address} stands by"
        return str(self.error or f"{self.address} does not answer")


class Controllers:
    """Acts as a gRPC channel to the leader. With several addresses it watches each controller's role.

    A frozen leader never says that it was replaced. So when another leads with a higher epoch, the calls that are under
    way are cancelled, and their callers send them again.
    """

    def __init__(self, addresses: str, open_channel: Callable[[str], grpc.aio.Channel], metadata: Metadata) -> None:
        names = dict.fromkeys(address.strip() for address in addresses.split(","))
        if "" in names:
            raise InputError(f"several addresses are HOST:PORT,HOST:PORT; not {addresses!r}")
        self.all, self._metadata = [Controller(name, open_channel(name)) for name in names], metadata
        self.current, self.closed = self.all[0], False
        self.on_change: Callable[[], None] = lambda: None
        self._calls: set[Any] = set()
        self._watchers: list[asyncio.Task[None]] = []
        self._changed = asyncio.Event()
        self._epoch: int | None = None
        self._moved_at = -math.inf

    def __getattr__(self, kind: str) -> Any:
        """`unary_unary`, `unary_stream` and `stream_stream`, as a channel has them."""

        def method(*arguments: Any, **options: Any) -> Any:
            on = {each: getattr(each.channel, kind)(*arguments, **options) for each in self.all}

            def start(*request: Any, **limits: Any) -> Any:
                call = on[self.current](*request, metadata=self._metadata, **limits)
                if len(self.all) > 1:
                    self._calls.add(call)
                    call.add_done_callback(self._calls.discard)
                return call

            return start

        return method

    @contextlib.asynccontextmanager
    async def attempt(self, seconds: float = SEARCH_SECONDS) -> AsyncIterator[None]:
        """Find the leader for the calls of this block, and raise any failure of theirs as a `TwinpathError`."""
        self.check_open()
        if len(self.all) > 1:
            await self.find_leader(min(seconds, SEARCH_SECONDS))
        address = self.current.address
        try:
            yield
        except grpc.aio.AioRpcError as failure:
            raise translate(failure, address) from None
        except asyncio.CancelledError:  # gRPC ends a cancelled call as if its task had been cancelled.
            if (task := asyncio.current_task()) and task.cancelling():
                raise
            self.check_open()
            raise UnavailableError(f"the controller at {address} has stopped leading") from None

    def check_open(self) -> None:
        if self.closed:
            raise TwinpathError("the client is closed") from None

    def expects_takeover(self) -> bool:
        """Whether a call that has just failed should wait for another controller, even if it is not to be retried."""
        is_new = time.monotonic() - self._moved_at < SEARCH_SECONDS
        return is_new or any(each.could_take_over for each in self.all)

    async def find_leader(self, seconds: float) -> None:
        """Wait until a controller leads. Raises `UnavailableError` if none does in time, or `AccessError`."""
        if not self._watchers:
            self._watchers = [asyncio.create_task(self._watch(each)) for each in self.all]
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while not self._leader() and any(
                    each.could_take_over or not (each.role or each.error) for each in self.all
                ):
                    await self._changed.wait()
        if not self._leader():
            self.check_open()
            refusal = next((each.error for each in self.all if isinstance(each.error, AccessError)), None)
            raise refusal or UnavailableError(f"no controller leads: {'; '.join(each.why_not() for each in self.all)}")

    def _leader(self) -> Controller | None:
        epochs = {each: each.role.epoch for each in self.all if each.role and each.role.leads and not each.is_replaced}
        return max(epochs, key=epochs.__getitem__, default=None)

    async def _watch(self, controller: Controller) -> None:
        stub = controller_pb2_grpc.ControllerServiceStub(controller.channel)
        while True:
            error: TwinpathError = UnavailableError(f"the controller at {controller.address} has stopped")
            try:
                async for role in stub.WatchRole(controller_pb2.WatchRoleRequest(), metadata=self._metadata):
                    self._note(controller, role, None)
            except grpc.aio.AioRpcError as failure:
                if failure.code() == grpc.StatusCode.UNIMPLEMENTED:  # The first release listens only while it leads.
                    self._note(controller, controller_pb2.WatchRoleResponse(leads=True), None)
                    await controller.channel.wait_for_state_change(grpc.ChannelConnectivity.READY)
                else:
                    error = translate(failure, controller.address)
            self._note(controller, None, error)
            await asyncio.sleep(2 * FIRST_PAUSE)

    def _note(
        self, controller: Controller, role: controller_pb2.WatchRoleResponse | None, error: TwinpathError | None
    ) -> None:
        controller.role, controller.error, controller.is_replaced = role, error, False
        leader = self._leader()
        for each in self.all if leader else ():
            each.is_replaced = each is not leader and bool(each.role and each.role.leads)
        if leader and leader is not self.current:
            for call in list(self._calls):
                call.cancel()
            self.current = leader
        if leader and leader.role and leader.role.epoch != self._epoch:
            self._epoch, self._moved_at = leader.role.epoch, time.monotonic() if self._epoch is not None else -math.inf
        self._changed.set()
        self._changed = asyncio.Event()
        self.on_change()

    async def close(self) -> None:
        self.closed = True
        for watcher in self._watchers:
            watcher.cancel()
        await asyncio.gather(*self._watchers, return_exceptions=True)
        for each in self.all:
            self._note(each, None, TwinpathError("the client is closed"))
            await each.channel.close()
