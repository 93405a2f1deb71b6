"""`twinpath dimension`."""

import dataclasses

from twinpath.sdk.errors import InputError
from twinpath_common.commands import flags, output
from twinpath_common.commands.program import Arguments
from twinpath_controller.cli.options import routing_from
from twinpath_controller.cli.progress import Progress
from twinpath_controller.cli.study import method_from
from twinpath_controller.planning.dimensioning import find_wavelengths


def run(arguments: Arguments) -> None:
    if not arguments.load:
        raise InputError("give the load to carry, with --load ERLANG")
    routing, target = routing_from(arguments), arguments.target_blocking
    method = method_from(arguments, 0.95, flags.mix_from(arguments))
    with Progress(arguments, "runs") as progress:
        found = find_wavelengths(method, routing, arguments.load, target, progress.update)
    if arguments.json:
        fields = dataclasses.asdict(found)
        output.print_json({key: value for key, value in fields.items() if value or key != "by_protection"})
        return
    protection, (low, high) = "mixed" if method.is_mixed else method.template.protection or "shared", found.ci95
    print(f"{method.topology.name}, {routing.algorithm}, {protection}, {arguments.load:g} Erlang, target {target:g}")
    doubt = "" if found.certain else " (too close to the target to be certain)"
    rows = [
        ("wavelengths", f"{found.wavelengths}{doubt}"),
        ("blocking", f"{found.blocking:.3g} (95%: {low:.3g} to {high:.3g})"),
        *output.protection_rows(found.by_protection or {}),
    ]
    rows += [("with one fewer", f"{found.blocking_with_one_fewer:.3g}")] if found.blocking_with_one_fewer else []
    rows += [("run out first", ", ".join(found.bottleneck) or "none did")]
    output.print_table([*rows, ("floor", f"no algorithm could do with fewer than {found.floor_wavelengths}")])
