"""`twinpath topology`."""

import json
from pathlib import Path

from twinpath.sdk.errors import InputError
from twinpath_common.commands import output
from twinpath_common.commands.program import Arguments
from twinpath_common.files.text import blame, read_text
from twinpath_common.topology.formats import native
from twinpath_common.topology.formats.json_values import some
from twinpath_common.topology.model import Topology
from twinpath_common.topology.named import known_names
from twinpath_controller.cli.options import topology_from
from twinpath_controller.cli.progress import Progress
from twinpath_controller.network.reduction import parse_dimacs, reduce_formula


def show(arguments: Arguments) -> int:
    """Summarise each topology. A file that cannot be read is reported, and the rest are still shown."""
    status = 0
    for source in arguments.topologies:
        try:
            _show(topology_from(arguments, source, quiet=True), arguments.json)
        except InputError as error:
            output.print_error("twinpath", str(error))
            status = 2
    return status


def _show(topology: Topology, as_json: bool) -> None:
    from twinpath_controller.network.weak_spots import find_weak_spots

    weak = find_weak_spots(topology)
    nodes, links, warnings = len(topology.nodes), len(topology.links), [*topology.warnings, *weak.warnings()]
    km = None if topology.unmeasured else round(sum(link.km or 0 for link in topology.links), 3)
    if as_json:
        counts = {"name": topology.name, "nodes": nodes, "links": links, "wavelengths": topology.wavelengths, "km": km}
        output.print_json({**counts, **weak._asdict(), "risk_groups": topology.risk_groups, "warnings": warnings})
        return
    sizes = (output.count(nodes, "node"), output.count(links, "link"), output.count(topology.wavelengths, "wavelength"))
    length = (
        f"{km:,.0f} km of fibre"
        if km is not None
        else f"{output.count(len(topology.unmeasured), 'link')} of unknown length"
    )
    groups = f", {output.count(len(topology.risk_groups), 'risk group')}" if topology.risk_groups else ""
    print(f"{topology.name}: {', '.join(sizes)}, {length}{groups}")
    print(f"  nodes: {some(topology.node_index, 20)}")
    print(f"  links: {some(topology.link_index, 5)}")
    for name, members in topology.risk_groups.items():
        print(f"  risk group {name!r}: {some(members, 20)}")
    for warning in warnings:
        print(output.printable(f"  warning: {warning}"))


def list_names(arguments: Arguments) -> None:
    for name in known_names():
        if arguments.json:
            output.print_json({"name": name})
        else:
            print(name)


def export(arguments: Arguments) -> None:
    _print_native(topology_from(arguments), arguments.json)


def qualify(arguments: Arguments) -> None:
    from twinpath_controller.planning.signal_quality import gnpy_document, qualify_links

    topology, document = topology_from(arguments), gnpy_document(arguments.topology, arguments.encoding)
    with Progress(arguments, "links") as progress:
        topology = qualify_links(topology, document, arguments.equipment, progress.update)
    for warning in topology.warnings:
        output.warn(warning)
    _print_native(topology, arguments.json)


def from_cnf(arguments: Arguments) -> None:
    path = arguments.formula
    with blame(path):
        formula = parse_dimacs(read_text(path, arguments.encoding, lambda text: None))
        _print_native(reduce_formula(formula, Path(path).stem, arguments.compact), arguments.json)


def _print_native(topology: Topology, one_line: bool) -> None:
    document = native.write(topology)
    if one_line:
        output.print_json(document)
        return
    parts = []
    for key, value in document.items():
        rows = (
            ",\n".join(f"    {json.dumps(entry, ensure_ascii=False)}" for entry in value)
            if isinstance(value, list)
            else None
        )
        parts.append(f'  "{key}": ' + (json.dumps(value, ensure_ascii=False) if rows is None else f"[\n{rows}\n  ]"))
    print("{\n" + ",\n".join(parts) + "\n}")
