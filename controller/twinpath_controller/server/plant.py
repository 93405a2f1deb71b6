"""The controller's use of the simulation: it passes cuts on, and reads what the plant measures.

The control core never reads any of this. It learns of a cut only from the agents.
"""

import asyncio
import contextlib
import functools
import logging
import time

from twinpath.sdk.errors import NotAllowedError, TwinpathError
from twinpath.sdk.model import Connection, State
from twinpath_common.clock import clock
from twinpath_common.plant.client import PlantClient
from twinpath_common.plant.messages import Readings
from twinpath_controller.control.core import Fault
from twinpath_controller.server.fibre_topics import FibreTopics
from twinpath_controller.server.loop import ControlLoop

log = logging.getLogger(__name__)
POLL_SECONDS, REPEAT_SECONDS = 0.1, 1.0
READER = "controller"
AUDIT_READINGS, READ_SECONDS = 3, 1.0


class PlantLink:
    def __init__(self, loop: ControlLoop, client: PlantClient | None, topics: FibreTopics | None) -> None:
        """There is a `client` if the controller has a plant, and there are `topics` if it allows faults."""
        self._loop, self._queries, self._client, self._topics = loop, loop.control.queries, client, topics
        self.address, self.allows_faults = client.address if client else "", topics is not None
        self.error = "it has not been asked yet"

    @property
    def cut_links(self) -> set[str]:
        return self._topics.cuts.cut if self._topics else set()

    async def run(self) -> None:
        repeated = time.monotonic()
        async with self._client or contextlib.nullcontext():
            while True:
                await asyncio.sleep(POLL_SECONDS)
                await self._loop.after_switchovers()  # A broker is slow to retain a message, and commands would wait.
                if self._client:
                    await self._poll(self._client)
                if self._topics and time.monotonic() - repeated > REPEAT_SECONDS:
                    repeated = time.monotonic()
                    self._topics.repeat()

    async def _poll(self, client: PlantClient) -> None:
        metrics = self._loop.metrics
        try:
            update = await client.take_update(READER)
        except TwinpathError as error:
            if str(error) != self.error:
                log.warning("%s; retrying", error)
            self.error, metrics.plant_up = str(error), False
            return
        self.error, metrics.plant_up = "", True
        metrics.misconnections += update.misconnections
        for outage in update.outages:
            metrics.plant_outages.observe(self._queries.protection_of(outage.number), outage.seconds)
        if self._topics:
            self._topics.set_cut(update.cut, self._queries.has_device)

    async def set_cut(self, links: list[str], cut: bool) -> float:
        """Return the time at which the fibres changed."""
        if not self._topics:
            raise NotAllowedError("this controller does not allow simulated faults; start it with --allow-faults")
        changed = (await self._client.set_cut(cut, links)).time if self._client else clock()
        now_cut = self.cut_links.union(links) if cut else self.cut_links.difference(links)
        self._topics.set_cut(now_cut, self._queries.has_device)
        return changed

    async def light(self, numbers: list[int] | None = None) -> Readings:
        if not self._client:
            raise NotAllowedError("this controller has no optical plant; start it with --plant, or run twinpath lab")
        return await self._client.light(numbers)

    async def add_outages(self, connection: Connection) -> None:
        """Fill in a connection's `plant_outages`, unless there is no plant that answers."""
        with contextlib.suppress(TwinpathError, TimeoutError):
            if not self.error:
                readings = await asyncio.wait_for(self.light([connection.number]), READ_SECONDS)
                connection.plant_outages = readings.connections.get(connection.number)

    async def audit(self, lit: list[str]) -> list[Fault]:
        """Check that these connections have light at the plant. A dark one may be changing, so it is read again."""
        faults: list[Fault] = []
        for attempt in range(AUDIT_READINGS if self._client else 0):
            await asyncio.sleep(attempt and POLL_SECONDS + self._queries.delay())
            try:
                readings = await self.light()
            except TwinpathError as error:
                return [Fault("no_answer", str(error))]
            faults = await self._loop.ask(functools.partial(self._compare, lit, readings))
            if not (lit := [fault.connection_id for fault in faults]):
                break
        return faults

    def _compare(self, ids: list[str], readings: Readings) -> list[Fault]:
        faults, unattached = [], set(readings.unattached)
        for each in filter(None, map(self._queries.connection, ids)):
            path, outages = (
                each.backup if each.active == "backup" else each.working,
                readings.connections.get(each.number),
            )
            if each.number in readings.misconnected:
                faults.append(Fault("misconnection", f"{each.id} receives another connection's signal", "", each.id))
            elif (
                each.state is not State.DOWN
                and path
                and unattached.isdisjoint(path.nodes)
                and (not outages or outages.ongoing)
            ):
                faults.append(
                    Fault("dark_at_receiver", f"{each.id} reads {each.state}, and is dark in the plant", "", each.id)
                )
        return faults
