"""A base class for the driver of a ROADM that holds only frequencies and ports.

Such a ROADM knows no connection numbers and has no selectors, so `ChannelDevice` keeps those for it:

- A transit cross-connect is one media channel between two line ports.
- A connection that ends at the node gets one add/drop port. Only its selected input is on the hardware, so moving the
  selector replaces one media channel with another.
- A media channel that Twinpath did not make is foreign.

To know its own media channels after a restart, the class writes them to a journal before it makes them. An agent that
has just started also takes as its own whatever matches the controller's table, in case the journal has been lost.
"""

import abc
import asyncio
import json
import logging
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from twinpath_agents.node.device import Changes, Channel, CrossConnect, Device, DeviceTable, RefusedError
from twinpath_agents.node.table import Table, channels_of
from twinpath_common.grid import Grid

log = logging.getLogger(__name__)
DIGITS = 5
"""Frequencies are compared to 10 MHz."""
Ports = dict[int, str]


class MediaChannel(NamedTuple):
    """Light of one frequency between two ports of a ROADM, in both directions. The order of the ports means nothing."""

    frequency_thz: float
    port: str
    other_port: str


def _normal(channel: MediaChannel) -> MediaChannel:
    frequency, *ports = channel
    return MediaChannel(round(float(frequency), DIGITS), *sorted(map(str, ports)))


class ChannelDevice(Device):
    """A driver for a ROADM that holds only media channels. Define `light`, `channels` and `change`.

    `line_ports` maps each link's id to its port on the hardware. If it is empty, the ports are named as the links are.
    A connection ends on the one of `add_drop_ports` that its user has named, or else on the first that is free.
    """

    def __init__(self, node: str, line_ports: Mapping[str, str], add_drop_ports: Sequence[str]) -> None:
        super().__init__(node)
        if not isinstance(line_ports, Mapping):
            raise TypeError("the line ports must be a table, with a port for each link's id")
        names = add_drop_ports.split(",") if isinstance(add_drop_ports, str) else add_drop_ports
        self._line_ports = {link: str(port) for link, port in line_ports.items()}
        self._add_drop_ports = [str(port).strip() for port in names]
        if len(set(ports := [*self._line_ports.values(), *self._add_drop_ports])) < len(ports):
            raise ValueError(f"the port {max(ports, key=ports.count)!r} is listed twice")
        self._table, self._ports, self._lock = Table(), Ports(), asyncio.Lock()
        self._ours: list[CrossConnect] = []
        """Every cross-connect that may be on the hardware, the newest first. The journal has these and the ports."""
        self._journal: Path | None = None
        self._commanded: Callable[[], Iterable[CrossConnect]] = tuple

    @abc.abstractmethod
    async def channels(self) -> Iterable[MediaChannel]:
        """Return every media channel that the hardware holds, whoever made it."""

    @abc.abstractmethod
    async def change(self, remove: list[MediaChannel], add: list[MediaChannel]) -> None:
        """Remove and then add media channels, or raise `RefusedError` and change nothing. Calls never overlap."""

    def line_port(self, link: str) -> str:
        """Return the hardware's name for the port of one of the node's links."""
        if self._line_ports and link not in self._line_ports:
            raise LookupError(f"no line port is given for the link {link!r}, only for {', '.join(self._line_ports)}")
        return self._line_ports.get(link, link)

    async def read(self) -> DeviceTable:
        async with self._lock:
            held = set(map(_normal, await self.channels()))
            known = [each for each in dict.fromkeys((*self._ours, *self._commanded())) if self._is_on_links(each)]
            ports = self._find_ports(known, held) | self._ports
            table = Table()
            table.selectors = dict.fromkeys(ports)
            for each in known:
                if (each.other_link or each.connection in ports) and self._media(each, ports) in held:
                    _add_if_free(table, each, select=each.other_link is None)
            foreign = self._channels_of(held - self._on_hardware(table, ports))
            for each in known:
                if each.other_link is None and each in self._ours and foreign.isdisjoint(channels_of(each)):
                    _add_if_free(table, each, select=False)
            self._keep(table, ports)
            found = table.read()
            found.foreign = sorted(foreign)
            return found

    async def apply(self, changes: Changes) -> None:
        async with self._lock:
            self._commanded = tuple
            table, before = Table(), self._on_hardware(self._table, self._ports)
            table.by_channel, table.selectors = dict(self._table.by_channel), dict(self._table.selectors)
            table.apply(changes)
            ports = {number: port for number, port in self._ports.items() if number not in changes.release}
            needs_port = any(each.connection not in ports for each in changes.select)
            if not needs_port and self._on_hardware(table, ports) == before:
                self._keep(table, ports)
                return
            held = set(map(_normal, await self.channels()))
            foreign = held - before
            for number in (each.connection for each in changes.select if each.connection not in ports):
                ports[number] = self._free_port(changes.ports.get(number), ports, foreign)
            after = self._on_hardware(table, ports)
            if taken := self._channels_of(after - before) & self._channels_of(foreign):
                raise RefusedError("wavelength {1} on {0} is a foreign channel".format(*min(taken)))
            earlier = self._ports
            self._write_journal([*changes.connect, *self._ours], earlier | ports)
            try:
                await self.change(sorted((before - after) & held), sorted(after - before))
            except RefusedError:
                self._keep(self._table, earlier)
                raise
            self._keep(table, ports)

    def _free_port(self, named: str | None, ports: Ports, foreign: set[MediaChannel]) -> str:
        taken = {*ports.values(), *(port for each in foreign for port in each[1:])}
        if named and named not in self._add_drop_ports:
            raise RefusedError(f"it has no add/drop port {named!r}, only {', '.join(self._add_drop_ports)}")
        if free := [port for port in ([named] if named else self._add_drop_ports) if port not in taken]:
            return free[0]
        raise RefusedError(f"the port {named!r} is in use" if named else "no add/drop port is free")

    def _is_on_links(self, cross_connect: CrossConnect) -> bool:
        return all(link in self.links or link in self._line_ports for link, _ in channels_of(cross_connect))

    def _find_ports(self, known: list[CrossConnect], held: set[MediaChannel]) -> Ports:
        """Return the ports of the connections that end here and that the journal lacks."""
        ends = (each for each in known if each.other_link is None and each.connection not in self._ports)
        free = [port for port in self._add_drop_ports if port not in self._ports.values()]
        commanded = set(self._commanded())
        return {e[0]: port for e in ends if e in commanded for port in free if self._media(e, {e[0]: port}) in held}

    def _media(self, cross_connect: CrossConnect, ports: Ports) -> MediaChannel:
        number, wavelength, link, other = cross_connect
        far = ports[number] if other is None else self.line_port(other)
        return _normal(MediaChannel(self._grid().frequency_thz(wavelength), self.line_port(link), far))

    def _on_hardware(self, table: Table, ports: Ports) -> set[MediaChannel]:
        transit = (each for each in table.by_channel.values() if each.other_link is not None)
        return {self._media(each, ports) for each in (*transit, *filter(None, table.selectors.values()))}

    def _channels_of(self, media: Iterable[MediaChannel]) -> set[Channel]:
        """A frequency between two wavelengths takes both."""
        links, (first, spacing), found = {self.line_port(link): link for link in self.links}, self._grid(), set()
        for frequency, *ports in media:
            place = round(1000 * (frequency - first) / spacing, 3)
            near = [each for each in (math.floor(place), math.ceil(place)) if each >= 0]
            found |= {(links[port], wavelength) for port in ports if port in links for wavelength in near}
        return found

    def _grid(self) -> Grid:
        if not self.grid:
            raise ValueError("the network's wavelengths fit no real band, so they have no frequencies")
        return self.grid

    def _keep(self, table: Table, ports: Ports) -> None:
        self._table = table
        self._write_journal(table.read().cross_connects, ports)

    def _write_journal(self, ours: list[CrossConnect], ports: Ports) -> None:
        if self._journal and (ours, ports) != (self._ours, self._ports):
            (draft := self._journal.with_suffix(".new")).write_text(json.dumps([ours, list(ports.items())]))
            draft.replace(self._journal)
        self._ours, self._ports = ours, ports


def _add_if_free(table: Table, cross_connect: CrossConnect, select: bool) -> None:
    if table.by_channel.keys().isdisjoint(channels_of(cross_connect)):
        table.connect(cross_connect)
        if select:
            table.select(cross_connect)


def resume(device: ChannelDevice, journal: Path, commanded: Callable[[], Iterable[CrossConnect]]) -> None:
    """Give a device its journal, and a function that returns the cross-connects of the controller's table."""
    device._journal, device._commanded = journal, commanded
    try:
        rows, ports = json.loads(journal.read_text())
        device._ours, device._ports = [CrossConnect(*row) for row in rows], dict(ports)
    except FileNotFoundError:
        pass
    except (OSError, ValueError, TypeError) as error:
        log.warning(
            "the journal %s cannot be read (%s), so the controller's table is used in its place", journal, error
        )
