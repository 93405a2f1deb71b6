"""Every command, and its flags."""

import argparse

from twinpath.sdk.model import EventKind
from twinpath_common.commands import flags
from twinpath_common.commands.program import Parser, Program
from twinpath_controller.cli import options
from twinpath_controller.cli.study_options import add_study

HERE = "twinpath_controller.cli"


def build() -> Program:
    program = Program("twinpath", "A working lightpath and a disjoint backup for every connection in a WDM mesh.")
    _add_live(program)
    _add_offline(program)
    _add_connections(program)
    _add_operations(program)
    return program


def _add_live(program: Program) -> None:
    network = (options.add_network, options.add_routing, flags.add_protection, flags.add_broker, options.add_serving)
    traffic = (flags.add_workload, flags.add_seed, flags.add_constraints)
    lab = program.command("lab", "run a whole testbed on this machine", f"{HERE}.lab:run", *network, *traffic)
    lab.add_argument(
        "topology", nargs="?", default="nsfnet16", metavar="TOPOLOGY", help=f"{options.TOPOLOGY} (default: nsfnet16)"
    )
    lab.add_argument(
        "--cuts", type=flags.whole(0), default=0, metavar="N", help="cut this many fibres at random, and repair each"
    )
    lab.add_argument("--nodes-per-process", type=flags.whole(1), default=1, metavar="N", help="for large networks")
    lab.add_argument(
        "--holding",
        type=flags.positive,
        metavar="SECONDS",
        help="the mean holding time of endless traffic (default: 10)",
    )

    lab.add_argument(
        "--chaos",
        action="store_true",
        help="under load, cut fibres and kill the lab's own processes, and check that nothing is lost",
    )
    lab.add_argument("--faults", type=flags.whole(1), metavar="N", help="how many, with --chaos (default: 20)")
    lab.epilog = "Without --broker the lab runs its own. With --broker mosquitto, that is the system's Mosquitto."

    serve = program.command("serve", "run the controller alone", f"{HERE}.serve:run", *network, options.add_access)
    serve.add_argument("topology", metavar="TOPOLOGY", help=options.TOPOLOGY)
    serve.add_argument("--allow-faults", action="store_true", help="let operators cut and repair simulated fibres")
    serve.add_argument("--any-port", action="store_true", help=argparse.SUPPRESS)

    credentials = program.command(
        "credentials",
        "make the passwords and tokens for a testbed on Mosquitto",
        f"{HERE}.credentials:run",
        options.add_network,
    )
    credentials.add_argument("topology", metavar="TOPOLOGY", help=options.TOPOLOGY)
    credentials.add_argument(
        "folder", metavar="DIR", help="gets a folder for each kind of service; secrets that exist are kept"
    )


def _add_offline(program: Program) -> None:
    demand = (options.add_network, options.add_routing, flags.add_protection, flags.add_constraints, flags.add_seed)
    route = program.command("route", "find a pair of lightpaths on the empty network", f"{HERE}.route:run", *demand)
    route.add_argument("topology", metavar="TOPOLOGY", help=options.TOPOLOGY)
    route.add_argument("source", nargs="?", metavar="SOURCE")
    route.add_argument("destination", nargs="?", metavar="DESTINATION")
    route.add_argument("--pairs", metavar="FILE", help="route each row of a CSV with the header source,destination")

    simulate = program.command(
        "simulate", "measure blocking, offline", f"{HERE}.simulate:run", *demand, flags.add_workload
    )
    simulate.add_argument("topology", metavar="TOPOLOGY", help=options.TOPOLOGY)
    simulate.add_argument(
        "--warmup",
        type=flags.whole(0),
        metavar="N",
        help="requests to play first, uncounted (default: 10 holding times, at least 1,000)",
    )
    simulate.add_argument("--log", metavar="FILE", help="write every event, as one JSON object a line")

    sweep = (options.add_network, add_study, flags.add_constraints, flags.add_seed)
    study = program.command(
        "study", "sweep algorithms, protections and loads, and plot the blocking", f"{HERE}.study:run", *sweep
    )
    study.add_argument(
        "topology", nargs="?", metavar="TOPOLOGY", help="without one, the paper's experiment is repeated"
    )

    program.group("topology", "look at, convert and build networks")
    program.command("topology list", "name the networks that need no file", f"{HERE}.topology:list_names")
    show = program.command(
        "topology show",
        "count a network's parts, and find its weak spots",
        f"{HERE}.topology:show",
        options.add_network,
    )
    show.add_argument("topologies", nargs="+", metavar="TOPOLOGY", help=options.TOPOLOGY)
    export = program.command(
        "topology export", "print a network as a native file", f"{HERE}.topology:export", options.add_network
    )
    export.add_argument("topology", metavar="TOPOLOGY", help=options.TOPOLOGY)
    from_cnf = program.command(
        "topology from-cnf",
        "print the paper's network for a SAT formula, to be routed from s to d",
        f"{HERE}.topology:from_cnf",
        flags.add_encoding,
    )
    from_cnf.add_argument("formula", metavar="FILE", help="a formula in DIMACS CNF")
    from_cnf.add_argument("--compact", action="store_true", help="leave out the links that no clause uses")


def _add_connections(program: Program) -> None:
    def command(name: str, summary: str, function: str) -> Parser:
        return program.command(name, summary, f"{HERE}.connections:{function}", flags.add_controller)

    connect = command("connect", "ask for a connection", "connect")
    connect.add_argument("source", metavar="SOURCE")
    connect.add_argument("destination", metavar="DESTINATION")
    connect.add_argument("--id", default="", help="its name; asking again with the same id makes no second connection")
    connect.add_argument(
        "--request-id",
        default="",
        metavar="ID",
        help="asking again with this gives the first outcome, even after a release",
    )
    connect.add_argument("--hold", type=flags.positive, metavar="SECONDS", help="release it after this long")
    connect.add_argument("--dry-run", action="store_true", help="say what it would get, and reserve nothing")
    flags.add_protection(connect)
    flags.add_constraints(connect)
    command("release", "release a connection", "release").add_argument("id", metavar="ID")
    command("list", "list the connections", "list_all")
    command("show", "show one connection, and its history", "show").add_argument("id", metavar="ID")


def _add_operations(program: Program) -> None:
    def command(name: str, summary: str) -> Parser:
        return program.command(name, summary, f"{HERE}.operations:{name}", flags.add_controller)

    command("status", "summarise the controller and its network")
    watch = command("watch", "print events as they happen")
    watch.add_argument("--after", type=flags.whole(0), metavar="SEQUENCE", help="resume after this event")
    watch.add_argument(
        "--kind",
        action="append",
        choices=list(map(str, EventKind)),
        metavar="KIND",
        help="only events such as link_down; may be repeated",
    )
    audit = command("audit", "follow every connection through the agents' own tables")
    audit.add_argument("--resync", action="store_true", help="then send each node with a fault its table again")
    cut, repair = command("cut", "cut simulated fibres"), command("repair", "repair simulated fibres")
    for parser in (cut, repair):
        parser.add_argument("links", nargs="*", metavar="LINK")
        parser.add_argument("--node", action="append", help="every link of this node")
        parser.add_argument(
            "--risk", "--duct", action="append", dest="risk", metavar="GROUP", help="every link of this risk group"
        )
    cut.add_argument("--dry-run", action="store_true", help="say what it would do; works on any controller")
    command("drain", "move everything off a link, for maintenance").add_argument("link", metavar="LINK")
    command("undrain", "open a drained link again").add_argument("link", metavar="LINK")
