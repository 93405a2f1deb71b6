"""The connection table. It keeps each connection's layout, the wavelength map and the agents' tables in step."""

import contextlib
import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from operator import attrgetter
from typing import NamedTuple

from twinpath.sdk.model import Demand, Lightpath, Protection, State
from twinpath_controller.control.connections.record import LOCKOUT, NO_STANDBY, ConnectionRecord
from twinpath_controller.control.layout import Layout
from twinpath_controller.control.nodes.agent import PendingAck
from twinpath_controller.control.nodes.commands import NodeCommands
from twinpath_controller.network.optics import broken_constraint
from twinpath_controller.network.wavelength_map import RefusedError, WavelengthMap

KEPT_RELEASED = 10_000
Change = tuple[ConnectionRecord, Demand, Layout]


class Plan(NamedTuple):
    """A layout for a connection, and what else must change with it."""

    layout: Layout
    moved: tuple[tuple[ConnectionRecord, Lightpath], ...] = ()
    """The connections whose backups are in its way, each with a new one."""
    demand: Demand | None = None
    """Its new demand, if that changes."""


@dataclass
class _Leaving:
    pending_acks: list[PendingAck]


def _changes(record: ConnectionRecord, plan: Plan) -> list[Change]:
    others = ((other, other.demand, other.layout._replace(standby=backup)) for other, backup in plan.moved)
    return [(record, plan.demand or record.demand, plan.layout), *others]


class ConnectionTable:
    def __init__(self, wavelength_map: WavelengthMap, nodes: NodeCommands) -> None:
        self.map, self.nodes = wavelength_map, nodes
        self.by_id: dict[str, ConnectionRecord] = {}
        self.by_number: dict[int, ConnectionRecord] = {}
        self._released: tuple[dict[int, Protection | None], ...] = {}, {}
        self.by_slot: dict[int, ConnectionRecord] = {}
        self.by_request: dict[str, ConnectionRecord] = {}
        self.unsaved: dict[str, None] = {}
        """The ids whose records must be written, or deleted, before anything more is sent."""
        self.touched: dict[ConnectionRecord, None] = {}
        """The connections whose state may have changed."""
        self.evicted_unreported: dict[ConnectionRecord, None] = {}
        """Connections that lost a shared backup to a switchover. They are stored and reported once it is confirmed."""
        self._evicted_unsaved: defaultdict[int, list[tuple[str, tuple[str, ...]]]] = defaultdict(list)
        """By wavelength, the id and the backup's links of each evicted connection that is not yet stored as such."""
        self.leaving = _Leaving([])
        """Waits for the ends whose receivers may still be on channels that are no longer reserved for them.
        Nothing new is cross-connected meanwhile, unless for a dark connection."""
        self.freed = False
        """Channels have been given up since recovery last looked."""

    def on_links(self, links: Iterable[str]) -> list[ConnectionRecord]:
        """The connections that hold a channel on any of these links, oldest first."""
        return self._oldest_first(itertools.chain.from_iterable(map(self.map.holders, links)))

    def at_node(self, node: str) -> list[ConnectionRecord]:
        return self.on_links(self.map.topology.ports[node])

    def wiring_on(self, links: set[str]) -> Iterator[tuple[int, list[Lightpath], Lightpath | None, list[Lightpath]]]:
        for each in self.on_links(links):
            yield each.number, each.layout.wired(each.demand), each.layout.active, each.protection_group()

    def snapshot(self) -> Iterator[tuple[ConnectionRecord, Demand, Layout, bool]]:
        """Each connection with its demand, its layout and `setting_up` as they are now. Another thread may read it."""
        records = list(self.by_id.values())
        fields = ([*map(attrgetter(name), records)] for name in ("demand", "layout", "setting_up"))
        return zip(records, *fields, strict=True)

    def numbers(self) -> Iterable[int]:
        return self.by_number

    def protection_of(self, number: int) -> Protection | None:
        """Return a connection's protection, even just after its release: the plant reports its last outage then."""
        if record := self.by_number.get(number):
            return record.demand.protection
        return self._released[0].get(number) or self._released[1].get(number)

    def on_channels(self, path: Lightpath) -> list[ConnectionRecord]:
        return self._oldest_first(self.map.holders_along(path.links, path.wavelength))

    def _oldest_first(self, slots: Iterable[int]) -> list[ConnectionRecord]:
        return sorted(set(map(self.by_slot.__getitem__, slots)), key=attrgetter("number"))

    def enter(self, record: ConnectionRecord) -> None:
        """List a connection, whose `slots` are already in the map."""
        self.by_id[record.id] = self.by_number[record.number] = record
        for slot in record.slots:
            self.by_slot[slot] = record
        if record.request_id:
            self.by_request[record.request_id] = record

    def unlist(self, record: ConnectionRecord) -> None:
        """Take a connection out of the table and the map, without telling the agents or the store."""
        self.unhold(record)
        del self.by_id[record.id], self.by_number[record.number]
        self.by_request.pop(record.request_id, None)

    def remove(self, record: ConnectionRecord) -> None:
        """Give up a connection's channels and cross-connects. Its layout stays, to say where it was."""
        self.unlist(record)
        paths = record.layout.wired(record.demand)
        for path in paths:
            self.nodes.wire(record.number, path, False)
            self.nodes.release(record.number, path.nodes)
        if not paths:
            self.nodes.release(record.number, record.demand[:2])
        if len(self._released[0]) >= KEPT_RELEASED:
            self._released = {}, self._released[0]
        self._released[0][record.number] = record.demand.protection
        record.released = self.freed = True
        self.unsaved[record.id] = self.touched[record] = None

    def fits(self, record: ConnectionRecord, plan: Plan) -> bool:
        """Whether `change` would succeed."""
        if fits := self._hold_instead(changes := _changes(record, plan)):
            self._hold_instead([(each, each.demand, each.layout) for each, _, _ in changes])
        return fits

    def change(self, record: ConnectionRecord, plan: Plan | Layout, note: str = "") -> bool:
        """Give a connection a new layout, and move the backups that are in its way, unless the map refuses."""
        changes = _changes(record, plan) if isinstance(plan, Plan) else [(record, record.demand, plan)]
        if not self._hold_instead(changes):
            return False
        self.rewire(changes)
        for each, _, layout in changes:
            if self._evicted_unsaved:
                self._save_evicted_under(layout.standby, *layout.aside())
            if each is not record:
                each.notes.append(f"its backup moved to make room for {record.id}")
        if note:
            record.notes.append(note)
        return True

    def _hold_instead(self, changes: list[Change]) -> bool:
        """Reserve the new layouts in place of the old. If the map refuses, restore the old ones and return False."""
        for record, _, _ in changes:
            self.unhold(record)
        try:
            for record, demand, layout in changes:
                self.hold(record, layout, demand)
        except RefusedError:
            for record, _, _ in changes:
                self.unhold(record)
            for record, _, _ in changes:
                self.hold(record, record.layout, record.demand)
            return False
        return True

    def evict(self, path: Lightpath, taker: ConnectionRecord) -> None:
        """Take a lightpath's channels from the idle shared backups that hold them too.

        It does for each what `change` would, without its checks, since one cut can evict hundreds.
        """
        note = f"it lost its backup: {taker.id} took a shared channel"
        for slot in self.map.evict(path, spared=taker.slots[0] if taker.slots else 0):
            record = self.by_slot[slot]
            if slot != record.slots[0]:
                record.layout = record.layout._replace(move_standby=None)
                continue
            backup = record.layout.standby
            assert backup
            record.layout = record.layout.without_standby()
            record.notes.append(note)
            if record.state is State.UP:  # It is assessed later, and must not read up until then.
                record.state, record.reason = State.DEGRADED, NO_STANDBY
            self.freed, self.evicted_unreported[record] = True, None
            self._evicted_unsaved[backup.wavelength].append((record.id, backup.links))

    def save_evictions(self) -> None:
        self.unsaved.update((each, None) for evicted in self._evicted_unsaved.values() for each, _ in evicted)
        self._evicted_unsaved.clear()

    def _save_evicted_under(self, *idle: Lightpath | None) -> None:
        """Store evictions from these channels now: a restart could not tell which of two idle paths is the newer."""
        for path in filter(None, idle):
            if evicted := self._evicted_unsaved.get(path.wavelength):
                taken = set(path.links)
                self.unsaved.update((each, None) for each, links in evicted if not taken.isdisjoint(links))

    @contextlib.contextmanager
    def reserving_only(self, record: ConnectionRecord, layout: Layout) -> Iterator[None]:
        """For the length of a search, let the map hold only a part of what a connection has."""
        self.unhold(record)
        try:
            self.hold(record, layout, record.demand)
            yield
        finally:
            self.unhold(record)
            self.hold(record, record.layout, record.demand)

    def hold(self, record: ConnectionRecord, layout: Layout, demand: Demand) -> None:
        try:
            if layout.active:
                own = demand
                if layout.home_stands_by:
                    own = own._replace(protection=Protection.DEDICATED, pinned=True)
                if broken_constraint(
                    self.map.topology, demand, layout.active
                ):  # The constraint is newer than the lightpath.
                    own = own._replace(avoid_links=(), avoid_nodes=(), reach_km=None, min_gsnr_db=None, pinned=True)
                self._hold(record, own, layout.active, layout.standby)
            for path in layout.aside():
                if layout.move_standby and path == layout.move_path:
                    self._hold(record, demand._replace(pinned=True), path, layout.move_standby)
                else:
                    self._hold(record, Demand(demand.source, demand.destination, Protection.NONE), path, None)
        except RefusedError:
            self.unhold(record)
            raise

    def _hold(self, record: ConnectionRecord, demand: Demand, working: Lightpath, backup: Lightpath | None) -> None:
        self.map.number_next(record.number)  # So a copy of the network, or a restart, makes the same decisions.
        slot = self.map.hold(demand, working, backup, new=False)
        record.slots.append(slot)
        self.by_slot[slot] = record

    def unhold(self, record: ConnectionRecord) -> None:
        for slot in record.slots:
            self.map.release(slot)
            del self.by_slot[slot]
        record.slots.clear()

    def wire_new(self, record: ConnectionRecord, layout: Layout) -> None:
        """Cross-connect a new connection. It is `rewire` without the comparison, for speed."""
        assert layout.active
        paths = layout.wired(record.demand)
        for path in paths:
            self.nodes.wire(record.number, path, True)
            self.nodes.expect(PendingAck(set(path.nodes), record, path))
        self.nodes.select(record.number, layout.active)
        if len(paths) > 1:
            self.nodes.protect(record.number, paths)
        record.layout, self.unsaved[record.id] = layout, None

    def rewire(self, changes: list[Change]) -> None:
        """Send the agents the difference. All removals go first, as one may free a channel for another."""
        nodes = self.nodes
        wiring = [(record.layout.wired(record.demand), layout.wired(demand)) for record, demand, layout in changes]
        for (record, _, _), (before, after) in zip(changes, wiring, strict=True):
            for path in before:
                if path not in after:
                    nodes.wire(record.number, path, False)
                    record.pending_acks = [ack for ack in record.pending_acks if ack.path != path]
        for (record, demand, layout), (before, after) in zip(changes, wiring, strict=True):
            for path in after:
                if path not in before:
                    nodes.wire(record.number, path, True)
                    nodes.expect(PendingAck(set(path.nodes), record, path))
            if layout.active and layout.active != record.layout.active:
                nodes.select(record.number, layout.active)
                if layout.active in before:
                    nodes.expect(PendingAck({record.demand.source, record.demand.destination}, record))
            is_given_up = (old := record.layout.active) and old not in (*after, layout.standby, *layout.aside())
            if is_given_up and (ends := set(record.demand[:2]) - nodes.offline):
                nodes.expect(PendingAck(ends, self.leaving, while_online=True))
            record.demand, record.layout, self.freed = demand, layout, True
            if record.locked_out:
                record.locked_out, record.pending_acks = (), [ack for ack in record.pending_acks if ack.path != LOCKOUT]
            if len(after) > 1:
                nodes.protect(record.number, record.protection_group())
            self.unsaved[record.id] = self.touched[record] = None

    def unconfirm(self, record: ConnectionRecord, node: str | None = None) -> None:
        """Stop counting on a connection's cross-connects, at one node or at all, until they are confirmed."""
        for path in record.layout.wired(record.demand):
            nodes = {each for each in path.nodes if node in (None, each)}
            if nodes:
                self.nodes.expect(PendingAck(nodes, record, path, from_store=node is None))
                self.touched[record] = None
