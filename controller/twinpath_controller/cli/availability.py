"""`twinpath availability`."""

import itertools
import math
from typing import Any

from twinpath.sdk.errors import InputError
from twinpath.sdk.model import Demand, Protection
from twinpath_common.commands import flags, output
from twinpath_common.commands.program import Arguments
from twinpath_common.files.matrix import read_matrix
from twinpath_common.topology.model import Topology
from twinpath_common.workload import DEFAULT, PROTECTIONS, Poisson
from twinpath_controller.cli.options import protections, routing_from, topology_from
from twinpath_controller.cli.progress import Progress
from twinpath_controller.cli.route import read_pairs
from twinpath_controller.planning.availability import HOURS_PER_YEAR, Availability, availability
from twinpath_controller.planning.downtime import FEWEST_BATCHES, REPAIRS_PER_BATCH
from twinpath_controller.reports.tables import make_folder

SETTINGS = "mttf", "cuts_per_1000_km", "mttr", "risk_mttf", "years", "double_failures", "seed"
MOST_DRAWN, LISTED, LISTED_PAIRS = 100_000, 30, 5


def run(arguments: Arguments) -> None:
    routing, topology = routing_from(arguments), topology_from(arguments)
    demands, folder = _demands(arguments, topology), make_folder(arguments.out)
    with Progress(arguments, "playing") as progress:
        settings = {name: getattr(arguments, name) for name in SETTINGS}
        result = availability(topology, demands, routing=routing, _on_progress=progress.update, **settings)

    from twinpath_controller.reports.availability import write_report  # matplotlib is slow to load.

    title = f"{topology.name}: {result.years:g} years, {result.cuts:,} cuts, MTTR {arguments.mttr:g} hours"
    write_report(folder, result, title)
    if blocked := sum(bool(row["reason"]) for row in result.connections):
        output.warn(f"{blocked:,} of {len(demands):,} connections were blocked, and are left out of the means")
    if result.years < (needed := FEWEST_BATCHES * REPAIRS_PER_BATCH * arguments.mttr / HOURS_PER_YEAR):
        output.warn(
            f"the confidence intervals are 0 to 1: at this --mttr they need at least {math.ceil(needed):,} --years"
        )
    if arguments.json:
        for row in result.connections:
            output.print_json(row)
    else:
        print(title)
        _print(result)
        print("Switching and restoration (of unprotected connections too) count as no time; outages wait for a repair.")
        print(f"The tables and the plot are in {folder}")


def _demands(arguments: Arguments, topology: Topology) -> list[Demand]:
    template, nodes = flags.demand_from(Arguments(**vars(arguments) | {"protection": None})), list(topology.node_index)
    kinds = protections(arguments.protection or (["shared"] if arguments.pairs else ["dedicated,shared,none"]))
    wanted: list[tuple[str, str, Protection]] = []
    if arguments.pairs:
        if arguments.connections or arguments.load or arguments.matrix:
            raise InputError("--pairs names the connections, so it goes without --connections, --load and --matrix")
        for a, b, own in read_pairs(arguments, topology):
            wanted += [(a, b, kind) for kind in ([own] if own else kinds)]
    else:
        if arguments.connections and arguments.load:
            raise InputError("--load is an older name for --connections; give only one")
        if (count := arguments.connections or max(round(arguments.load or flags.DEFAULT_LOAD), 1)) > MOST_DRAWN:
            raise InputError(f"at most {MOST_DRAWN:,} connections can be drawn, not {count:,}")
        matrix = read_matrix(arguments.matrix, nodes, arguments.encoding, output.warn) if arguments.matrix else None
        chunks = Poisson(len(nodes), count, arguments.seed, matrix).chunks()
        drawn = itertools.islice((row for chunk in chunks for row in zip(*chunk[2:], strict=True)), count)
        for (a, b, code), kind in zip(drawn, itertools.cycle(kinds)):
            wanted.append((nodes[a], nodes[b], kind if code == DEFAULT else PROTECTIONS[code]))
    return [template._replace(source=a, destination=b, protection=kind) for a, b, kind in wanted]


def _print(result: Availability) -> None:
    def cells(row: dict[str, Any]) -> tuple[str, ...]:
        if row.get("reason"):
            return f"blocked: {row['reason']}", "", "", ""
        low, high = row["minutes_ci95"]
        survived = "" if row["double_failures_survived"] is None else f"{row['double_failures_survived']:.1%}"
        minutes = f"{row['minutes_a_year']:,.1f} ({low:,.1f} to {high:,.1f})"
        return f"{row['unavailability']:.2g}", minutes, f"{row['outages']:,}", survived

    worst = sorted(result.connections, key=lambda row: -(1 if row["reason"] else row["unavailability"]))
    rows = [(f"{row['source']} to {row['destination']}", row["protection"], *cells(row)) for row in worst[:LISTED]]
    rows += [(f"and {len(worst) - LISTED:,} more", *5 * [""])] if len(worst) > LISTED else []
    rows += [(f"the mean of {row['connections']:,}", row["protection"], *cells(row)) for row in result.protections]
    output.print_table(
        [("", "", "unavailability", "minutes a year (95%)", "outages", "double failures survived"), *rows]
    )
    if (doubles := result.double_failures)["tried"]:
        print(
            f"Every connection is lit after {doubles['survived']:.1%} of the double failures "
            f"({doubles['tried']:,} tried, of {doubles['pairs']:,})"
        )
        for each in doubles["worst"][:LISTED_PAIRS]:
            print(f"  {' and '.join(each['failures'])}: {output.count(each['dark'], 'connection')} dark")
