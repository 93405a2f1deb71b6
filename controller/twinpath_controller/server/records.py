"""A connection as a row of the store. It names nodes and links, so it does not depend on their order."""

import json
import zlib
from typing import Any

from twinpath.model import Demand, HistoryEntry, Lightpath, Protection, State
from twinpath_controller.control.circuit import Layout, Stored

PATHS = ("carrier", "standby", "home", "bridge", "former")
_PROTECTIONS, _STATES = {each.value: each for each in Protection}, {each.value: each for each in State}
_encode = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode


def encode(stored: Stored) -> tuple[str, str, int]:
    """The row's id, record and checksum. What is empty or false is left out."""
    fields = stored._asdict()
    del fields["id"]
    fields["demand"] = {name: value for name, value in zip(Demand._fields, stored.demand, strict=True) if value}
    fields["layout"] = {name: value for name, value in zip(Layout._fields, stored.layout, strict=True) if value}
    record = _encode(fields)
    return stored.id, record, _checksum(stored.id, record)


def decode(connection_id: str, record: str, checksum: int) -> Stored:
    """SQLite checks its own structure, but would not notice a flipped bit inside a value."""
    if _checksum(connection_id, record) != checksum:
        raise ValueError(f"the record of connection {connection_id!r} is damaged")
    fields = json.loads(record)
    demand: dict[str, Any] = {
        name: tuple(value) if isinstance(value, list) else value for name, value in fields["demand"].items()
    }
    demand.update(protection=_PROTECTIONS[demand["protection"]], node_disjoint="node_disjoint" in demand)
    fields["demand"] = Demand(**demand)
    fields["layout"] = Layout(
        **{name: _path(value) if name in PATHS else value for name, value in fields["layout"].items()}
    )
    fields["history"] = tuple(HistoryEntry(time, _STATES[state], text) for time, state, text in fields["history"])
    return Stored(id=connection_id, **fields)


def _path(value: Any) -> Any:
    nodes, links, wavelength = value
    return Lightpath(tuple(nodes), tuple(links), wavelength)


def _checksum(connection_id: str, record: str) -> int:
    return zlib.crc32(f"{connection_id}\n{record}".encode())
