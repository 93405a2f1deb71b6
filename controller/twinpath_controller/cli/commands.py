"""Every command, and its flags."""

import argparse
from collections.abc import Callable

from twinpath.sdk.model import EventKind
from twinpath_common.commands import flags
from twinpath_common.commands.flags import positive, whole
from twinpath_common.commands.parser import Parser
from twinpath_common.commands.program import Program
from twinpath_common.mqtt.topics import DEFAULT_PREFIX
from twinpath_controller.cli import options
from twinpath_controller.cli.lab_flags import add_lab
from twinpath_controller.cli.options import TOPOLOGY, add_study

CLI = "twinpath_controller.cli"
TASKS = {
    "plan and compare, with no controller": "topology route simulate study dimension availability",
    "run a network": "lab serve credentials store",
    "manage its connections": "connect list show update switch reroute release",
    "watch it": "status links watch audit light",
    "maintain it": "drain undrain reload",
    "cause faults in a simulated one": "cut repair fault",
}


def build() -> Program:
    summary = "A working lightpath and a disjoint backup for every connection in a WDM mesh."
    program = Program("twinpath", summary, TASKS)
    _add_live(program)
    _add_offline(program)
    _add_topology(program)
    _add_connections(program)
    _add_operations(program)
    return program


def _add_live(program: Program) -> None:
    network = (options.add_network, options.add_routing, flags.add_protection, flags.add_broker, options.add_serving)
    program.command("lab", "run a whole testbed on this machine", f"{CLI}.lab:run", add_lab, *network)

    listening = (flags.add_access, flags.add_plant)
    serve = program.command("serve", "run the controller alone", f"{CLI}.serve:run", *network, *listening)
    serve.add_argument("topology", metavar="TOPOLOGY", help=TOPOLOGY)
    serve.add_argument("--allow-faults", action="store_true", help="let operators cut and repair simulated fibres")
    waits = "if another controller has the store, wait and take over when it is lost"
    serve.add_argument("--standby", action="store_true", help=waits)
    host = "a host name to accept for the console; may be repeated"
    serve.add_argument("--http-host", action="append", metavar="NAME", help=host)
    serve.add_argument("--any-port", action="store_true", help=argparse.SUPPRESS)
    serve.add_argument("--lab-source", help=argparse.SUPPRESS)

    summary = "make the passwords and tokens for a testbed on Mosquitto"
    add = program.command("credentials", summary, f"{CLI}.serve:credentials", options.add_network).add_argument
    add("topology", metavar="TOPOLOGY", help=TOPOLOGY)
    add("folder", metavar="DIR", help="where to write them, in a subfolder for each service; existing secrets are kept")

    program.group("store", "back up or move a controller's stored state")
    for name, summary, metavar, target in (
        ("backup", "copy a store while its controller runs", "DIR", "a state folder"),
        ("copy", "copy a whole store from a state folder to PostgreSQL, or back", "TO", "a state folder or a URL"),
    ):
        add = program.command(f"store {name}", summary, f"{CLI}.store:{name}", options.add_store_password).add_argument
        add("source", metavar="FROM", help="a state folder, or postgresql://[USER@]HOST[:PORT]/DATABASE")
        add("target", metavar=metavar, help=f"{target} that has no store yet")
        schema = "the network's topic prefix, which names its schema (default: twinpath)"
        add("--prefix", default=DEFAULT_PREFIX, help=schema)


def _add_offline(program: Program) -> None:
    def command(name: str, summary: str, *flag_sets: Callable[[Parser], None]) -> Parser:
        return program.command(name, summary, f"{CLI}.{name}:run", *flag_sets, flags.add_seed)

    demand = (options.add_network, options.add_routing, flags.add_protection, flags.add_constraints)
    route = command("route", "find a working and a backup lightpath on the empty network", *demand)
    add = route.add_argument
    add("topology", metavar="TOPOLOGY", help=TOPOLOGY)
    add("source", nargs="?", metavar="SOURCE", help="the node where the lightpaths start")
    add("destination", nargs="?", metavar="DESTINATION", help="the node where the lightpaths end")
    add("--pairs", metavar="FILE", help="route each row of a CSV: source,destination and perhaps protection")
    route.conflict("pairs", "source")

    add = command("simulate", "measure the blocking probability, offline", *demand, flags.add_workload).add_argument
    add("topology", metavar="TOPOLOGY", help=TOPOLOGY)
    add("--warmup", type=whole(0), metavar="N", help=options.WARMUP)
    add("--log", metavar="FILE", help="write every event to this file, as one JSON object a line")
    add("--out", metavar="DIR", help="write blocking by pair, use by link and a map of both to this folder")

    summary = "sweep algorithms, protection schemes, wavelengths and loads, and plot the blocking probability"
    add = command("study", summary, add_study, flags.add_constraints).add_argument
    add("topology", nargs="?", metavar="TOPOLOGY", help=f"{TOPOLOGY} (default: the paper's experiment on nsfnet16)")

    summary = "find the fewest wavelengths that meet a target blocking, and the links that run out first"
    dimension = command("dimension", summary, options.add_dimensioning, *demand[1:])
    summary = "simulate years of random cuts and repairs, and measure how long each connection is dark"
    availability = command("availability", summary, *demand[:2], options.add_availability, flags.add_constraints)
    for parser in (dimension, availability):
        parser.add_argument("topology", metavar="TOPOLOGY", help=TOPOLOGY)


def _add_topology(program: Program) -> None:
    def command(name: str, summary: str, function: str, *flag_sets: Callable[[Parser], None]) -> Parser:
        return program.command(f"topology {name}", summary, f"{CLI}.topology:{function}", *flag_sets)

    program.group("topology", "inspect, convert and build networks")
    command("list", "list the built-in networks", "list_names")
    show = command("show", "summarise a network, and find its single points of failure", "show", options.add_network)
    show.add_argument("topologies", nargs="+", metavar="TOPOLOGY", help=TOPOLOGY)
    export = command("export", "print a network in Twinpath's own JSON format", "export", options.add_network)
    export.add_argument("topology", metavar="TOPOLOGY", help=TOPOLOGY)
    summary = "print a network with each link's signal quality (GSNR), as GNPy finds it"
    add = command("qualify", summary, "qualify", options.add_network).add_argument
    add("topology", metavar="TOPOLOGY", help=TOPOLOGY)
    add("--equipment", metavar="FILE", help="GNPy's equipment library (default: GNPy's example)")
    summary = "reduce a SAT formula to a network, as the paper does, to be routed from s to d"
    add = command("from-cnf", summary, "from_cnf", flags.add_encoding).add_argument
    add("formula", metavar="FILE", help="a formula in DIMACS CNF")
    add("--compact", action="store_true", help="leave out the links that no clause uses")


def _add_connections(program: Program) -> None:
    def command(name: str, summary: str, function: str) -> Parser:
        return program.command(name, summary, f"{CLI}.connections:{function}", flags.add_controller)

    connect = command("connect", "request a connection", "connect")
    add = connect.add_argument
    add("source", metavar="SOURCE", help="the node where the connection starts")
    add("destination", metavar="DESTINATION", help="the node where the connection ends")
    add("--id", default="", help="the connection's id; repeating a request with this id makes no second connection")
    add("--request-id", default="", metavar="ID", help="a retry with this id gets the same answer as the first")
    add("--hold", type=positive, metavar="SECONDS", help="release the connection after this holding time")
    add("--dry-run", action="store_true", help="print the lightpaths that the connection would get; reserve nothing")
    add(
        "--label",
        action="append",
        type=flags.key_and_value,
        metavar="KEY=VALUE",
        help="give it a label; may be repeated",
    )
    for end in ("source", "destination"):
        add(f"--{end}-port", metavar="NAME", help=f"the add/drop port to end on at the {end}, as its driver names it")
    flags.add_protection(connect)
    flags.add_constraints(connect)
    options.add_explicit_route(connect)
    connect.conflict("backup", "protection", when=lambda given: given.protection == "none")

    update = command("update", "change a connection's protection, route, holding time, labels or constraints", "update")
    options.add_changes(update)
    options.add_explicit_route(update, "new_")
    switch = command("switch", "move a connection's traffic to its other lightpath, where it stays", "switch")
    for parser in (update, switch, command("show", "show one connection, and its history", "show")):
        parser.add_argument("id", metavar="ID", help="the connection's id, as twinpath list prints it")
    for parser in (update, switch):
        parser.add_argument("--request-id", default="", metavar="ID", help="a retry with this id changes nothing more")
    reroute = "move connections to the best lightpaths that are free now, if those are better"
    for name, summary in (("reroute", reroute), ("release", "release connections")):
        add = command(name, summary, name).add_argument
        add("ids", nargs="*", metavar="ID", help="a connection's id, as twinpath list prints it")
        add("--all", action="store_true", help=f"{name} every connection")
    options.add_filters(command("list", "list the connections", "list_all"))


def _add_operations(program: Program) -> None:
    def command(name: str, summary: str, module: str = "operations") -> Parser:
        return program.command(name, summary, f"{CLI}.{module}:{name}", flags.add_controller)

    add = command("status", "summarise the controller and its network").add_argument
    add(
        "--check",
        action="store_true",
        help="exit with 1 unless the controller is a standby, or is connected to its broker and can write its store",
    )
    watch, kinds = command("watch", "print events as they happen"), list(map(str, EventKind))
    add = watch.add_argument
    whole_picture = "in place of events, print every connection and then each change, through restarts and takeovers"
    add("--follow", action="store_true", help=whole_picture)
    labelled = "with --follow: only the connections that have this label; may be repeated"
    add("--label", action="append", type=flags.key_and_value, metavar="KEY=VALUE", help=labelled)
    add("--after", type=whole(0), metavar="SEQUENCE", help="resume after the event with this sequence number")
    only = "print only events of this kind, such as link_down; may be repeated"
    add("--kind", action="append", choices=kinds, metavar="KIND", help=only)
    watch.conflict("follow", "after")
    watch.conflict("follow", "kind")
    add = command("reload", "read the topology file again, to add or remove links, nodes and wavelengths").add_argument
    add("--dry-run", action="store_true", help="only say what would change, or be refused")
    audit = command(
        "audit", "trace every connection through the agents' cross-connect tables, and check its light at the plant"
    )
    audit.add_argument("--resync", action="store_true", help="resend the whole table to each node that has a fault")
    command("links", "list the links, with their states and the use of their channels", "links")
    cut, repair = command("cut", "cut simulated fibres", "links"), command("repair", "repair simulated fibres", "links")
    repair.add_argument("--all", action="store_true", help="repair every fibre that is cut")
    for verb, add in (("cut", cut.add_argument), ("repair", repair.add_argument)):
        add("links", nargs="*", metavar="LINK", help=f"a link to {verb}: its id, or its two ends")
        add("--node", action="append", help=f"{verb} every link of this node; may be repeated")
        add("--risk", "--duct", action="append", metavar="GROUP", help=f"{verb} every link of this risk group (SRLG)")
    cut.add_argument("--dry-run", action="store_true", help="only predict the cut's effects; works on any controller")
    for parser in (cut, repair, command("light", "print the outages that the plant has measured at the receivers")):
        parser.add_argument("--plant", metavar="HOST:PORT", help="go straight to this plant, without the controller")
    _add_device_faults(program)
    summaries = {
        "drain": "move every lightpath off links, for maintenance",
        "undrain": "return drained links to service",
    }
    for verb, summary in summaries.items():
        add = command(verb, summary, "links").add_argument
        add("links", nargs="*", metavar="LINK", help=f"a link to {verb}: its id, or its two ends")
        add("--node", action="append", help=f"{verb} this node, with all its links; may be repeated")


def _add_device_faults(program: Program) -> None:
    def command(name: str, summary: str) -> Parser:
        parser = program.command(f"fault {name}", summary, f"{CLI}.device_faults:{name}", flags.add_controller)
        parser.add_argument("--clear", action="store_true", help="end the fault")
        parser.add_argument(
            "--plant", metavar="HOST:PORT", help="the plant's address (default: the controller's plant)"
        )
        return parser

    program.group("fault", "give a simulated node a dead transmitter, or a foreign channel")
    add = command("transmitter", "kill the lasers that send from a simulated node").add_argument
    add("name", metavar="NODE", help="the node")
    add("links", nargs="*", metavar="LINK", help="kill only those that send on this link (default: all)")
    add = command("foreign", "put someone else's signal on free channels of a simulated link").add_argument
    add("link", metavar="LINK", help="the link: its id, or its two ends as A-B")
    add("wavelengths", nargs="+", type=whole(0), metavar="WAVELENGTH", help="a wavelength, counted from 0")
