"""Changes to a node's cross-connect table: tuples in memory, and parallel columns in the protobuf message."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from twinpath.v1 import agent_pb2

CONNECT, DISCONNECT, SELECT = agent_pb2.ACTION_CONNECT, agent_pb2.ACTION_DISCONNECT, agent_pb2.ACTION_SELECT
ADD_DROP = 0

Change = tuple[agent_pb2.Action.ValueType, int, int, int, int]
"""Action, connection number, wavelength, line port, and another line port or `ADD_DROP`."""


def pack(changes: Iterable[Change], into: agent_pb2.Changes) -> None:
    columns: tuple[Any, ...] = (into.actions, into.connections, into.wavelengths, into.ports_a, into.ports_b)
    for column, values in zip(columns, zip(*changes, strict=True), strict=False):
        column.extend(values)


def unpack(changes: agent_pb2.Changes) -> Iterator[Change]:
    """Raises `ValueError` if the columns differ in length."""
    return zip(*(column[:] for column in _columns(changes)), strict=True)


def check_columns(changes: agent_pb2.Changes) -> None:
    """Raise `ValueError` if `unpack` would, without reading the rows."""
    if len(set(map(len, _columns(changes)))) > 1:
        raise ValueError("the columns differ in length")


def _columns(changes: agent_pb2.Changes) -> tuple[Sequence[Any], ...]:
    return changes.actions, changes.connections, changes.wavelengths, changes.ports_a, changes.ports_b
