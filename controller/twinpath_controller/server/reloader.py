"""Carries out `reload`: reads the file, waits for the network to come to rest, and has the control core change over."""

import asyncio
import logging
from collections.abc import Callable

from twinpath.sdk.errors import TwinpathError, UnavailableError
from twinpath.v1.controller_pb2 import ReloadTopologyResponse
from twinpath_common.topology.model import Topology
from twinpath_controller.control.core import Reload
from twinpath_controller.network.wavelength_map import WavelengthMap
from twinpath_controller.routing.router import Router
from twinpath_controller.server.loop import ControlLoop
from twinpath_controller.server.operator import Operator
from twinpath_controller.server.settings import TopologyFile

log = logging.getLogger(__name__)
REST_SECONDS, ATTEMPTS = 3.0, 5
LISTS = "added", "removed", "changed", "added_nodes", "removed_nodes", "connection_ids"


class Reloader:
    def __init__(
        self, loop: ControlLoop, operator: Operator, file: TopologyFile, use: Callable[[Topology], None]
    ) -> None:
        """`use` is called at the moment that the control core has the new topology."""
        self._loop, self._control, self._operator, self._file, self._use = loop, loop.control, operator, file, use
        self._tasks: set[asyncio.Task[ReloadTopologyResponse]] = set()

    def start(self, dry_run: bool) -> "asyncio.Task[ReloadTopologyResponse]":
        """A reload runs to its end, even if its caller has gone."""

        def end(task: "asyncio.Task[ReloadTopologyResponse]") -> None:
            self._tasks.remove(task)
            if not task.cancelled() and (error := task.exception()) and not dry_run:
                log.error(
                    "the topology was not reloaded: %s", error, exc_info=not isinstance(error, TwinpathError) and error
                )

        self._tasks.add(task := asyncio.create_task(self._reload(dry_run)))
        task.add_done_callback(end)
        return task

    def cancel(self) -> None:
        for task in self._tasks:
            task.cancel()

    async def _reload(self, dry_run: bool) -> ReloadTopologyResponse:
        async with self._operator.copying:
            topology = await asyncio.to_thread(self._file.read)
            response = ReloadTopologyResponse(warnings=topology.warnings, differs=topology != self._control.topology)
            if response.differs:
                reload = await self._prepare(topology)  # If it does not fit, say so before any request is held.
                if not dry_run:
                    reload = await self._change_over(topology)
                response.warnings.extend(reload.warnings)
                for name in LISTS:
                    getattr(response, name).extend(getattr(reload, name))
            elif not dry_run:
                log.info("the topology file has not changed")
                await self._operator.plant.follow_topology(only_if_lacking=True)
            if not dry_run and (problem := self._operator.plant.topology_error):
                response.warnings.append(problem)
            return response

    async def _prepare(self, topology: Topology) -> Reload:
        """Build the new parts in a thread, so that recovery goes on and the store's lease is renewed."""
        snapshot, control = await self._loop.ask(self._control.snapshot), self._control
        return await asyncio.to_thread(
            lambda: control.prepare_reload(snapshot, Router(WavelengthMap(topology), control.routing))
        )

    async def _change_over(self, topology: Topology) -> Reload:
        loop, control = self._loop, self._control
        control.hold_requests(True)
        try:
            reload = await self._take_over(topology)
            await loop.ask(control.flush)
            if error := loop.store.error:
                raise UnavailableError(f"the reload is applied, but could not be saved yet ({error})")
            try:
                self._file.on_reloaded(topology)
            except OSError as failure:
                reload.warnings.append(f"the lab's copy of the topology could not be written ({failure})")
            await self._operator.plant.follow_topology()
            # The nodes take down the backups that have been given up, and their light leaves the fibres.
            await self._await_rest()
            await asyncio.sleep(control.policy.light_travel if reload.connection_ids else 0)
            return reload
        finally:
            control.hold_requests(False)
            loop.wake()

    async def _take_over(self, topology: Topology) -> Reload:
        def on_done(is_done: bool) -> None:
            if is_done:
                self._use(topology)
            if not answer.done():
                answer.set_result(is_done)

        for _ in range(ATTEMPTS):
            await self._loop.ask(self._control.flush)
            self._loop.check_lock()
            if self._loop.store.error or not await self._await_rest():
                break
            reload, answer = await self._prepare(topology), asyncio.Future[bool]()
            self._loop.leader.reload(reload, on_done)
            if await answer:
                return reload
        why = self._loop.store.error or "the network has not come to rest"
        raise UnavailableError(f"the topology cannot be reloaded now ({why}); nothing was changed")

    async def _await_rest(self) -> bool:
        queries = self._control.queries
        return await self._loop.until(queries.is_at_rest, REST_SECONDS + 4 * queries.delay())
