"""Follows light through fibres, cross-connects and selectors to the receivers. It has no I/O and no clock.

It knows nothing of working and backup lightpaths. Each add/drop cross-connect sends its connection's number as its
signal, and a change travels hop by hop, so the work is in proportion to the lightpaths that it touches.
"""

import heapq
import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

from twinpath_agents.node.device import Changes, Channel, CrossConnect, DeviceTable, Light, RefusedError
from twinpath_agents.node.table import ClashError, Table, channels_of
from twinpath_agents.plant.meter import Meter
from twinpath_common.commands.output import count

UNKNOWN = -1
"""The signal from a node whose agent does not use the plant. It counts as light, and its outages are not measured."""
DEAD = -2
"""What a dead transmitter sends. It is no light, and travels only so that the far receiver is reported dark."""
Signal = int | None
Done = Callable[[ClashError | RefusedError | None], None]


@dataclass(slots=True, eq=False)
class _Direction:
    """One direction of a link. A cut is half way along it."""

    link: str
    to: "_Node"
    half_delay: float
    is_cut: bool = False
    at_middle: dict[int, int] = field(default_factory=dict)
    """The signal on each wavelength that has light."""


@dataclass(slots=True, eq=False)
class _Move:
    """One move of a selector, with the cause of the outage that it may begin."""

    cause: str


class _Node:
    def __init__(self, name: str) -> None:
        self.name, self.table, self.attached = name, Table(), False
        self.outgoing: dict[str, _Direction] = {}
        self.incoming: dict[tuple[str, int], int] = {}
        self.drops: dict[int, list[CrossConnect]] = {}
        """The add/drop cross-connects of each connection."""
        self.moving: dict[int, _Move] = {}
        self.dark_links: set[str] = set()
        self.changes: list[tuple[CrossConnect, bool]] = []
        self.busy_until = 0.0
        self.under_way: list[Changes] = []
        self.reported_dark: set[CrossConnect] = set()
        self.add_drop_ports: int | None = None
        self.dead_on: set[str] = set()
        """The links on which this node's transmitters are dead."""
        self.foreign: set[Channel] = set()
        self.has_new_foreign = False

    def missing_link(self, cross_connect: CrossConnect) -> str:
        """Return which of a cross-connect's links this node does not have, as a sentence; or ""."""
        for link in (cross_connect.link, cross_connect.other_link):
            if link is not None and link not in self.outgoing:
                return f"in the plant's topology, {self.name} has no link {link}"
        return ""


class Optics:
    def __init__(self, links: Iterable[tuple[str, str, str, float]], select_time: float, switch_time: float) -> None:
        self.select_time, self.switch_time, self.meter, self.now = select_time, switch_time, Meter(), 0.0
        self.nodes: dict[str, _Node] = {}
        self._links: dict[str, list[_Direction]] = {}
        self.unreported: dict[str, bool] = {}
        """The nodes whose light has changed, each with True if a receiver there has lost its signal and can switch."""
        self._ends: dict[int, list[_Node]] = {}
        self.events: list[tuple[float, int, Callable[..., None], tuple[Any, ...]]] = []
        self.reports_every_receiver = False
        """Otherwise a receiver is reported only if there is a choice of inputs, or if its transmitter is dead. That
        spares most set-ups two messages."""
        self._order, self._instant = itertools.count(), False
        self.set_links(links)

    def node(self, name: str) -> _Node:
        return self.nodes.get(name) or self.nodes.setdefault(name, _Node(name))

    def set_links(self, links: Iterable[tuple[str, str, str, float]]) -> None:
        """Each link is its id, its two ends, and the time that light takes along it.

        A link that has gone keeps its ports, so that the nodes can still remove their cross-connects on it.
        """
        before, self._links = self._links, {}
        for link, a, b, delay in links:
            for near, far in ((self.node(a), self.node(b)), (self.node(b), self.node(a))):
                if (
                    link not in near.outgoing
                    or near.outgoing[link] not in before.get(link, ())
                    or near.outgoing[link].to is not far
                ):
                    near.outgoing[link] = _Direction(link, far, 0.0)
                near.outgoing[link].half_delay = delay / 2
                self._links.setdefault(link, []).append(near.outgoing[link])
        for link, directions in before.items():
            for node in (each.to for each in directions if each not in self._links.get(link, ()) and each.is_cut):
                node.dark_links.discard(link)
                self.unreported.setdefault(node.name, False)

    def next_event(self) -> float | None:
        return self.events[0][0] if self.events else None

    def advance(self, now: float) -> None:
        """Bring the plant up to a time. Call this before doing anything else at that time."""
        while self.events and self.events[0][0] <= now:
            self.now, _, action, arguments = heapq.heappop(self.events)
            action(*arguments)
        self.now = max(self.now, now)

    def _after(self, delay: float, action: Callable[..., None], *arguments: Any) -> None:
        if delay > 0 and not self._instant:
            heapq.heappush(self.events, (self.now + delay, next(self._order), action, arguments))
        else:
            action(*arguments)

    # The fibres.

    def set_cut(self, link: str, cut: bool) -> None:
        for direction in self._links[link]:
            if direction.is_cut != cut:
                direction.is_cut = cut
                self._after(direction.half_delay, self._show_cut, direction, cut, dict(direction.at_middle))

    def signals_on(self, links: list[str]) -> list[int]:
        directions = (direction for link in links for direction in self._links[link])
        return sorted({signal for direction in directions for signal in direction.at_middle.values()} - {UNKNOWN, DEAD})

    def _show_cut(self, direction: _Direction, cut: bool, signals: dict[int, int]) -> None:
        (direction.to.dark_links.add if cut else direction.to.dark_links.discard)(direction.link)
        self.unreported.setdefault(direction.to.name, False)
        for wavelength, signal in signals.items():
            self._arrive(direction, wavelength, None if cut else signal, f"cut of {direction.link}")

    def _send(self, direction: _Direction | None, wavelength: int, signal: Signal, cause: str) -> None:
        while direction:
            if direction.half_delay and not self._instant:
                self._after(direction.half_delay, self._pass_middle, direction, wavelength, signal, cause)
                return
            _store(direction.at_middle, wavelength, signal)
            direction = None if direction.is_cut else self._enter(direction, wavelength, signal, cause)

    def _pass_middle(self, direction: _Direction, wavelength: int, signal: Signal, cause: str) -> None:
        _store(direction.at_middle, wavelength, signal)
        if not direction.is_cut:
            self._after(direction.half_delay, self._arrive, direction, wavelength, signal, cause)

    def _arrive(self, direction: _Direction, wavelength: int, signal: Signal, cause: str) -> None:
        self._send(self._enter(direction, wavelength, signal, cause), wavelength, signal, cause)

    def _enter(self, direction: _Direction, wavelength: int, signal: Signal, cause: str) -> _Direction | None:
        """Take a signal into the node at the end of a fibre, and return the fibre that it leaves on."""
        node, channel = direction.to, (direction.link, wavelength)
        if node.incoming.get(channel) == signal:
            return None
        _store(node.incoming, channel, signal)
        if not (cross_connect := node.table.by_channel.get(channel)):
            return None
        if cross_connect.other_link is not None:
            return node.outgoing[
                cross_connect.other_link if cross_connect.link == direction.link else cross_connect.link
            ]
        selected = node.table.selectors.get(cross_connect.connection) == cross_connect
        drops = node.drops[cross_connect.connection]
        if len(drops) > 1 or signal == DEAD or cross_connect in node.reported_dark or self.reports_every_receiver:
            urgent = selected and signal in (None, DEAD) and any(self._has_signal(node, each) for each in drops)
            self._note_light(node, cross_connect, urgent)
        if selected:
            self._meter(node, cross_connect.connection, cause)
        return None

    def _note_light(self, node: _Node, cross_connect: CrossConnect, urgent: bool = False) -> None:
        node.changes.append((cross_connect, is_lit := self._has_signal(node, cross_connect)))
        (node.reported_dark.discard if is_lit else node.reported_dark.add)(cross_connect)
        self.unreported[node.name] = urgent or self.unreported.get(node.name, False)

    def _has_signal(self, node: _Node, cross_connect: CrossConnect) -> bool:
        return node.incoming.get((cross_connect.link, cross_connect.wavelength)) in (cross_connect.connection, UNKNOWN)

    def _watch(self, node: _Node, number: int) -> None:
        """Start measuring a connection at one end.

        Read the other end's receiver again too, because a release at this node clears the record for both ends.
        """
        ends = self._ends.setdefault(number, [])
        self.meter.watch(number)
        for end in ends:
            self._meter(end, number, "")
        if node not in ends:
            ends.append(node)

    def _meter(self, node: _Node, number: int, cause: str) -> None:
        cross_connect = node.table.selectors.get(number)
        signal = node.incoming.get((cross_connect.link, cross_connect.wavelength)) if cross_connect else None
        if signal == UNKNOWN:
            self.meter.start_again(number, node.name, self.now)
        else:
            self.meter.receive(number, node.name, None if signal == DEAD else signal, cause, self.now)

    # The devices.

    def attach(self, name: str, last_table: DeviceTable) -> None:
        """Put a node under an agent's control. A plant that has just started takes the node's table from the agent."""
        node = self.nodes[name]
        if not node.attached:
            node.attached, self._instant = True, True
            assumed = [(direction, each) for direction in node.outgoing.values() for each in direction.at_middle]
            try:
                self._switch(node, Changes(connect=last_table.cross_connects), lambda error: None)
                for number, cross_connect in last_table.selectors.items():
                    node.table.selectors[number] = (
                        cross_connect if cross_connect and cross_connect in node.table else None
                    )
                    self._watch(node, number)
                    self._meter(node, number, "")
                for direction, wavelength in assumed:
                    if (direction.link, wavelength) not in node.table.by_channel:
                        self._send(direction, wavelength, None, f"disconnection at {name}")
            finally:
                self._instant = False
        node.changes, node.has_new_foreign = [], True
        for each in itertools.chain.from_iterable(node.drops.values()):
            self._note_light(node, each)
        self.unreported[name] = False

    def take_light(self, name: str) -> Light:
        node = self.nodes[name]
        del self.unreported[name]
        light = Light(sorted(node.dark_links), node.changes, sorted(node.foreign) if node.has_new_foreign else None)
        node.changes, node.has_new_foreign = [], False
        return light

    def set_transmitters(self, name: str, link: str, dead: bool) -> None:
        node = self.nodes[name]
        (node.dead_on.add if dead else node.dead_on.discard)(link)
        for each in itertools.chain.from_iterable(node.drops.values()):
            if each.link == link:
                self._transmit(node, each)

    def _transmit(self, node: _Node, cross_connect: CrossConnect) -> None:
        number, wavelength, link, _ = cross_connect
        signal, cause = (DEAD, f"transmitter at {node.name}") if link in node.dead_on else (number, "")
        self._send(node.outgoing[link], wavelength, signal, cause)

    def is_cross_connected(self, channel: Channel) -> bool:
        ends = [direction.to for direction in self._links[channel[0]]]
        coming = (made for end in ends for changes in end.under_way for made in changes.connect)
        return any(channel in end.table.by_channel for end in ends) or any(channel in channels_of(c) for c in coming)

    def set_foreign(self, channel: Channel, is_foreign: bool) -> None:
        for node in (direction.to for direction in self._links[channel[0]]):
            (node.foreign.add if is_foreign else node.foreign.discard)(channel)
            node.has_new_foreign = True
            self.unreported.setdefault(node.name, False)

    def read(self, name: str, done: Callable[[DeviceTable], None]) -> None:
        """Give a node's table to `done`, once its cross-connects and selectors have stopped moving."""
        node = self.nodes[name]
        self._after(node.busy_until - self.now, lambda: done(replace(node.table.read(), foreign=sorted(node.foreign))))

    def apply(self, name: str, changes: Changes, done: Done) -> None:
        """Call `done` when the changes have taken effect, or with the reason why they cannot."""
        node = self.nodes[name]
        if changes.connect and (refusal := self._refusal(node, changes)):
            done(RefusedError(refusal))
            return
        for number in changes.release:
            node.table.selectors.pop(number, None)
            node.moving.pop(number, None)
            if ends := [end for end in self._ends.pop(number, ()) if end is not node]:
                self._ends[number] = ends
            # A late release, at a node that the connection's light does not pass, is of an earlier one with its number.
            held = (each for each in node.table.by_channel.values() if each.connection == number and each.other_link)
            if len(ends) < 2 or any(number in map(node.incoming.get, channels_of(each)) for each in held):
                self.meter.release(number, self.now)
        delay = self.switch_time if changes.connect or changes.disconnect else 0.0
        busy = delay + (self.select_time if changes.select else 0.0)
        node.busy_until = max(node.busy_until, self.now + busy + 1e-9 * bool(busy))
        node.under_way.append(changes)
        self._after(delay, self._switch, node, changes, done)

    def _refusal(self, node: _Node, changes: Changes) -> str:
        for cross_connect in changes.connect:
            if missing := node.missing_link(cross_connect):
                return missing
        for channel in (each for made in changes.connect for each in channels_of(made)) if node.foreign else ():
            if channel in node.foreign:
                return f"wavelength {channel[1]} on {channel[0]} is in use by someone else"
        if node.add_drop_ports is not None:
            ends = set(itertools.chain.from_iterable(node.drops.values()))
            for each in (*node.under_way, changes):
                ends = ends.difference(each.disconnect).union(made for made in each.connect if not made.other_link)
            if len(ends) > node.add_drop_ports and not ends.isdisjoint(changes.connect):
                return f"it has {count(node.add_drop_ports, 'add/drop port')}, and none is free"
        return ""

    def _switch(self, node: _Node, changes: Changes, done: Done) -> None:
        if changes in node.under_way:
            node.under_way.remove(changes)
        try:
            for cross_connect in changes.disconnect:
                self._disconnect(node, cross_connect)
            for cross_connect in changes.connect:
                self._connect(node, cross_connect)
            moves = [self._start_move(node, each) for each in changes.select]
        except ClashError as clash:
            done(clash)
            return
        self._after(self.select_time if any(moves) else 0.0, self._end_moves, node, changes.select, moves, done)

    def _connect(self, node: _Node, cross_connect: CrossConnect) -> None:
        number, wavelength, link, other = cross_connect
        if missing := node.missing_link(cross_connect):  # A table that is restored has not been through `apply`.
            raise ClashError(missing)
        node.table.connect(cross_connect)
        # This node had released the connection, and its end nodes have not.
        if number not in self.meter and number in self._ends:
            self._watch(self._ends[number][0], number)
        if other is None:
            drops = node.drops.setdefault(number, [])
            drops.append(cross_connect)
            if len(drops) > 1 or self.reports_every_receiver or node.incoming.get((link, wavelength)) == DEAD:
                for each in drops:
                    self._note_light(node, each)
            self._transmit(node, cross_connect)
        else:
            self._send(node.outgoing[link], wavelength, node.incoming.get((other, wavelength)), "")
            self._send(node.outgoing[other], wavelength, node.incoming.get((link, wavelength)), "")
        for port in (link, other):
            if port is not None and not (neighbour := node.outgoing[port].to).attached:
                self._send(neighbour.outgoing[port], wavelength, UNKNOWN, "")

    def _disconnect(self, node: _Node, cross_connect: CrossConnect) -> None:
        number, wavelength, link, other = cross_connect
        cause = f"disconnection at {node.name}"
        node.table.disconnect(cross_connect)
        self._send(node.outgoing[link], wavelength, None, cause)
        if other is not None:
            self._send(node.outgoing[other], wavelength, None, cause)
            return
        node.drops[number].remove(cross_connect)
        node.reported_dark.discard(cross_connect)
        if not node.drops[number]:
            del node.drops[number]
        if number in node.table.selectors:
            self._meter(node, number, cause)

    def _start_move(self, node: _Node, cross_connect: CrossConnect) -> _Move | None:
        """Start to move a selector, which passes no light meanwhile. Return None if it need not move."""
        number = cross_connect.connection
        node.table.require(cross_connect, add_drop=True)
        if (old := node.table.selectors.get(number)) == cross_connect:
            return None
        # A switchover can be ahead of the loss of light, and its outage is still due to the failure.
        move = _Move((old and _failure_behind(node, old)) or f"selector at {node.name}")
        if number not in node.table.selectors or number not in self.meter:
            self._watch(node, number)
        node.table.selectors[number], node.moving[number] = None, move
        if self.select_time:
            self._meter(node, number, move.cause)
        return move

    def _end_moves(
        self, node: _Node, cross_connects: list[CrossConnect], moves: list[_Move | None], done: Done
    ) -> None:
        for cross_connect, move in zip(cross_connects, moves, strict=True):
            if move and node.moving.get(cross_connect.connection) is move:
                del node.moving[cross_connect.connection]
                node.table.selectors[cross_connect.connection] = cross_connect if cross_connect in node.table else None
                self._meter(node, cross_connect.connection, move.cause)
        done(None)


def _failure_behind(node: _Node, end: CrossConnect) -> str:
    """Follow a lightpath from one of its ends, and return the first cut or dead transmitter on it; or ""."""
    link: str | None = end.link
    if link in node.dead_on:
        return f"transmitter at {node.name}"
    while link and (direction := node.outgoing.get(link)):
        if direction.is_cut:
            return f"cut of {link}"
        node = direction.to
        if not (joined := node.table.by_channel.get((link, end.wavelength))) or joined.connection != end.connection:
            break
        if joined.other_link is None and link in node.dead_on:
            return f"transmitter at {node.name}"
        link = joined.other_link if joined.link == link else joined.link
    return ""


def _store(signals: dict[Any, int], key: Any, signal: Signal) -> None:
    if signal is None:
        signals.pop(key, None)
    else:
        signals[key] = signal
