"""`twinpath simulate`."""

import contextlib
import json
from pathlib import Path
from typing import TextIO

from twinpath.sdk.errors import InputError
from twinpath_common.commands import flags, output
from twinpath_common.commands.program import Arguments
from twinpath_common.workload import Trace
from twinpath_controller.cli.options import routing_from, topology_from
from twinpath_controller.cli.progress import Progress
from twinpath_controller.reports.tables import make_folder
from twinpath_controller.routing.options import is_plug_in

DEFAULT_REQUESTS = 100_000
QUIET_SECONDS = 10.0


def run(arguments: Arguments) -> None:
    routing, topology = routing_from(arguments), topology_from(arguments)
    template, workload = (flags.demand_from(arguments), flags.workload_from(arguments, list(topology.node_index)))
    topology.check_constraints(template)
    folder = make_folder(arguments.out) if arguments.out else None

    from twinpath_controller.simulation.simulator import Simulator, measure  # Slow to load, so check the input first.
    from twinpath_controller.simulation.usage import MEANS

    requests = arguments.requests or (None if isinstance(workload, Trace) else DEFAULT_REQUESTS)
    with contextlib.ExitStack() as stack:
        log = stack.enter_context(_create(arguments.log)) if arguments.log else None
        progress = stack.enter_context(Progress(arguments, "simulating", after=QUIET_SECONDS))
        on_event = (lambda event: print(json.dumps(event), file=log)) if log else None
        simulator = Simulator(topology, routing, template, workload, on_event, by_place=bool(folder))
        result = measure(simulator, requests, arguments.warmup, progress.update)
    title = f"{topology.name}, {topology.wavelengths} wavelengths, {routing.algorithm}, "
    title += f"{'mixed' if workload.is_mixed else template.protection or 'shared'}, {workload.load:.4g} Erlang"
    if folder and result.usage:
        from twinpath_controller.reports.usage import write_usage  # matplotlib is slow to load.

        write_usage(folder, topology, result.usage, f"{title}: {result.blocking:.2%} blocked")
    if arguments.json:
        means = {name: getattr(result.usage, name) for name in MEANS} if folder else {}
        classes = {"by_protection": result.by_protection} if result.by_protection else {}
        output.print_json(result._asdict() | {"connections_rerouted": result.connections_rerouted} | means | classes)
        return
    notes = {"search_failed": ": your algorithm blocked these, and another could have routed them"}
    notes = notes if is_plug_in(routing.algorithm) else {}
    print(title)
    rows = [
        ("offered", f"{result.offered:,}"),
        ("blocked", f"{result.blocked:,}"),
        *((f"  {reason}", f"{count:,}{notes.get(reason, '')}") for reason, count in result.blocked_by.items()),
        ("blocking", output.blocking_text(result.blocked, result.blocking, result.ci95)),
        *output.protection_rows(result.by_protection or {}),
        ("backups moved", f"{result.backups_moved:,} ({result.moved_per_admission:.3g} an admission)"),
    ]
    if rerouted := result.connections_rerouted:
        rows += [("connections rerouted", f"{rerouted:,} ({result.rerouted_per_admission:.3g} an admission)")]
    if usage := result.usage:
        worst = sorted((link for link in usage.links if link["blocked"]), key=lambda link: -link["blocked"])[:3]
        rows += [("bottlenecks", ", ".join(f"{link['link']} ({link['blocked']:,})" for link in worst) or "none")]
        rows += [("utilisation", f"{usage.utilisation or 0:.1%}, of which backups take {usage.backup_share or 0:.0%}")]
        rows += [("files", f"pairs.csv, links.csv and map.png, in {folder}")]
    output.print_table(rows)


def _create(path: str) -> TextIO:
    try:
        return Path(path).open("w", encoding="utf-8")
    except OSError as error:
        raise InputError(f"cannot write the log {path}: {error.strerror}") from None
