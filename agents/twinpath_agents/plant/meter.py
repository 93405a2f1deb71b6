"""Records the outages at each connection's two receivers, from when it is first lit until it is released."""

import itertools
from collections import deque
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from twinpath.sdk.model import Outages
from twinpath_common.plant.messages import Misconnection, Outage

KEPT_RECORDS = 100_000
T = TypeVar("T")


class Records(Generic[T]):
    """The latest records, and how many there have ever been."""

    def __init__(self) -> None:
        self.count, self._kept = 0, deque[T](maxlen=KEPT_RECORDS)

    def add(self, record: T) -> None:
        self._kept.append(record)
        self.count += 1

    def after(self, count: int) -> list[T]:
        """Return the records after the first `count`, as far as they are still kept."""
        return list(itertools.islice(reversed(self._kept), self.count - count))[::-1]


@dataclass(slots=True)
class _Connection:
    lit_ends: set[str] = field(default_factory=set)
    has_been_lit: bool = False
    dark_since: float | None = None
    cause: str = ""
    count: int = 0
    last: float = 0.0
    total: float = 0.0


class Meter:
    def __init__(self) -> None:
        self._connections: dict[int, _Connection] = {}
        self.outages, self.misconnections = Records[Outage](), Records[Misconnection]()
        """The outages and the misconnections that have ended."""
        self.misconnection_count = 0
        self.misconnected: dict[tuple[int, str], tuple[float, bool]] = {}
        """For each connection and node whose receiver has another connection's signal: since when, and whether the
        connection had been lit."""

    def watch(self, number: int) -> None:
        if number not in self._connections:
            self._connections[number] = _Connection()

    def receive(self, number: int, node: str, signal: int | None, cause: str, now: float) -> None:
        """Note the signal at one receiver. `cause` says why it is not the connection's own."""
        if not (connection := self._connections.get(number)):
            return
        if signal is None or signal == number:
            self._end_misconnection(number, node, now)
        elif (number, node) not in self.misconnected:
            self.misconnected[number, node] = now, connection.has_been_lit
            self.misconnection_count += 1
        if signal == number:
            connection.lit_ends.add(node)
            if len(connection.lit_ends) == 2:
                connection.has_been_lit = True
                self._end_outage(number, connection, now, "light")
        else:
            connection.lit_ends.discard(node)
            # Expect at most two receivers. After a store has gone back, a third node may end a lost connection that has
            # the same number.
            if connection.has_been_lit and connection.dark_since is None and len(connection.lit_ends) < 2:
                connection.dark_since, connection.cause = now, cause if signal is None else "misconnection"

    def release(self, number: int, now: float) -> None:
        if connection := self._connections.pop(number, None):
            self._end_outage(number, connection, now, "release")
            for each in [each for each in self.misconnected if each[0] == number]:
                self._end_misconnection(*each, now)

    def start_again(self, number: int, node: str, now: float) -> None:
        """Begin a connection's record anew, because one receiver's signal is unknown.

        Keep the other receiver's state.
        """
        lit_ends = self._connections.get(number, _Connection()).lit_ends - {node}
        self.release(number, now)
        self._connections[number] = _Connection(lit_ends)

    def _end_misconnection(self, number: int, node: str, now: float) -> None:
        if began := self.misconnected.pop((number, node), None):
            self.misconnections.add(Misconnection(number, began[0], now - began[0], began[1]))

    def _end_outage(self, number: int, connection: _Connection, now: float, ended_by: str) -> None:
        start, connection.dark_since = connection.dark_since, None
        if start is not None and now > start:
            connection.count, connection.last = connection.count + 1, now - start
            connection.total += now - start
            self.outages.add(Outage(number, start, now - start, connection.cause, ended_by))

    def __contains__(self, number: int) -> bool:
        return number in self._connections

    def readings(self, now: float, numbers: list[int] | None = None) -> dict[int, Outages]:
        found = {}
        for number in self._connections if numbers is None else numbers:
            if (each := self._connections.get(number)) and each.has_been_lit:
                if each.dark_since is None:
                    found[number] = Outages(each.count, each.last, each.total)
                else:
                    found[number] = Outages(each.count + 1, dark := now - each.dark_since, each.total + dark, True)
        return found

    def ongoing(self, now: float, numbers: list[int]) -> list[Outage]:
        found = ((number, self._connections[number]) for number in numbers)
        return [Outage(n, c.dark_since, now - c.dark_since, c.cause, "") for n, c in found if c.dark_since is not None]
