"""The flags that several commands take, and what they are turned into."""

import argparse
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from twinpath.sdk.addresses import is_loopback
from twinpath.sdk.errors import InputError
from twinpath.sdk.model import Demand, Protection
from twinpath_common.commands.output import warn
from twinpath_common.commands.program import Arguments, Parser
from twinpath_common.mqtt.topics import DEFAULT_PREFIX
from twinpath_common.secret_files import read_secret

if TYPE_CHECKING:
    from twinpath.sdk.client import AsyncClient
    from twinpath_common.mqtt.broker import Broker
    from twinpath_common.workload import Workload

DEFAULT_LOAD = 10.0


def whole(least: int) -> Callable[[str], int]:
    def read(text: str) -> int:
        try:
            value = int(text) if text.strip().lstrip("-").isdigit() else int(_exactly_whole(float(text)))
        except (ValueError, OverflowError):
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number") from None
        if not least <= value < 2**63:
            raise argparse.ArgumentTypeError(f"it must be at least {least} (and less than 2^63), not {value}")
        return value

    return read


def _exactly_whole(value: float) -> float:
    if not value.is_integer():
        raise ValueError
    return value


def amount(text: str) -> float:
    """A number that is finite and not negative."""
    try:
        value = float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number") from None
    if not 0 <= value < math.inf:
        raise argparse.ArgumentTypeError(f"it must be a finite number, 0 or more, not {text}")
    return value


def positive(text: str) -> float:
    if not (value := amount(text)):
        raise argparse.ArgumentTypeError("it must be more than 0")
    return value


def add_protection(parser: Parser) -> None:
    flags = parser.add_argument_group("protection")
    flags.add_argument("--protection", choices=list(map(str, Protection)), help="default: shared, or the controller's")
    flags.add_argument(
        "--disjoint", choices=("link", "node"), help="what the two lightpaths may not share (default: link)"
    )


def add_constraints(parser: Parser) -> None:
    flags = parser.add_argument_group("constraints")
    flags.add_argument("--avoid-link", action="append", metavar="LINK", help="keep off this link; may be repeated")
    flags.add_argument("--avoid-node", action="append", metavar="NODE", help="keep out of this node; may be repeated")
    flags.add_argument("--reach", type=positive, metavar="KM", help="the greatest length of either lightpath")
    flags.add_argument("--pinned", action="store_true", help="never move it for another connection or a drain")


def demand_from(arguments: Arguments, source: str = "", destination: str = "") -> Demand:
    return Demand(
        source,
        destination,
        Protection(arguments.protection) if arguments.protection else None,
        arguments.disjoint == "node" if arguments.disjoint else None,
        tuple(arguments.avoid_link or ()),
        tuple(arguments.avoid_node or ()),
        arguments.reach,
        arguments.pinned,
    )


def add_encoding(parser: Parser) -> None:
    parser.add_argument(
        "--encoding", metavar="NAME", help="the code page of files that are not Unicode, such as cp1250"
    )


def add_workload(parser: Parser) -> None:
    flags = parser.add_argument_group("traffic")
    flags.add_argument("--load", type=amount, metavar="ERLANG", help="over the whole network (default: 10)")
    flags.add_argument("--requests", type=whole(1), metavar="N", help="how many to play")
    flags.add_argument("--matrix", metavar="FILE", help="how often each pair asks: CSV, an SNDlib file or sndlib/NAME")
    flags.add_argument("--trace", metavar="FILE", help="recorded requests: CSV of time,source,destination,holding")


def add_seed(parser: Parser) -> None:
    parser.add_argument("--seed", type=whole(0), default=1, metavar="N", help="of the random traffic (default: 1)")


def workload_from(arguments: Arguments, nodes: Sequence[str]) -> "Workload":
    from twinpath_common.files.matrix import read_matrix
    from twinpath_common.files.trace import read_trace
    from twinpath_common.workload import Poisson

    if arguments.trace:
        if arguments.load is not None or arguments.matrix:
            raise InputError("a trace has its own load and pairs, so --trace goes with neither --load nor --matrix")
        return read_trace(arguments.trace, nodes, arguments.encoding, warn)
    matrix = read_matrix(arguments.matrix, nodes, arguments.encoding, warn) if arguments.matrix else None
    return Poisson(len(nodes), DEFAULT_LOAD if arguments.load is None else arguments.load, arguments.seed, matrix)


def add_broker(parser: Parser) -> None:
    flags = parser.add_argument_group("MQTT broker")
    flags.add_argument("--broker", metavar="URL", help="mqtt://[USER@]HOST[:PORT], or mqtts:// for TLS")
    flags.add_argument("--prefix", default=DEFAULT_PREFIX, help="of every topic (default: %(default)s)")
    flags.add_argument("--broker-password-file", metavar="FILE", help="or set TWINPATH_BROKER_PASSWORD")
    flags.add_argument("--broker-ca", metavar="FILE", help="the authority to trust, instead of the system's")
    flags.add_argument("--broker-cert", metavar="FILE", help="a client certificate")
    flags.add_argument("--broker-key", metavar="FILE", help="its key")


def broker_from(arguments: Arguments) -> "Broker":
    from twinpath_common.mqtt.broker import PASSWORD_VARIABLE, parse_broker

    if not arguments.broker:
        raise InputError("name the MQTT broker with --broker mqtt://HOST:PORT, or TWINPATH_BROKER")
    password = read_secret(arguments.broker_password_file, PASSWORD_VARIABLE, "broker's password")
    broker = parse_broker(arguments.broker, password, arguments.broker_ca, arguments.broker_cert, arguments.broker_key)
    if not broker.tls and not is_loopback(broker.host):
        warn(f"the connection to {broker} is not encrypted; use mqtts:// outside a trusted network")
    return broker


def add_controller(parser: Parser) -> None:
    flags = parser.add_argument_group("controller")
    flags.add_argument("--controller", metavar="HOST:PORT", help="default: TWINPATH_CONTROLLER, or 127.0.0.1:50051")
    flags.add_argument("--token-file", metavar="FILE", help="a bearer token; or set TWINPATH_TOKEN")
    flags.add_argument("--tls", action="store_true", help="use TLS, trusting the system's authorities")
    flags.add_argument("--tls-ca", metavar="FILE", help="use TLS, trusting this authority")
    flags.add_argument("--tls-client-cert", metavar="FILE", help="a client certificate, for mutual TLS")
    flags.add_argument("--tls-client-key", metavar="FILE", help="its key")
    flags.add_argument("--insecure", action="store_true", help="send the token beyond loopback without TLS")
    flags.add_argument("--timeout", type=positive, default=30.0, metavar="SECONDS", help="default: 30")


def client_from(arguments: Arguments, *, retry: bool) -> "AsyncClient":
    from twinpath.sdk.channel import Tls
    from twinpath.sdk.client import AsyncClient

    files = arguments.tls_ca, arguments.tls_client_cert, arguments.tls_client_key
    return AsyncClient(
        arguments.controller,
        token=read_secret(arguments.token_file, "TWINPATH_TOKEN", "token"),
        tls=Tls(*files) if arguments.tls or any(files) else None,
        insecure=arguments.insecure,
        timeout=arguments.timeout,
        retry=retry,
    )
