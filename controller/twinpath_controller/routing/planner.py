"""Routing from Python, with no controller."""

from twinpath.sdk import arguments
from twinpath.sdk.errors import no_connection
from twinpath.sdk.model import Admission, Connection, Demand, Lightpath, Protection, Route, State
from twinpath_common.topology.model import Topology
from twinpath_controller.network.allocation import undo_moves
from twinpath_controller.network.channels import has_room
from twinpath_controller.network.optics import with_units
from twinpath_controller.network.wavelength_map import MovedBackups, Rerouted, WavelengthMap
from twinpath_controller.routing import decide
from twinpath_controller.routing.needed_kernels import prepare_routing
from twinpath_controller.routing.options import Routing
from twinpath_controller.routing.router import Decision, Router, with_cause


def with_defaults(demand: Demand) -> Demand:
    demand = arguments.demand(demand)
    return demand._replace(protection=demand.protection or Protection.SHARED, node_disjoint=bool(demand.node_disjoint))


class Planner:
    """A network in memory, on which connections are made and released as a controller would.

    Raises `InputError` if a plug-in algorithm cannot be loaded. A blocked demand is a result, not an exception.

    >>> from twinpath_controller import load_topology
    >>> planner = Planner(load_topology("nsfnet16"))
    >>> planner.connect(Demand("Seattle", "Palo-Alto")).connection.working.nodes
    ('Seattle', 'Palo-Alto')
    """

    def __init__(self, topology: Topology, routing: Routing | None = None) -> None:
        self.topology = topology
        prepare_routing(routing := routing or Routing(), decide.decide, undo_moves, has_room)
        self._router = Router(WavelengthMap(topology), routing)
        self._router.connections = self.connections
        self._connections: dict[int, Connection] = {}
        self._slots: dict[str, int] = {}
        self._made = 0

    def _checked(self, demand: Demand) -> Demand:
        self.topology.check_demand(demand := with_defaults(demand))
        return demand

    def _lightpaths(self, decision: Decision) -> tuple[Lightpath | None, Lightpath | None]:
        return with_units(self.topology, decision.working), with_units(self.topology, decision.backup)

    def route(self, demand: Demand) -> Route:
        """Return the lightpaths or the block `reason` that `connect` would, and raise as it does. Reserve nothing."""
        decision = self._router.with_bottleneck(demand := self._checked(demand), self._router.route(demand))
        route = Route(*self._lightpaths(decision), decision.reason, decision.proven, self._ids(decision.moved))
        route.rerouted = self._ids(decision.rerouted)
        return with_cause(route, decision)

    def _ids(self, moves: MovedBackups | Rerouted) -> tuple[str, ...]:
        return tuple(self._connections[move[0]].id for move in moves)

    def connect(self, demand: Demand) -> Admission:
        """Reserve lightpaths for a demand. Return an `Admission` with the connection, or with the block `reason`.

        Raises `InputError` for an invalid demand, and `TwinpathError` if the algorithm fails or answers wrongly.
        """
        demand = self._checked(demand)
        decision, slot = self._router.admit(demand)
        if decision.reason:
            blocked = Admission(reason=decision.reason, proven=decision.proven)
            return with_cause(blocked, self._router.with_bottleneck(demand, decision))
        for other, new_working, new_backup in decision.rerouted:
            working, backup = self._lightpaths(Decision(new_working, new_backup))
            self._connections[other] = self._connections[other]._replace(working=working, backup=backup)
        for other, backup in decision.moved:
            self._connections[other] = self._connections[other]._replace(backup=with_units(self.topology, backup))
        self._made += 1
        connection = Connection(f"c{self._made}", demand, State.UP, "", "working", *self._lightpaths(decision))
        self._connections[slot], self._slots[connection.id] = connection, slot
        admission = Admission(connection, None, decision.proven, self._ids(decision.moved))
        admission.rerouted = self._ids(decision.rerouted)
        return admission

    def release(self, id: arguments.Id) -> None:
        """Free a connection's channels. Raises `NotFoundError` if there is no such connection."""
        if (id := arguments.connection_id(id)) not in self._slots:
            raise no_connection(id)
        slot = self._slots.pop(id)
        self._router.map.release(slot)
        connection = self._connections.pop(slot)
        if self._router.on_release:
            self._router.on_release(connection._replace(state=State.RELEASED, active=None))

    def connections(self) -> list[Connection]:
        """Return all connections with their current lightpaths, oldest first."""
        return list(self._connections.values())
