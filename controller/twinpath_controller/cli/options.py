"""The flags that several of the controller's commands take, and what they are turned into."""

import argparse
from typing import TYPE_CHECKING

from twinpath_common.commands import flags, output
from twinpath_common.commands.program import Arguments, Parser

if TYPE_CHECKING:
    from twinpath_controller.network.topology import Topology
    from twinpath_controller.routing.options import Routing

TOPOLOGY = "a file, or a name such as nsfnet16, sndlib/germany50 or topozoo/Abilene"
ALGORITHM = "two-step, route-first, wavelength-scan, ilp, exact, rearrange (the default), or module:function"
DEFAULT_LISTEN, DEFAULT_HTTP = "127.0.0.1:50051", "127.0.0.1:9464"


def add_network(parser: Parser) -> None:
    group = parser.add_argument_group("network")
    group.add_argument("--wavelengths", type=flags.whole(1), metavar="N", help="default: the file's count, or 8")
    group.add_argument(
        "--metric", choices=("cost", "km"), default="cost", help="what routes are measured by (default: cost)"
    )
    flags.add_encoding(parser)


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
    group = parser.add_argument_group("routing")
    if several:
        group.add_argument(
            "--algorithm",
            action="append",
            metavar="NAME,...",
            help="default: route-first,wavelength-scan,exact,rearrange",
        )
    else:
        group.add_argument("--algorithm", metavar="NAME", help=ALGORITHM)
    group.add_argument(
        "--load-weight", type=flags.amount, default=1.0, metavar="X", help="how much dearer a full link is (default: 1)"
    )
    group.add_argument(
        "--same-wavelength", action="store_true", help="route-first may put both lightpaths on one wavelength"
    )
    group.add_argument(
        "--budget",
        type=flags.whole(1),
        metavar="STEPS",
        help="the search that exact and rearrange may spend on a request",
    )
    group.add_argument("--objective", choices=("cost", "any"), help="of ilp: the cheapest pair (the default), or any")
    group.add_argument(
        "--time-limit",
        type=flags.positive,
        metavar="SECONDS",
        help="of ilp, or of a live plug-in, for each request (default: 10)",
    )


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
        return float("inf") if text.lower() == "never" else flags.amount(text)
    except argparse.ArgumentTypeError:
        raise argparse.ArgumentTypeError(f"it is a number of seconds or the word never, not {text!r}") from None


def add_serving(parser: Parser) -> None:
    group = parser.add_argument_group("controller")
    group.add_argument("--state-dir", metavar="DIR", help="where the store is kept")
    group.add_argument("--listen", default=DEFAULT_LISTEN, metavar="HOST:PORT", help="for gRPC (default: %(default)s)")
    group.add_argument(
        "--http", default=DEFAULT_HTTP, metavar="HOST:PORT", help="for /metrics and the console (default: %(default)s)"
    )
    group.add_argument(
        "--wait-to-restore",
        type=_seconds_or_never,
        metavar="SECONDS",
        help="before traffic returns to a repaired lightpath, or never (default: 2)",
    )
    group.add_argument(
        "--ack-timeout",
        type=flags.positive,
        metavar="SECONDS",
        help="before a silent agent counts as offline (default: 3)",
    )


def add_access(parser: Parser) -> None:
    group = parser.add_argument_group("access")
    group.add_argument("--tls-cert", metavar="FILE", help="serve gRPC and HTTP over TLS, with this certificate")
    group.add_argument("--tls-key", metavar="FILE", help="its key")
    group.add_argument(
        "--tls-client-ca", metavar="FILE", help="admit only clients with a certificate from this authority"
    )
    group.add_argument(
        "--operator-token-file",
        metavar="FILE",
        help="a bearer token that may do anything; or set TWINPATH_OPERATOR_TOKEN",
    )
    group.add_argument(
        "--reader-token-file", metavar="FILE", help="one that may only read; or set TWINPATH_READER_TOKEN"
    )
    group.add_argument(
        "--http-host",
        action="append",
        metavar="NAME",
        help="a host name that the console is reached by; may be repeated",
    )
    group.add_argument("--insecure", action="store_true", help="listen beyond loopback without TLS and credentials")
