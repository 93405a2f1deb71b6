"""Checks a device driver against the interface, on one spare wavelength of two links."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Sequence

from twinpath_agents.node.device import Changes, CrossConnect, Device, DeviceTable, Light
from twinpath_agents.node.loop import time_limit
from twinpath_agents.node.table import ordered
from twinpath_common import plug_ins
from twinpath_common.grid import Grid

NUMBER = 2**40
"""A connection number that no controller reaches."""
BLOCKED_SECONDS = 0.25
USUAL_GRID = Grid(191.35, 50.0)


class NonconformanceError(Exception):
    pass


class _Checks:
    """Each method is one check, and its docstring is the check's name. A check starts where the previous one ended."""

    def __init__(self, device: Device, links: Sequence[str], wavelength: int) -> None:
        self.device, device.grid = device, USUAL_GRID
        self.transit = ordered(CrossConnect(NUMBER, wavelength, links[0], links[1]))
        self.first, self.second = (CrossConnect(NUMBER, wavelength, link) for link in links[:2])
        self.before: DeviceTable | None = None
        self.watcher: asyncio.Task[None] | None = None

    async def _expect(
        self, changes: Changes, cross_connects: list[CrossConnect], selectors: dict[int, CrossConnect | None]
    ) -> None:
        assert self.before
        await self.device.apply(changes)
        table = await self.device.read()
        found, wanted = (
            set(map(ordered, table.cross_connects)),
            {*map(ordered, self.before.cross_connects), *cross_connects},
        )
        if found != wanted:
            raise NonconformanceError(
                f"read() lacks {list(wanted - found)}, and should not have {list(found - wanted)}"
            )
        if table.selectors != self.before.selectors | selectors:
            raise NonconformanceError(f"read() gives the selectors {table.selectors}, and should add {selectors}")

    async def reports_light(self) -> None:
        """light() yields the present state at once"""
        stream = self.device.light()
        if not isinstance(await anext(stream, None), Light):
            raise NonconformanceError("its first item is not a Light")

        async def watch() -> None:
            async for _ in stream:
                pass

        self.watcher = asyncio.create_task(watch())

    async def reads(self) -> None:
        """read() returns a table, in which the wavelength is free"""
        table = await self.device.read()
        if not isinstance(table, DeviceTable):
            raise NonconformanceError("it does not return a DeviceTable")
        _, wavelength, *links = self.transit
        if any(
            each.wavelength == wavelength and {each.link, each.other_link} & {*links} for each in table.cross_connects
        ):
            raise NonconformanceError(f"wavelength {wavelength} is in use; choose another --wavelength")
        self.before = DeviceTable(list(table.cross_connects), dict(table.selectors))

    async def connects(self) -> None:
        """a cross-connect is in the table when apply() returns"""
        await self._expect(Changes(connect=[self.transit]), [self.transit], {})

    async def disconnects_first(self) -> None:
        """one call disconnects, connects and selects, in that order"""
        changes = Changes([], [self.transit], [self.first], [self.first])
        await self._expect(changes, [self.first], {NUMBER: self.first})

    async def selects_meanwhile(self) -> None:
        """a selector does not wait for a slow cross-connect"""
        clock = asyncio.get_running_loop().time
        started, slow = clock(), asyncio.create_task(self.device.apply(Changes(connect=[self.second])))
        await asyncio.sleep(0)
        await self.device.apply(Changes(select=[self.first]))
        waited, seconds = slow.done(), clock() - started
        await slow
        await self.device.apply(Changes(select=[self.second]))
        if waited and 2 * seconds > clock() - started + BLOCKED_SECONDS:
            raise NonconformanceError(f"it took {seconds:.2f} s, and ended after the cross-connect")

    async def selects(self) -> None:
        """a selector moves between two cross-connects"""
        await self._expect(Changes(select=[self.first]), [self.first, self.second], {NUMBER: self.first})

    async def clears_selector(self) -> None:
        """a selector has no input once its cross-connect is gone"""
        await self._expect(Changes(disconnect=[self.first]), [self.second], {NUMBER: None})

    async def releases(self) -> None:
        """a release leaves the table as it was found"""
        await self._expect(Changes(release=[NUMBER], disconnect=[self.second]), [], {})

    async def still_reports_light(self) -> None:
        """light() has not ended"""
        if self.watcher and self.watcher.done():
            self.watcher.result()
            raise NonconformanceError("it has ended, which the agent takes for a fault")

    async def _clean_up(self) -> None:
        if self.before:
            left = [each for each in (await self.device.read()).cross_connects if each.connection == NUMBER]
            await self.device.apply(Changes(release=[NUMBER], disconnect=left))


async def check_conformance(
    device: Device, links: Sequence[str], wavelength: int, timeout: float | None
) -> AsyncIterator[tuple[str, str]]:
    """Yield each check's name and what is wrong, or "". The checks stop at the first that fails."""
    checks = _Checks(device, links, wavelength)
    try:
        for check in (getattr(checks, name) for name in vars(_Checks) if not name.startswith("_")):
            try:
                await asyncio.wait_for(check(), limit := 3 * time_limit(device.switch_seconds, timeout))
            except TimeoutError:
                yield check.__doc__, f"it did not finish within {limit:g} s"
                break
            except Exception as error:
                yield check.__doc__, str(error) if isinstance(error, NonconformanceError) else plug_ins.describe(error)
                break
            yield check.__doc__, ""
    finally:
        with contextlib.suppress(Exception):
            await asyncio.wait_for(checks._clean_up(), time_limit(device.switch_seconds, timeout))
        if checks.watcher:
            checks.watcher.cancel()
