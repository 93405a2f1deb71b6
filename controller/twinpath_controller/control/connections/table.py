"""The table of connections. Every change to a connection is made here.

`apply` takes a list of changes. It reserves their channels in the wavelength map, checks each connection's change of
phase, queues the difference for the nodes, and marks the connections for the store and for the review at the end of the
turn. So the map, the nodes, the store and the users' view cannot disagree.

While a batch of requests is open, the table also saves each connection before its first change, so that `undo` can take
the whole batch back.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from operator import attrgetter
from typing import Any

from twinpath.sdk.model import Demand, Lightpath, Protection
from twinpath_controller.control.connections.phases import RELEASED, Phase, check_transition, phase_of
from twinpath_controller.control.connections.record import LOCKOUT, NO_LAYOUT, Change, ConnectionRecord
from twinpath_controller.control.connections.reservations import Reservations
from twinpath_controller.control.connections.setbacks import Setbacks
from twinpath_controller.control.layout import Channel, Layout, channels_of
from twinpath_controller.control.nodes.agent import PendingAck
from twinpath_controller.control.nodes.commands import NodeCommands, Routes
from twinpath_controller.control.timers import Timers
from twinpath_controller.network.optics import broken_constraint
from twinpath_controller.network.wavelength_map import WavelengthMap

KEPT_RELEASED = 10_000
UNDO_FIELDS = "layout", "demand", "expires", "labels", "phase", "locked_out", "withheld", "given_backup"
_read_undo_fields = attrgetter(*UNDO_FIELDS)


class ConnectionTable:
    def __init__(self, wavelength_map: WavelengthMap, nodes: NodeCommands) -> None:
        self.map, self.nodes, self.reservations = wavelength_map, nodes, Reservations(wavelength_map)
        self.by_id: dict[str, ConnectionRecord] = {}
        self.by_number: dict[int, ConnectionRecord] = {}
        self.by_request: dict[str, ConnectionRecord] = {}
        self._released: tuple[dict[int, Protection | None], ...] = {}, {}
        self.by_port: dict[tuple[str, str], ConnectionRecord] = {}
        """By node and port name, the connections that end on named ports."""
        self.expiries, self.review_times = Timers(), Timers()
        self.setbacks = Setbacks(self.review_times)
        self.unsaved: dict[str, None] = {}
        """The ids whose records must be written or deleted before anything more is sent."""
        self.unreviewed: dict[ConnectionRecord, None] = {}
        """The connections whose state may have changed."""
        self.preempted: dict[ConnectionRecord, None] = {}
        """The connections that lost a shared backup to a switchover. They are reviewed once it is confirmed."""
        self._preempted_unsaved: defaultdict[int, list[tuple[str, tuple[str, ...]]]] = defaultdict(list)
        """By wavelength, the id and the backup's links of each preempted connection that has not been stored yet."""
        self.pending_acks: list[PendingAck] = []
        """Owed by the nodes that may still pass light from channels that have been given up to a connection's
        receivers."""
        self.has_freed_channels = False
        """Channels have been given up since recovery last looked."""
        self.removed: dict[ConnectionRecord, None] | None = None
        """If a plug-in hears of releases, those that it has yet to hear of. A release here may have been undone."""
        self.journal: dict[ConnectionRecord, tuple[Any, ...]] | None = None
        """While a batch is open: the earlier fields of each connection that it has changed, or () for a new one."""
        self._before_batch = 0, 0

    def routes_on(self, links: set[str]) -> Iterator[Routes]:
        for each in self.reservations.on_links(links):
            yield each.number, each.cross_connected(), each.layout.active, each.protection_group(), each.ports

    def snapshot(self) -> Iterator[tuple[ConnectionRecord, Demand, Layout, Phase]]:
        """Return each connection with its present demand, layout and phase. Later changes do not affect the result."""
        records = list(self.by_id.values())
        fields = ([*map(attrgetter(name), records)] for name in ("demand", "layout", "phase"))
        return zip(records, *fields, strict=True)

    def protection_of(self, number: int) -> Protection | None:
        """Return a connection's protection, even just after its release, when the plant reports its last outage."""
        if record := self.by_number.get(number):
            return record.demand.protection
        return self._released[0].get(number) or self._released[1].get(number)

    def mark_for_review(self, records: Iterable[ConnectionRecord]) -> None:
        """Have the states of these connections assessed again, because a link or a node that they use has changed."""
        self.unreviewed.update(dict.fromkeys(records))

    def pop_unreviewed(self, now: float, with_preempted: bool) -> dict[ConnectionRecord, None]:
        self.mark_for_review(filter(None, map(self.by_number.get, self.review_times.pop_due(now))))
        records, self.unreviewed = self.unreviewed, {}
        if with_preempted:
            records, self.preempted = records | self.preempted, {}
        return records

    def is_due_or_schedule(self, record: ConnectionRecord, when: float, now: float) -> bool:
        """Return whether a time has come. If it has not, the connection is reviewed again at that time."""
        if now < when:
            self.review_times.set(record.number, when)
        return when <= now

    def add(self, record: ConnectionRecord) -> None:
        """List a connection. Its channels must be reserved already."""
        self.by_id[record.id] = self.by_number[record.number] = record
        if record.request_id:
            self.by_request[record.request_id] = record
        if record.ports:
            self.by_port.update(dict.fromkeys(record.ports.items(), record))
        if record.expires is not None:
            self.expiries.set(record.number, record.expires)
        if self.journal is not None:
            self.journal[record] = ()

    def load(self, record: ConnectionRecord) -> None:
        """List a stored connection, and reserve its channels. Raises `RefusedError` if they do not fit the map."""
        is_valid = not broken_constraint(self.map.topology, record.demand, record.layout.backup)
        if not (is_valid and self.reservations.try_hold([record])):
            record.layout, self.unsaved[record.id] = record.layout.without_backup(), None
            record.status.note("its backup does not fit the edited topology", notable=True)
            self.reservations.hold(record, record.layout, record.demand)
        self.add(record)
        self.unreviewed[record] = None

    def inherit(self, record: ConnectionRecord, old: ConnectionRecord, new_ids: Mapping[str, str]) -> None:
        """At a reload, give a loaded connection what is not stored, from its old record."""
        loaded, record.status, record.stream = record.status, old.status, old.stream
        record.status.note("; ".join(loaded.notes), loaded.notable)
        if record.layout.active:
            record.phase, record.announcement = phase_of(record.layout, old.announcement), old.announcement
        record.withheld = tuple(record.layout.alternatives(record.demand)) if old.withheld else ()
        for ack in old.pending_acks:  # Only offline nodes owe these.
            path = ack.path and ack.path._replace(links=tuple(new_ids.get(link, "") for link in ack.path.links))
            if (nodes := ack.nodes & self.nodes.agents.keys()) and path in (None, *record.cross_connected()):
                self.nodes.expect(PendingAck(nodes, record, path, ack.while_online, ack.from_store))

    def _unlist(self, record: ConnectionRecord) -> None:
        self.reservations.release(record)
        self.expiries.cancel(record.number)
        del self.by_id[record.id], self.by_number[record.number]
        self.by_request.pop(record.request_id, None)
        for port in record.ports.items() if record.ports else ():
            del self.by_port[port]
        record.phase, record.withheld = RELEASED, ()

    def remove(self, record: ConnectionRecord) -> None:
        """Give up a connection's channels and cross-connects. It keeps its layout, for the event of its release."""
        self._save_for_undo(record)
        self._unlist(record)
        for path in (paths := record.cross_connected()):
            self._take_down(record, path)
            self.nodes.release(record.number, path.nodes)
        if not paths:
            self.nodes.release(record.number, record.demand[:2])
        if len(self._released[0]) >= KEPT_RELEASED:
            self._released = {}, self._released[0]
        self._released[0][record.number], self.has_freed_channels = record.demand.protection, True
        self.unsaved[record.id] = self.unreviewed[record] = None
        if self.removed is not None:
            self.removed[record] = None

    def apply(self, changes: Sequence[Change], is_reserved: bool = False) -> bool:
        """Make all the changes, or return False if the map refuses them.

        With `is_reserved` the map has them already. The last change may be the first of a new connection.
        """
        if not (is_reserved or self.reservations.replace(_with_new_lightpaths(changes))):
            return False
        is_set_up = changes[-1].record.layout is NO_LAYOUT
        if to_existing := changes[:-1] if is_set_up else changes:
            self._change(to_existing)
        if is_set_up:
            self._set_up(changes[-1].record, changes[-1].layout)
        return True

    def _set_up(self, record: ConnectionRecord, layout: Layout) -> None:
        """Command a new connection. It is reviewed when the nodes have acknowledged it."""
        record.layout, self.unsaved[record.id] = layout, None
        self._light(record, paths := record.cross_connected())
        self.nodes.select(record.number, paths[0])
        if len(paths) > 1:
            if self.nodes.clear_at(paths[0]) == math.inf and self.nodes.switching_ends(record.demand):
                record.withheld = tuple(paths[1:])
            self.nodes.protect(record.number, record.protection_group())
        if self._preempted_unsaved:
            self._persist_backups_preempted_from(layout.backup)

    def _light(self, record: ConnectionRecord, paths: list[Lightpath]) -> None:
        for path in paths:
            self.nodes.cross_connect(record.number, path, True)
            self.nodes.expect(PendingAck(set(path.nodes), record, path))
            if record.ports:
                self.nodes.name_ports(record.number, record.ports)

    def _take_down(self, record: ConnectionRecord, path: Lightpath) -> None:
        self.nodes.cross_connect(record.number, path, False)
        if self.setbacks.pauses and not self.setbacks.on(record, path):  # Two refused ones must not wake each other.
            self.setbacks.note_change_at(path.nodes, but=record)

    def _change(self, changes: Sequence[Change]) -> None:
        for change in changes:
            self._save_for_undo(change.record)
        self._command(_with_new_lightpaths(changes))
        for record, layout, demand, expires, labels, announcement, note, notable in changes:
            if not record.setting_up:
                phase = phase_of(layout, announcement)
                check_transition(record.phase, phase, moves_traffic=layout.active != record.layout.active)
                record.phase = phase
            record.status.note(note, notable)
            if record.demand.pinned and (layout != record.layout or demand != record.demand):
                record.given_backup = None if notable else _given_backup(record, layout)
            if expires is not None:
                self.expiries.set(record.number, expires)
            record.layout, record.demand, record.expires, record.labels = layout, demand, expires, labels
            record.announcement, self.unsaved[record.id], self.unreviewed[record] = announcement, None, None
            if self._preempted_unsaved:
                self._persist_backups_preempted_from(layout.backup, *layout.kept_for_traffic())

    def _command(self, changes: list[Change]) -> None:
        """Queue the difference for the nodes. All removals go first, because one may free a channel for another."""
        nodes, paths = self.nodes, [(c.record.cross_connected(), c.layout.cross_connected(c.demand)) for c in changes]
        for (record, *_), (before, after) in zip(changes, paths, strict=True):
            removed = [path for path in before if path not in after]
            for path in removed:
                self._take_down(record, path)
            if record.locked_out:  # Any change ends a lockout. The ends get a new protection group below.
                removed.append(LOCKOUT)
            if removed:
                record.pending_acks = [ack for ack in record.pending_acks if ack.path not in removed]
            if any(path in after for path in record.locked_out):
                self._expect_protection_group(record)
            record.locked_out = ()
        for (record, layout, demand, *_), (before, after) in zip(changes, paths, strict=True):
            self._await_departure(record, layout, before, [*after, layout.backup, *layout.kept_for_traffic()])
            self.has_freed_channels = True
            self._light(record, [path for path in after if path not in before])
            if layout.active and layout.active != record.layout.active:
                nodes.select(record.number, layout.active)
                if layout.active in before:
                    nodes.expect(PendingAck(set(demand[:2]), record))
            others = layout.alternatives(demand)
            unclear = [path for path in others if path not in before and nodes.clear_at(path) == math.inf]
            withheld = others if record.withheld and record.setting_up else record.withheld
            barred = (*withheld, *unclear) if nodes.switching_ends(demand) else ()
            record.withheld = tuple(path for path in others if path in barred)
            if len(after) > 1:
                nodes.protect(record.number, [after[0], *(path for path in others if path not in barred)])

    def _await_departure(
        self, record: ConnectionRecord, layout: Layout, paths: list[Lightpath], kept: list[Lightpath | None]
    ) -> None:
        """Note which nodes must confirm a change before the channels that it gives up may carry other light.

        Until then that light could reach the connection's receivers: through an end that is still on the old lightpath,
        or through a transit node that still feeds the new lightpath from the old one.
        """
        in_use, nodes = self.paths_at_receivers(record), set[str]()
        for path in (each for each in (*paths, *in_use) if each not in kept):
            feeds_active = channels_of(path) & channels_of(layout.active)
            nodes.update(path.nodes if feeds_active else record.demand[:2] if path in in_use else ())
        if online := nodes - self.nodes.offline:
            self.nodes.expect(PendingAck(online, self, while_online=True))

    def paths_at_receivers(self, record: ConnectionRecord) -> list[Lightpath]:
        """Return the active lightpath, and any other that an end may be on."""
        paths, home = record.cross_connected(), record.layout.home_reserved and record.layout.home
        left = [home] if home and home not in paths and self.nodes.clear_at(home) == math.inf else []
        has_switched = any(record.number in self.nodes.agents[end].switched for end in record.demand[:2])
        return (paths[:1] if record.is_confirmed(None) and not has_switched else paths) + left

    def await_take_downs(self) -> None:
        """Let no channel that has been given up carry other light, until every online node has caught up."""
        if behind := {name for name, agent in self.nodes.agents.items() if agent.backlog} - self.nodes.offline:
            self.nodes.expect(PendingAck(behind, self, while_online=True))

    def confirm(self, record: ConnectionRecord) -> None:
        """End a connection's set-up or recovery, now that the nodes have confirmed that it is lit."""
        check_transition(record.phase, phase := phase_of(record.layout, None), moves_traffic=False)
        record.phase, record.announcement = phase, None

    def unconfirm(self, record: ConnectionRecord, node: str | None = None) -> None:
        """Stop counting on a connection's cross-connects, at one node or at all, until they are acknowledged again."""
        for path in record.cross_connected():
            if nodes := {each for each in path.nodes if node in (None, each)}:
                self.nodes.expect(PendingAck(nodes, record, path, from_store=node is None))
                self.unreviewed[record] = None

    def set_locked_out(self, record: ConnectionRecord, paths: tuple[Lightpath, ...]) -> None:
        record.locked_out, self.unreviewed[record] = paths, None
        self.nodes.protect(record.number, record.protection_group())
        self._expect_protection_group(record)

    def offer_withheld(self, record: ConnectionRecord, now: float) -> None:
        """Let the ends switch to each withheld lightpath that the old light has left.

        In a set-up, the working lightpath must be confirmed first, and the old light must have left that too.
        """
        working = record.cross_connected()[:1] if record.setting_up else []
        for path in record.withheld if all(map(record.is_confirmed, working)) else ():
            if self.is_due_or_schedule(record, max(map(self.nodes.clear_at, (path, *working))), now):
                record.withheld = tuple(each for each in record.withheld if each != path)
                self.nodes.protect(record.number, record.protection_group())
                if ends := self.nodes.switching_ends(record.demand):
                    self.nodes.expect(PendingAck(set(ends), record, path))

    def _expect_protection_group(self, record: ConnectionRecord) -> None:
        if ends := self.nodes.switching_ends(record.demand):
            self.nodes.expect(PendingAck(set(ends), record, LOCKOUT))

    def set_stream(self, record: ConnectionRecord, stream: int | None) -> None:
        record.stream = stream

    def preempt(self, path: Lightpath, taker: ConnectionRecord | None) -> None:
        """Take a lightpath's channels from the idle shared backups that hold them too. No `taker` means a foreign one.

        One cut can preempt hundreds of backups. So this skips the checks of `apply`, which cannot fail here, and the
        connections are stored and reviewed only after the switchovers.
        """
        note = f"it lost its backup: {taker.id if taker else 'someone else'} took a shared channel"
        for record, is_backup in self.reservations.preempt(path, taker):
            self._save_for_undo(record)
            backup, move = record.layout.backup, record.layout.move
            if is_backup and backup:
                if record.demand.pinned:
                    record.given_backup = _given_backup(record, record.layout.without_backup())
                record.layout = record.layout.without_backup()
                record.status.lose_backup(note)
                self.has_freed_channels, self.preempted[record] = True, None
                self._preempted_unsaved[backup.wavelength].append((record.id, backup.links))
            elif move:
                record.layout = record.layout._replace(move=move._replace(backup=None))

    def persist_preempted_backups(self) -> None:
        self.unsaved.update((each, None) for preempted in self._preempted_unsaved.values() for each, _ in preempted)
        self._preempted_unsaved.clear()

    def _persist_backups_preempted_from(self, *idle: Lightpath | None) -> None:
        """Store these preemptions now. A restart could not tell which of two idle lightpaths owns a channel."""
        for path in filter(None, idle):
            for each, links in self._preempted_unsaved.get(path.wavelength, ()):
                if not set(path.links).isdisjoint(links):
                    self.unsaved[each] = None

    def begin_batch(self) -> None:
        self.journal, self._before_batch = {}, (len(self.unsaved), len(self.pending_acks))

    def _save_for_undo(self, record: ConnectionRecord) -> None:
        if self.journal is not None and record not in self.journal:
            self.journal[record] = *_read_undo_fields(record), list(record.pending_acks)

    def channels_taken_in_batch(self) -> set[Channel]:
        """Return the channels that the batch has given to connections which did not hold them before."""
        before = ((record, saved[0] if saved else NO_LAYOUT) for record, saved in (self.journal or {}).items())
        return {each for record, layout in before for each in record.layout.channels() - layout.channels()}

    def undo(self) -> None:
        """Take back the open batch. Nothing of it has been stored or sent."""
        journal, self.journal = self.journal or {}, None
        for record in journal:
            if not record.released:
                self._unlist(record)
        for record, saved in journal.items():
            if saved:
                for name, value in zip((*UNDO_FIELDS, "pending_acks"), saved, strict=True):
                    setattr(record, name, value)
                record.status.notes.clear()
                self.reservations.hold(record, record.layout, record.demand)
                self.add(record)
        unsaved, acks = self._before_batch
        del self.pending_acks[acks:]
        while len(self.unsaved) > unsaved:
            self.unsaved.popitem()
        self.nodes.discard_unsent()


def _given_backup(record: ConnectionRecord, layout: Layout) -> Lightpath | None:
    """Return the backup that a pinned connection is to get again, once recovery has given it this layout."""
    before = record.layout
    given = record.given_backup or (None if before.move or before.home else before.backup)
    return None if not (layout.home or layout.move) and given in layout[:2] else given


def _with_new_lightpaths(changes: Sequence[Change]) -> list[Change]:
    return [c for c in changes if c.layout is not c.record.layout or c.demand is not c.record.demand]
