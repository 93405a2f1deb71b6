"""Carries out a decision that reroutes other connections, to make room for a request or for a recovery.

That request or recovery is the rerouting's owner. A rerouting is two plans:

1. The traffic of the other connections moves, all at once and make-before-break. Backups move too, except those that
   need channels which the traffic has yet to leave. Such a backup stays where it is if it can, and is otherwise absent.
2. When the moves have ended, the owner takes its lightpaths, and the remaining backups take theirs.

There is one rerouting at a time. Between its two plans, recovery leaves its lit connections alone, and a request that
needs any of its channels waits. A failure is recovered as usual. If the second plan then no longer fits, the
rerouting is spoilt. Whatever has moved stays moved, and the absent backups are replaced before any request is carried
out. Then the owner searches again.

A rerouting is not stored. After a restart the moves go on, recovery replaces the absent backups, and a client's retry
searches again.
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from twinpath.sdk.model import Lightpath, Protection
from twinpath_controller.control.connections.record import Change, ConnectionRecord
from twinpath_controller.control.connections.state import ConnectionStates
from twinpath_controller.control.layout import Channel, channels_of
from twinpath_controller.control.plans.executor import Plan
from twinpath_controller.routing.router import Decision

KEPT_SECONDS = 1.0
"""A rerouting is dropped if its owner has not carried out the second plan this long after the moves have ended."""


class Rerouting(NamedTuple):
    """A decision, with connections in place of slots."""

    purpose: str
    """The owner, as the histories of the other connections name it."""
    working: Lightpath
    backup: Lightpath | None
    traffic: dict[ConnectionRecord, Lightpath]
    """The connections to reroute, with their new working lightpaths."""
    backups: dict[ConnectionRecord, Lightpath | None]
    """The final backup of every connection that changes, rerouted or not."""

    def channels(self) -> set[Channel]:
        return channels_of(self.working, self.backup, *self.traffic.values(), *self.backups.values())


def lacks_protection(record: ConnectionRecord) -> bool:
    return not record.layout.backup and record.demand.protection is not Protection.NONE


class Reroutings:
    def __init__(self, states: ConnectionStates) -> None:
        self._states, self._connections, self._map = states, states.connections, states.connections.map
        self.current: Rerouting | None = None
        self.owner: object = None
        self.left_unprotected: list[ConnectionRecord] = []
        """The connections that a spoilt rerouting has left without a backup. Requests wait for their recovery."""
        self.counts = Counter({"request": 0, "recovery": 0})
        """How many connections have been rerouted, by the kind of owner."""
        self._awaited: dict[ConnectionRecord, bool] = {}
        """The connections to wait for, each with whether that includes its acknowledgements."""
        self._dropped_at = math.inf

    def prepare(self, decision: Decision, purpose: str) -> Rerouting | None:
        """Return None if the decision moves what may not move now, as one made on an older map can."""
        by_slot = self._connections.reservations.by_slot
        if not decision.working or not all(move[0] in by_slot for move in (*decision.moved, *decision.rerouted)):
            return None
        traffic = {by_slot[slot]: working for slot, working, _ in decision.rerouted}
        backups = {by_slot[slot]: backup for slot, _, backup in decision.rerouted}
        backups |= {by_slot[slot]: backup for slot, backup in decision.moved}
        rerouting = Rerouting(purpose, decision.working, decision.backup, traffic, backups)
        can_move = all(each.layout.may_be_rerouted and self._can_move(each) for each in traffic)
        return rerouting if can_move and self._is_allowed(rerouting) and not self.refusal_of(decision) else None

    def refusal_of(self, decision: Decision) -> str:
        """Return why a connection that a decision reroutes must wait after a setback, or ""."""
        for record in filter(None, (self._connections.reservations.by_slot.get(move[0]) for move in decision.rerouted)):
            if setbacks := self._states.setbacks.in_force(record):
                return f"{record.id} would have to move, and {setbacks[-1].cause}"
        return ""

    def _can_move(self, record: ConnectionRecord) -> bool:
        return self._states.ends_are_online(record) and not self._states.is_dark(record)

    def _is_allowed(self, rerouting: Rerouting) -> bool:
        """Return whether no connection to be changed is pinned, and no new lightpath is on a closed link."""
        paths = [rerouting.working, rerouting.backup, *rerouting.traffic.values()]
        for record, backup in rerouting.backups.items():
            if not record.released and backup != record.layout.backup:
                paths.append(backup)
                if record.demand.pinned or not record.layout.active or record.layout.home_is_backup:
                    return False
        return all(map(self._map.is_open, filter(None, paths))) and not any(r.demand.pinned for r in rerouting.traffic)

    def first_plan(self, rerouting: Rerouting, own: Change | None = None) -> Plan | None:
        """`own` is the change that the owner makes meanwhile, if the owner is a connection."""
        lit, needed = channels_of(*(record.layout.active for record in rerouting.traffic)), rerouting.channels()
        choices = [[own]] if own else []
        for record, backup in rerouting.backups.items():
            layout, is_late = record.layout, not lit.isdisjoint(channels_of(backup))
            # A lit backup that is in the way goes now, so that its light has left the fibres by the second plan.
            if layout.backup_is_cross_connected(record.demand) and channels_of(layout.backup) & needed:
                layout = layout.without_backup()
            if new := rerouting.traffic.get(record):
                note = f"it is being rerouted to make room for {rerouting.purpose}"
                layouts = layout.moving_to_pair(new, None if is_late else backup)
                choices.append([record.change(each, note, notable=True) for each in layouts])
            elif is_late:
                gone = record.change(
                    layout.without_backup(), f"its backup is moving to make room for {rerouting.purpose}"
                )
                choices.append([record.change(layout), gone] if layout.backup else [gone])
            else:
                choices.append([record.move_backup(backup, rerouting.purpose)])
        changes = self._connections.reservations.best_fit(choices)
        return Plan(changes) if changes else None

    def second_plan(self, rerouting: Rerouting, own: Change) -> Plan | None:
        """Return the plan with the owner's change, unless a connection is not where the first plan was to leave it."""
        moved = (r.released or (r.layout.active == new and not r.layout.move) for r, new in rerouting.traffic.items())
        if not (all(moved) and self._is_allowed(rerouting)):
            return None
        left = (each for each in rerouting.backups.items() if not each[0].released and each[0].layout.backup != each[1])
        return Plan([own, *(record.move_backup(backup, rerouting.purpose) for record, backup in left)])

    def begin(self, rerouting: Rerouting, owner: object) -> None:
        """Call this once the first plan has been applied. An earlier rerouting is dropped."""
        self.end()
        self.current, self.owner, self._awaited = rerouting, owner, dict.fromkeys(rerouting.traffic, False)
        self.counts["recovery" if isinstance(owner, ConnectionRecord) else "request"] += len(rerouting.traffic)

    def end(self) -> None:
        if self.current:
            self._connections.mark_for_review(self.current.backups)
            self.left_unprotected += [each for each in self.current.backups if lacks_protection(each)]
        self.current, self.owner, self._dropped_at = None, None, math.inf

    def await_changes(self, records: Iterable[ConnectionRecord], with_acks: bool = False) -> bool:
        """Be busy until these connections are neither being set up nor being moved. Return whether any is.

        With `with_acks`, wait also for any other change to them that the nodes have yet to acknowledge.
        """
        self._awaited |= (changing := {each: with_acks for each in records if self.is_changing(each, with_acks)})
        return bool(changing)

    def is_changing(self, record: ConnectionRecord, with_acks: bool) -> bool:
        """A change that a failure has stopped is not waited for."""
        if not record.is_visible:
            return record.setting_up
        offline = self._connections.nodes.offline
        is_owed = with_acks and any(ack.nodes - offline for ack in record.pending_acks)
        return is_owed or (bool(record.layout.move) and self._can_move(record))

    @property
    def is_moving(self) -> bool:
        return bool(self._awaited) and any(map(self.is_changing, self._awaited, self._awaited.values()))

    @property
    def is_busy(self) -> bool:
        """Whether another rerouting must wait. A request that owns one is the next to be carried out anyway."""
        return self.is_moving or isinstance(self.owner, ConnectionRecord)

    def includes(self, record: ConnectionRecord) -> bool:
        return self.current is not None and record in self.current.backups

    def is_in_the_way(self, decision: Decision) -> bool:
        """Return whether a decision that reroutes nothing could keep the second plan from fitting."""
        if not self.current:
            return False
        by_slot, backups = self._connections.reservations.by_slot, (backup for _, backup in decision.moved)
        moves_a_member = any(by_slot.get(slot) in self.current.backups for slot, _ in decision.moved)
        return moves_a_member or bool(
            self.current.channels() & channels_of(decision.working, decision.backup, *backups)
        )

    def resume(self, now: float) -> Iterator[ConnectionRecord]:
        """Call this in every turn. It yields the owner when the moves have ended, if the owner is a connection."""
        if self._awaited and not self.is_moving:
            self._awaited, self._dropped_at = {}, now + KEPT_SECONDS
            if isinstance(self.owner, ConnectionRecord):
                yield self.owner
        if now >= self._dropped_at:
            self.end()
