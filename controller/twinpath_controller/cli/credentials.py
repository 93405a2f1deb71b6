"""`twinpath credentials`."""

from pathlib import Path

from twinpath_common.commands import output
from twinpath_common.commands.program import Arguments
from twinpath_controller.cli.options import topology_from
from twinpath_controller.lab.credentials import write_credentials


def run(arguments: Arguments) -> None:
    nodes = topology_from(arguments).node_index
    write_credentials(Path(arguments.folder), nodes)
    if arguments.json:
        output.print_json({"folder": arguments.folder, "nodes": len(nodes)})
    else:
        print(f"{arguments.folder} has the secrets of {output.count(len(nodes), 'node')} and of each service")
