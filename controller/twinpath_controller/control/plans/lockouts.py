"""Makes it safe for the executor to take down a lightpath that an end node could switch to by itself.

The ends are first told not to use the lightpath. ITU-T G.808.1 calls this lockout of protection. Their acknowledgements
say whether they are on the lightpath already. Without a lockout, a backup could be taken down just after the traffic
had switched to it.

All requests wait while a lockout is unconfirmed, so that they keep their order. That normally takes a moment. If an end
is slow to answer, the other requests are let past, one at a time. A request or a recovery that still waits then has a
claim on the channels that it is going to take, and a later request that needs one of those channels waits behind it.
"""

import math
from operator import attrgetter
from typing import NamedTuple, Protocol

from twinpath.sdk.model import Lightpath
from twinpath_controller.control.connections.record import LOCKOUT, Change, ConnectionRecord
from twinpath_controller.control.connections.state import ConnectionStates
from twinpath_controller.control.layout import Channel

PATIENCE = 0.05
"""How long all requests wait for a lockout, before the ones that do not need it are let past."""
Paths = dict[ConnectionRecord, list[Lightpath]]


class Request(Protocol):
    place: int


class Claim(NamedTuple):
    channels: set[Channel]
    lockouts: Paths
    behind: list[Request | ConnectionRecord]
    """The earlier claimants of the same channels. The request waits for those too."""


class Lockouts:
    def __init__(self, states: ConnectionStates) -> None:
        self._states, self._connections = states, states.connections
        self.held: dict[ConnectionRecord | None, Paths] = {}
        """The lockouts, by the connection whose recovery needs them. Those that requests need are under None."""
        self.recoveries: dict[ConnectionRecord, set[Channel]] = {}
        """The connections that wait to move other connections' backups, with the channels that they claim."""
        self.needed_by_batch: Paths = {}
        self._claims: dict[Request, Claim] = {}
        self._pass_at = math.inf

    def needed_for(self, changes: list[Change], owner: ConnectionRecord | None) -> Paths:
        """Return the lightpaths that these changes take down, and that an end might be using."""
        found: Paths = {}
        for record, layout, demand, *_ in changes:
            # Skip a connection that the open batch has changed already: the nodes have not been sent that change.
            # Skip a dark owner: it has no traffic to lose.
            if record in (self._connections.journal or ()) or (record is owner and self._states.is_dark(record)):
                continue
            dropped = [path for path in record.cross_connected() if path not in layout.cross_connected(demand)]
            if not (self._is_safe(record, dropped) if record is owner else self._may_take_down(record, dropped)):
                found[record] = dropped
        return found

    def _is_safe(self, record: ConnectionRecord, paths: list[Lightpath]) -> bool:
        """Return whether no end is on these lightpaths, and none can switch to them.

        An end is not waited for if it has switched to a lightpath that the other end has refused.
        """
        if not paths or record.setting_up:
            return True
        if not record.is_confirmed(None):  # An end that has not confirmed a switchover may still be on them.
            return False
        if not self._connections.nodes.switching_ends(record.demand):
            return True
        selected = self._states.selected_by_ends(record).values()
        in_use = [path for path in selected if not self._states.why_unusable(record, path)]
        return self._is_locked_out(record, paths) and not any(path in paths for path in in_use)

    def _is_locked_out(self, record: ConnectionRecord, paths: list[Lightpath]) -> bool:
        return record.is_confirmed(LOCKOUT) and all(path in record.locked_out for path in paths)

    def _may_take_down(self, record: ConnectionRecord, paths: list[Lightpath]) -> bool:
        """As `_is_safe`, for a lockout that holds up requests. Don't wait for an end that is offline.

        An end that is on a failed backup is not waited for either, unless recovery is about to take that backup down.
        """
        if record.released or record.layout.backup not in paths or not self._states.ends_are_online(record):
            return True
        has_failed = all(map(self._states.links.is_dark, paths)) and not self.must_drop_backup(record)
        return (has_failed and self._is_locked_out(record, paths)) or self._is_safe(record, paths)

    def must_drop_backup(self, record: ConnectionRecord) -> bool:
        """Return whether a lockout has found an end of a dark connection on a backup that has failed too.

        The end has no better lightpath, so it stays. The backup must then be taken down in a step of its own, or the
        end would receive the signal of the next connection on those channels.
        """
        states, backup = self._states, record.layout.backup
        if not (backup and self._is_locked_out(record, [backup]) and states.is_dark(record)):
            return False
        has_failed = states.links.is_dark(backup) or states.setbacks.on(record, backup)
        return bool(has_failed) and backup in states.selected_by_ends(record).values()

    def _is_unconfirmed(self, lockouts: Paths) -> bool:
        return any(
            paths[0] in each.locked_out and not self._may_take_down(each, paths) for each, paths in lockouts.items()
        )

    def _begin(self, owner: ConnectionRecord | None, lockouts: Paths) -> None:
        for record, paths in lockouts.items():
            self.held.setdefault(owner, {})[record] = paths
            if new := [path for path in paths if path not in record.locked_out]:
                self._connections.set_locked_out(record, (*record.locked_out, *new))

    def end(self, owner: ConnectionRecord | None) -> None:
        """End the lockouts and the claims of one connection's recovery or, for None, of all requests."""
        if owner is None:
            self._claims.clear()
        elif owner in self.recoveries:
            del self.recoveries[owner]
        for record in sorted(self.held.pop(owner), key=attrgetter("number")) if owner in self.held else ():
            if record.locked_out and not record.released and not any(record in each for each in self.held.values()):
                self._connections.set_locked_out(record, ())
        if not self.held:
            self._pass_at = math.inf

    def begin_for_recovery(self, owner: ConnectionRecord, lockouts: Paths, changes: list[Change]) -> None:
        if lockouts.keys() - {owner}:
            taken = (change.layout.channels() - change.record.layout.channels() for change in changes)
            self.recoveries[owner] = set().union(*taken)
        self._begin(owner, lockouts)

    def recoveries_waiting_for(self, record: ConnectionRecord) -> list[ConnectionRecord]:
        return [owner for owner in self.recoveries if record in self.held[owner]]

    def check_requests(self, now: float) -> bool:
        """Return whether all requests must wait. The first call that finds a lockout starts the `PATIENCE`."""
        is_waiting = self.recoveries or (None in self.held and self._is_unconfirmed(self.held[None]))
        self._pass_at = min(self._pass_at, now + PATIENCE) if is_waiting else math.inf
        return now < self._pass_at < math.inf

    def let_requests_past(self, now: float) -> bool:
        return now >= self._pass_at

    def must_wait(self, request: Request) -> bool:
        """Return whether a request has a claim that still waits, for a lockout or behind an earlier claim."""
        claim = self._claims.get(request)
        is_behind = claim and any(each in self._claims or each in self.recoveries for each in claim.behind)
        return claim is not None and (is_behind or self._is_unconfirmed(claim.lockouts))

    def check_batch(self, let_past: Request | None, is_final: bool) -> bool:
        """Return whether the open batch must be undone, and wait. Call `begin_for_batch` after undoing it.

        `let_past` is the batch's only request, if that was let past others. It gets a claim if it must wait, and
        otherwise loses any claim that it had. `is_final` is False if the request will be tried again anyway.
        """
        if not let_past:
            return bool(self.needed_by_batch)
        channels = self._connections.channels_taken_in_batch()
        earlier = {each: claim.channels for each, claim in self._claims.items() if each.place < let_past.place}
        if behind := [each for each, claimed in (earlier | self.recoveries).items() if channels & claimed]:
            self.needed_by_batch = {}
        if must_wait := bool(behind or self.needed_by_batch):
            self._claims[let_past] = Claim(channels, self.needed_by_batch, behind)
        elif is_final:
            self._claims.pop(let_past, None)
        return must_wait

    def begin_for_batch(self) -> None:
        lockouts, self.needed_by_batch = self.needed_by_batch, {}
        self._begin(None, lockouts)
