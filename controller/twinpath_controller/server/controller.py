"""Starts a controller's parts, runs them, and stops them in the right order."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable, Coroutine
from typing import Any, NamedTuple

from grpc_health.v1 import health, health_pb2

from twinpath.sdk.errors import InputError
from twinpath_common.clock import clock
from twinpath_common.plant.client import PlantClient
from twinpath_common.plant.cuts_file import CutsFile
from twinpath_controller.control.core import Control
from twinpath_controller.network.links import fibres_of
from twinpath_controller.network.wavelength_map import RefusedError, WavelengthMap
from twinpath_controller.routing.options import is_slow
from twinpath_controller.routing.router import Router
from twinpath_controller.server.console.routes import Console
from twinpath_controller.server.fibre_topics import FibreTopics
from twinpath_controller.server.grpc.service import Service
from twinpath_controller.server.http import build_site
from twinpath_controller.server.listeners import SERVICES, open_grpc, open_http
from twinpath_controller.server.loop import ControlLoop, collect_garbage
from twinpath_controller.server.metrics import Metrics
from twinpath_controller.server.mqtt import MqttLink
from twinpath_controller.server.operator import Operator
from twinpath_controller.server.plant import PlantLink
from twinpath_controller.server.settings import Settings
from twinpath_controller.server.solver import Solver
from twinpath_controller.server.validation import Validator
from twinpath_controller.store import STORE_NAME, Store
from twinpath_controller.store.sqlite import SqliteStore

log = logging.getLogger(__name__)
GRACE_SECONDS = 2.0


class Addresses(NamedTuple):
    controller: str
    metrics: str
    console: str


async def serve(settings: Settings, stop: asyncio.Event, on_listening: Callable[[Addresses], None]) -> None:
    """Run a controller until `stop` is set. Raises `TwinpathError` if it cannot start, or is fenced."""
    async with contextlib.AsyncExitStack() as stack:
        store = SqliteStore(settings.state_dir / STORE_NAME, settings.policy.kept_requests)
        stack.callback(store.close)
        controller = _Controller(settings, store, stack)
        on_listening(await controller.start())
        done, _ = await asyncio.wait([*controller.tasks, controller.spawn(stop.wait())], return_when="FIRST_COMPLETED")
        for task in done:
            task.result()
        await controller.stop()


def _load(settings: Settings, store: Store) -> Control:
    stored = store.read()
    router = Router(WavelengthMap(settings.topology), settings.routing)
    router.compile_all()
    # The clock keeps epochs growing even where a store is lost.
    epoch = max(stored.epoch + 1, time.time_ns() // 1_000_000)
    try:
        return Control(router, settings.policy, stored, epoch, clock())
    except (InputError, RefusedError) as error:
        raise InputError(
            f"the store {store.location} does not fit this topology: {error}. "
            "Under the old topology, drain the link or release the connection; or choose another --state-dir"
        ) from None


class _Controller:
    def __init__(self, settings: Settings, store: Store, stack: contextlib.AsyncExitStack) -> None:
        self._settings, self._stack = settings, stack
        self.tasks: list[asyncio.Task[Any]] = []
        control = _load(settings, store)
        metrics = Metrics(control, lambda: self._mqtt.is_connected, lambda: not store.error)
        slow = is_slow(settings.routing)
        self._solver = Solver(settings.topology, settings.routing, metrics.decided) if slow else None
        self._loop = ControlLoop(control, store, metrics, self._solver)
        self._mqtt: MqttLink = MqttLink(settings.broker, settings.topics, self._loop)
        keeps_cuts = settings.allow_faults and not settings.plant  # A plant keeps them itself.
        cuts = CutsFile(settings.state_dir if keeps_cuts else None, fibres_of(settings.topology))
        fibres = FibreTopics(settings.topology, settings.topics, cuts, self._mqtt.publish)
        if settings.allow_faults:
            self._mqtt.on_connected = fibres.announce_all
        plant = PlantClient(settings.plant) if settings.plant else None
        self._plant = PlantLink(self._loop, plant, fibres, settings.allow_faults)
        validator = Validator(settings.topology, settings.protection, settings.node_disjoint)
        operator = Operator(self._loop, self._plant)
        self._service = Service(self._loop, validator, operator, settings.access, lambda: self._mqtt.is_connected)
        self._checks: Any = health.aio.HealthServicer()

    async def start(self) -> Addresses:
        settings, stack, loop = self._settings, self._stack, self._loop
        stack.push_async_callback(loop.helper.close)
        if self._solver:
            stack.push_async_callback(self._solver.close)
            await self._solver.open()
        await self._set_health(False)
        self._server, address = await open_grpc(settings, self._service, self._checks)
        stack.push_async_callback(self._server.stop, 0)
        console = Console(loop, self._service)
        runner, url = await open_http(settings, build_site(loop, console, settings.access, settings.http_hosts))
        stack.push_async_callback(runner.cleanup)
        loop.store.open()
        jobs = loop.run(), self._mqtt.run(), self._plant.run(), self._keep_health(), console.keep_history()
        self.tasks += map(self.spawn, (collect_garbage(loop), *jobs))
        held, name = loop.control.queries.counts().connections.total(), settings.topology.name
        log.info("%s: gRPC on %s, console on %s, %d connections in %s", name, address, url, held, loop.store.location)
        return Addresses(address, f"{url}/metrics", url)

    def spawn(self, job: Coroutine[Any, Any, Any]) -> asyncio.Task[Any]:
        task = asyncio.create_task(job)
        self._stack.push_async_callback(asyncio.wait, [task])
        self._stack.callback(task.cancel)
        return task

    async def _set_health(self, serving: bool) -> None:
        status = health_pb2.HealthCheckResponse.SERVING if serving else health_pb2.HealthCheckResponse.NOT_SERVING
        for service in ("", *SERVICES):
            await self._checks.set(service, status)

    async def _keep_health(self) -> None:
        loop, was_serving = self._loop, False
        while True:
            await loop.next_turn()
            serving = self._mqtt.is_connected and not (
                loop.control.queries.is_waiting_for_agents() or loop.store.error or loop.stopping
            )
            if serving != was_serving:
                await self._set_health(was_serving := serving)

    async def stop(self) -> None:
        log.info("stopping; the lightpaths stay lit")
        await self._loop.stop(GRACE_SECONDS)
        self._service.end_streams()
        await self._server.stop(0.5)
