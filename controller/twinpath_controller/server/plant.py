"""Passes simulated cuts on to the plant or the agents, and reads what the plant measures.

The control core never reads any of this. It learns of a cut only from the agents' reports.
"""

import asyncio
import contextlib
import functools
import logging
import time
from collections.abc import AsyncIterator

from twinpath.sdk.errors import NotAllowedError, TwinpathError
from twinpath.sdk.model import Connection, State
from twinpath_common.clock import clock
from twinpath_common.plant.client import PlantClient
from twinpath_common.plant.messages import Cuts, Readings
from twinpath_common.topology.formats.json_values import some
from twinpath_controller.control.core import Fault
from twinpath_controller.server.fibre_topics import FibreTopics
from twinpath_controller.server.loop import ControlLoop

log = logging.getLogger(__name__)
POLL_SECONDS, REPEAT_SECONDS = 0.1, 1.0
READER = "controller"
AUDIT_READINGS, READ_SECONDS, READ_AT_ONCE = 3, 1.0, 100


class PlantLink:
    def __init__(self, loop: ControlLoop, client: PlantClient | None, topics: FibreTopics, allows_faults: bool) -> None:
        """`client` is None if the controller has no plant."""
        self._loop, self._queries, self._client, self._topics = loop, loop.control.queries, client, topics
        self.address, self.allows_faults = client.address if client else "", allows_faults
        self.error = "it has not been asked yet"
        self.topology_error, self._has_compared = "", False
        """Why the plant lacks some of the controller's links."""
        self._left_over: set[str] = set()

    async def follow_topology(self, only_if_lacking: bool = False) -> None:
        """Have the plant read its own topology file again, and check that it then has every link."""
        if not (client := self._client):
            return
        links, cause = {(each.id, *sorted((each.a, each.b))) for each in self._loop.control.topology.links}, ""
        self._has_compared = True
        try:
            lacking = links.difference(await client.links())
        except TwinpathError:  # It is away, or of an earlier release.
            return
        try:
            if lacking or not only_if_lacking:
                lacking = links.difference(await client.links(reload=True))
        except TwinpathError as error:
            cause = f"it cannot reload: {error}"
        cause = cause or "edit its topology file, and reload again"
        problem = f"the plant lacks the links {some(sorted(each[0] for each in lacking))}; {cause}" if lacking else ""
        if problem and problem != self.topology_error:
            log.warning("%s", problem)
        self.topology_error = problem

    @property
    def cut_links(self) -> set[str]:
        return self._topics.cuts.cut if self.allows_faults else self._left_over

    async def run(self, poll_seconds: float = POLL_SECONDS) -> None:
        repeated = time.monotonic()
        async with self._client or contextlib.nullcontext():
            while True:
                await asyncio.sleep(poll_seconds)
                # A broker is slow to retain a message, and would delay the switchovers' commands.
                await self._loop.after_switchovers()
                if self._client:
                    await self._poll(self._client)
                if not self.allows_faults:
                    self._find_left_over_cuts()
                if time.monotonic() - repeated > REPEAT_SECONDS:
                    repeated = time.monotonic()
                    self._topics.repeat()

    def _find_left_over_cuts(self) -> None:
        """Warn of cuts that the broker has retained from an earlier lab.

        An agent with no device can lose light only by a simulated cut. If this controller has made no such cut, it is
        an old one.
        """
        found = self._queries.dark_without_a_device()
        for link in sorted(found - self._left_over):
            log.warning(
                "%s is down because of a simulated cut that the broker has retained, perhaps from an earlier lab; "
                "twinpath repair clears it",
                link,
            )
        self._left_over = found

    async def _poll(self, client: PlantClient) -> None:
        metrics = self._loop.metrics
        try:
            update = await client.take_update(READER)
        except TwinpathError as error:
            if str(error) != self.error:
                log.warning("%s; retrying", error)
            self.error, metrics.plant_up, self._has_compared = str(error), False, False
            return
        if not self._has_compared:
            await self.follow_topology(only_if_lacking=True)
        self.error, metrics.plant_up = "", True
        metrics.misconnections += update.misconnections
        for outage in update.outages:
            metrics.plant_outages.observe(self._queries.protection_of(outage.number), outage.seconds)
        if self.allows_faults:
            self._topics.set_cut(update.cut, self._queries.has_device)

    async def set_cut(self, links: list[str] | None, cut: bool) -> Cuts:
        """Cut or repair links. None stands for every link that is cut."""
        if not self.allows_faults:
            self._find_left_over_cuts()
            if cut or not self._left_over or self._left_over.isdisjoint(links or self._left_over):
                raise NotAllowedError("this controller does not allow simulated faults; start it with --allow-faults")
            self._topics.cuts.write(self._left_over)
        if self._client and self.allows_faults:
            done = await self._client.set_cut(cut, links)
        else:
            links = sorted(self.cut_links) if links is None else links
            done = Cuts(links, clock(), [link for link in links if cut != (link in self.cut_links)])
        now_cut = self.cut_links.union(done.links) if cut else self.cut_links.difference(done.links)
        self._topics.set_cut(now_cut, self._queries.has_device)
        return done

    async def readings(self, numbers: list[int]) -> AsyncIterator[tuple[list[int], Readings]]:
        """Yield the plant's readings in pages, each with its connection numbers.

        One long answer would hold up the loop.
        """
        for start in range(0, len(numbers) or 1, READ_AT_ONCE):
            yield (page := numbers[start : start + READ_AT_ONCE]), await self._light(page)

    async def _light(self, numbers: list[int]) -> Readings:
        if not self._client:
            raise NotAllowedError("this controller has no optical plant; start it with --plant, or run twinpath lab")
        return await self._client.light(numbers)

    async def add_outages(self, connection: Connection) -> None:
        """Fill in a connection's `plant_outages`, if there is a plant and it answers."""
        with contextlib.suppress(TwinpathError, TimeoutError):
            if not self.error:
                readings = await asyncio.wait_for(self._light([connection.number]), READ_SECONDS)
                connection.plant_outages = readings.connections.get(connection.number)

    async def audit(self, lit: dict[int, str]) -> list[Fault]:
        """Check that these connections have light in the plant. A dark one is read twice, as it may be changing."""
        faults: dict[int, Fault] = {}
        for attempt in range(AUDIT_READINGS if self._client else 0):
            await asyncio.sleep(attempt and POLL_SECONDS + self._queries.delay())
            faults = {}
            try:
                async for page, readings in self.readings(list(lit)):
                    found = readings.connections
                    dark = [lit[n] for n in page if n not in found or found[n].ongoing or n in readings.misconnected]
                    faults |= await self._loop.ask(functools.partial(self._compare, dark, readings)) if dark else {}
            except TwinpathError as error:
                return [Fault("no_answer", str(error))]
            if not (lit := {number: fault.connection_id for number, fault in faults.items()}):
                break
        return list(faults.values())

    def _compare(self, ids: list[str], readings: Readings) -> dict[int, Fault]:
        faults, unattached = {}, set(readings.unattached)
        for each in filter(None, map(self._queries.connection, ids)):
            path = each.backup if each.active == "backup" else each.working
            if each.number in readings.misconnected:
                kind, description = "misconnection", "receives another connection's signal"
            elif each.state is not State.DOWN and path and unattached.isdisjoint(path.nodes):
                kind, description = "dark_at_receiver", f"reads {each.state}, and is dark in the plant"
            else:
                continue
            faults[each.number] = Fault(kind, f"{each.id} {description}", "", each.id)
        return faults
