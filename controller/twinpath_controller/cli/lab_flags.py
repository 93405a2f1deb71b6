"""The flags of `twinpath lab`, grouped by the kind of run."""

import argparse

from twinpath_common.commands import flags
from twinpath_common.commands.flags import amount, positive, whole
from twinpath_common.commands.parser import Parser
from twinpath_controller.cli.options import TOPOLOGY

DESCRIPTION = """\
Run a whole testbed on this machine: a controller, an agent for each node, a
broker, a simulated optical plant and traffic. With none of --duration,
--scenario, --requests and --chaos, it runs until Ctrl-C, for you to operate:

  twinpath lab nsfnet16 --load 10"""
EPILOG = """\
Without --broker the lab starts an embedded broker; with --broker mosquitto,
the system's Mosquitto."""
REAL_ONLY = {
    **dict.fromkeys(("listen", "http"), "a virtual lab has no sockets"),
    **dict.fromkeys(
        ("broker", "prefix", "broker_password_file", "broker_ca", "broker_cert", "broker_key"),
        "its broker is simulated",
    ),
    **dict.fromkeys(
        ("state_dir", "store", "store_password_file"), "its store is in memory; --lease gives it PostgreSQL's lock"
    ),
    "nodes_per_process": "a virtual lab is one process",
    "requests": "that measures the speed of real processes; use --duration, or twinpath simulate",
    **dict.fromkeys(("chaos", "faults"), "chaos kills real processes; a --scenario can kill virtual ones"),
}
"""The flags that mean nothing in virtual time, and why."""


def add_lab(lab: Parser) -> None:
    lab.formatter_class, lab.description, lab.epilog = argparse.RawDescriptionHelpFormatter, DESCRIPTION, EPILOG
    lab.usage = "%(prog)s [TOPOLOGY] [--duration SECONDS | --scenario FILE | --requests N | --chaos] [flags]"
    lab.add_argument(
        "topology", nargs="?", default="nsfnet16", metavar="TOPOLOGY", help=f"{TOPOLOGY} (default: nsfnet16)"
    )

    example = "twinpath lab --duration 60 --cuts 10 --load 12 --out run"
    add = lab.add_argument_group("random cuts under load", example).add_argument
    add("--duration", type=positive, metavar="SECONDS", help="play paced traffic for this long, and report the outages")
    cuts = "cut this many random fibres, each repaired before the next; also with --requests, or until Ctrl-C"
    add("--cuts", type=whole(0), default=0, metavar="N", help=cuts)

    example = "twinpath lab --scenario examples/scenarios/one_cut.txt --out run"
    add = lab.add_argument_group("a scripted run", example).add_argument
    add("--scenario", metavar="FILE", help="play a timed script of commands and faults, and report the outages")

    example = "twinpath lab --virtual --duration 3600 --cuts 200 --switch-time 0.05 --out run"
    add = lab.add_argument_group("either of those in virtual time", example).add_argument
    add(
        "--virtual",
        action="store_true",
        help="run in one process, faster than real time, with the same result each time",
    )
    add("--control-time", type=amount, metavar="SECONDS", help="what each turn of the controller takes (default: 0)")

    add = lab.add_argument_group("as fast as it goes", "twinpath lab --requests 20000 --cuts 5").add_argument
    add("--requests", type=whole(1), metavar="N", help="offer N requests without a pause, and report the set-up rate")

    add = lab.add_argument_group("chaos", "twinpath lab --chaos --faults 50 --standby").add_argument
    add("--chaos", action="store_true", help="cut fibres and kill lab processes under load; check that nothing is lost")
    add("--faults", type=whole(1), metavar="N", help="the number of faults that --chaos injects (default: 20)")

    add = lab.add_argument_group("every kind of run").add_argument
    add("--out", metavar="DIR", help="the folder for the summary, the outages, the events and the plots")
    add("--standby", action="store_true", help="run a second controller, which takes over when the first is lost")
    add("--nodes-per-process", type=whole(1), default=1, metavar="N", help="run N agents in each process (default: 1)")
    add("--seed", type=whole(0), default=1, metavar="N", help="the seed for the traffic and the cuts (default: 1)")
    flags.add_timing(lab)
    flags.add_port_limit(lab)
    holding = "the mean holding time, without --requests (default: 10)"
    flags.add_traffic(lab)("--holding", type=positive, metavar="SECONDS", help=holding)
    flags.add_constraints(lab)
    _add_conflicts(lab)


def _add_conflicts(lab: Parser) -> None:
    lab.conflict("chaos", "requests", "cuts", "trace", "matrix", "mix", "holding", "scenario", "duration")
    lab.conflict("chaos", "faults", when=lambda given: given.faults and not given.chaos)
    lab.conflict("scenario", "requests", "cuts", "duration")
    lab.conflict("requests", "holding", "duration")
    lab.conflict("virtual", *REAL_ONLY)
    lab.conflict("virtual", "control_time", when=lambda given: given.control_time is not None and not given.virtual)
    # A broker that the lab starts has a password that the lab makes.
    lab.conflict(
        "broker",
        "broker_password_file",
        when=lambda given: given.broker_password_file and given.broker in (None, "mosquitto"),
    )
