"""The `twinpath-agent` command."""

import argparse
from collections.abc import Sequence

from twinpath_common.commands import flags
from twinpath_common.commands.program import Program


def build() -> Program:
    program = Program("twinpath-agent", "Simulated node agents and traffic for a Twinpath controller.")
    summary = "run the agents of one or more nodes"
    add = program.command("node", summary, "twinpath_agents.node.command:run", flags.add_broker).add_argument
    add("names", nargs="+", metavar="NAME", help="a node's id in the controller's topology")
    add("--broker-user-is-node", action="store_true", help="log each node in to the broker under its own name")
    add("--broker-password-dir", metavar="DIR", help="log each node in under its name, with the password in DIR/NAME")

    workload = (flags.add_workload, flags.add_seed, flags.add_encoding)
    demand = (flags.add_protection, flags.add_constraints, flags.add_controller)
    summary = "stream connection requests to a controller"
    add = program.command("traffic", summary, "twinpath_agents.traffic.command:run", *workload, *demand).add_argument
    pace = "send requests in real time, or as fast as they are served (default: fast with --requests or --trace)"
    add("--pace", choices=("real", "fast"), help=pace)
    holding = "with --pace real, the mean holding time (default: 10), or a trace's unit of time (default: 1)"
    add("--holding", type=flags.positive, metavar="SECONDS", help=holding)
    add("--durable", action="store_true", help="keep the connections if the stream breaks or the controller restarts")
    # For the lab: report progress on standard output, and wait for a line of input after these requests.
    add("--pause-at", help=argparse.SUPPRESS)
    return program


def main(argv: Sequence[str] | None = None) -> int:
    return build().run(argv)
