"""Makes it safe to take down a backup that an end node could switch to by itself.

The ends are first told not to use it (lockout of protection, in ITU-T G.808.1). Their acknowledgements say whether
they are on it already. Without this, a backup could be taken down just after traffic had switched to it.

Requests wait for those acknowledgements, which normally take a moment. If an end is slow to answer, other requests go
past, one at a time. Whatever waits then has a claim on the channels that it is going to take, and a later request that
would take one of them waits behind it.
"""

from collections.abc import Collection
from typing import NamedTuple

from twinpath.sdk.model import Lightpath
from twinpath_controller.control.connections.record import LOCKOUT, ConnectionRecord
from twinpath_controller.control.connections.requests import Ticket
from twinpath_controller.control.connections.state import ConnectionStates
from twinpath_controller.control.connections.table import Plan
from twinpath_controller.control.layout import Channel
from twinpath_controller.control.nodes.agent import PendingAck

Claimant = Ticket | ConnectionRecord
"""A request that waits, or a connection whose recovery does."""


class Claim(NamedTuple):
    channels: set[Channel]
    backups: dict[ConnectionRecord, Lightpath]
    """The lockouts that it waits for."""
    behind: list[Claimant]
    """The earlier claimants of its channels, which it waits for too."""


class Lockouts:
    def __init__(self, states: ConnectionStates) -> None:
        self._states, self.connections, self._nodes = states, states.connections, states.connections.nodes
        self.for_requests: dict[ConnectionRecord, Lightpath] = {}
        """The backups that are locked out because a batch of requests is to move them."""
        self.for_recovery: dict[ConnectionRecord, set[ConnectionRecord]] = {}
        """For each connection being recovered, the connections whose backups are locked out for it to move."""
        self.claims: dict[Claimant, Claim] = {}

    def may_take_down(self, record: ConnectionRecord, paths: Collection[Lightpath]) -> bool:
        if not paths or record.setting_up or not self._states.switching_ends(record):
            return True
        confirmed = record.is_confirmed(LOCKOUT) and all(path in record.locked_out for path in paths)
        return confirmed and not any(path in paths for path in self._states.selected_by_ends(record).values())

    def may_move_backup(self, record: ConnectionRecord, backup: Lightpath) -> bool:
        """Whether a backup is safe to move. All requests wait for this, so an offline end or a dark backup passes."""
        states = self._states
        if record.released or record.layout.standby != backup or not states.ends_are_online(record):
            return True
        is_locked_out = backup in record.locked_out and record.is_confirmed(LOCKOUT)
        return self.may_take_down(record, [backup]) or (is_locked_out and states.links.is_dark(backup))

    def lock_out(self, record: ConnectionRecord, paths: Collection[Lightpath]) -> None:
        if new := [path for path in paths if path not in record.locked_out]:
            self._set(record, (*record.locked_out, *new))

    def unlock(self, record: ConnectionRecord) -> None:
        if not record.locked_out or record.released or record in self.for_requests:
            return
        if not self.waiting_for(record):
            self._set(record, ())

    def _set(self, record: ConnectionRecord, paths: tuple[Lightpath, ...]) -> None:
        record.locked_out, self.connections.touched[record] = paths, None
        self._nodes.protect(record.number, record.protection_group())
        if ends := self._states.switching_ends(record):
            self._nodes.expect(PendingAck(set(ends), record, LOCKOUT))

    def hold_requests_for(self, backups: dict[ConnectionRecord, Lightpath]) -> None:
        self.for_requests.update(backups)
        for record, backup in backups.items():
            self.lock_out(record, [backup])

    def are_requests_waiting(self) -> bool:
        return bool(self.for_recovery) or self._is_unconfirmed(self.for_requests)

    def _is_unconfirmed(self, backups: dict[ConnectionRecord, Lightpath]) -> bool:
        return any(path in each.locked_out and not self.may_move_backup(each, path) for each, path in backups.items())

    def must_wait(self, ticket: Ticket) -> bool:
        claim = self.claims.get(ticket)
        return claim is not None and (self._is_unconfirmed(claim.backups) or any(map(self.claims.get, claim.behind)))

    def claimants_before(self, ticket: Ticket, channels: set[Channel]) -> list[Claimant]:
        return [
            other
            for other, claim in self.claims.items()
            if not (isinstance(other, Ticket) and other.place >= ticket.place)
            and not channels.isdisjoint(claim.channels)
        ]

    def requests_are_done(self) -> None:
        records, self.for_requests = self.for_requests, {}
        if self.claims:
            self.claims = {each: claim for each, claim in self.claims.items() if each in self.for_recovery}
        for record in records:
            self.unlock(record)

    def backups_in_use(self, plan: Plan) -> dict[ConnectionRecord, Lightpath]:
        """The backups that a plan moves, and that an end node might be using."""
        wired = ((each, each.layout.standby) for each, _ in plan.moved if each.layout.standby_is_wired(each.demand))
        return {each: backup for each, backup in wired if backup and not self.may_move_backup(each, backup)}

    def hold_for_recovery(
        self, record: ConnectionRecord, plan: Plan, backups: dict[ConnectionRecord, Lightpath]
    ) -> None:
        if backups:
            moved = {(link, path.wavelength) for _, path in plan.moved for link in path.links}
            self.claims[record] = Claim(plan.layout.channels() - record.layout.channels() | moved, backups, [])
        for other, backup in backups.items():
            self.for_recovery.setdefault(record, set()).add(other)
            self.lock_out(other, [backup])

    def waiting_for(self, other: ConnectionRecord) -> list[ConnectionRecord]:
        return [record for record, others in self.for_recovery.items() if other in others]

    def recovery_is_done(self, record: ConnectionRecord) -> None:
        self.claims.pop(record, None)
        for each in (record, *sorted(self.for_recovery.pop(record, ()), key=lambda other: other.number)):
            self.unlock(each)
