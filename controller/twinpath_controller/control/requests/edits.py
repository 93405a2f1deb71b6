"""Carries out an operator's update, manual switch or reroute. Each is all or nothing.

If the traffic must move, the edit only begins the move. The executor takes it through its later stages.
"""

from collections.abc import Iterator

from twinpath.sdk.errors import NotAllowedError, UnavailableError, no_connection
from twinpath.sdk.limits import check_labels
from twinpath.sdk.model import Admission, BlockReason, Demand, Protection, State
from twinpath_controller.control.connections.record import Change, ConnectionRecord
from twinpath_controller.control.layout import Layout
from twinpath_controller.control.plans.executor import Executor, Plan
from twinpath_controller.control.plans.searches import Searches
from twinpath_controller.control.requests import relocation
from twinpath_controller.control.requests.answers import blocked
from twinpath_controller.control.tickets import Edit, Reroute, Switch, Update
from twinpath_controller.network.optics import broken_constraint
from twinpath_controller.routing.explicit import ExplicitRoute, route_explicitly
from twinpath_controller.routing.router import Decision

HOLDING = "holding_seconds"


class Edits:
    def __init__(self, searches: Searches, executor: Executor) -> None:
        self._searches, self._states, self._executor = searches, searches.states, executor
        self._connections, self._map = searches.states.connections, searches.router.map

    def carry_out(self, request: Edit, now: float) -> Admission:
        """Make the change. If it cannot be made, change nothing, and raise `TwinpathError` or return a block."""
        record = self._connections.by_id.get(request.connection_id)
        if not record or record.setting_up:
            raise no_connection(request.connection_id)
        if isinstance(request, Reroute):
            return self._reroute(record)
        return self._switch(record) if isinstance(request, Switch) else self._update(record, request, now)

    def _reroute(self, record: ConnectionRecord) -> Admission:
        """A connection that is pinned, is dark or has an end offline stays as it is."""
        self._refuse_while_moving(record)
        start = record.change(record.layout, "an operator asked to reroute it to better lightpaths", notable=True)
        may_move = not (record.demand.pinned or self._states.is_dark(record)) and self._states.ends_are_online(record)
        if plan := may_move and next(filter(self._executor.fits, relocation.onto_better(self._searches, start)), None):
            self._executor.carry_out(plan)
        answer = Admission(record.view())
        answer.rerouted = (record.id,) if plan else ()
        return answer

    def _switch(self, record: ConnectionRecord) -> Admission:
        active, backup, swapped, *_ = record.layout
        self._refuse_while_moving(record)
        if not backup:
            raise NotAllowedError(f"{record.id} has no other lightpath to switch to")
        state, reason = self._states.assess(record)
        if state is not State.UP or self._states.links.is_drained(backup):
            raise (UnavailableError if record.locked_out else NotAllowedError)(f"{record.id} cannot switch: {reason}")
        sharers = tuple(other.id for other in self._connections.reservations.on_channels(backup) if other is not record)
        moving = Layout(active, None, swapped).moving_to(backup, roles_swapped=not swapped)
        change = record.change(moving, "an operator asked to switch it to its other lightpath", notable=True)
        self._executor.carry_out(Plan([change], preempts=backup))
        return Admission(record.view(), moved=sharers)

    def _refuse_while_moving(self, record: ConnectionRecord) -> None:
        if record.layout.move:
            raise UnavailableError(f"the traffic of {record.id} is being moved; try again in a moment")

    def _update(self, record: ConnectionRecord, request: Update, now: float) -> Admission:
        settings = {name: value for name, value in request.changes.items() if name != HOLDING}
        labels = {key: value for key, value in {**record.labels, **request.labels}.items() if value is not None}
        check_labels(labels)
        rerouted = [name for name, value in settings.items() if value != getattr(record.demand, name)]
        named = rerouted + ["holding time"] * (HOLDING in request.changes) + ["labels"] * (labels != record.labels)
        named += ["route"] * (request.explicit is not None)
        note = f"an operator changed these settings: {', '.join(named).replace('_', ' ')}"
        change = record.change(record.layout, note, labels=labels, notable=True)
        if HOLDING in request.changes:
            holding = request.changes[HOLDING]
            change = change._replace(expires=None if holding is None else now + holding)
        plan: Plan | None = Plan([change])
        if rerouted or request.explicit:
            self._map.topology.check_demand(Demand(*record.demand[:2], **settings))
            self._refuse_while_moving(record)
            change = change._replace(demand=record.demand._replace(**settings))
            plan = next(filter(self._executor.fits, self._plans(change, request.explicit)), None)
        if not plan:
            return blocked(self._why_blocked(record, change.demand, request.explicit))
        needs_nodes = plan.changes[0].layout.cross_connected(change.demand) != record.cross_connected()
        if needs_nodes and not self._states.ends_are_online(record):
            return blocked(Decision(reason=BlockReason.NODE_OFFLINE))
        if named:
            self._executor.carry_out(plan)
        return Admission(record.view(), moved=tuple(other.record.id for other in plan.changes[1:]))

    def _plans(self, change: Change, explicit: ExplicitRoute | None) -> Iterator[Plan]:
        """Yield plans that meet the new demand. Those that leave the traffic where it is come first."""
        record, layout, demand, *_ = change
        topology, is_protected = self._map.topology, demand.protection is not Protection.NONE
        had_backup = bool(layout.backup and not self._states.failure(record, layout.backup))
        if broken_constraint(topology, demand, layout.home):
            layout = layout.without_home()
        if not is_protected or broken_constraint(topology, demand, layout.backup):
            layout = layout.without_backup()
        if not is_protected or broken_constraint(topology, demand, layout.previous_backup):
            layout = layout._replace(previous_backup=None, roles_swapped=layout.roles_swapped and is_protected)
        unchanged = Plan([change := change._replace(layout=layout)])
        without_search = unchanged, unchanged.with_layout(layout.without_backup())
        if explicit and self._states.is_dark(record):
            raise NotAllowedError(f"{record.id} cannot be given a route while it is down and being recovered")
        if explicit:
            yield from relocation.onto_routes(self._searches, change, explicit)
            return
        if self._states.is_dark(record):  # Recovery will look for lightpaths that fit the new demand.
            yield from without_search
            return
        if may_stay := not broken_constraint(topology, demand, layout.active):
            needs_nodes = layout.backup_is_cross_connected(demand) and not layout.backup_is_cross_connected(
                record.demand
            )
            keeps_backup = had_backup and layout.backup and (self._map.is_open(layout.backup) or not needs_nodes)
            if keeps_backup or not is_protected:
                yield unchanged
            yield from self._searches.free_backups(change)
            yield from self._searches.displacing_backups(change)
            if not had_backup and record.demand.protection is not Protection.NONE:  # It is no worse off than before.
                yield from without_search
        if not (may_stay and demand.pinned):
            yield from self._searches.moves(change._replace(layout=layout.without_home()), demand)

    def _why_blocked(self, record: ConnectionRecord, demand: Demand, explicit: ExplicitRoute | None) -> Decision:
        router = self._searches.router

        def search() -> Decision:
            return route_explicitly(router, demand, explicit) if explicit else router.cheapest(demand)

        with self._connections.reservations.only(record, Layout(record.layout.active)):
            if (found := search()).reason:
                found = router.with_bottleneck(demand, self._searches.blame_drains(demand, found, search))
        if found.reason:
            with self._connections.reservations.only(record, Layout()):
                if explicit and not search().reason:
                    why = "its own traffic is on channels that it would need, and it moves make-before-break"
                    return found._replace(description=f"{why}; give another wavelength")
            return found
        why = "it is pinned, and its lightpath leaves no room for a backup"
        return Decision(reason=BlockReason.NO_CONTINUOUS_WAVELENGTH, description=why)
