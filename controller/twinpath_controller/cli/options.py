"""The flags that several of the controller's commands take, and the objects that are built from them."""

import argparse
import functools
import math
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from twinpath.sdk.arguments import member
from twinpath.sdk.errors import InputError
from twinpath.sdk.model import Protection
from twinpath_common.commands import flags, output
from twinpath_common.commands.flags import MATRIX_HELP, add_encoding, amount, decibels, positive, whole
from twinpath_common.commands.parser import Parser
from twinpath_common.commands.program import Arguments
from twinpath_common.secret_files import read_secret

if TYPE_CHECKING:
    from twinpath_common.topology.model import Topology
    from twinpath_controller.control.policy import Policy
    from twinpath_controller.routing.options import Routing
    from twinpath_controller.store.database_url import Database

TOPOLOGY = "a topology file, or a name such as nsfnet16, sndlib/germany50 or topozoo/Abilene"
WARMUP = "the requests to simulate before counting starts (default: 10 holding times' worth, at least 1,000)"
COMPARED = "route-first,wavelength-scan,exact,rearrange"
ALGORITHMS = (
    "two-step, ksp-ff, route-first, wavelength-scan, ilp, exact, rearrange (the default), defragment, or your own "
    "function or class as FILE.py:NAME or MODULE:NAME. "
    "defragment blocks least, but it reroutes other connections, and each is dark while its selectors move"
)
DEFAULT_LISTEN, DEFAULT_HTTP = "127.0.0.1:50051", "127.0.0.1:9464"


def add_network(parser: Parser, wavelengths: bool = True) -> None:
    add = parser.add_argument_group("network").add_argument
    if wavelengths:
        add(
            "--wavelengths", type=whole(1), metavar="N", help="the wavelengths on each link (default: the file's, or 8)"
        )
    add("--metric", choices=("cost", "km"), default="cost", help="the link weight that routes minimise (default: cost)")
    flags.add_directions(parser)
    add_encoding(parser)


def reading_from(arguments: Arguments) -> dict[str, Any]:
    """Return the keywords for `load_topology`."""
    count, directed = getattr(arguments, "wavelengths", None), flags.directed_from(arguments)
    wavelengths = max(count) if isinstance(count, list) else count
    return {
        "wavelengths": wavelengths,
        "metric": arguments.metric,
        "encoding": arguments.encoding,
        "directed": directed,
    }


def topology_from(arguments: Arguments, source: str | None = None, *, quiet: bool = False) -> "Topology":
    """Load the topology. If --wavelengths lists several counts, it gets the greatest."""
    from twinpath_common.topology.loading import load_topology

    topology = load_topology(source := source or arguments.topology, **reading_from(arguments))
    for warning in () if quiet else topology.warnings:
        output.warn(f"{source}: {warning}")
    return topology


def add_routing(parser: Parser, several: bool = False) -> None:
    add = parser.add_argument_group("routing and wavelength assignment (RWA)").add_argument
    if several:
        add(
            "--algorithm",
            action="append",
            metavar="NAME,...",
            help=f"the algorithms to compare (default: {COMPARED}), from {ALGORITHMS}. LABEL=NAME names a curve",
        )
    else:
        add("--algorithm", metavar="NAME", help=f"the RWA algorithm: {ALGORITHMS}")
    add("--load-weight", type=amount, default=1.0, metavar="X", help="scale link costs by 1 + X * usage (default: 1)")
    add("--same-wavelength", action="store_true", help="let route-first put both lightpaths on one wavelength")
    add(
        "--budget",
        type=whole(1),
        metavar="STEPS",
        help="the most search steps per request, for exact, rearrange and defragment",
    )
    add("--objective", choices=("cost", "any"), help="whether ilp seeks the cheapest pair of paths (default) or any")
    add("--time-limit", type=positive, metavar="SECONDS", help="cap each ilp or live plug-in call (default: 10)")
    paths, option = (
        "how many of the shortest routes ksp-ff tries (default: 5)",
        "a keyword argument for your own algorithm",
    )
    if several:
        add("--paths", type=_counts, metavar="K,...", help=f"{paths}; several give a curve each")
        add("--option", action="append", metavar="KEY=VALUE,...", help=f"{option}; several values give a curve each")
    else:
        add("--paths", type=whole(1), metavar="K", help=paths)
        add("--option", action="append", metavar="KEY=VALUE", help=f"{option}; may be repeated")
    for setting in ("same_wavelength", "budget", "objective", "time_limit", "paths", "option"):
        parser.conflict("algorithm", setting, when=functools.partial(_no_algorithm_takes, setting, several))


def _no_algorithm_takes(setting: str, several: bool, arguments: Arguments) -> bool:
    from twinpath_controller.routing.options import DEFAULT_ALGORITHM, takes

    names = ",".join(arguments.algorithm or [COMPARED]).split(",") if several else [arguments.algorithm]
    algorithms = ((name or DEFAULT_ALGORITHM).rpartition("=")[2].strip() for name in names)
    is_taken = any(takes(each, "options" if setting == "option" else setting) for each in algorithms)
    return bool(getattr(arguments, setting)) and not is_taken


def routing_from(arguments: Arguments) -> "Routing":
    from twinpath_controller.routing.options import DEFAULT_ALGORITHM, Routing

    options: dict[str, object] = {}
    for key, text in options_from(arguments):
        if key in options:
            raise InputError(f"--option {key} is given twice; only a study takes several values")
        options[key] = option_value(text)
    return Routing(
        arguments.algorithm or DEFAULT_ALGORITHM,
        arguments.load_weight,
        arguments.same_wavelength,
        arguments.budget,
        arguments.objective,
        arguments.time_limit,
        arguments.paths,
        options or None,
    )


def options_from(arguments: Arguments) -> list[tuple[str, str]]:
    try:
        return [flags.key_and_value(text) for text in arguments.option or ()]
    except argparse.ArgumentTypeError as error:
        raise InputError(f"--option: {error}") from None


def option_value(text: str) -> bool | int | float | str:
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    if re.fullmatch(r"[-+]?[0-9]{1,100}", text):
        return int(text)
    return float(text) if re.fullmatch(r"[-+]?(([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|inf)", text) else text


def _seconds_or_never(text: str) -> float:
    try:
        return float("inf") if text.lower() == "never" else amount(text)
    except argparse.ArgumentTypeError:
        raise argparse.ArgumentTypeError(f"it is a number of seconds or the word never, not {text!r}") from None


def add_serving(parser: Parser) -> None:
    add = parser.add_argument_group("controller").add_argument
    add("--state-dir", metavar="DIR", help="the folder for the controller's SQLite store")
    for flag, default, service in (
        ("--listen", DEFAULT_LISTEN, "gRPC"),
        ("--http", DEFAULT_HTTP, "metrics and the console"),
    ):
        add(flag, default=default, metavar="HOST:PORT", help=f"the address for {service} (default: {default})")
    revert = "how long a repaired lightpath must stay up before traffic reverts to it, or never"
    add(
        "--wait-to-restore",
        type=_seconds_or_never,
        metavar="SECONDS",
        help=f"{revert} (default: 2; 0.1 with --requests)",
    )
    blink = "how long a loss of light must last before the nodes or the controller move anything (default: 0)"
    add("--hold-off", type=_hold_off, metavar="SECONDS", help=blink)
    offline = "how long an agent may take to acknowledge a command before it counts as offline (default: 3)"
    add("--ack-timeout", type=positive, metavar="SECONDS", help=offline)
    add("--store", metavar="URL", help="keep the state in PostgreSQL, at postgresql://[USER@]HOST[:PORT]/DATABASE")
    add_store_password(parser)
    lease = "how long a leader may be silent before PostgreSQL gives its lock to a standby (default: 1.5)"
    add("--lease", type=_lease, metavar="SECONDS", help=lease)


def _hold_off(text: str) -> float:
    if (seconds := amount(text)) > 10:
        raise argparse.ArgumentTypeError(f"it must be from 0 to 10 seconds, not {text}; 50 ms is 0.05")
    return seconds


def policy_from(arguments: Arguments, wait_to_restore: float | None) -> "Policy":
    from twinpath_controller.control.policy import Policy

    wait = None if wait_to_restore == math.inf else wait_to_restore
    return Policy(wait, arguments.ack_timeout or Policy.ack_timeout, arguments.hold_off or 0.0)


def _lease(text: str) -> float:
    if not 0.1 <= (seconds := positive(text)) <= 3_600:
        raise argparse.ArgumentTypeError(f"it must be from 0.1 to 3,600 seconds, not {text}")
    return seconds


def add_store_password(parser: Parser) -> None:
    parser.add_argument("--store-password-file", metavar="FILE", help="the database password's file; or set PGPASSWORD")


def database_from(arguments: Arguments, url: str, lease: float | None) -> "Database":
    from twinpath_common.mqtt.topics import Topics
    from twinpath_controller.store.database_url import parse_database

    password = read_secret(arguments.store_password_file, "", "store's password")
    return parse_database(url, Topics(arguments.prefix).prefix, password, lease)


def _loads(text: str) -> list[float]:
    loads: list[float] = []
    for part in text.split(","):
        numbers = [positive(each) for each in part.split(":")]
        first, last, step = (*numbers, 1.0)[:3] if len(numbers) > 1 else (numbers[0], numbers[0], 1.0)
        if len(numbers) > 3 or not 0 <= (last - first) / step < 1_000:
            raise argparse.ArgumentTypeError(
                f"a range is FIRST:LAST or FIRST:LAST:STEP, of up to 1,000 loads; not {part!r}"
            )
        loads += [float(f"{first + step * index:.10g}") for index in range(int((last - first) / step + 1e-9) + 1)]
    return sorted(set(loads))


def _fraction(text: str) -> float:
    value = positive(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    if value >= 1:
        raise argparse.ArgumentTypeError(f"it is a fraction such as 0.05, or a percentage such as 5%; not {text}")
    return value


def _counts(text: str) -> list[int]:
    return list(dict.fromkeys(map(whole(1), text.split(","))))


def protections(given: list[str]) -> list[Protection]:
    words = dict.fromkeys(word.strip() for text in given for word in text.split(","))
    return [member("protection", Protection, word) for word in words]


def add_study(parser: Parser) -> None:
    add_network(parser, wavelengths=False)
    add_routing(parser, several=True)
    add = parser.add_argument_group("the sweep").add_argument
    add("--out", default="study", metavar="DIR", help="the results' folder; reuse it to resume (default: study)")
    add("--protection", action="append", metavar="KIND,...", help="the schemes to compare (default: dedicated,shared)")
    add("--disjoint", choices=("link", "node"), help="what the working and backup paths may not share (default: link)")
    loads = "the offered loads, such as 5,8,12 or 10:50:5 (default: chosen to suit the network)"
    add("--load", "--loads", type=_loads, metavar="ERLANG,...", help=loads)
    add("--wavelengths", type=_counts, metavar="N,...", help="wavelengths per link to try (default: the file's, or 8)")
    add("--target-blocking", type=_fraction, metavar="P", help="find the load at which the blocking probability is P")
    add("--claims", action="store_true", help="test the paper's three claims on any network and loads")
    add("--workers", type=whole(1), metavar="N", help="the number of worker processes (default: one for each core)")
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster at this address, such as tcp://HOST:8786")
    add("--confidence", type=_fraction, default=0.95, help="the level of the confidence intervals (default: 95%%)")
    parser.conflict("workers", "scheduler")
    _add_runs(parser, add)


def _add_runs(parser: Parser, add: Callable[..., object]) -> None:
    add("--matrix", metavar="FILE", help=MATRIX_HELP)
    flags.add_mix(add)
    parser.conflict("mix", "protection")
    add("--precision", type=_fraction, default=0.05, help="the relative error to reach at each point (default: 5%%)")
    most = "the most requests to simulate for each point (default: 1,000,000)"
    add("--max-requests", type=whole(1), default=1_000_000, metavar="N", help=most)
    add("--warmup", type=whole(0), metavar="N", help=WARMUP)


def add_dimensioning(parser: Parser) -> None:
    add_network(parser, wavelengths=False)
    add = parser.add_argument_group("traffic").add_argument
    add("--load", type=positive, metavar="ERLANG", help="the load offered to the whole network")
    add("--target-blocking", type=_fraction, default=0.01, metavar="P", help="the blocking to meet (default: 1%%)")
    _add_runs(parser, add)


def add_availability(parser: Parser) -> None:
    add = parser.add_argument_group("connections").add_argument
    add("--pairs", metavar="FILE", help="a CSV with the header source,destination, and perhaps a column protection")
    add("--connections", type=whole(1), metavar="N", help="without --pairs, draw this many connections (default: 10)")
    add("--load", type=positive, metavar="N", help="an older name for --connections")
    add("--matrix", metavar="FILE", help=MATRIX_HELP)
    kinds = "the schemes: all for each of --pairs (default: shared), or in turn for --connections (default: all three)"
    add("--protection", action="append", metavar="KIND,...", help=kinds)
    add("--disjoint", choices=("link", "node"), help="what the working and backup paths may not share (default: link)")
    add = parser.add_argument_group("failures").add_argument
    add("--mttf", type=positive, metavar="HOURS", help="each link's mean time to failure")
    add("--cuts-per-1000-km", type=positive, metavar="N", help="yearly cuts per 1,000 km of fibre, instead of --mttf")
    add("--mttr", type=positive, default=12.0, metavar="HOURS", help="the mean time to repair (default: 12)")
    add("--risk-mttf", type=positive, metavar="HOURS", help="each SRLG's mean time to failure (default: never)")
    add("--years", type=positive, default=100.0, metavar="N", help="the number of years to simulate (default: 100)")
    add("--double-failures", type=whole(0), default=500, metavar="N", help="try up to N double failures (default: 500)")
    add("--out", default="availability", metavar="DIR", help="the results' folder (default: availability)")
    parser.conflict("pairs", "connections", "load", "matrix")
    parser.conflict("connections", "load")
    parser.conflict("mttf", "cuts_per_1000_km")


def add_filters(parser: Parser) -> None:
    add = parser.add_argument_group("filters (a repeated flag matches any value; all labels must)").add_argument

    def only(flag: str, text: str, **options: Any) -> None:
        add(f"--{flag}", dest=f"only_{flag}", action="append", default=[], help=f"only connections {text}", **options)

    only("state", "in this state", choices=("up", "degraded", "down"))
    only("protection", "with this protection", choices=list(map(str, Protection)))
    only("link", "whose working or backup lightpath uses this link", metavar="LINK")
    only("node", "that end at this node, or pass it", metavar="NODE")
    only("label", "with this label", type=flags.key_and_value, metavar="KEY=VALUE")


def add_explicit_route(parser: Parser, prefix: str = "") -> None:
    group = parser.add_argument_group("explicit route (the algorithm chooses what is left out)")

    def add(name: str, text: str, **options: Any) -> None:
        group.add_argument(f"--{name}", dest=prefix + name, help=text, **options)

    add("working", "the working route from the source, as nodes or as link ids", nargs="+", metavar="NAME")
    add("backup", "the backup route from the source, as nodes or as link ids", nargs="+", metavar="NAME")
    add("wavelength", "the working wavelength; the backup takes it too if it can", type=whole(0), metavar="N")


def add_changes(parser: Parser) -> None:
    add = parser.add_argument_group("changes (what is not named stays as it is)").add_argument

    def change(flag: str, text: str, **options: Any) -> None:
        add(f"--{flag}", dest=f"new_{flag.replace('-', '_')}", help=text, **options)

    change("protection", "no backup, 1+1, or SBPP", choices=list(map(str, Protection)))
    change("disjoint", "what the working and backup paths may not share", choices=("link", "node"))
    change("hold", "release the connection this long from now", type=positive, metavar="SECONDS")
    change(
        "label",
        "add or replace a label; may be repeated",
        action="append",
        type=flags.key_and_value,
        metavar="KEY=VALUE",
    )
    change("remove-label", "remove a label; may be repeated", action="append", metavar="KEY")
    change("avoid-link", "the links to avoid from now on; may be repeated", action="append", metavar="LINK")
    change("avoid-node", "the nodes to avoid from now on; may be repeated", action="append", metavar="NODE")
    change("reach", "the greatest length of either lightpath", type=positive, metavar="KM")
    change("min-gsnr", "the least GSNR of either lightpath, in 0.1 nm", type=decibels, metavar="DB")
    change("pinned", "never move the lightpaths for another connection or a drain", action="store_const", const=True)
    clearable = "hold", "avoid-link", "avoid-node", "reach", "min-gsnr", "pinned"
    change("clear", "remove the holding time or a constraint; may be repeated", action="append", choices=clearable)
