"""Simulates requests one at a time, in Python: for a plug-in, for `ilp`, and for a run that logs its events."""

import functools
import heapq
from collections.abc import Callable, Iterator
from typing import Any

from twinpath.sdk.model import Connection, Demand, Lightpath, State
from twinpath_common.workload import PROTECTIONS, Requests
from twinpath_controller.compiled import compiled
from twinpath_controller.network.optics import with_units
from twinpath_controller.routing.router import Decision, Router
from twinpath_controller.routing.search import REASONS
from twinpath_controller.simulation import tally

Log = Callable[[dict[str, Any]], None]
OUTCOMES = {reason: code for code, reason in enumerate(REASONS)}
KEPT_DEMANDS = 2**16


class Stepper:
    def __init__(self, router: Router, template: Demand, log: Log | None) -> None:
        self._router, self._template, self._log = router, template, log
        self._demand = functools.lru_cache(KEPT_DEMANDS)(self._make_demand)
        self._departures: list[tuple[float, int]] = []
        self._present: dict[int, tuple[int, float, Demand, Decision]] = {}
        """By slot, each connection's number, arrival and demand, and the decision that admitted it."""
        self._played = 0
        router.connections = lambda: [self._connection(*each) for each in self._present.values()]

    def _make_demand(self, source: int, destination: int, protection: int) -> Demand:
        nodes = self._router.map.topology.nodes
        ends = {"source": nodes[source].id, "destination": nodes[destination].id}
        return self._template._replace(**ends, protection=PROTECTIONS[protection])

    def _connection(self, number: int, arrival: float, demand: Demand, decision: Decision) -> Connection:
        """Only a plug-in sees these, and under a plug-in no lightpath moves."""
        return Connection(f"c{number}", demand, State.UP, "", "working", *decision[:2], None, arrival, None, False, ())

    def play(self, requests: Requests, sums: tally.Tally) -> Iterator[tuple[int, bool, int, int]]:
        """Yield each request's outcome, whether it is proven, and how many backups and connections moved for it."""
        router, departures, is_tallied = self._router, self._departures, bool(sums.note)
        for arrival, departure, *request in zip(*(column.tolist() for column in requests), strict=True):
            while departures and departures[0][0] <= arrival:
                if is_tallied:
                    compiled(tally.advance_to)(sums, departures[0][0])
                self._release(*heapq.heappop(departures))
            if is_tallied:
                compiled(tally.advance_to)(sums, arrival)
            self._played += 1
            router.time = arrival
            decision, slot = router.admit(demand := self._demand(*request))
            if is_tallied:
                sums.outcome = OUTCOMES[decision.reason]
                compiled(tally.note)(sums)
            if slot:
                self._present[slot] = self._played, arrival, demand, decision
                heapq.heappush(departures, (departure, slot))
            if self._log:
                self._log(self._event(demand, decision, slot))
            yield OUTCOMES[decision.reason], decision.proven, len(decision.moved), len(decision.rerouted)

    def _release(self, time: float, slot: int) -> None:
        router, released = self._router, self._present.pop(slot)
        router.map.release(slot)
        if self._log:
            self._log({"event": "release", "time": time, "id": f"c{released[0]}"})
        if router.on_release:
            router.time = time
            router.on_release(self._connection(*released)._replace(state=State.RELEASED, active=None))

    def _event(self, demand: Demand, decision: Decision, slot: int) -> dict[str, Any]:
        ends = {"source": demand.source, "destination": demand.destination}
        request = {"time": self._router.time, **ends, "protection": str(demand.protection)}
        if decision.reason:
            bottleneck = self._router.with_bottleneck(demand, decision).bottleneck
            return {"event": "block", **request, "reason": decision.reason, "bottleneck": list(bottleneck)}
        paths = self._pair(decision.working, decision.backup)
        moved = [{"id": self._id(other), "backup": self._json(backup)} for other, backup in decision.moved]
        rerouted = [{"id": self._id(other), **self._pair(path, backup)} for other, path, backup in decision.rerouted]
        return {"event": "admit", "id": self._id(slot), **request, **paths, "moved": moved, "rerouted": rerouted}

    def _id(self, slot: int) -> str:
        return f"c{self._present[slot][0]}"

    def _pair(self, working: Lightpath | None, backup: Lightpath | None) -> dict[str, Any]:
        return {"working": self._json(working), "backup": self._json(backup)}

    def _json(self, path: Lightpath | None) -> dict[str, Any] | None:
        return measured.to_dict() if (measured := with_units(self._router.map.topology, path)) else None
