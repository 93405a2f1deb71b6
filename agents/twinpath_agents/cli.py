"""The `twinpath-agent` command."""

import argparse
from collections.abc import Sequence

from twinpath_common.commands import flags
from twinpath_common.commands.program import Program


def build() -> Program:
    program = Program("twinpath-agent", "Simulated node agents and traffic for a Twinpath controller.")
    node = program.command(
        "node", "run the agents of one or more nodes", "twinpath_agents.node.command:run", flags.add_broker
    )
    node.add_argument("names", nargs="+", metavar="NAME", help="a node's id in the controller's topology")

    node.add_argument(
        "--broker-user-is-node", action="store_true", help="log each node in to the broker under its own name"
    )
    node.add_argument(
        "--broker-password-dir", metavar="DIR", help="the same, with its password in the file of that name"
    )

    traffic = program.command(
        "traffic",
        "stream requests to a controller",
        "twinpath_agents.traffic.command:run",
        flags.add_workload,
        flags.add_seed,
        flags.add_encoding,
        flags.add_protection,
        flags.add_constraints,
        flags.add_controller,
    )
    traffic.add_argument("--pace", choices=("real", "fast"), help="default: fast with --requests or --trace, else real")
    traffic.add_argument(
        "--holding",
        type=flags.positive,
        metavar="SECONDS",
        help="at real pace, the mean holding time (default: 10), or a trace's unit of time (default: 1)",
    )
    traffic.add_argument(
        "--durable", action="store_true", help="let its connections outlive its stream and a controller's restart"
    )
    # For the lab: report progress on standard output, and wait for a line of input after these requests.
    traffic.add_argument("--pause-at", help=argparse.SUPPRESS)
    return program


def main(argv: Sequence[str] | None = None) -> int:
    return build().run(argv)
