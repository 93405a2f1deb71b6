"""Collects a lab's outages and misconnections from its plant, and finds the connection that each belongs to.

The plant knows only the connections' numbers, and the controller's events give their ids. A number that the controller
never announces belongs to a set-up that was lit for a moment and then rolled back. No client ever had that connection,
so its outage is not counted. An outage that begins after a release is not counted either.
"""

import math
from collections import defaultdict, deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from twinpath.sdk.model import Connection, Event, EventKind, Protection
from twinpath_common.plant.client import PlantClient
from twinpath_common.plant.messages import Misconnection, Outage, Readings

PROTECTIONS = (Protection.DEDICATED, Protection.SHARED, Protection.NONE)
OTHER_CAUSES = ("selector", "disconnection", "misconnection", "transmitter")
"""The first word of an outage's cause, if that is not a cut."""
KEPT_RELEASED = 10_000


@dataclass(slots=True)
class Known:
    id: str
    protection: Protection | None
    answered: float | None = None
    released: float = math.inf


class ConnectionOutage(NamedTuple):
    """A time without light at one of a connection's receivers, or at both."""

    connection: str
    protection: Protection | None
    start: float
    seconds: float
    cause: str
    ended_by: str
    """`light` if the light came back, `release` if the connection was released first, or "" if it is going on."""
    number: int

    @property
    def kind(self) -> str:
        return self.cause.partition(" ")[0]


class OutageLog:
    def __init__(self, plant: PlantClient) -> None:
        self._plant, self._known, self._released = plant, dict[int, Known](), deque[int]()
        self.outages: list[ConnectionOutage] = []
        self.affected: dict[int, Known] = {}
        """The connections that have had an outage."""
        self.misconnections = self.misconnections_in_service = 0
        self._unnamed: list[Outage] = []
        self._unjudged: list[Misconnection] = []

    def learn(self, connections: Iterable[Connection], answered: float | None = None) -> None:
        for each in connections:
            known = self._known.setdefault(each.number, Known(each.id, None, answered))
            known.protection = each.demand.protection

    def note(self, event: Event) -> None:
        if connection := event.connection:
            self.learn([connection], event.time if event.kind is EventKind.CONNECTION_CREATED else None)
            if event.kind is EventKind.CONNECTION_RELEASED:
                self._known[connection.number].released = event.time
                self._released.append(connection.number)
                if len(self._released) > KEPT_RELEASED:
                    self._known.pop(self._released.popleft(), None)

    def connection(self, number: int) -> Known | None:
        return self._known.get(number) or self.affected.get(number)

    async def collect(self) -> None:
        update = await self._plant.take_update("lab")
        self.misconnections += update.misconnections
        self._unnamed += update.outages
        self.name_all()  # Judge the new misconnections in the next round, when their connections' events have arrived.
        self._unjudged = update.ended_misconnections

    def name_all(self) -> None:
        """Match the collected outages and misconnections with the connections that are known by now."""
        self.outages += self._named(self._unnamed)
        self._unnamed = [each for each in self._unnamed if not self.connection(each.number)]
        self.misconnections_in_service += sum(map(self._is_in_service, self._unjudged))
        self._unjudged = []

    def _named(self, outages: Iterable[Outage]) -> list[ConnectionOutage]:
        named = []
        for each in outages:
            if (known := self.connection(each.number)) and each.start < known.released:
                self.affected[each.number] = known
                times = each.start, each.seconds
                named.append(
                    ConnectionOutage(known.id, known.protection, *times, each.cause, each.ended_by, each.number)
                )
        return named

    def _is_in_service(self, found: Misconnection) -> bool:
        """Return whether a misconnection fell between its connection's answer and release.

        If the answer was not seen, a connection that had been lit counts as answered.
        """
        known = self.connection(found.number)
        if not known or known.answered is None:
            return found.was_lit and (not known or found.start < known.released)
        return known.answered < min(found.start + found.seconds, known.released) and found.start < known.released

    async def read(self) -> tuple[list[ConnectionOutage], Readings]:
        """Return every outage so far, including those still going on, and the present state of the light."""
        readings = await self._plant.light()
        await self.collect()
        ended = {(each.number, each.start) for each in self.outages}
        ongoing = (each for each in readings.ongoing if (each.number, each.start) not in ended)
        return [*self.outages, *self._named(ongoing)], readings


def summarise(outages: Iterable[ConnectionOutage]) -> dict[str, dict[str, Any]]:
    """Return figures for each protection: for the outages that cuts caused, and for the others by their cause."""
    groups = defaultdict[tuple[Protection | None, str], list[ConnectionOutage]](list)
    for each in outages:
        groups[each.protection, each.kind].append(each)
    summary = {}
    for protection in PROTECTIONS:
        others = {cause: _figures(groups[protection, cause]) for cause in OTHER_CAUSES}
        counts = {"others": sum(each["count"] for each in others.values()), "others_by_cause": others}
        summary[str(protection)] = _figures(groups[protection, "cut"]) | counts
    return summary


def _figures(outages: Sequence[ConnectionOutage]) -> dict[str, Any]:
    """An outage that is still going on is counted, but its length is left out of the times."""
    ongoing = [1000 * each.seconds for each in outages if not each.ended_by]
    return {
        "count": len(outages),
        **percentiles([1000 * each.seconds for each in outages if each.ended_by]),
        "ended_by_release": sum(each.ended_by == "release" for each in outages),
        "ongoing": len(ongoing),
        "ongoing_max": percentiles(ongoing)["max"],
    }


def percentiles(values: Sequence[float]) -> dict[str, float | None]:
    ranked, shares = sorted(values), {"p50": 0.5, "p99": 0.99, "max": 1.0}
    return {
        name: round(ranked[math.ceil(share * len(ranked)) - 1], 2) if ranked else None for name, share in shares.items()
    }
