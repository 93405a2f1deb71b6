"""`twinpath dimension`."""

import dataclasses

from twinpath.sdk.errors import InputError
from twinpath_common.commands import output
from twinpath_common.commands.program import Arguments
from twinpath_controller.cli.options import routing_from
from twinpath_controller.cli.progress import Progress
from twinpath_controller.cli.study import method_from
from twinpath_controller.planning.dimensioning import find_wavelengths


def run(arguments: Arguments) -> None:
    if not arguments.load:
        raise InputError("give the load to carry, with --load ERLANG")
    routing, method, target = routing_from(arguments), method_from(arguments, 0.95), arguments.target_blocking
    with Progress(arguments, "runs") as progress:
        found = find_wavelengths(method, routing, arguments.load, target, progress.update)
    if arguments.json:
        output.print_json(dataclasses.asdict(found))
        return
    protection, (low, high) = method.template.protection or "shared", found.ci95
    print(f"{method.topology.name}, {routing.algorithm}, {protection}, {arguments.load:g} Erlang, target {target:g}")
    doubt = "" if found.certain else " (too close to the target to be certain)"
    rows = [
        ("wavelengths", f"{found.wavelengths}{doubt}"),
        ("blocking", f"{found.blocking:.3g} (95%: {low:.3g} to {high:.3g})"),
    ]
    rows += [("with one fewer", f"{found.blocking_with_one_fewer:.3g}")] if found.blocking_with_one_fewer else []
    rows += [("run out first", ", ".join(found.bottleneck) or "none did")]
    output.print_table([*rows, ("floor", f"no algorithm could do with fewer than {found.floor_wavelengths}")])
