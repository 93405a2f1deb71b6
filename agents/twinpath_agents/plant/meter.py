"""Records the outages at each connection's two receivers, from when it is first lit until it is released."""

import itertools
from collections import deque
from dataclasses import dataclass, field

from twinpath.sdk.model import Outages
from twinpath_common.plant.messages import Outage

KEPT_OUTAGES = 100_000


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
        self.outages: deque[Outage] = deque(maxlen=KEPT_OUTAGES)
        self.outage_count = self.misconnection_count = 0
        self.misconnected: set[tuple[int, str]] = set()
        """The receivers, as connection and node, that have another connection's signal."""

    def watch(self, number: int) -> None:
        if number not in self._connections:
            self._connections[number] = _Connection()

    def receive(self, number: int, node: str, signal: int | None, cause: str, now: float) -> None:
        """Note the signal at one receiver. `cause` says why it is not the connection's own."""
        if not (connection := self._connections.get(number)):
            return
        if signal is None or signal == number:
            self.misconnected.discard((number, node))
        elif (number, node) not in self.misconnected:
            self.misconnected.add((number, node))
            self.misconnection_count += 1
        if signal == number:
            connection.lit_ends.add(node)
            if len(connection.lit_ends) == 2:
                connection.has_been_lit = True
                self._end_outage(number, connection, now)
        else:
            connection.lit_ends.discard(node)
            # After going back to an older store, a third node may still end a lost connection of the same number.
            if connection.has_been_lit and connection.dark_since is None and len(connection.lit_ends) < 2:
                connection.dark_since, connection.cause = now, cause if signal is None else "misconnection"

    def release(self, number: int, now: float) -> None:
        if connection := self._connections.pop(number, None):
            self._end_outage(number, connection, now)
            if self.misconnected:
                self.misconnected = {each for each in self.misconnected if each[0] != number}

    def start_again(self, number: int, node: str, now: float) -> None:
        """Nothing is known of one receiver's signal, so the record starts anew. What the other has is still known."""
        lit_ends = self._connections.get(number, _Connection()).lit_ends - {node}
        self.release(number, now)
        self._connections[number] = _Connection(lit_ends)

    def _end_outage(self, number: int, connection: _Connection, now: float) -> None:
        start, connection.dark_since = connection.dark_since, None
        if start is not None and now > start:
            connection.count, connection.last = connection.count + 1, now - start
            connection.total += now - start
            self.outages.append(Outage(number, start, now - start, connection.cause))
            self.outage_count += 1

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
        return [Outage(n, c.dark_since, now - c.dark_since, c.cause) for n, c in found if c.dark_since is not None]

    def outages_after(self, count: int) -> list[Outage]:
        """The outages that are still kept, after the first `count` that were recorded."""
        return list(itertools.islice(reversed(self.outages), self.outage_count - count))[::-1]
