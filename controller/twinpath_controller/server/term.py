"""One period as the leader: from loading the store until the controller stops or is deposed."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Coroutine
from typing import Any

from twinpath.sdk.errors import InputError, UnavailableError
from twinpath_common.clock import clock
from twinpath_common.plant.client import PlantClient
from twinpath_common.plant.cuts_file import CutsFile
from twinpath_controller.control.core import Control
from twinpath_controller.network.links import fibres_of
from twinpath_controller.network.wavelength_map import RefusedError
from twinpath_controller.routing.router import Router
from twinpath_controller.server.console.routes import Console
from twinpath_controller.server.fibre_topics import FibreTopics
from twinpath_controller.server.grpc.service import Service
from twinpath_controller.server.loop import ControlLoop, collect_garbage
from twinpath_controller.server.metrics import Metrics
from twinpath_controller.server.mqtt import MqttLink
from twinpath_controller.server.operator import Operator
from twinpath_controller.server.plant import PlantLink
from twinpath_controller.server.settings import Settings
from twinpath_controller.server.solver import Solver
from twinpath_controller.server.validation import Validator
from twinpath_controller.store import DeposedError, Store

log = logging.getLogger(__name__)
GRACE_SECONDS = 2.0


async def load(settings: Settings, store: Store, router: Router, least_epoch: int) -> tuple[Control, int]:
    """Return the core and the stored epoch. It is built in a thread, so that the lease is renewed meanwhile."""
    stored = await store.read()
    if stored.epoch < least_epoch:  # To lead from it would remove the connections that it lacks.
        raise UnavailableError(
            f"{store.location} is empty, or older than this controller has seen it; "
            "restore it, or restart the controller to use it as it is"
        )
    # The clock keeps epochs growing even where a store is lost.
    epoch = max(stored.epoch + 1, time.time_ns() // 1_000_000)
    try:
        return await asyncio.to_thread(Control, router, settings.policy, stored, epoch, clock()), stored.epoch
    except (InputError, RefusedError) as error:
        raise InputError(
            f"the store {store.location} does not fit this topology: {error}. "
            f"Under the old topology, drain the link or release the connection; or {store.other_place}"
        ) from None


class Term:
    def __init__(
        self,
        settings: Settings,
        store: Store,
        metrics: Metrics,
        solver: Solver | None,
        stack: contextlib.AsyncExitStack,
    ) -> None:
        """The store's lock must be held. What the term starts is ended by `stack`."""
        self._settings, self.store, self._metrics, self._solver, self._stack = settings, store, metrics, solver, stack
        self._tasks: list[asyncio.Task[Any]] = []
        self._started = False

    async def start(self, router: Router, is_takeover: bool, least_epoch: int) -> None:
        settings, store = self._settings, self.store
        self.spawn(store.keep_lock(self._lock_changed))
        control, self._last_epoch = await load(settings, store, router, least_epoch)
        await store.open()
        self.loop = loop = ControlLoop(control, store, self._metrics, self._solver)
        self._stack.push_async_callback(loop.helper.close)
        self.mqtt = MqttLink(settings.broker, settings.topics, loop)
        cuts = CutsFile(settings.cuts_dir, fibres_of(settings.topology))
        fibres = FibreTopics(settings.topology, settings.topics, cuts, self.mqtt.publish)
        if settings.allow_faults:
            self.mqtt.on_connected = fibres.announce_all
        plant = PlantLink(loop, PlantClient(settings.plant) if settings.plant else None, fibres, settings.allow_faults)
        validator = Validator(settings.topology, settings.protection, settings.node_disjoint)
        self.service = Service(loop, validator, Operator(loop, plant), settings.access, lambda: self.mqtt.is_connected)
        self.console = Console(loop, self.service)
        if not await store.confirm_lock():
            raise DeposedError(f"the store's lock was lost during the start ({store.error})")
        self._started = True
        for job in (
            collect_garbage(loop),
            loop.run(),
            # A store that has never had a leader says nothing of who controls the agents.
            self.mqtt.run(is_takeover and self._last_epoch > 0, self._last_epoch if settings.standby else 0),
            plant.run(),
        ):
            self.spawn(job)
        self.spawn(self.console.keep_history())
        log.info("leading, with %d connections in %s", control.queries.counts().connections.total(), store.location)

    @property
    def stored_epoch(self) -> int:
        return max(self._last_epoch, self.loop.control.stored_epoch())

    def _lock_changed(self, held: bool) -> None:
        if self._started:
            self.loop.lock_changed(held)
            if held:
                self.mqtt.resume()

    def spawn(self, job: Coroutine[Any, Any, Any]) -> None:
        """Run a job for as long as the term lasts. If it ends or fails, so does the term."""
        self._tasks.append(task := asyncio.create_task(job))
        self._stack.push_async_callback(asyncio.gather, task, return_exceptions=True)
        self._stack.callback(task.cancel)

    async def run_until(self, stop: asyncio.Event) -> None:
        """Raises `DeposedError`, or whatever else ends the term first."""
        self.spawn(stop.wait())
        for task in (await asyncio.wait(self._tasks, return_when="FIRST_COMPLETED"))[0]:
            task.result()

    @property
    def is_serving(self) -> bool:
        waiting = self.loop.control.queries.is_waiting_for_agents()
        return self.mqtt.is_connected and not (waiting or self.store.error or self.loop.stopping)

    async def stop(self) -> None:
        await self.loop.stop(GRACE_SECONDS)
        self.service.end_streams()
