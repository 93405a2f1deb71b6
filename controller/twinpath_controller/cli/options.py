"""The flags that several of the controller's commands take, and the objects that are built from them."""

import argparse
from typing import TYPE_CHECKING

from twinpath_common.commands import output
from twinpath_common.commands.flags import add_encoding, amount, positive, whole
from twinpath_common.commands.program import Arguments, Parser

if TYPE_CHECKING:
    from twinpath_controller.network.topology import Topology
    from twinpath_controller.routing.options import Routing

TOPOLOGY = "a topology file, or a name such as nsfnet16, sndlib/germany50 or topozoo/Abilene"
WARMUP = "the requests to simulate before counting starts (default: 10 holding times' worth, at least 1,000)"
COMPARED = "route-first,wavelength-scan,exact,rearrange"
ALGORITHMS = "two-step, route-first, wavelength-scan, ilp, exact, rearrange (the default), or module:function"
DEFAULT_LISTEN, DEFAULT_HTTP = "127.0.0.1:50051", "127.0.0.1:9464"


def add_network(parser: Parser) -> None:
    add = parser.add_argument_group("network").add_argument
    add("--wavelengths", type=whole(1), metavar="N", help="the wavelengths on each link (default: the file's, or 8)")
    add("--metric", choices=("cost", "km"), default="cost", help="the link weight that routes minimise (default: cost)")
    add_encoding(parser)


def topology_from(arguments: Arguments, source: str | None = None, *, quiet: bool = False) -> "Topology":
    from twinpath_controller.network.loading import load_topology

    source = source or arguments.topology
    topology = load_topology(
        source, wavelengths=arguments.wavelengths, metric=arguments.metric, encoding=arguments.encoding
    )
    for warning in () if quiet else topology.warnings:
        output.warn(f"{source}: {warning}")
    return topology


def add_routing(parser: Parser, several: bool = False) -> None:
    add = parser.add_argument_group("routing and wavelength assignment (RWA)").add_argument
    if several:
        add("--algorithm", action="append", metavar="NAME,...", help=f"the algorithms to compare (default: {COMPARED})")
    else:
        add("--algorithm", metavar="NAME", help=f"the RWA algorithm: {ALGORITHMS}")
    add("--load-weight", type=amount, default=1.0, metavar="X", help="scale link costs by 1 + X * usage (default: 1)")
    add("--same-wavelength", action="store_true", help="let route-first put both lightpaths on one wavelength")
    add("--budget", type=whole(1), metavar="STEPS", help="the most search steps per request, for exact and rearrange")
    add("--objective", choices=("cost", "any"), help="whether ilp seeks the cheapest pair of paths (default) or any")
    add("--time-limit", type=positive, metavar="SECONDS", help="cap each ilp or live plug-in call (default: 10)")


def routing_from(arguments: Arguments) -> "Routing":
    from twinpath_controller.routing.options import DEFAULT_ALGORITHM, Routing

    return Routing(
        arguments.algorithm or DEFAULT_ALGORITHM,
        arguments.load_weight,
        arguments.same_wavelength,
        arguments.budget,
        arguments.objective,
        arguments.time_limit,
    )


def _seconds_or_never(text: str) -> float:
    try:
        return float("inf") if text.lower() == "never" else amount(text)
    except argparse.ArgumentTypeError:
        raise argparse.ArgumentTypeError(f"it is a number of seconds or the word never, not {text!r}") from None


def add_serving(parser: Parser) -> None:
    add = parser.add_argument_group("controller").add_argument
    add("--state-dir", metavar="DIR", help="the folder for the controller's database")
    for flag, default, service in (
        ("--listen", DEFAULT_LISTEN, "gRPC"),
        ("--http", DEFAULT_HTTP, "metrics and the console"),
    ):
        add(flag, default=default, metavar="HOST:PORT", help=f"the address for {service} (default: {default})")
    revert = "how long a repaired lightpath must stay up before traffic reverts to it, or never (default: 2)"
    add("--wait-to-restore", type=_seconds_or_never, metavar="SECONDS", help=revert)
    offline = "how long an agent may take to acknowledge a command before it counts as offline (default: 3)"
    add("--ack-timeout", type=positive, metavar="SECONDS", help=offline)


def add_access(parser: Parser) -> None:
    add = parser.add_argument_group("access").add_argument
    add("--tls-cert", metavar="FILE", help="serve gRPC and HTTP over TLS, with this certificate")
    add("--tls-key", metavar="FILE", help="the private key for --tls-cert")
    add("--tls-client-ca", metavar="FILE", help="admit only clients with a certificate signed by this CA")
    add("--operator-token-file", metavar="FILE", help="the full-access token's file; or set TWINPATH_OPERATOR_TOKEN")
    add("--reader-token-file", metavar="FILE", help="the read-only token's file; or set TWINPATH_READER_TOKEN")
    add("--http-host", action="append", metavar="NAME", help="a host name to accept for the console; may be repeated")
    add("--insecure", action="store_true", help="allow listening beyond loopback without TLS and credentials")
