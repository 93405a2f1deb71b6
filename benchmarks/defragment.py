"""What `defragment` gains over `rearrange`, how fast it is, and what its reroutes cost in the virtual lab."""

import json
import statistics
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.blocking import NETWORKS, TARGET
from benchmarks.decisions import time_decisions
from benchmarks.figures import Figure
from benchmarks.virtual import HOLDING, TIMING
from twinpath import Demand, Protection
from twinpath_controller import Routing, Topology, load_topology, simulate, virtual_lab
from twinpath_controller.simulation.experiment import Method, Series, find_capacity

# It was tuned on nobel-us, geant and norway, with other seeds.
ROUTINGS = Routing("rearrange"), Routing("defragment")
MUST_CARRY = {"nsfnet16": (23.5, 27), "sndlib/janos-us": (48, 52)}
"""With shared protection: the load that it must carry, and the goal."""
GERMANY_LOADS = {Protection.DEDICATED: 422, Protection.SHARED: 715}
"""Where it blocks about 1% on germany50 with 80 wavelengths."""
LAB_HOLDING_TIMES = 200


def measure() -> Iterator[Figure]:
    for network, wavelengths, precision in NETWORKS:
        topology = load_topology(network, wavelengths=wavelengths)
        method = Method(topology, Demand("", ""), None, 1, 0.95, precision, 1_000_000, None)
        for protection in (Protection.DEDICATED, Protection.SHARED):
            theirs, ours = (find_capacity(method, Series(each, protection, wavelengths), TARGET) for each in ROUTINGS)
            assert theirs.carried and ours.carried and ours.load
            must, goal = MUST_CARRY.get(network) or (0, None) if protection is Protection.SHARED else (0, None)
            name = (
                f"{network}, {wavelengths} wavelengths, {protection}: carried at 1% (rearrange: {theirs.carried:.3g})"
            )
            yield Figure(name, ours.carried, "Erlang", at_least=max(must, round(theirs.carried, 1)), goal=goal)
            speed = _speed(topology, protection, ours.load)
            yield Figure("its speed there, against rearrange", speed, "×", at_least=0.25 if must else None)
            if network == "nsfnet16":
                yield from _price(topology, protection, round(ours.load, 1))
    for protection, load in GERMANY_LOADS.items():
        blocking, mean, p99 = time_decisions(ROUTINGS[1], protection, load, seed=1)
        name = f"a decision on germany50, 80 wavelengths, {protection}, {blocking:.1%} blocking: p99 (mean {mean:.2g})"
        yield Figure(name, p99, "ms", at_most=20)


def _speed(topology: Topology, protection: Protection, load: float) -> float:
    def seconds(routing: Routing, seed: int) -> float:
        started = time.process_time()
        simulate(topology, load, 8_000, routing=routing, template=Demand("", "", protection), seed=seed)
        return time.process_time() - started

    return statistics.median(seconds(ROUTINGS[0], seed) / seconds(ROUTINGS[1], seed) for seed in range(3))


def _price(topology: Topology, protection: Protection, load: float) -> Iterator[Figure]:
    """Each figure is a mean over the connections that were admitted. No fibre is cut."""
    for routing in ROUTINGS:
        with tempfile.TemporaryDirectory() as folder:
            result = virtual_lab(
                topology,
                duration=LAB_HOLDING_TIMES * HOLDING,
                load=load,
                holding=HOLDING,
                template=Demand("", "", protection),
                routing=routing,
                controller_site="Urbana-Champaign",
                out=folder,
                **TIMING,
            )
            events = [json.loads(line) for line in Path(folder, "events.jsonl").read_text().splitlines()]
        summary, dark = result.summary, [1000 * each.seconds for each in result.outages]
        moves = Counter(each["subject"] for each in events if "rerouted to make room" in each["description"])
        admitted, unprotected = summary["offered"] - summary["blocked"], _seconds_degraded(events)
        name = f"{routing.algorithm} in the virtual lab, {load} Erlang, {admitted:,} connections: blocking"
        yield Figure(name, 100 * summary["blocking"], "%")
        share, most = len(moves) / admitted, max(moves.values(), default=0)
        yield Figure(
            f"moves for each connection ({share:.1%} moved at all, none over {most} times)", moves.total() / admitted
        )
        yield Figure(
            f"time dark for each (the longest outage is {max(dark, default=0):.1f} ms)", sum(dark) / admitted, "ms"
        )
        yield Figure("time unprotected for each", 1000 * unprotected / admitted, "ms")
        yield Figure("misconnections in service", summary["misconnections_in_service"], at_most=0)


def _seconds_degraded(events: list[dict[str, Any]]) -> float:
    since: dict[str, float] = {}
    total = 0.0
    for event in events:
        if connection := event.get("connection"):
            total += event["seconds"] - since.pop(connection["id"], event["seconds"])
            if connection["state"] == "degraded":
                since[connection["id"]] = event["seconds"]
    return total
