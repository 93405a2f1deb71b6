"""Whether this process leads or stands by.

The listeners stay open for the life of the process, and terms come and go. Each call asks the `Role` for the present
term. A standby refuses calls, and says why it is not serving.
"""

import asyncio
import contextlib
import itertools
import time
from collections.abc import AsyncIterator
from typing import Any

from grpc_health.v1 import health, health_pb2

from twinpath.sdk.errors import StandbyError, UnavailableError
from twinpath.v1 import controller_pb2
from twinpath_controller.leadership.seen import BEHIND
from twinpath_controller.server.metrics import Metrics, render, role_gauges
from twinpath_controller.server.settings import Settings
from twinpath_controller.server.term import Term

SERVICES = [service.full_name for service in controller_pb2.DESCRIPTOR.services_by_name.values()]
LAST_CALLS_SECONDS = 0.5
DEPOSED = (
    "this controller has stopped leading; a request that was under way may have been carried out, "
    "so send it to the leader with the same request id"
)


class Role:
    def __init__(self, settings: Settings, metrics: Metrics) -> None:
        self._settings, self.metrics = settings, metrics
        self.health: Any = health.aio.HealthServicer()
        self.store_error = self.broker_error = ""
        self.stands_by = False
        self._term: Term | None = None
        self._calls: set[asyncio.Timeout] = set()
        self._published: tuple[controller_pb2.WatchRoleResponse, bool] | None = None
        self._changed, self._closed = asyncio.Event(), False

    @contextlib.asynccontextmanager
    async def lead(self, term: Term) -> AsyncIterator[None]:
        """Send calls to this term while the block lasts. Calls that are still under way at its end fail."""

        async def follow() -> None:
            while True:
                self.store_error = term.leader.store.error
                await self.publish()
                await term.loop.next_turn()

        self._term, self.stands_by, self.store_error, self.broker_error = term, False, "", ""
        term.spawn(follow())
        try:
            yield
        finally:
            self._term, self.metrics.plant_up = None, None
            for call in self._calls:
                call.reschedule(0)
            self._calls.clear()
            self.store_error = ""
            await self.publish()

    @contextlib.asynccontextmanager
    async def call(self) -> AsyncIterator[Term]:
        """Give a call the present term.

        Raises `UnavailableError` if there is no term, or if it ends during the call.
        """
        if not self._term:
            if self.store_error:
                verb = "refuses" if BEHIND in self.store_error else "cannot reach"
                raise UnavailableError(f"this controller stands by, and {verb} its store: {self.store_error}")
            if self.broker_error:
                raise UnavailableError(f"this controller stands by, and is not ready to take over: {self.broker_error}")
            if self.stands_by and not self._closed:
                raise StandbyError(StandbyError.MESSAGE)
            raise UnavailableError("the controller is starting or stopping")
        try:
            async with asyncio.timeout(None) as scope:
                self._calls.add(scope)
                try:
                    yield self._term
                finally:
                    self._calls.discard(scope)
        except TimeoutError:
            if not scope.expired():
                raise
            raise UnavailableError(DEPOSED) from None

    async def let_calls_end(self) -> None:
        deadline = time.monotonic() + LAST_CALLS_SECONDS
        while self._calls and time.monotonic() < deadline:
            await asyncio.sleep(0.002)

    async def publish(self) -> None:
        """Tell the health check and the role's watchers of any change."""
        term = self._term
        role = controller_pb2.WatchRoleResponse(
            leads=bool(term), epoch=self._epoch(), store_error=self.store_error, broker_error=self.broker_error
        )
        now = role, bool(term and term.is_serving)
        if now != self._published:
            self._published = now
            self._changed.set()
            self._changed = asyncio.Event()
            status = health_pb2.HealthCheckResponse.SERVING if now[-1] else health_pb2.HealthCheckResponse.NOT_SERVING
            for service in ("", *SERVICES):
                await self.health.set(service, status)

    def _epoch(self) -> int:
        return self._term.loop.control.queries.epoch() if self._term else 0

    async def watch(self) -> AsyncIterator[controller_pb2.WatchRoleResponse]:
        told = None
        while not self._closed:
            changed = self._changed
            if self._published and self._published[0] != told:
                yield (told := self._published[0])
            await changed.wait()

    async def close(self) -> None:
        self._closed = True
        self._changed.set()

    async def scrape(self) -> bytes:
        """Return the metrics. A standby exports its counters too, so that rates start from zero when it takes over."""
        settings, term, metrics = self._settings, self._term, self.metrics
        leads = bool(term and term.leader.holds_lock)
        stands_by = self.stands_by and not (self.store_error or self.broker_error) if settings.standby else None
        network = settings.topology.name, settings.topics.prefix
        gauges = role_gauges(network, leads, stands_by, self._epoch(), not self.store_error)
        if not term:
            return b"".join(
                render(itertools.chain(gauges, metrics.totals(None), metrics.by_place(), metrics.process.collect()))
            )
        async with self.call():
            own = await term.loop.ask(lambda: metrics.collect(term.loop.control, term.leader.is_connected))
            families = itertools.chain(gauges, own, metrics.process.collect())
            return b"".join([text async for text in term.loop.paced(render(families))])
