"""What a process runs while it leads: the control loop, and the services that use it."""

import asyncio
import contextlib
import logging
from collections.abc import Coroutine
from typing import Any

from twinpath_common import garbage
from twinpath_common.plant.client import PlantClient
from twinpath_common.plant.cuts_file import CutsFile
from twinpath_common.topology.links import fibres_of
from twinpath_common.topology.model import Topology
from twinpath_controller.leadership.leader import Leader
from twinpath_controller.server.console.routes import Console
from twinpath_controller.server.fibre_topics import FibreTopics
from twinpath_controller.server.grpc.service import Service
from twinpath_controller.server.loop import ControlLoop
from twinpath_controller.server.metrics import Mark, Metrics
from twinpath_controller.server.operator import Operator
from twinpath_controller.server.plant import PlantLink
from twinpath_controller.server.reloader import Reloader
from twinpath_controller.server.settings import Settings
from twinpath_controller.server.solver import Solver
from twinpath_controller.server.validation import Validator

log = logging.getLogger(__name__)
GRACE_SECONDS = 2.0


class Term:
    def __init__(
        self,
        settings: Settings,
        leader: Leader,
        metrics: Metrics,
        solver: Solver | None,
        stack: contextlib.AsyncExitStack,
    ) -> None:
        """Start the term's tasks. Closing `stack` ends them."""
        self.leader, self._stack = leader, stack
        self._tasks: list[asyncio.Task[Any]] = []
        self.ended = asyncio.Event()
        stack.callback(self.ended.set)
        self.loop = loop = ControlLoop(leader, metrics, solver)
        topology = leader.control.topology
        stack.push_async_callback(loop.helper.close)
        cuts = CutsFile(settings.cuts_dir, fibres_of(topology))
        fibres = FibreTopics(topology, settings.topics, cuts, leader.publish)
        if settings.allow_faults:
            leader.on_resumed = fibres.announce_all
        plant = PlantLink(loop, PlantClient(settings.plant) if settings.plant else None, fibres, settings.allow_faults)
        validator = Validator(topology, settings.protection, settings.node_disjoint)
        self.service = Service(loop, validator, Operator(loop, plant), settings.access, lambda: leader.is_connected)
        self.console = Console(loop, self.service)

        def use(reloaded: Topology) -> None:
            for part in (loop, validator, fibres):
                part.use(reloaded)

        self.reloader = self.service.reloader = Reloader(loop, self.service.operator, settings.file, use)
        stack.callback(self.reloader.cancel)
        collector = garbage.collect_often(loop.after_switchovers)
        for job in (collector, leader.run(), loop.run(), plant.run(), self.console.keep_history()):
            self.spawn(job)
        if leader.control.lineage().position.epoch:  # The store has had a leader before.
            metrics.mark(Mark(loop.now(), "takeover", topology.name, "this controller began to lead"))
        count = leader.control.queries.counts().connections.total()
        log.info("leading, with %d connections in %s", count, leader.store.location)

    def spawn(self, job: Coroutine[Any, Any, Any]) -> None:
        """Run a job for as long as the term lasts. If the job ends or fails, the term ends too."""
        self._tasks.append(task := asyncio.create_task(job))
        self._stack.push_async_callback(asyncio.gather, task, return_exceptions=True)
        self._stack.callback(task.cancel)

    async def run(self) -> None:
        """Wait until the term ends, and raise the cause. That is usually `DeposedError`."""
        for task in (await asyncio.wait(self._tasks, return_when="FIRST_COMPLETED"))[0]:
            task.result()

    @property
    def is_serving(self) -> bool:
        waiting = self.loop.control.queries.is_waiting_for_agents()
        return self.leader.is_connected and not (waiting or self.leader.store.error or self.loop.stopping)

    async def stop(self) -> None:
        await self.loop.stop(GRACE_SECONDS)
        self.service.end_streams()
