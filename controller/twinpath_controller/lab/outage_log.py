"""Collects a lab's outages from its plant, and ties each to its connection."""

import asyncio
import contextlib
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from twinpath.sdk.errors import UnavailableError
from twinpath.sdk.model import Connection, Protection
from twinpath_common.plant.client import PlantClient
from twinpath_common.plant.messages import Outage, Readings

PROTECTIONS = (Protection.DEDICATED, Protection.SHARED, Protection.NONE)
POLL_SECONDS = 0.1


class Known(NamedTuple):
    id: str
    protection: Protection | None


class OutageLog:
    def __init__(self, plant: PlantClient) -> None:
        self._plant, self._known = plant, dict[int, Known]()
        self.outages: list[Outage] = []
        self.misconnections = 0

    def learn(self, connections: Iterable[Connection]) -> None:
        self._known.update((each.number, Known(each.id, each.demand.protection)) for each in connections)

    def connection(self, number: int) -> Known:
        """A connection that was made and released between two crashes of the controller is known only by number."""
        return self._known.get(number) or Known(f"#{number}", None)

    async def collect(self) -> None:
        update = await self._plant.take_update("lab")
        self.outages += update.outages
        self.misconnections += update.misconnections

    async def follow(self) -> None:
        """Collect until cancelled. A plant that is killed loses the outages that have not been collected."""
        while True:
            await asyncio.sleep(POLL_SECONDS)
            with contextlib.suppress(UnavailableError):
                await self.collect()

    async def read(self) -> tuple[list[Outage], Readings]:
        """Return every outage so far, those that are going on included, and the light now."""
        readings = await self._plant.light()
        await self.collect()
        ended = {(each.number, each.start) for each in self.outages}
        return [*self.outages, *(each for each in readings.ongoing if (each.number, each.start) not in ended)], readings

    def summary(self, outages: Sequence[Outage]) -> dict[str, dict[str, Any]]:
        """For each protection: the lengths in ms of the outages that cuts began, and how many others there were."""
        summary = {}
        for protection in PROTECTIONS:
            own = [each for each in outages if self.connection(each.number).protection is protection]
            lengths = [1000 * each.seconds for each in own if is_from_cut(each)]
            summary[str(protection)] = {
                "count": len(lengths),
                **percentiles(lengths),
                "others": len(own) - len(lengths),
            }
        return summary


def is_from_cut(outage: Outage) -> bool:
    return outage.cause.startswith("cut ")


def percentiles(values: Sequence[float]) -> dict[str, float | None]:
    ranked, shares = sorted(values), {"p50": 0.5, "p99": 0.99, "max": 1.0}
    return {
        name: round(ranked[math.ceil(share * len(ranked)) - 1], 2) if ranked else None for name, share in shares.items()
    }
