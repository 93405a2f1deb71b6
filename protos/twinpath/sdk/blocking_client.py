"""The blocking client: the asynchronous one, run on a thread of its own."""

import asyncio
import contextlib
import functools
import inspect
import os
import threading
from collections.abc import AsyncGenerator, Awaitable, Callable, Generator, Iterator, Mapping
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

from twinpath.sdk.arguments import Names, members
from twinpath.sdk.channel import Tls
from twinpath.sdk.client import AsyncClient
from twinpath.sdk.errors import TwinpathError
from twinpath.sdk.model import NO_LABELS, Connection, Demand, Event, EventKind

P = ParamSpec("P")
R = TypeVar("R")
_starting, _forked = threading.Lock(), threading.Event()


@functools.cache
def _event_loop() -> asyncio.AbstractEventLoop:
    os.register_at_fork(after_in_child=_forked.set)
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="twinpath", daemon=True).start()
    return loop


def _wait(work: Awaitable[R]) -> R:
    async def run() -> R:
        return await work

    if _forked.is_set():  # A fork copies neither our thread nor gRPC's, so a call would never return.
        if inspect.iscoroutine(work):
            work.close()
        raise TwinpathError("a Client cannot be used after a fork from a process that used one; start it with spawn")
    with _starting:
        future = asyncio.run_coroutine_threadsafe(run(), _event_loop())
    try:
        return future.result()
    finally:
        future.cancel()  # After Ctrl-C, so that the call does not continue in the background.


def _each(items: AsyncGenerator[R, None]) -> Generator[R, None, None]:
    try:
        while True:
            yield _wait(anext(items))
    except GeneratorExit:
        asyncio.run_coroutine_threadsafe(items.aclose(), _event_loop())
        raise


def _blocking(method: Callable[Concatenate[AsyncClient, P], Awaitable[R]]) -> Callable[Concatenate["Client", P], R]:
    @functools.wraps(method)
    def call(client: "Client", /, *args: P.args, **kwargs: P.kwargs) -> R:
        return _wait(method(client._client, *args, **kwargs))

    return call


class Client:
    """`AsyncClient` without `await`: the same arguments, results and errors. Threads may share one.

    >>> with Client() as client:
    ...     client.connections()
    []
    """

    def __init__(
        self,
        address: str | None = None,
        *,
        token: str | None = None,
        tls: Tls | None = None,
        insecure: bool = False,
        timeout: float = 30.0,
        retry: bool = True,
    ) -> None:
        async def make() -> AsyncClient:
            return AsyncClient(address, token=token, tls=tls, insecure=insecure, timeout=timeout, retry=retry)

        self._client = _wait(make())
        self.address = self._client.address

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    close = _blocking(AsyncClient.close)
    connect = _blocking(AsyncClient.connect)
    connect_many = _blocking(AsyncClient.connect_many)
    release = _blocking(AsyncClient.release)
    release_many = _blocking(AsyncClient.release_many)
    update = _blocking(AsyncClient.update)
    switch = _blocking(AsyncClient.switch)
    reroute = _blocking(AsyncClient.reroute)
    route = _blocking(AsyncClient.route)
    get = _blocking(AsyncClient.get)
    connections = _blocking(AsyncClient.connections)
    links = _blocking(AsyncClient.links)
    link_channels = _blocking(AsyncClient.link_channels)
    topology = _blocking(AsyncClient.topology)
    status = _blocking(AsyncClient.status)
    audit = _blocking(AsyncClient.audit)
    drain = _blocking(AsyncClient.drain)
    undrain = _blocking(AsyncClient.undrain)
    reload = _blocking(AsyncClient.reload)
    predict = _blocking(AsyncClient.predict)
    cut = _blocking(AsyncClient.cut)
    repair = _blocking(AsyncClient.repair)
    light = _blocking(AsyncClient.light)

    @contextlib.contextmanager
    def hold(
        self,
        demand: Demand,
        *,
        id: str = "",
        holding_seconds: float | None = None,
        stream_scoped: bool = False,
        **more: Any,
    ) -> Iterator[Connection]:
        """Return a context manager that gives a `Connection`, and releases it at the end of the block.

        It takes the arguments of `connect` and raises as that does, or raises `BlockedError` if the demand is blocked.

        >>> with client.hold(Demand("Seattle", "Houston")) as connection:
        ...     client.connections() == [connection]
        True
        """
        holding = self._client.hold(demand, id=id, holding_seconds=holding_seconds, stream_scoped=stream_scoped, **more)
        connection = _wait(holding.__aenter__())
        try:
            yield connection
        finally:
            _wait(holding.__aexit__(None, None, None))

    def watch(self, *, after: int | None = None, kinds: Names = ()) -> Generator[Event, None, None]:
        """Return a generator of each `Event` from this call on, or from after a sequence number.

        It raises `EventsMissedError` rather than skip any: after falling far behind, or a controller's restart.

        >>> events = client.watch(kinds=[EventKind.CONNECTION_CREATED])
        >>> admission = client.connect(Demand("Seattle", "Houston"), id="video")
        >>> next(events).subject
        'video'
        """
        kinds = members("kind of event", EventKind, kinds)
        return _each(self._client.watch(after=self.status().last_sequence if after is None else after, kinds=kinds))

    def follow(self, *, labels: Mapping[str, str] = NO_LABELS) -> Generator[Connection, None, None]:
        """Return a generator of every `Connection` that has these labels, as it is now, and then at each change.

        One that ends, or loses the labels, comes a last time with the state `released`. After a gap, a restart or a
        takeover, it yields what differs. Once it has begun, it waits for the controller however long that is away.

        >>> admission = client.connect(Demand("Seattle", "Houston"), id="video")
        >>> changes = client.follow()
        >>> next(changes).state, client.release("video"), next(changes).state
        (<State.UP: 'up'>, True, <State.RELEASED: 'released'>)
        """
        return _each(self._client.follow(labels=labels))
