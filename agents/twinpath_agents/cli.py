"""The `twinpath-agent` command."""

import argparse
import math
from collections.abc import Sequence

from twinpath_common.commands import flags
from twinpath_common.commands.parser import Parser
from twinpath_common.commands.program import Program

NODE = "twinpath_agents.node.command"


def _add_driver(parser: Parser) -> None:
    add, option = parser.add_argument, "an option for the driver, which overrides --device-config; may be repeated"
    add("--device-option", action="append", type=flags.key_and_value, metavar="KEY=VALUE", help=option)
    add("--device-config", metavar="FILE", help="a TOML or JSON file of options for the driver; secrets go here")
    timeout = "how long a call to the device may take before it counts as a fault (default: 10 + twice its usual time)"
    add("--device-timeout", type=flags.positive, metavar="SECONDS", help=timeout)


def build() -> Program:
    program = Program("twinpath-agent", "Node agents, a simulated optical plant and traffic for a Twinpath controller.")
    summary = "run the agents of one or more nodes"
    node = program.command("node", summary, f"{NODE}:run", flags.add_broker, flags.add_plant)
    node.conflict("plant", "device", "device_option", "device_config")
    add = node.add_argument
    add("names", nargs="+", metavar="NAME", help="a node's id in the controller's topology")
    add("--broker-user-is-node", action="store_true", help="log each node in to the broker under its own name")
    add("--broker-password-dir", metavar="DIR", help="log nodes in by name, with passwords in DIR/[node_]NAME")
    add("--insecure", action="store_true", help="allow the plant's token to go to another host without TLS")
    add("--device", metavar="module:Class", help="drive the node with this driver, instead of a simulated device")
    _add_driver(node)
    journal = "the folder for a ChannelDevice's journal (default: under ~/.local/state/twinpath)"
    add("--journal-dir", metavar="DIR", help=journal)

    check = program.command("check-device", "check that a device driver conforms", f"{NODE}:check_device")
    add = check.add_argument
    add("device", metavar="module:Class", help="the driver to check, in a module or in a .py file")
    add("name", metavar="NODE", help="the node whose device is to be checked")
    add("links", nargs=2, metavar="LINK", help="two links of that node, on which cross-connects are made and removed")
    add(
        "--wavelength",
        type=flags.whole(0),
        default=0,
        metavar="N",
        help="a wavelength that is free on both links (default: 0)",
    )
    add("--port", metavar="NAME", help="a free add/drop port to end the test's connection on (default: any)")
    _add_driver(check)

    summary = "run the simulated fibres, switches and receivers of a network"
    plant = (flags.add_directions, flags.add_encoding, flags.add_timing, flags.add_port_limit, flags.add_access)
    add = program.command("plant", summary, "twinpath_agents.plant.command:run", *plant).add_argument
    add("topology", metavar="TOPOLOGY", help="the controller's topology: a file, or a name such as nsfnet16")
    add("--listen", default="127.0.0.1:50052", metavar="HOST:PORT", help="the plant's address (default: %(default)s)")
    add("--state-dir", metavar="DIR", help="a folder in which cuts are kept across a restart of the plant")

    workload = (flags.add_workload, flags.add_seed, flags.add_encoding)
    demand = (flags.add_protection, flags.add_constraints, flags.add_controller)
    summary = "stream connection requests to a controller"
    traffic = program.command("traffic", summary, "twinpath_agents.traffic.command:run", *workload, *demand)
    add = traffic.add_argument
    pace = "send requests in real time, or as fast as they are served (default: fast with --requests or --trace)"
    add("--pace", choices=("real", "fast"), help=pace)
    holding = "with --pace real, the mean holding time (default: 10), or a trace's unit of time (default: 1)"
    add("--holding", type=flags.positive, metavar="SECONDS", help=holding)
    add("--durable", action="store_true", help="keep the connections if the stream breaks or the controller restarts")
    # For the lab: report progress on standard output, and wait for a line of input after these requests.
    add("--pause-at", help=argparse.SUPPRESS)
    add("--stop-after", type=flags.amount, default=math.inf, help=argparse.SUPPRESS)
    traffic.conflict("holding", "pace", when=lambda given: given.holding and given.pace == "fast")
    # Without --pace, both --requests and --trace imply --pace fast.
    traffic.conflict("holding", "requests", when=lambda given: given.holding and given.requests and not given.pace)
    traffic.conflict("holding", "trace", when=lambda given: given.holding and given.trace and not given.pace)
    return program


def main(argv: Sequence[str] | None = None) -> int:
    return build().run(argv)
