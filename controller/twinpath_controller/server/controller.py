"""A controller's process: it listens, waits for the store's lock if it stands by, and leads while it has that."""

import asyncio
import contextlib
import functools
import gc
import logging
from collections.abc import Callable
from typing import NamedTuple

from twinpath.sdk.errors import TwinpathError, UnavailableError
from twinpath_common.commands.signals import unless_stopped
from twinpath_controller.network.wavelength_map import WavelengthMap
from twinpath_controller.routing.options import is_slow
from twinpath_controller.routing.router import Router
from twinpath_controller.server.front import Front
from twinpath_controller.server.http import build_site
from twinpath_controller.server.listeners import open_grpc, open_http
from twinpath_controller.server.metrics import Metrics
from twinpath_controller.server.role import Role
from twinpath_controller.server.settings import Settings
from twinpath_controller.server.solver import Solver
from twinpath_controller.server.term import Term, load
from twinpath_controller.store import DeposedError, Store
from twinpath_controller.store.location import store_at

log = logging.getLogger(__name__)
POLL_SECONDS, RETRY_SECONDS = 0.02, 0.2
"""How often a standby tries the lock, and a database that does not answer."""
START_AGAIN_SECONDS = 1.0


class Addresses(NamedTuple):
    controller: str
    metrics: str
    console: str


async def serve(settings: Settings, stop: asyncio.Event, on_listening: Callable[[Addresses], None]) -> None:
    """Run a controller until `stop` is set. Raises `TwinpathError` if it cannot start, or is deposed for good."""
    async with contextlib.AsyncExitStack() as stack:
        await _Controller(settings, stop, stack).run(on_listening)


class _Controller:
    def __init__(self, settings: Settings, stop: asyncio.Event, stack: contextlib.AsyncExitStack) -> None:
        self._settings, self._stop, self._stack = settings, stop, stack
        self._store = self._new_store()
        stack.push_async_callback(lambda: self._store.close())
        self._router = self._new_router()
        self._role = Role(settings, metrics := Metrics(settings.topology, settings.routing.algorithm))
        self._least_epoch = 0
        """The highest that it knows the store to have had."""
        slow = is_slow(settings.routing)
        self._solver = Solver(settings.topology, settings.routing, metrics.decided) if slow else None

    def _new_store(self) -> Store:
        return store_at(self._settings.store, self._settings.policy.kept_requests)

    def _new_router(self) -> Router:
        router = Router(WavelengthMap(self._settings.topology), self._settings.routing)
        router.compile_all()
        return router

    async def run(self, on_listening: Callable[[Addresses], None]) -> None:
        if self._solver:
            self._stack.push_async_callback(self._solver.close)
            await self._solver.open()
        locked = await self._first_try()
        addresses = await self._listen()

        @functools.cache  # Once only.
        def announce() -> None:
            log.info(
                "%s: gRPC on %s, console on %s", self._settings.topology.name, addresses.controller, addresses.console
            )
            on_listening(addresses)

        while not self._stop.is_set():
            if not locked:
                announce()
                if not await unless_stopped(self._stand_by(), self._stop):
                    return
            try:
                await self._lead(announce, is_takeover=not locked)
            except (DeposedError, UnavailableError) as error:
                if not self._settings.standby:
                    raise
                await self._store.close()
                self._store, self._router, locked = self._new_store(), self._new_router(), False
                if isinstance(error, DeposedError):
                    log.warning("%s", error)
                else:  # It could not start to lead. Another controller may do better meanwhile.
                    await self._report(str(error))
                    await unless_stopped(asyncio.sleep(START_AGAIN_SECONDS), self._stop)

    async def _first_try(self) -> bool:
        """Try the lock. A standby that does not get it loads the store once, to find out now if it could take over."""
        store = self._store
        with contextlib.suppress(UnavailableError) if self._settings.standby else contextlib.nullcontext():
            if await store.lock():
                return True
            if not self._settings.standby:
                raise TwinpathError(
                    f"another controller is using {store.location}; stop it, wait for it with --standby, "
                    f"or {store.other_place}"
                )
            _, self._least_epoch = await load(self._settings, store, self._new_router(), 0)
        return False

    async def _listen(self) -> Addresses:
        settings, stack, role = self._settings, self._stack, self._role
        await role.publish()
        server, address = await open_grpc(settings, Front(role), role.health)
        stack.push_async_callback(server.stop, 0.5)
        stack.push_async_callback(role.close)
        runner, url = await open_http(settings, build_site(role, settings.access, settings.http_hosts))
        stack.push_async_callback(runner.cleanup)
        return Addresses(address, f"{url}/metrics", url)

    async def _stand_by(self) -> bool:
        """Return True when it has the lock."""
        log.info("standing by for %s", self._store.location)
        gc.unfreeze()
        gc.collect()
        gc.enable()
        while True:
            try:
                if await self._store.lock():
                    gc.disable()
                    return True
                cause = ""
            except TwinpathError as error:
                cause = str(error)
            await self._report(cause)
            await asyncio.sleep(RETRY_SECONDS if cause else POLL_SECONDS)

    async def _report(self, store_error: str) -> None:
        if store_error != self._role.store_error:
            log.warning("%s", f"{store_error}; retrying" if store_error else "the database answers again")
            await self._role.set_store_error(store_error)

    async def _lead(self, on_ready: Callable[[], None], is_takeover: bool) -> None:
        """Lead until `stop` is set, and then hand the lock on before the listeners are closed."""
        async with contextlib.AsyncExitStack() as stack:
            term = Term(self._settings, self._store, self._role.metrics, self._solver, stack)
            await term.start(self._router, is_takeover, self._least_epoch)
            stack.callback(lambda: setattr(self, "_least_epoch", term.stored_epoch))
            await stack.enter_async_context(self._role.lead(term))
            on_ready()
            await term.run_until(self._stop)
            log.info("stopping; the lightpaths stay lit")
            await term.stop()
            await self._role.let_calls_end()
        await self._store.close()
