"""What every kind of lab run records: its outages, the controller's events, and what the lab did to the network."""

import asyncio
import contextlib
import math
from collections.abc import AsyncIterator, Callable
from typing import Any, NamedTuple

from twinpath.sdk.client import AsyncClient
from twinpath.sdk.errors import EventsMissedError, UnavailableError
from twinpath.sdk.model import Event
from twinpath_controller.lab.outage_log import ConnectionOutage, OutageLog, summarise
from twinpath_controller.lab.stage import Stage


class Mark(NamedTuple):
    """Something that the lab did, such as a cut."""

    time: float
    text: str
    until: float | None = None
    """For a step that stopped a process, the time at which the process is resumed."""


class Recording:
    def __init__(self, stage: Stage, on_entry: Callable[[Event | Mark], None] | None = None) -> None:
        self._stage, self._on_entry, self._plant = stage, on_entry, stage.plant_client()
        self.start, self.end = stage.now(), math.inf
        self.log, self.marks = OutageLog(self._plant), list[Mark]()
        self.named: set[str] = set()
        """The ids of the connections that a scenario names."""
        self.named_numbers: dict[int, None] = {}
        self.last_sequence = 0
        self._ongoing: list[ConnectionOutage] = []

    @contextlib.asynccontextmanager
    async def following(self, client: AsyncClient, needs_events: bool) -> AsyncIterator[None]:
        """Follow the plant and, if they are needed, the controller's events. Reading events slows an unpaced run."""
        self.log.learn(await client.connections())
        self.last_sequence = (await client.status()).last_sequence
        tasks = [asyncio.create_task(self._follow_plant())]
        if needs_events or self._on_entry:
            tasks.append(asyncio.create_task(self._follow_events(client)))
        self.start = self._stage.now()
        async with self._plant:
            try:
                yield
            finally:
                for task in tasks:
                    task.cancel()

    async def _follow_plant(self) -> None:
        """Collect outages all the time, because a plant that is killed loses those that have not been collected."""
        while True:
            await asyncio.sleep(self._stage.poll_seconds)
            with contextlib.suppress(UnavailableError):
                await self.log.collect()

    async def _follow_events(self, client: AsyncClient) -> None:
        """After a restart or a takeover, go on from the new controller's oldest event."""
        while True:
            with contextlib.suppress(UnavailableError):
                try:
                    async for event in client.watch(after=self.last_sequence):
                        self._note(event)
                except EventsMissedError:
                    self.last_sequence = (await client.status()).oldest_sequence
                    self.log.learn(await client.connections())

    def _note(self, event: Event) -> None:
        self.last_sequence = event.sequence
        self.log.note(event)
        if event.connection and event.connection.id in self.named:
            self.named_numbers[event.connection.number] = None
        if self._on_entry:
            self._on_entry(event)

    def mark(self, text: str, time: float | None = None, until: float | None = None) -> None:
        self.marks.append(mark := Mark(self._stage.now() if time is None else time, text, until))
        if self._on_entry:
            self._on_entry(mark)

    async def stop(self) -> None:
        """Take the outages as they are now. What happens to the network afterwards is not part of the run."""
        self.end = self._stage.now()
        await self.take_ongoing()

    async def take_ongoing(self) -> None:
        """Keep the outages that are still going on, with their lengths so far. Their ends will not be known."""
        with contextlib.suppress(UnavailableError):
            self._ongoing += [each for each in (await self.log.read())[0] if not each.ended_by]

    def outages(self) -> list[ConnectionOutage]:
        """Return the run's outages in the order of their starts, which are counted from the start of the run."""
        self.log.name_all()
        ongoing = {(each.number, each.start) for each in self._ongoing}
        ended = (each for each in self.log.outages if (each.number, each.start) not in ongoing)
        found = sorted((each for each in (*ended, *self._ongoing) if each.start <= self.end), key=lambda e: e.start)
        return [each._replace(start=each.start - self.start) for each in found]

    def summary(self) -> dict[str, Any]:
        return {
            "outage_ms": summarise(self.outages()),
            "misconnections": self.log.misconnections,
            "misconnections_in_service": self.log.misconnections_in_service,
        }
