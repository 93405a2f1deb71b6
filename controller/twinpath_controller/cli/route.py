"""`twinpath route`."""

from twinpath.sdk.errors import InputError
from twinpath.sdk.model import Demand, Route
from twinpath_common.commands import flags, output
from twinpath_common.commands.program import Arguments
from twinpath_common.files import pairs
from twinpath_common.files.pairs import Pair
from twinpath_common.topology.model import Topology
from twinpath_controller.cli import describe
from twinpath_controller.cli.options import routing_from, topology_from
from twinpath_controller.network import reduction
from twinpath_controller.routing.options import with_generous_budget


def run(arguments: Arguments) -> None:
    routing, topology = with_generous_budget(routing_from(arguments)), topology_from(arguments)
    template = flags.demand_from(arguments)
    demands = [
        template._replace(source=source, destination=destination, protection=own or template.protection)
        for source, destination, own in _pairs(arguments, topology)
    ]
    for demand in demands:
        topology.check_demand(demand)

    from twinpath_controller.routing.planner import Planner  # Slow to load, so the input is checked first.

    planner, parallel = Planner(topology, routing), describe.parallel_links(topology.links)
    for demand in demands:
        route = planner.route(demand)
        describe.print_route(demand, route, arguments.json, parallel, _assignment(topology, demand, route))


def _assignment(topology: Topology, demand: Demand, route: Route) -> list[int] | None:
    """On a network made by `topology from-cnf`, a pair from s to d encodes a solution of the formula."""
    variables = reduction.count_variables(topology)
    if variables is None or {demand.source, demand.destination} != {reduction.SOURCE, reduction.DESTINATION}:
        return None
    return (
        reduction.decode_assignment(variables, route.working, route.backup) if route.working and route.backup else None
    )


def _pairs(arguments: Arguments, topology: Topology) -> list[Pair]:
    if arguments.destination is not None and not arguments.pairs:
        return [(arguments.source, arguments.destination, None)]
    if arguments.source is not None or not arguments.pairs:
        raise InputError("give either a SOURCE and a DESTINATION, or --pairs FILE")
    return read_pairs(arguments, topology)


def read_pairs(arguments: Arguments, topology: Topology) -> list[Pair]:
    return pairs.read_pairs(arguments.pairs, list(topology.node_index), arguments.encoding, output.warn)
