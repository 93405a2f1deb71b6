"""The flags that several commands take, and the objects that are built from them."""

import argparse
import functools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from twinpath.sdk.addresses import is_loopback
from twinpath.sdk.errors import InputError
from twinpath.sdk.model import Demand, Protection
from twinpath_common.commands.output import warn
from twinpath_common.commands.parser import Parser
from twinpath_common.commands.program import Arguments
from twinpath_common.mqtt.topics import DEFAULT_PREFIX
from twinpath_common.secret_files import read_secret

if TYPE_CHECKING:
    from twinpath.sdk.client import AsyncClient
    from twinpath_common.access import Access
    from twinpath_common.mqtt.broker import Broker
    from twinpath_common.plant.client import PlantAddress
    from twinpath_common.workload import Mix, Workload

DEFAULT_LOAD = DEFAULT_HOLDING_SECONDS = 10.0
MATRIX_HELP = "the traffic matrix: a CSV, an SNDlib file or sndlib/NAME (default: uniform traffic)"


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
    """Parse a number that is finite and not negative."""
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


def decibels(text: str) -> float:
    return -amount(text[1:]) if text.startswith("-") else amount(text)


def key_and_value(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not (key and equals):
        raise argparse.ArgumentTypeError(f"it must be KEY=VALUE, not {text!r}")
    return key, value


def add_protection(parser: Parser) -> None:
    add, schemes = parser.add_argument_group("protection").add_argument, list(map(str, Protection))
    add("--protection", choices=schemes, help="no backup, 1+1, or SBPP (default: the controller's, or shared)")
    add("--disjoint", choices=("link", "node"), help="what the working and backup paths may not share (default: link)")


def add_constraints(parser: Parser) -> None:
    add = parser.add_argument_group("constraints").add_argument
    add("--avoid-link", action="append", metavar="LINK", help="route around this link; may be repeated")
    add("--avoid-node", action="append", metavar="NODE", help="route around this node; may be repeated")
    add("--reach", type=positive, metavar="KM", help="the optical reach: the greatest length of either lightpath")
    add("--min-gsnr", type=decibels, metavar="DB", help="the least GSNR of either lightpath, in 0.1 nm")
    add("--pinned", action="store_true", help="never move the lightpaths for another connection or a drain")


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
        arguments.min_gsnr,
    )


def add_encoding(parser: Parser) -> None:
    parser.add_argument("--encoding", metavar="NAME", help="the code page of non-Unicode input files, such as cp1250")


def add_directions(parser: Parser) -> None:
    add = parser.add_argument
    add("--directed", action="store_true", help="a link that the file lists in both directions is one fibre")
    add("--undirected", action="store_true", help="a link listed in both directions is two parallel fibres")
    parser.conflict("directed", "undirected")


def directed_from(arguments: Arguments) -> bool | None:
    if arguments.directed and arguments.undirected:
        raise InputError("--directed and --undirected contradict each other")
    return arguments.directed if arguments.directed or arguments.undirected else None


def add_workload(parser: Parser) -> None:
    add_traffic(parser)("--requests", type=whole(1), metavar="N", help="the number of connection requests to offer")
    parser.conflict("mix", "protection")


def add_traffic(parser: Parser) -> Callable[..., object]:
    """Return the function that adds more flags to the group."""
    add = parser.add_argument_group("traffic").add_argument
    add("--load", type=amount, metavar="ERLANG", help="the load offered to the whole network (default: 10)")
    add("--matrix", metavar="FILE", help=MATRIX_HELP)
    add("--trace", metavar="FILE", help="replay the requests in a CSV of time,source,destination,holding")
    parser.conflict("trace", "load", "matrix")
    add_mix(add)
    return add


def add_mix(add: Callable[..., object]) -> None:
    weights = "draw each request's protection with these weights, such as dedicated=1,shared=3,none=1"
    add("--mix", metavar="KIND=WEIGHT,...", help=weights)


def mix_from(arguments: Arguments, has_own_protection: bool = False) -> "Mix | None":
    """With `has_own_protection`, the command's --protection is for other connections than its traffic."""
    from twinpath_common.workload import mix_of

    if arguments.mix is None:
        return None
    if arguments.protection and not has_own_protection:
        raise InputError("--mix gives each request its protection, so it goes without --protection")
    try:
        pairs = [key_and_value(part) for part in arguments.mix.split(",")]
        weights = {name.strip().lower(): amount(weight) for name, weight in pairs}
    except argparse.ArgumentTypeError as error:
        raise InputError(f"--mix is written as dedicated=1,shared=3,none=1: {error}") from None
    if len(weights) < len(pairs):
        raise InputError(f"--mix names a protection twice: {arguments.mix}")
    return mix_of(weights)


def add_seed(parser: Parser) -> None:
    parser.add_argument("--seed", type=whole(0), default=1, metavar="N", help="the seed for random draws (default: 1)")


def holding_from(arguments: Arguments) -> float:
    """Return the seconds that one unit of a workload's time lasts, when its requests are sent in real time."""
    return float(arguments.holding or (1.0 if arguments.trace else DEFAULT_HOLDING_SECONDS))


def workload_from(arguments: Arguments, nodes: Sequence[str], has_own_protection: bool = False) -> "Workload":
    from twinpath_common.files.matrix import read_matrix
    from twinpath_common.files.trace import read_trace
    from twinpath_common.workload import Poisson

    mix = mix_from(arguments, has_own_protection)
    if arguments.trace:
        if arguments.load is not None or arguments.matrix:
            raise InputError("a trace has its own load and pairs, so --trace goes with neither --load nor --matrix")
        return read_trace(arguments.trace, nodes, arguments.encoding, warn).with_mix(mix, arguments.seed)
    matrix = read_matrix(arguments.matrix, nodes, arguments.encoding, warn) if arguments.matrix else None
    return Poisson(len(nodes), DEFAULT_LOAD if arguments.load is None else arguments.load, arguments.seed, matrix, mix)


def add_broker(parser: Parser) -> None:
    add = parser.add_argument_group("MQTT broker").add_argument
    add("--broker", metavar="URL", help="the broker's address: mqtt://[USER@]HOST[:PORT], or mqtts:// for TLS")
    add("--prefix", default=DEFAULT_PREFIX, help="the prefix of this network's MQTT topics (default: %(default)s)")
    add("--broker-password-file", metavar="FILE", help="the broker password's file; or set TWINPATH_BROKER_PASSWORD")
    add("--broker-ca", metavar="FILE", help="the CA certificate that verifies the broker (default: the system's)")
    add("--broker-cert", metavar="FILE", help="the client certificate to present to the broker")
    add("--broker-key", metavar="FILE", help="the private key for --broker-cert")
    for name in ("broker_ca", "broker_cert", "broker_key"):
        parser.conflict("broker", name, when=functools.partial(_is_set_without_tls, name))


def _is_set_without_tls(name: str, arguments: Arguments) -> bool:
    return bool(getattr(arguments, name)) and not (arguments.broker or "").lower().startswith("mqtts://")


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
    add = parser.add_argument_group("controller").add_argument
    where = "the gRPC address, or several with commas, of which the leader is used (default: 127.0.0.1:50051)"
    add("--controller", metavar="HOST:PORT", help=where)
    add("--token-file", metavar="FILE", help="a file with the bearer token to send; or set TWINPATH_TOKEN")
    add("--tls", action="store_true", help="use TLS, and verify the controller with the system's CA certificates")
    add("--tls-ca", metavar="FILE", help="use TLS, and verify the controller with this CA certificate")
    add("--tls-client-cert", metavar="FILE", help="the client certificate to present, for mutual TLS")
    add("--tls-client-key", metavar="FILE", help="the private key for --tls-client-cert")
    add("--insecure", action="store_true", help="allow the token to go to another host without TLS")
    add("--timeout", type=positive, default=30.0, metavar="SECONDS", help="the time limit on each call (default: 30)")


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


def add_access(parser: Parser) -> None:
    add = parser.add_argument_group("access").add_argument
    add("--tls-cert", metavar="FILE", help="listen with TLS, using this certificate")
    add("--tls-key", metavar="FILE", help="the private key for --tls-cert")
    add("--tls-client-ca", metavar="FILE", help="admit only clients with a certificate signed by this CA")
    add("--operator-token-file", metavar="FILE", help="the full-access token's file; or set TWINPATH_OPERATOR_TOKEN")
    add("--reader-token-file", metavar="FILE", help="the read-only token's file; or set TWINPATH_READER_TOKEN")
    add("--insecure", action="store_true", help="allow listening beyond loopback without TLS and credentials")


def access_from(arguments: Arguments) -> "Access":
    from twinpath_common.access import Access

    operator = read_secret(arguments.operator_token_file, "TWINPATH_OPERATOR_TOKEN", "operator's token")
    reader = read_secret(arguments.reader_token_file, "TWINPATH_READER_TOKEN", "read-only token")
    return Access(arguments.tls_cert, arguments.tls_key, arguments.tls_client_ca, operator, reader, arguments.insecure)


def add_plant(parser: Parser) -> None:
    add = parser.add_argument_group("optical plant").add_argument
    add("--plant", metavar="HOST:PORT", help="the address of the simulated optical plant")
    add("--plant-token-file", metavar="FILE", help="a file with the plant's token; or set TWINPATH_PLANT_TOKEN")
    add("--plant-ca", metavar="FILE", help="use TLS, and verify the plant with this CA certificate")
    add("--plant-cert", metavar="FILE", help="the client certificate to present to the plant")
    add("--plant-key", metavar="FILE", help="the private key for --plant-cert")


def plant_from(arguments: Arguments) -> "PlantAddress | None":
    if not arguments.plant:
        return None
    from twinpath_common.access import client_tls
    from twinpath_common.plant.client import PlantAddress

    if "plant_ca" in arguments:
        token = read_secret(arguments.plant_token_file, "TWINPATH_PLANT_TOKEN", "plant's token")
        files, tls = (arguments.plant_ca, arguments.plant_cert, arguments.plant_key), False
    else:  # An operator's command talks to the plant instead of the controller, so it uses the same flags.
        token = read_secret(arguments.token_file, "TWINPATH_TOKEN", "token")
        files, tls = (arguments.tls_ca, arguments.tls_client_cert, arguments.tls_client_key), arguments.tls
    return PlantAddress(
        arguments.plant, token, client_tls("plant", *files) if tls or any(files) else None, arguments.insecure
    )


def add_port_limit(parser: Parser) -> None:
    ports = "a simulated node refuses to end more than N lightpaths (default: no limit)"
    parser.add_argument("--add-drop-ports", type=whole(0), metavar="N", help=ports)


def add_timing(parser: Parser) -> None:
    add = parser.add_argument_group("timing (default: none)").add_argument
    add("--fibre-delay", action="store_true", help="let light take 5 µs for each km of fibre")
    add("--select-time", type=amount, metavar="SECONDS", help="the time that a selector takes to change its input")
    add("--switch-time", type=amount, metavar="SECONDS", help="the time that a cross-connect takes to change")
    add("--controller-site", metavar="NODE", help="put the controller at this node; its messages take 5 µs a km")
