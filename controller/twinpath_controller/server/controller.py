"""A controller's process.

It opens the gRPC and HTTP listeners, and runs a `Candidate`, which decides when to lead. The process is the candidate's
`Host`: it supplies the real clock, broker and store. Each time the candidate leads, the process starts a `Term`.
"""

import asyncio
import contextlib
import logging
from collections.abc import Callable
from typing import NamedTuple

from twinpath.sdk.errors import InputError
from twinpath_common import garbage
from twinpath_common.clock import clock
from twinpath_common.commands.signals import on_hangup, unless_stopped
from twinpath_common.topology.model import Topology
from twinpath_controller.control.core import Control
from twinpath_controller.control.stored import StoredState
from twinpath_controller.leadership.candidate import Candidate
from twinpath_controller.leadership.host import Level, Place
from twinpath_controller.leadership.leader import Leader
from twinpath_controller.network.wavelength_map import RefusedError, WavelengthMap
from twinpath_controller.routing.needed_kernels import prepare_control
from twinpath_controller.routing.options import is_slow
from twinpath_controller.routing.router import Router
from twinpath_controller.server.front import Front
from twinpath_controller.server.http import build_site
from twinpath_controller.server.listeners import open_grpc, open_http
from twinpath_controller.server.metrics import Metrics
from twinpath_controller.server.mqtt import BrokerLink
from twinpath_controller.server.role import Role
from twinpath_controller.server.settings import Settings
from twinpath_controller.server.solver import Solver
from twinpath_controller.server.term import Term
from twinpath_controller.store.location import store_at

log = logging.getLogger(__name__)
ANNOUNCE_SECONDS = 3.0
"""A standby prints its addresses when it is ready to take over, or after this long."""


class Addresses(NamedTuple):
    controller: str
    metrics: str
    console: str


async def serve(settings: Settings, stop: asyncio.Event, on_listening: Callable[[Addresses], None]) -> None:
    """Run a controller until `stop` is set. Raises `TwinpathError` if it cannot start, or is deposed for good."""
    async with contextlib.AsyncExitStack() as stack:
        await _Controller(settings, stack).run(stop, on_listening)


class _Controller:
    def __init__(self, settings: Settings, stack: contextlib.AsyncExitStack) -> None:
        self._settings, self._stack = settings, stack
        self._store = store_at(settings.store, settings.policy.kept_requests)
        stack.push_async_callback(self._store.close)
        self._broker = BrokerLink(settings.broker, settings.topics)
        self.publish, self.publish_apart = self._broker.publish, self._broker.publish_apart
        self._topology = settings.topology
        self._router: Router | None = self._new_router()
        """A router with an empty map, built in advance so that a takeover does not wait for that."""
        self._role = Role(settings, metrics := Metrics(settings.topology, settings.routing.algorithm))
        slow = is_slow(settings.routing)
        self._solver = Solver(settings.topology, settings.routing, metrics.decided) if slow else None
        place = Place(settings.topology, settings.topics, str(settings.broker), settings.standby)
        self._candidate = Candidate(self, place, self._store, self._lead)
        self._term: Term | None = None
        self._has_role, self._role_changed = asyncio.Event(), asyncio.Event()

    def _new_router(self) -> Router:
        prepare_control(self._settings.routing)
        return Router(WavelengthMap(self._topology), self._settings.routing)

    async def run(self, stop: asyncio.Event, on_listening: Callable[[Addresses], None]) -> None:
        if self._solver:
            self._stack.push_async_callback(self._solver.close)
            await self._solver.open()
        on_hangup(self._reload, stop)
        await self._candidate.start()
        addresses = await self._listen()
        # On the way out, send the leader's last will and release the lock before closing the listeners. A standby can
        # then take over at once.
        self._stack.push_async_callback(self._store.close)
        self._stack.push_async_callback(self._broker.close)
        stopped = asyncio.Event()
        jobs = self._announce(addresses, on_listening), self._publish_role(), self._stop_gracefully(stop, stopped)
        tasks = [asyncio.create_task(job) for job in jobs]
        try:
            await unless_stopped(self._candidate.run(), stopped)
        finally:
            for task in tasks:
                task.cancel()

    async def _listen(self) -> Addresses:
        settings, stack, role = self._settings, self._stack, self._role
        await role.publish()
        server, address = await open_grpc(settings, Front(role), role.health)
        stack.push_async_callback(server.stop, 0.5)
        stack.push_async_callback(role.close)
        runner, url = await open_http(settings, build_site(role, settings.access, settings.http_hosts))
        stack.push_async_callback(runner.cleanup)
        return Addresses(address, f"{url}/metrics", url)

    async def _announce(self, addresses: Addresses, on_listening: Callable[[Addresses], None]) -> None:
        """Report the addresses once the controller leads or stands by."""
        await self._has_role.wait()
        name = self._settings.topology.name
        log.info("%s: gRPC on %s, console on %s", name, addresses.controller, addresses.console)
        on_listening(addresses)

    async def _publish_role(self) -> None:
        while True:
            await self._role.publish()
            await self._role_changed.wait()
            self._role_changed.clear()

    async def _stop_gracefully(self, stop: asyncio.Event, stopped: asyncio.Event) -> None:
        await stop.wait()
        if term := self._term:
            log.info("stopping; the lightpaths stay lit")
            await unless_stopped(term.stop(), term.ended)
            await self._role.let_calls_end()
        stopped.set()

    def _reload(self) -> None:
        if self._term:
            self._term.reloader.start(dry_run=False)
        else:
            log.info("SIGHUP is ignored, since only the leader reloads the topology")

    async def _lead(self, leader: Leader) -> None:
        async with contextlib.AsyncExitStack() as stack:
            self._term = term = Term(self._settings, leader, self._role.metrics, self._solver, stack)
            stack.callback(setattr, self, "_term", None)
            await stack.enter_async_context(self._role.lead(term))
            self._has_role.set()
            await term.run()

    # The `Host` of the candidate.

    def now(self) -> float:
        return clock()

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    def log(self, level: Level, text: str) -> None:
        getattr(log, level)("%s", text)

    def join_broker(self) -> None:
        self._broker.join(self._candidate)

    async def build(self, topology: Topology, stored: StoredState, epoch: int) -> Control:
        """Build the control core in a thread, so that the event loop can renew the lease meanwhile."""
        garbage.pause()
        if topology is not self._topology:
            self._topology, self._router = topology, None
        router, self._router = self._router or self._new_router(), None
        try:
            return await asyncio.to_thread(Control, router, self._settings.policy, stored, epoch, clock())
        except (InputError, RefusedError) as error:
            raise InputError(
                f"the store {self._store.location} does not fit this topology: {error}. "
                f"Under the old topology, drain the link or release the connection; or {self._store.other_place}"
            ) from None

    def wake(self) -> None:
        if self._term:
            self._term.loop.wake()

    def standing_by(self, store_error: str, broker_error: str) -> None:
        if not self._router:
            self._router = self._new_router()
        garbage.resume()
        role = self._role
        if not role.stands_by:
            asyncio.get_running_loop().call_later(ANNOUNCE_SECONDS, self._has_role.set)
        if (True, store_error, broker_error) != (role.stands_by, role.store_error, role.broker_error):
            role.stands_by, role.store_error, role.broker_error = True, store_error, broker_error
            self._role_changed.set()
        if store_error or not broker_error:
            self._has_role.set()
