"""Cuts fibres at random, repairs them, and measures the recovery."""

import asyncio
import contextlib
import logging
import math
import random
from collections.abc import AsyncIterator

from twinpath.sdk import wire
from twinpath.sdk.client import AsyncClient
from twinpath.sdk.errors import TwinpathError
from twinpath.sdk.model import Connection, Event, EventKind, Protection, State
from twinpath_common.commands.output import count
from twinpath_controller.lab.recording import Recording

log = logging.getLogger(__name__)
RECOVERED = (EventKind.CONNECTION_SWITCHED, EventKind.CONNECTION_RESTORED)


def active_links(connection: Connection) -> tuple[str, ...]:
    path = {"working": connection.working, "backup": connection.backup}.get(connection.active or "")
    return path.links if path else ()


class RandomCuts:
    def __init__(self, client: AsyncClient, links: list[str], seed: int, recording: Recording) -> None:
        self._recording = recording
        self._client, self._links, self._random = client, links, random.Random(seed)
        self.count = 0
        self.recovery_ms: list[float] = []
        """For each cut that interrupted traffic, the time from the cut to the last connection's acknowledgement."""
        self.faults: list[str] = []

    async def audit(self) -> int:
        """Run an audit, count its faults, and return the number of channels in use."""
        found = await self._client.audit()
        self.faults += [fault.description for fault in found.faults]
        return found.channels_in_use

    @contextlib.asynccontextmanager
    async def cut(self) -> AsyncIterator[None]:
        """Keep one fibre cut for the length of a block. A fibre that carries traffic is chosen if there is one."""
        client = self._client
        self._recording.log.learn(before := await client.connections())
        link = self._random.choice(sorted({link for each in before for link in active_links(each)}) or self._links)
        promised = {
            each.id for each in before if each.state is State.UP and each.demand.protection is not Protection.NONE
        }
        after = (await client.status()).last_sequence
        cut_time = wire.get_time((await client.cut(link)).cut_time)
        self.count += 1
        self._recording.mark(f"cut {link}", cut_time)
        try:
            events = await self._recoveries(after)
            if events:
                self.recovery_ms.append(1000 * (max(event.time for event in events) - cut_time))
            took = f" in {self.recovery_ms[-1]:.1f} ms" if events else ""
            log.info(
                "cut %s: %s recovered%s, as the controller measured it", link, count(len(events), "connection"), took
            )
            dark = [each.id for each in await client.connections() if each.id in promised and each.state is State.DOWN]
            self.faults += [f"{each} was protected, and is down after the cut of {link}" for each in dark]
            yield
        finally:
            with contextlib.suppress(TwinpathError):
                self._recording.mark(f"repair {link}")
                await asyncio.wait_for(client.repair(link), 5)
        log.info("repaired %s", link)

    async def _recoveries(self, after: int) -> list[Event]:
        last, events = (await self._client.status()).last_sequence, []
        if last > after:
            async with contextlib.aclosing(self._client.watch(after=after)) as stream:
                async for event in stream:
                    if event.kind in RECOVERED:
                        events.append(event)
                    if event.sequence >= last:
                        break
        return events

    async def await_reversion(self, wait_to_restore: float) -> None:
        """Wait until the repaired link is in service, and until all traffic has reverted if reversion is on."""
        reverts = wait_to_restore < math.inf
        try:
            async with asyncio.timeout(30 + (wait_to_restore if reverts else 0)):
                while (status := await self._client.status()).down_links or (reverts and status.displaced_count):
                    await asyncio.sleep(0.02)
        except TimeoutError:
            self.faults.append("traffic did not revert after a repair")
