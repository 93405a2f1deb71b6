"""What the control core asks of its caller, one step at a time."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from twinpath.sdk.errors import TwinpathError
from twinpath.sdk.model import Connection, Demand, Event, Protection
from twinpath.v1.agent_pb2 import Command
from twinpath_controller.control.stored import Transaction
from twinpath_controller.control.tickets import Ticket
from twinpath_controller.network.channels import Channels
from twinpath_controller.routing.router import Decision


class Progress(Enum):
    IDLE = auto()
    """There is nothing to do until the next input."""
    BUSY = auto()
    DECIDED = auto()
    """One request for a new connection has been decided."""


@dataclass(slots=True)
class Commit:
    """Write this transaction before the next step, or set `error`."""

    transaction: Transaction
    urgent: bool
    error: TwinpathError | None = None
    in_doubt: bool = False
    """The store went away before it answered, so the transaction may have been committed all the same."""


class Send(NamedTuple):
    commands: list[tuple[str, Command]]


class Deliver(NamedTuple):
    """The end of a turn."""

    answered: list[Ticket]
    events: list[Event]
    warnings: list[str]
    outages: list[tuple[Protection | None, float]]
    """For each connection that is no longer down: its protection, and for how many seconds it was."""


@dataclass(slots=True)
class Solve:
    """Run the slow algorithm on a copy of `channels`, made before the next step. Set `result` when it is done."""

    demand: Demand | None
    """None if a plug-in is only to be told of the `released` connections."""
    channels: Channels
    time: float
    connections: list[Connection]
    """The present connections, for a plug-in."""
    released: list[Connection]
    result: Decision | TwinpathError | None = None


Step = Progress | Commit | Send | Deliver | Solve
