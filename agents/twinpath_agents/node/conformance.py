"""Checks a device driver against the interface, on one spare wavelength of two links.

The driver is called as an agent calls it: it gets a grid and its links, `light` is started, and only then is it read.
Whatever happens, the checks end by removing what they have made, and closing the device.
"""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple

from twinpath_agents.node.device import Changes, CrossConnect, Device, DeviceTable, Light
from twinpath_agents.node.driver import Driver
from twinpath_agents.node.loop import LONGEST_PAUSE, time_limit
from twinpath_agents.node.refusals import with_ports
from twinpath_agents.node.table import channels_of, describe, ordered
from twinpath_common import plug_ins
from twinpath_common.grid import Grid

NUMBER = 2**40
"""A connection number that no controller reaches."""
BLOCKED_SECONDS = 0.25
REPORT_SECONDS = 1.0
"""How long a driver may take to report a receiver."""
USUAL_GRID = Grid(191.35, 50.0)


class Result(NamedTuple):
    check: str
    problem: str = ""
    skipped: str = ""
    """Why the check could not be made on this device."""


class NonconformanceError(Exception):
    pass


class CannotCheckError(Exception):
    pass


class _Session:
    """The device, what it has reported, and what it should hold by now."""

    def __init__(self, device: Device, links: Sequence[str], wavelength: int, port: str | None) -> None:
        self.driver, self.links, self._ports = Driver(device), links, {NUMBER: port} if port else {}
        self.transit = ordered(CrossConnect(NUMBER, wavelength, links[0], links[1]))
        self.first, self.second = (CrossConnect(NUMBER, wavelength, link) for link in links[:2])
        self.before: DeviceTable | None = None
        self.made: set[CrossConnect] = set()
        self.selectors: dict[int, CrossConnect | None] = {}
        self.light, self.receivers = Light(), set[CrossConnect]()
        self.watcher: asyncio.Task[None] | None = None
        self.calls: list[asyncio.Task[str]] = []

    async def start_light(self) -> None:
        async def watch() -> None:
            async for light in stream:
                self.receivers.update(each for each, _ in light.receivers)

        self.driver.tell_network(USUAL_GRID, self.links)
        if not isinstance(first := await anext(stream := self.driver.device.light(), None), Light):
            raise NonconformanceError("its first item is not a Light")
        self.light, self.watcher = first, asyncio.create_task(watch())
        self.receivers.update(each for each, _ in first.receivers)

    def start(self, changes: Changes) -> asyncio.Task[str]:
        """Begin to apply changes. The task's result is the device's refusal, or ""."""

        async def apply() -> str:
            if not (refusal := await self.driver.apply(with_ports(changes, self._ports))):
                self.made = self.made.difference(changes.disconnect).union(changes.connect)
                kept = {n: each if each in self.made else None for n, each in self.selectors.items()}
                self.selectors = {} if changes.release else kept | {each[0]: each for each in changes.select}
            return refusal

        self.calls.append(asyncio.create_task(apply()))
        return self.calls[-1]

    async def apply(self, changes: Changes) -> None:
        """Apply changes, and check the table. The device may refuse to connect or select, if it changes nothing."""
        refusal = await self.start(changes)
        await self.check_table(f"it refused ({refusal}), and so must change nothing; but " if refusal else "")
        if refusal:
            may_refuse = self.made and not (self._ports and self.first in changes.connect)  # The user's port must work.
            raise (CannotCheckError if may_refuse else NonconformanceError)(f"the device refused: {refusal}")

    async def check_table(self, context: str = "") -> None:
        assert self.before
        table = await self.driver.read()
        found, wanted = set(map(ordered, table.cross_connects)), {*map(ordered, self.before.cross_connects), *self.made}
        if found != wanted:
            problem = f"read() lacks {list(wanted - found)}, and should not have {list(found - wanted)}"
        elif table.selectors != self.before.selectors | self.selectors:
            problem = f"read() gives the selectors {table.selectors}, and should add {self.selectors}"
            problem += " (a selector whose cross-connect is gone is None until its connection is released)"
        elif changed := set(map(tuple, table.foreign)) ^ set(map(tuple, self.before.foreign)):
            problem = f"these channels have become foreign, or are no longer: {sorted(changed)}"
        else:
            return
        raise NonconformanceError(context + problem)

    def require(self, *cross_connects: CrossConnect) -> None:
        if not self.made.issuperset(cross_connects):
            raise CannotCheckError("the device has refused a cross-connect that this needs")

    async def clean_up(self, seconds: float) -> None:
        """Remove what the checks have made, one call for each, so that a call which fails leaves the least behind."""
        for task in (tasks := [*self.calls, *filter(None, [self.watcher])]):
            task.cancel()
        await asyncio.wait(tasks, timeout=LONGEST_PAUSE) if tasks else None
        if not self.calls:
            return
        await _attempt(self.start_light(), seconds)  # An agent also begins again from light() after a fault.
        for each in await self._left(seconds):
            await _attempt(self.start(Changes(disconnect=[each])), seconds)
        await _attempt(self.start(Changes(release=[NUMBER])), seconds)
        if left := await self._left(seconds):
            raise NonconformanceError(f"remove these by hand, if they are there: {'; '.join(map(describe, left))}")

    async def _left(self, seconds: float) -> list[CrossConnect]:
        """The channels were free at the start, so whatever is on them now is ours. If `read` fails, any may be."""
        with contextlib.suppress(Exception):
            table, channels = await asyncio.wait_for(self.driver.read(), seconds), set(channels_of(self.transit))
            return [each for each in table.cross_connects if not channels.isdisjoint(channels_of(each))]
        return [self.transit, self.first, self.second]


class _Checks(_Session):
    """Each method is one check, and its docstring is the check's name. A check starts where the previous one ended."""

    async def reports_light(self) -> None:
        """light() yields the present state at once"""
        await self.start_light()
        ends = {frozenset(link.split("-")): link for link in self.links}
        for name in self.light.dark_links:
            if name not in self.links and (link := ends.get(frozenset(name.split("-")))):
                raise NonconformanceError(f"it names the dark link {name!r}, whose id is {link!r}")

    async def reads(self) -> None:
        """read() returns a table, in which the wavelength is free"""
        if not isinstance(table := await self.driver.device.read(), DeviceTable):
            raise NonconformanceError("it does not return a DeviceTable")
        own = {channel for each in table.cross_connects for channel in channels_of(each)}
        if both := own & (foreign := {(link, wavelength) for link, wavelength in table.foreign}):
            raise NonconformanceError(f"a channel is either foreign or cross-connected, and these are both: {both}")
        if (own | foreign) & set(channels_of(self.transit)):
            raise NonconformanceError(f"wavelength {self.transit.wavelength} is in use; choose another --wavelength")
        self.before = DeviceTable(list(table.cross_connects), dict(table.selectors), list(table.foreign))

    async def connects(self) -> None:
        """a cross-connect is in the table when apply() returns"""
        await self.apply(Changes(connect=[self.transit]))

    async def disconnects_first(self) -> None:
        """one call disconnects, connects and selects, in that order"""
        await self.apply(Changes([], [self.transit], [self.first], [self.first]))

    async def selects_meanwhile(self) -> None:
        """a selector does not wait for a slow cross-connect"""
        self.require(self.first)
        clock = asyncio.get_running_loop().time
        started, slow = clock(), self.start(Changes(connect=[self.second]))
        await asyncio.sleep(0)
        await self.start(Changes(select=[self.first]))
        waited, seconds = slow.done(), clock() - started
        if refusal := await slow:
            await self.check_table(f"it refused ({refusal}), and so must change nothing; but ")
            raise CannotCheckError(f"the device refused a second lightpath: {refusal}")
        await self.start(Changes(select=[self.second]))
        if waited and 2 * seconds > clock() - started + BLOCKED_SECONDS:
            raise NonconformanceError(f"it took {seconds:.2f} s, and ended after the cross-connect")

    async def selects(self) -> None:
        """a selector moves between two cross-connects"""
        self.require(self.first, self.second)
        await self.apply(Changes(select=[self.first]))

    async def senses(self) -> None:
        """light() reports the receivers, if senses_receivers is set"""
        assert self.before
        if not self.driver.device.senses_receivers:
            return
        present = {each for each in self.before.cross_connects if each.other_link is None}
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(REPORT_SECONDS):
                while not self.receivers:
                    await asyncio.sleep(0.01)
        if present and not self.receivers:
            raise NonconformanceError(f"it reports no receiver, and has one for {describe(min(present))}")
        if strange := self.receivers - present - {self.first, self.second}:
            raise NonconformanceError(f"it reports receivers that are no add/drop cross-connects of read(): {strange}")
        if not self.receivers:
            raise CannotCheckError(
                "it has reported no receiver, not even the new ones as dark, so a laser that is dead from the start "
                "would go unnoticed; check again while a connection ends at this node"
            )

    async def clears_selector(self) -> None:
        """a selector has no input once its cross-connect is gone"""
        self.require(self.first)
        await self.apply(Changes(disconnect=[self.first]))

    async def releases(self) -> None:
        """a release leaves the table as it was found"""
        if refusal := await self.start(Changes(release=[NUMBER], disconnect=sorted(self.made, key=str))):
            raise NonconformanceError(f"the device refused: {refusal}")
        await self.check_table()
        self.calls.clear()

    async def still_reports_light(self) -> None:
        """light() has not ended"""
        if self.watcher and self.watcher.done():
            self.watcher.result()
            raise NonconformanceError("it has ended, which the agent takes for a fault")


async def _attempt(work: Awaitable[object], seconds: float | None, name: str = "") -> Result:
    try:
        await asyncio.wait_for(work, seconds)
    except TimeoutError:
        return Result(name, f"it did not finish within {seconds:g} s")
    except CannotCheckError as reason:
        return Result(name, skipped=str(reason))
    except Exception as error:
        return Result(name, str(error) if isinstance(error, NonconformanceError) else plug_ins.describe(error))
    return Result(name)


async def check_conformance(
    device: Device,
    links: Sequence[str],
    wavelength: int,
    port: str | None,
    timeout: float | None,
    show: Callable[[Result], None],
) -> None:
    """Give each check's result to `show`. The checks stop at the first that fails."""
    checks = _Checks(device, links, wavelength, port)
    try:
        for check in (getattr(checks, name) for name in vars(_Checks) if not name.startswith("_")):
            show(result := await _attempt(check(), 3 * time_limit(device.switch_seconds, timeout), check.__doc__))
            if result.problem:
                break
    finally:
        seconds, had_calls = time_limit(device.switch_seconds, timeout), bool(checks.calls)
        result = await _attempt(checks.clean_up(seconds), None, "what the checks made has been removed")
        if had_calls:
            show(result)
        if checks.watcher:
            checks.watcher.cancel()
        if problem := await checks.driver.close(seconds):
            show(Result("close() returns", problem))
