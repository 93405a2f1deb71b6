"""`twinpath route`."""

from twinpath.sdk.errors import InputError
from twinpath.sdk.model import Demand, Route
from twinpath_common.commands import flags, output
from twinpath_common.commands.program import Arguments
from twinpath_common.files.table import ENDS, NodeNames, read_table
from twinpath_common.files.text import blame, read_text
from twinpath_common.topology.model import Topology
from twinpath_controller.cli import describe
from twinpath_controller.cli.options import routing_from, topology_from
from twinpath_controller.network import reduction
from twinpath_controller.routing.options import with_generous_budget


def run(arguments: Arguments) -> None:
    routing, topology = with_generous_budget(routing_from(arguments)), topology_from(arguments)
    demands = [flags.demand_from(arguments, *pair) for pair in _pairs(arguments, topology)]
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


def _pairs(arguments: Arguments, topology: Topology) -> list[tuple[str, str]]:
    if arguments.destination is not None and not arguments.pairs:
        return [(arguments.source, arguments.destination)]
    if arguments.source is not None or not arguments.pairs:
        raise InputError("give either a SOURCE and a DESTINATION, or --pairs FILE")
    return [(source, destination) for source, destination, _ in read_pairs(arguments, topology)]


def read_pairs(arguments: Arguments, topology: Topology, more: tuple[str, ...] = ()) -> list[tuple[str, str, str]]:
    """Return each row of `--pairs` as its two nodes and one more cell, from a column with any name in `more`."""
    path, nodes = arguments.pairs, list(topology.node_index)
    with blame(path):
        text = read_text(path, arguments.encoding, lambda text: output.warn(f"{path}: {text}"))
        table, names = read_table(text, ENDS | ({more[0]: more} if more else {}), ENDS), NodeNames(nodes)
        rows = ((names.pair(table, row), table.cell(row, "".join(more[:1]))) for row in table.rows)
        return [(nodes[a], nodes[b], cell) for (a, b), cell in rows]
