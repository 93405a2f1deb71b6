"""Carries out an operator's changes to a connection: an update, or a manual switch. Each is all or nothing.

Where traffic must move, the change reserves and cross-connects the new lightpath, and `recovery.moves` does the rest.
"""

from collections.abc import Iterator

from twinpath.sdk.errors import NotAllowedError, UnavailableError, no_connection
from twinpath.sdk.limits import check_labels
from twinpath.sdk.model import Admission, BlockReason, Demand, Protection, State
from twinpath_controller.control.connections.answers import blocked
from twinpath_controller.control.connections.batch import Batch
from twinpath_controller.control.connections.lockout import Lockouts
from twinpath_controller.control.connections.record import ConnectionRecord
from twinpath_controller.control.connections.requests import Edit, Switch, Update
from twinpath_controller.control.connections.searches import Searches
from twinpath_controller.control.connections.state import ConnectionStates
from twinpath_controller.control.connections.table import Plan
from twinpath_controller.control.layout import Layout
from twinpath_controller.network.optics import broken_constraint
from twinpath_controller.routing.router import Decision

HOLDING = "holding_seconds"


class Edits:
    def __init__(self, searches: Searches, states: ConnectionStates, lockouts: Lockouts, batch: Batch) -> None:
        self._searches, self._states, self._lockouts, self._batch = searches, states, lockouts, batch
        self._connections, self._map = states.connections, states.connections.map

    def carry_out(self, request: Edit, now: float) -> Admission:
        """Make the change. If it cannot be made, change nothing, and raise `TwinpathError` or return a block."""
        record = self._connections.by_id.get(request.connection_id)
        if not record or record.setting_up:
            raise no_connection(request.connection_id)
        return self._switch(record) if isinstance(request, Switch) else self._update(record, request, now)

    def _switch(self, record: ConnectionRecord) -> Admission:
        layout, states = record.layout, self._states
        self._refuse_while_moving(record)
        if not layout.standby:
            raise NotAllowedError(f"{record.id} has no other lightpath to switch to")
        state, reason = states.assess(record)
        if state is not State.UP or states.links.is_drained(layout.standby):
            raise (UnavailableError if record.locked_out else NotAllowedError)(f"{record.id} cannot switch: {reason}")
        sharers = [other for other in self._connections.on_channels(layout.standby) if other is not record]
        for each in (record, *sharers):
            self._batch.will_change(each)
        self._connections.evict(layout.standby, record)
        moving = Layout(
            layout.active, None, layout.on_backup, move_path=layout.standby, move_to_backup=not layout.on_backup
        )
        record.notable = self._connections.change(record, moving, "an operator switches it to its other lightpath")
        return Admission(record.view(), moved=tuple(other.id for other in sharers))

    def _refuse_while_moving(self, record: ConnectionRecord) -> None:
        if record.layout.move_path:
            raise UnavailableError(f"the traffic of {record.id} is being moved; try again when it has")

    def _update(self, record: ConnectionRecord, request: Update, now: float) -> Admission:
        changes = dict(request.changes)
        holding = changes.pop(HOLDING, None)
        demand = record.demand._replace(**changes)
        labels = {key: value for key, value in {**record.labels, **request.labels}.items() if value is not None}
        check_labels(labels)
        named = [field for field in changes if getattr(demand, field) != getattr(record.demand, field)]
        moved: tuple[str, ...] = ()
        if named:
            self._map.topology.check_demand(Demand(*demand[:2], **changes))
            self._refuse_while_moving(record)
            plans = (plan._replace(demand=demand) for plan in self._plans(record, demand))
            if not (plan := next((each for each in plans if self._connections.fits(record, each)), None)):
                return blocked(self._why_blocked(record, demand))
            if not self._states.ends_are_online(record) and plan.layout.wired(demand) != record.layout.wired(
                record.demand
            ):
                return blocked(Decision(reason=BlockReason.NODE_OFFLINE))
            self._apply(record, plan, demand)
            moved = tuple(other.id for other, _ in plan.moved)
        self._batch.will_change(record)
        if HOLDING in request.changes:
            record.expires = None if holding is None else now + holding
            named.append("holding time")
        if labels != record.labels:
            record.labels = labels
            named.append("labels")
        if named:
            record.notes.append(f"an operator changed its {', '.join(name.replace('_', ' ') for name in named)}")
            record.notable, self._connections.unsaved[record.id], self._connections.touched[record] = True, None, None
        return Admission(record.view(), moved=moved)

    def _plans(self, record: ConnectionRecord, demand: Demand) -> Iterator[Plan]:
        """Yield plans that meet the new demand, first those that leave the traffic where it is."""
        layout, searches, states = record.layout, self._searches, self._states
        protected = demand.protection is not Protection.NONE
        had_backup = bool(layout.standby and not states.failure(record, layout.standby))
        if broken_constraint(self._map.topology, demand, layout.home):
            layout = layout.without_home()
        if not protected or broken_constraint(self._map.topology, demand, layout.standby):
            layout = layout.without_standby()
        if not protected or broken_constraint(self._map.topology, demand, layout.previous_standby):
            layout = layout._replace(previous_standby=None, on_backup=layout.on_backup and protected)
        as_it_is = Plan(layout), Plan(layout.without_standby())
        if states.is_dark(record):  # Recovery will look for lightpaths that fit the new demand.
            yield from as_it_is
            return
        may_stay = not broken_constraint(self._map.topology, demand, layout.active)
        if may_stay:
            is_new_wiring = layout.standby_is_wired(demand) and not layout.standby_is_wired(record.demand)
            if not protected or (
                had_backup and layout.standby and (self._map.is_open(layout.standby) or not is_new_wiring)
            ):
                yield Plan(layout)
            yield from searches.free_standbys(record, demand, layout)
            yield from searches.displacing_standbys(record, demand, layout)
            if not had_backup and record.demand.protection is not Protection.NONE:  # It is no worse off than before.
                yield from as_it_is
        if not (may_stay and demand.pinned):
            yield from searches.moves(record, demand, layout.without_home())

    def _why_blocked(self, record: ConnectionRecord, demand: Demand) -> Decision:
        with self._connections.reserving_only(record, Layout(record.layout.active)):
            found = self._searches.router.cheapest(demand)
            if found.reason:
                return self._searches.router.with_bottleneck(demand, self._searches.blame_drains(demand, found))
        why = "it is pinned, and its lightpath leaves no room for a backup"
        return Decision(reason=BlockReason.NO_CONTINUOUS_WAVELENGTH, description=why)

    def _apply(self, record: ConnectionRecord, plan: Plan, demand: Demand) -> None:
        in_use, own = self._lockouts.backups_in_use(plan), record.layout.standby
        dropped = own in record.layout.wired(record.demand) and own not in plan.layout.wired(demand)
        if own and dropped and not self._lockouts.may_move_backup(record, own):
            in_use[record] = own
        for each in (record, *(other for other, _ in plan.moved)):
            if self._batch.will_change(each) and each in in_use:
                self._batch.needs_lockout[each] = in_use[each]
        self._connections.change(record, plan)
