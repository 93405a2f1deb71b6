"""Carries out plans. Admission, updates, recovery, drains and reversion all change lightpaths through here.

A plan is a list of changes, to any number of connections. It goes through these stages, and skips any that it does not
need:

1. **Lock out.** A lightpath that an end node could switch to by itself is not taken down until both ends have confirmed
   a lockout (see `lockouts`). Switch and Break begin with a lockout too, if they take down such a lightpath.
2. **Make.** All the changes are applied at once, so their new lightpaths are cross-connected.
3. **Switch.** For each change that begins a move, the selectors move once the new lightpath is confirmed and lit.
4. **Break.** When both ends have confirmed that, the old lightpath becomes the backup or is taken down.
5. **Follow up.** The plan's `then` is called when the moves that it began have ended, or at once if it began none.

A plan that has to wait is never kept, because the network may change meanwhile. Its owner, which is a connection that
is being recovered or a batch of requests, plans again when the wait is over. A move is part of its connection's layout,
so it survives a restart, and each of its later stages is a small plan that `next_stage` works out from the present
state.

If a fibre is cut in the middle of a move, it depends on which lightpath was hit:

- The active lightpath: the connection is dark, and `recovery.choices` treats it like any other dark connection. The
  move's other lightpath is one of those that it can switch over to, if that meets the connection's constraints.
- The new lightpath, before the selectors move: `next_stage` cancels the move, and the traffic stays where it is.
- The old lightpath, after the selectors were told to move: the move ends as usual. The connection reads down until
  both ends have confirmed.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from enum import Enum, auto
from typing import NamedTuple

from twinpath.sdk.model import EventKind, Lightpath, Protection
from twinpath_controller.control.connections.record import Change, ConnectionRecord
from twinpath_controller.control.connections.state import ConnectionStates
from twinpath_controller.control.layout import Layout, Move, Stage, channels_of
from twinpath_controller.control.plans.lockouts import Lockouts


class Plan(NamedTuple):
    changes: list[Change]
    """The change to the connection that the plan is for, and then the changes to those that make room for it."""
    preempts: Lightpath | None = None
    """The first connection takes this lightpath's channels from the idle shared backups that hold them too."""
    then: Callable[[], object] | None = None
    """Called when the plan's moves have ended. A failure may have cancelled any of them."""
    is_reserved: bool = False
    """The routing algorithm has already put the changes in the wavelength map."""

    def with_layout(self, layout: Layout) -> "Plan":
        return self._replace(changes=[self.changes[0]._replace(layout=layout), *self.changes[1:]])


class Outcome(Enum):
    REFUSED = auto()
    WAITING = auto()
    APPLIED = auto()


class Executor:
    def __init__(self, states: ConnectionStates) -> None:
        self._states, self._connections, self._nodes = states, states.connections, states.connections.nodes
        self.lockouts = Lockouts(states)
        self.awaiting_clear: dict[ConnectionRecord, Lightpath | None] = {}
        """The connections that wait for old light to leave a lightpath, before their selectors are moved. With None,
        a connection waits until every receiver has left the channels that were given up."""
        self._lit_at: dict[ConnectionRecord, tuple[Move, float]] = {}
        self._follow_ups: dict[Callable[[], object], list[ConnectionRecord]] = {}

    def fits(self, plan: Plan) -> bool:
        return self._connections.reservations.replace(plan.changes, keep=False)

    def carry_out(self, plan: Plan, owner: ConnectionRecord | None = None) -> Outcome:
        """Begin a plan, for a connection that is being recovered or, with no owner, for the open batch of requests.

        A batch does not stop for each lockout. It goes on, and is undone at its end if it needed any. One round trip
        to the nodes then confirms the lockouts of all its requests.
        """
        if plan.preempts:
            self._connections.preempt(plan.preempts, plan.changes[0].record)
        in_use = self.lockouts.needed_for(plan.changes, owner)
        if in_use and owner:
            if not self.fits(plan):
                return Outcome.REFUSED
            self.lockouts.begin_for_recovery(owner, in_use, plan.changes)
            return Outcome.WAITING
        moving = [c.record for c in plan.changes if c.layout.move and not c.record.layout.move] if plan.then else []
        if not self._connections.apply(plan.changes, plan.is_reserved):
            return Outcome.REFUSED
        self.lockouts.needed_by_batch.update(in_use)
        if plan.then:
            self._follow_ups[plan.then] = moving
            self._follow_up()
        return Outcome.APPLIED

    def attempt(self, record: ConnectionRecord, plans: Iterable[Plan], now: float) -> bool:
        """Begin the first of a connection's plans that fits. Return whether the connection must wait and plan again."""
        self.awaiting_clear.pop(record, None)
        outcome = Outcome.REFUSED
        for plan in itertools.filterfalse(self._blocks_a_waiting_connection, plans):
            unclear = next((path for path in self._reaching_receivers(plan) if self._nodes.clear_at(path) > now), None)
            if unclear or self._lights_given_up_channels(plan, now):
                self.wait_until_clear(record, unclear)
                break
            if (outcome := self.carry_out(plan, record)) is not Outcome.REFUSED:
                break
        if not (must_wait := outcome is Outcome.WAITING or record in self.awaiting_clear):
            self.lockouts.end(record)
        return must_wait

    def _reaching_receivers(self, plan: Plan) -> Iterator[Lightpath]:
        """Yield the new lightpaths whose light would reach the first connection's receivers at once.

        These are a new active lightpath, and any that joins a lightpath which an end may not have left yet.
        """
        record, layout, demand, *_ = plan.changes[0]
        if layout.active and layout.active != record.layout.active:
            yield layout.active
        for path in layout.cross_connected(demand):
            is_new = path != layout.active and path not in record.cross_connected()
            if is_new and channels_of(path) & channels_of(*self._connections.paths_at_receivers(record)):
                yield path

    def _blocks_a_waiting_connection(self, plan: Plan) -> bool:
        """Return whether a plan moves a backup onto channels that another connection is waiting for.

        Two dark connections could otherwise move one backup into each other's way without end.
        """
        if not (self.awaiting_clear and len(plan.changes) > 1):
            return False
        moved = channels_of(*(change.layout.backup for change in plan.changes[1:]))
        return not moved.isdisjoint(channels_of(*self.awaiting_clear.values()))

    def _lights_given_up_channels(self, plan: Plan, now: float) -> bool:
        """Return whether a plan could send light to a receiver that is still on channels which were given up."""
        lit = ((each.record, path) for each in plan.changes for path in each.layout.cross_connected(each.demand))
        new = (path for record, path in lit if path not in record.cross_connected())
        return bool(self._connections.pending_acks) and any(self._nodes.clear_at(path) > now for path in new)

    def wait_until_clear(self, record: ConnectionRecord, path: Lightpath | None) -> None:
        """Have a connection plan again when the last old light has left a lightpath."""
        self.awaiting_clear[record] = path

    def forget(self, record: ConnectionRecord) -> None:
        """Drop the lockouts and the notes of a connection that needs nothing more."""
        self.lockouts.end(record)
        self._lit_at.pop(record, None)

    def resume(self, now: float) -> Iterator[ConnectionRecord]:
        """Call the follow-ups that are due, and yield the connections that no longer wait for old light."""
        self._follow_up()
        for record, path in list(self.awaiting_clear.items()):
            clear_at = self._nodes.clear_at(path) if path else math.inf if self._connections.pending_acks else now
            if record.released or self._connections.is_due_or_schedule(record, clear_at, now):
                del self.awaiting_clear[record]
                yield record

    def _follow_up(self) -> None:
        for then, moving in list(self._follow_ups.items()):
            if all(record.released or not record.layout.move for record in moving):
                del self._follow_ups[then]
                then()

    def next_stage(self, record: ConnectionRecord, move: Move, now: float) -> Iterator[Plan]:
        """Yield the plans for the next stage of a lit connection's move, best first, if the last stage is confirmed."""
        states = self._states
        if move.stage is Stage.SWITCH:
            if record.is_confirmed(None) and states.ends_are_online(record):
                yield from self._break(record, move)
        elif failure := states.failure(record, move.new):
            yield Plan([record.change(record.layout._replace(move=None), f"{failure}, so the move was cancelled")])
        elif record.is_confirmed(move.new) and self._may_switch(record, move, now) and states.ends_are_online(record):
            yield from self._switch(record, move)

    def _may_switch(self, record: ConnectionRecord, move: Move, now: float) -> bool:
        """Return False while the new lightpath's light is on its way. An end that senses light waits by itself too."""
        if self._states.receivers.dark_end(record, move.new):
            return False
        if len(self._nodes.switching_ends(record.demand)) == 2 or self._nodes.clear_at(move.new) > now:
            return True  # If old light remains, `attempt` will wait for that. The new light is timed afterwards.
        if record not in self._lit_at or self._lit_at[record][0] is not move:
            self._lit_at[record] = move, now + self._nodes.travel_time(move.new)
        return self._connections.is_due_or_schedule(record, self._lit_at[record][1], now)

    def _switch(self, record: ConnectionRecord, move: Move) -> Iterator[Plan]:
        layout = record.layout
        if move.new == layout.home:
            change = record.change(layout.without_home(), announcement=EventKind.CONNECTION_REVERTED)
        else:
            change = record.change(layout, "its ends are told to move to the new lightpath")
        switched = change.layout._replace(active=move.new, roles_swapped=move.roles_swapped, previous_backup=None)
        planned = [move.backup] if move.backup and self._connections.map.is_open(move.backup) else []
        for backup in (*planned, layout.backup, None):
            yield Plan([change._replace(layout=switched._replace(backup=backup).leaving(move.old, move.gives_up_old))])

    def _break(self, record: ConnectionRecord, move: Move) -> Iterator[Plan]:
        done, is_protected = record.layout._replace(move=None), record.demand.protection is not Protection.NONE
        is_usable = self._connections.map.is_open(move.old) and not self._states.broken_constraint(record, move.old)
        if is_protected and is_usable and not move.gives_up_old:
            yield Plan([record.change(done._replace(backup=move.old))])
        note = "its traffic has moved" if move.gives_up_old else ""
        yield Plan([record.change(done._replace(previous_backup=move.old), note)])
