"""Turns the controller's state into the rows of a store, and back.

The classes below are the format. Each is stored as a JSON object, without the fields that have their default values.
The field names are the stored keys, so they never change, even where the control core now uses other words. Nodes and
links are stored by name, so their order in the topology does not matter.
"""

import json
import zlib
from collections.abc import Iterable
from typing import Any, Final

import msgspec
from msgspec.structs import astuple

from twinpath.sdk.errors import InputError
from twinpath.sdk.model import NO_LABELS, Demand, Lightpath, Protection
from twinpath_common.fibres import Fibre
from twinpath_controller.control.layout import Layout
from twinpath_controller.control.stored import (
    NO_PORTS,
    Entry,
    Lineage,
    LoggedRequest,
    Position,
    Reloaded,
    StoredConnection,
    StoredLink,
    StoredState,
    Transaction,
)

VERSION = 4
"""Each version only adds to the records and the facts, so an older store is upgraded by changing its number."""
TABLES = ("connections", "histories")
LINEAGE_FACTS: Final = "name IN ('counters', 'lineage')"
"""The SQL condition for the facts that `decode_lineage` needs."""


class _Demand(msgspec.Struct, omit_defaults=True):
    source: str
    destination: str
    protection: Protection | None
    node_disjoint: bool | None = False
    avoid_links: tuple[str, ...] = ()
    avoid_nodes: tuple[str, ...] = ()
    reach_km: float | None = None
    pinned: bool = False
    min_gsnr_db: float | None = None


class _Layout(msgspec.Struct, omit_defaults=True):
    carrier: Lightpath | None = None
    standby: Lightpath | None = None
    on_backup: bool = False
    home: Lightpath | None = None
    home_reserved: bool = False
    bridge: Lightpath | None = None
    leaving: bool = False
    former: Lightpath | None = None
    bridge_is_backup: bool = False


class _Record(msgspec.Struct, omit_defaults=True):
    number: int
    demand: _Demand
    layout: _Layout
    confirmed: bool
    created: float
    expires: float | None
    stream_scoped: bool
    request_id: str
    fingerprint: str
    labels: dict[str, str] | None = None
    ports: dict[str, str] | None = None
    given_backup: Lightpath | None = None


class _History(msgspec.Struct):
    """A history has a row of its own, since it is most of a connection's bytes and recovery does not need it."""

    number: int
    entries: tuple[Entry, ...]


Row = tuple[str, str, int]
"""A connection's id, a record, and their checksum."""

_encode = msgspec.json.Encoder().encode
_decode, _decode_history = msgspec.json.Decoder(_Record).decode, msgspec.json.Decoder(_History).decode


def encode(transaction: Transaction) -> tuple[list[Row], list[Row]]:
    """Return the rows of the connections, and of their histories."""
    connections, histories, with_history = [], [], set(transaction.with_history)
    for each in transaction.connections:
        labels, ports = dict(each.labels) if each.labels else None, dict(each.ports) if each.ports else None
        record = _Record(
            each.number,
            _Demand(*each.demand, each.demand.min_gsnr_db),
            _encode_layout(each.layout),
            *each[4:-4],
            labels,
            ports,
            each.given_backup,
        )
        connections.append(_row(each.id, record))
        if each.id in with_history:
            histories.append(_row(each.id, _History(each.number, each.history)))
    return connections, histories


def decode(connections: Iterable[Row], histories: Iterable[Row]) -> tuple[StoredConnection, ...]:
    """Return the connections, oldest first. Raises `ValueError` if a row is damaged."""
    # Match histories by number. The history under an id may still be that of an earlier connection with that id.
    entries = {history.number: history.entries for history in map(_decode_history, map(_checked_record, histories))}
    stored = []
    for row in connections:
        number, demand, layout, *rest, labels, ports, given = astuple(_decode(_checked_record(row)))
        fields = row[0], number, Demand(*astuple(demand)), _decode_layout(layout), *rest, labels or NO_LABELS
        stored.append(StoredConnection._make((*fields, entries.get(number, ()), ports or NO_PORTS, given)))
    return tuple(sorted(stored, key=lambda each: each.number))


def _encode_layout(layout: Layout) -> _Layout:
    active, backup, swapped, home, reserved, previous, move = layout
    if not move:
        return _Layout(active, backup, swapped, home, reserved, former=previous)
    return _Layout(*layout[:5], layout.spare, layout.is_switching, previous, move.roles_swapped)


def _decode_layout(row: _Layout) -> Layout:
    layout = Layout(row.carrier, row.standby, row.on_backup, row.home, row.home_reserved, row.former)
    if not row.bridge:
        return layout
    return layout.leaving(row.bridge) if row.leaving else layout.moving_to(row.bridge, None, row.bridge_is_backup)


def encode_facts(transaction: Transaction) -> list[tuple[str, str]]:
    """Return the name and the value of each fact that has changed."""
    facts = {
        "links": transaction.links,
        "fibres": transaction.fibres,
        "reloaded": transaction.reloaded,
        "counters": (transaction.last_number, transaction.last_sequence, transaction.lineage.position.epoch),
        "lineage": transaction.lineage.ends,
        "connections": (transaction.lineage.position.epoch, transaction.connection_count),
    }
    return [(name, json.dumps(value)) for name, value in facts.items() if value is not None]


def decode_all(
    connections: Iterable[Row], histories: Iterable[Row], requests: Iterable[Any], facts: Iterable[tuple[str, str]]
) -> StoredState:
    """Return the state that the rows hold. Raises `ValueError`, `KeyError` or `TypeError` if anything is damaged."""
    values = {name: json.loads(value) for name, value in facts}
    fibres, absent = values.get("fibres", ((), ()))
    last_number, last_sequence, epoch = values["counters"]
    topology, replaced = values.get("reloaded", Reloaded())
    counted_in, count = values.get("connections", (0, None))
    return StoredState(
        decode(connections, histories),
        tuple(StoredLink(link, tuple(dark), drained, *map(tuple, by)) for link, dark, drained, *by in values["links"]),
        tuple(map(LoggedRequest._make, requests)),
        last_number,
        last_sequence,
        tuple(map(Fibre._make, fibres)),
        tuple(absent),
        _lineage(values),
        count if counted_in == epoch else None,
        Reloaded(topology, tuple(replaced)),
    )


def decode_lineage(facts: Iterable[tuple[str, str]]) -> Lineage:
    """Return the lineage from the rows of `LINEAGE_FACTS`. Raises as `decode_all` does."""
    return _lineage({name: json.loads(value) for name, value in facts})


def _lineage(values: dict[str, Any]) -> Lineage:
    """Earlier releases store their epoch and no lineage. Their count of events then stands in for a commit number."""
    _, last_sequence, epoch = values["counters"]
    ends = tuple(map(Position._make, values.get("lineage", ())))
    return Lineage(ends if ends and ends[-1].epoch == epoch else (Position(epoch, last_sequence),))


def check_version(location: str, version: int) -> None:
    if version > VERSION:
        raise InputError(
            f"the store {location} has version {version}, and this Twinpath reads up to {VERSION}; "
            "it was left as it is, so upgrade Twinpath to open it"
        )


def _row(connection_id: str, content: msgspec.Struct) -> Row:
    record = _encode(content).decode()
    return connection_id, record, _checksum(connection_id, record)


def _checked_record(row: Row) -> str:
    """A database checks its own structure, but would not notice a flipped bit inside a value."""
    connection_id, record, checksum = row
    if _checksum(connection_id, record) != checksum:
        raise ValueError(f"the record of connection {connection_id!r} is damaged")
    return record


def _checksum(connection_id: str, record: str) -> int:
    return zlib.crc32(f"{connection_id}\n{record}".encode())
