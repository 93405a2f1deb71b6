"""Converts the model's classes to gRPC messages (`put_*`) and back (`get_*`)."""

from collections.abc import Callable
from enum import StrEnum
from typing import Any, TypeVar

import grpc
from google.protobuf.duration_pb2 import Duration
from google.protobuf.timestamp_pb2 import Timestamp

from twinpath.sdk import errors
from twinpath.sdk.model import (
    DEMAND_SETTINGS,
    LIGHTPATH_UNITS,
    Admission,
    BlockReason,
    Connection,
    Demand,
    Event,
    EventKind,
    HistoryEntry,
    Lightpath,
    LinkStatus,
    Outages,
    Protection,
    State,
)
from twinpath.v1 import controller_pb2, resources_pb2

E = TypeVar("E", bound=StrEnum)
Answer = controller_pb2.CreateConnectionResponse | controller_pb2.UpdateConnectionResponse
PutPath = Callable[[Lightpath | None, resources_pb2.Lightpath], None]
"""Writes a lightpath with its length, latency, frequency and GSNR, which only the topology can give."""


def _numbers(names: type[E], wire_enum: Any, prefix: str) -> tuple[dict[E, Any], dict[int, E]]:
    numbers = {name: wire_enum.Value(prefix + name.name) for name in names}
    return numbers, {number: name for name, number in numbers.items()}


PROTECTION_NUMBERS, PROTECTIONS = _numbers(Protection, resources_pb2.Protection, "PROTECTION_")
REASON_NUMBERS, REASONS = _numbers(BlockReason, resources_pb2.BlockReason, "BLOCK_REASON_")
STATE_NUMBERS, STATES = _numbers(State, resources_pb2.State, "STATE_")
KIND_NUMBERS, KINDS = _numbers(EventKind, resources_pb2.EventKind, "EVENT_KIND_")
LEG_NUMBERS = {
    None: resources_pb2.LEG_UNSPECIFIED,
    "working": resources_pb2.LEG_WORKING,
    "backup": resources_pb2.LEG_BACKUP,
}
LEGS = {number: leg for leg, number in LEG_NUMBERS.items()}
CHANNEL_USES = {
    "free": resources_pb2.CHANNEL_USE_FREE,
    "working": resources_pb2.CHANNEL_USE_WORKING,
    "dedicated": resources_pb2.CHANNEL_USE_DEDICATED,
    "shared": resources_pb2.CHANNEL_USE_SHARED,
}
MASK_PATHS = {field: f"demand.{field}" for field in DEMAND_SETTINGS}
MASK_PATHS |= {"node_disjoint": "demand.disjointness", "holding_seconds": "holding_duration"}
"""For each thing that an update can change, its path in the update mask."""

_CODES = {
    errors.NotFoundError: grpc.StatusCode.NOT_FOUND,
    errors.ConflictError: grpc.StatusCode.ALREADY_EXISTS,
    errors.InputError: grpc.StatusCode.INVALID_ARGUMENT,
    errors.OverloadError: grpc.StatusCode.RESOURCE_EXHAUSTED,
    errors.UnavailableError: grpc.StatusCode.UNAVAILABLE,
    errors.EventsMissedError: grpc.StatusCode.OUT_OF_RANGE,
    errors.NotAllowedError: grpc.StatusCode.FAILED_PRECONDITION,
    errors.ReadOnlyError: grpc.StatusCode.PERMISSION_DENIED,
    errors.AccessError: grpc.StatusCode.UNAUTHENTICATED,
    errors.TwinpathError: grpc.StatusCode.INTERNAL,
}
_ERRORS: dict[int, type[errors.TwinpathError]] = {code.value[0]: kind for kind, code in _CODES.items()}
_ERRORS[grpc.StatusCode.DEADLINE_EXCEEDED.value[0]] = errors.UnavailableError


def status_of(error: errors.TwinpathError) -> grpc.StatusCode:
    return next(code for kind, code in _CODES.items() if isinstance(error, kind))


def error_of(code: int, message: str) -> errors.TwinpathError:
    if message == errors.StandbyError.MESSAGE:
        return errors.StandbyError(message)
    return _ERRORS.get(code, errors.TwinpathError)(message)


def put_time(seconds: float, into: Timestamp | Duration) -> None:
    into.seconds, into.nanos = divmod(round(seconds * 1e9), 10**9)


def get_time(message: Timestamp | Duration) -> float:
    return message.seconds + message.nanos / 1e9


def get_path(message: resources_pb2.Lightpath) -> Lightpath | None:
    if not (links := tuple(message.links[:])):
        return None
    path = Lightpath(tuple(message.nodes[:]), links, message.wavelength)
    vars(path).update((field.name, value) for field, value in message.ListFields() if field.name in LIGHTPATH_UNITS)
    return path


def put_demand(demand: Demand, into: resources_pb2.Demand) -> None:
    into.source, into.destination = demand.source, demand.destination
    if demand.protection is not None:
        into.protection = PROTECTION_NUMBERS[demand.protection]
    if demand.node_disjoint is not None:
        into.disjointness = resources_pb2.DISJOINTNESS_NODE if demand.node_disjoint else resources_pb2.DISJOINTNESS_LINK
    if demand.avoid_links or demand.avoid_nodes:
        into.avoid_links.extend(demand.avoid_links)
        into.avoid_nodes.extend(demand.avoid_nodes)
    if demand.reach_km is not None:
        into.reach_km = demand.reach_km
    if demand.pinned:
        into.pinned = True
    if demand.min_gsnr_db is not None:
        into.min_gsnr_db = demand.min_gsnr_db


def get_demand(
    message: resources_pb2.Demand, protection: Protection = Protection.SHARED, node_disjoint: bool = False
) -> Demand:
    """Read a demand, with the given defaults for what it leaves unspecified."""
    asked, disjointness = message.protection, message.disjointness
    if asked and asked not in PROTECTIONS:
        raise errors.InputError(f"unknown protection {asked}")
    if not 0 <= disjointness <= resources_pb2.DISJOINTNESS_NODE:
        raise errors.InputError(f"unknown disjointness {disjointness}")
    return Demand(
        message.source,
        message.destination,
        PROTECTIONS[asked] if asked else protection,
        disjointness == resources_pb2.DISJOINTNESS_NODE if disjointness else node_disjoint,
        tuple(dict.fromkeys(message.avoid_links)) if message.avoid_links else (),
        tuple(dict.fromkeys(message.avoid_nodes)) if message.avoid_nodes else (),
        message.reach_km if message.HasField("reach_km") else None,
        message.pinned,
        message.min_gsnr_db if message.HasField("min_gsnr_db") else None,
    )


def put_connection(connection: Connection, into: resources_pb2.Connection, put_path: PutPath) -> None:
    into.id, into.state, into.active = (connection.id, STATE_NUMBERS[connection.state], LEG_NUMBERS[connection.active])
    put_demand(connection.demand, into.demand)
    put_path(connection.working, into.working)
    put_path(connection.backup, into.backup)
    if connection.home:
        put_path(connection.home, into.home)
    if connection.state_reason:
        into.state_reason = connection.state_reason
    if connection.create_time is not None:
        put_time(connection.create_time, into.create_time)
    if connection.expire_time is not None:
        put_time(connection.expire_time, into.expire_time)
    into.stream_scoped, into.number = connection.stream_scoped, connection.number
    if connection.labels:
        into.labels.update(connection.labels)
    if connection.source_port or connection.destination_port:
        into.source_port, into.destination_port = connection.source_port or "", connection.destination_port or ""
    if connection.controller_outages:
        put_outages(connection.controller_outages, into.controller_outages)
    if connection.plant_outages:
        put_outages(connection.plant_outages, into.plant_outages)
    for entry in connection.history:
        added = into.history.add(state=STATE_NUMBERS[entry.state], description=entry.description)
        put_time(entry.time, added.event_time)


def get_connection(message: resources_pb2.Connection) -> Connection:
    connection = Connection(
        message.id,
        get_demand(message.demand),
        STATES[message.state],
        message.state_reason,
        LEGS[message.active],
        get_path(message.working),
        get_path(message.backup),
        get_path(message.home),
        get_time(message.create_time) if message.HasField("create_time") else None,
        get_time(message.expire_time) if message.HasField("expire_time") else None,
        message.stream_scoped,
        tuple(
            HistoryEntry(get_time(each.event_time), STATES[each.state], each.description) for each in message.history
        ),
    )
    connection.number = message.number
    if message.labels:
        connection.labels = dict(sorted(message.labels.items()))
    if message.source_port or message.destination_port:
        connection.source_port = message.source_port or None
        connection.destination_port = message.destination_port or None
    if message.HasField("controller_outages"):
        connection.controller_outages = get_outages(message.controller_outages)
    if message.HasField("plant_outages"):
        connection.plant_outages = get_outages(message.plant_outages)
    return connection


def put_outages(outages: Outages, into: resources_pb2.Outages) -> None:
    into.count, into.ongoing = outages.count, outages.ongoing
    put_time(outages.last_seconds, into.last_duration)
    put_time(outages.total_seconds, into.total_duration)


def get_outages(message: resources_pb2.Outages) -> Outages:
    return Outages(message.count, get_time(message.last_duration), get_time(message.total_duration), message.ongoing)


def put_admission(admission: Admission, into: Answer, put_path: PutPath) -> None:
    if admission.reason:
        into.description = admission.description
        into.bottleneck.extend(admission.bottleneck)
        into.outcome, into.block_reason = resources_pb2.OUTCOME_BLOCKED, REASON_NUMBERS[admission.reason]
    elif admission.connection:
        into.outcome = resources_pb2.OUTCOME_ROUTED
        put_connection(admission.connection, into.connection, put_path)
    if admission.moved:
        into.moved_connection_ids.extend(admission.moved)
    into.repeated = admission.repeated
    if isinstance(into, controller_pb2.CreateConnectionResponse):
        into.proven = admission.proven
        if admission.rerouted:
            into.rerouted_connection_ids.extend(admission.rerouted)


def get_reason(number: int) -> BlockReason:
    """Convert a block reason. One that only a newer controller knows becomes `SEARCH_FAILED`."""
    return REASONS.get(number, BlockReason.SEARCH_FAILED)


def get_admission(message: Answer) -> Admission:
    proven = getattr(message, "proven", False)
    if message.outcome != resources_pb2.OUTCOME_ROUTED:
        answer = Admission(None, get_reason(message.block_reason), proven, (), message.repeated)
        answer.description, answer.bottleneck = message.description, tuple(message.bottleneck)
    else:
        moved = tuple(message.moved_connection_ids)
        answer = Admission(get_connection(message.connection), None, proven, moved, message.repeated)
    if rerouted := getattr(message, "rerouted_connection_ids", None):
        answer.rerouted = tuple(rerouted)
    return answer


def put_event(event: Event, into: resources_pb2.Event, put_path: PutPath) -> None:
    into.sequence, into.kind = event.sequence, KIND_NUMBERS[event.kind]
    into.subject, into.description = event.subject, event.description
    put_time(event.time, into.event_time)
    if event.connection:
        put_connection(event.connection, into.connection, put_path)
    if event.recovery_seconds is not None:
        put_time(event.recovery_seconds, into.recovery_duration)


def get_event(message: resources_pb2.Event) -> Event:
    return Event(
        message.sequence,
        get_time(message.event_time),
        KINDS[message.kind],
        message.subject,
        message.description,
        get_connection(message.connection) if message.HasField("connection") else None,
        get_time(message.recovery_duration) if message.HasField("recovery_duration") else None,
    )


def get_link(message: resources_pb2.LinkChannels) -> LinkStatus:
    state, uses = (
        resources_pb2.LinkState.Name(message.state).removeprefix("LINK_STATE_").lower(),
        list(message.channels),
    )
    km, channels = (
        message.km if message.HasField("km") else None,
        {use: uses.count(n) for use, n in CHANNEL_USES.items()},
    )
    foreign = tuple(wavelength for wavelength, use in enumerate(uses) if use == resources_pb2.CHANNEL_USE_FOREIGN)
    return LinkStatus(message.link, message.a, message.b, km, state, message.drained, channels, foreign)
