"""How a simulated network was used, and where it blocked."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from twinpath_common.workload import Requests, Trace, Workload
from twinpath_controller.compiled import address_of, vector
from twinpath_controller.routing.bottleneck import find_bottleneck
from twinpath_controller.routing.router import Router
from twinpath_controller.simulation import tally

REQUESTS_PER_SAMPLE, TRACE_SAMPLES = 8, 100_000
MEANS = "utilisation", "backup_share", "working_hops", "backup_hops", "working_km", "backup_km"


@dataclass(frozen=True)
class Usage:
    """Means over time, or over the admitted requests. Each is None if there was nothing to measure."""

    utilisation: float | None
    """The share of all channels that is reserved."""
    backup_share: float | None
    """The share of the reserved channels that only backups hold."""
    working_hops: float | None
    backup_hops: float | None
    working_km: float | None
    backup_km: float | None
    """Backups count as they were admitted, before any move."""
    links: list[dict[str, Any]]
    """For each: `link`, `a`, `b`, `channels`, the mean `working` and `backup` ones, `utilisation` and `blocked`."""
    pairs: list[dict[str, Any]]
    """For each that was offered any, in either direction: `source`, `destination`, `offered`, `blocked`, `blocking`."""


def _ratio(part: float, whole: float) -> float | None:
    return part / whole if whole else None


class UsageMeter:
    def __init__(self, router: Router, workload: Workload, wanted: bool, by_place: bool) -> None:
        """With `by_place` it also finds the bottleneck of each block, and counts by pair."""
        self._router, self._wanted, self._by_place = router, wanted, by_place
        by_link = {name: vector(int, len(router.map.topology.links)) for name in ("working", "backup", "blocked")}
        self.tally = tally.Tally(bottleneck=router.bottleneck, next_sample=math.inf, **by_link)
        self._offered: Counter[int] = Counter()
        self._blocked: Counter[int] = Counter()
        if wanted:
            self.tally.sample, self.tally.note = address_of(tally.sample), address_of(tally.note)
            self.tally.find_bottleneck = address_of(find_bottleneck) if by_place else 0
            if isinstance(workload, Trace):
                self.tally.interval = float(np.ptp(workload.requests.arrival)) / TRACE_SAMPLES or 1.0
            else:
                self.tally.interval = REQUESTS_PER_SAMPLE / workload.load

    def begin(self, requests: Requests) -> None:
        if self._wanted and self.tally.next_sample == math.inf:
            self.tally.next_sample = float(requests.arrival[0]) + self.tally.interval / 2

    def count(self, requests: Requests, blocked: NDArray[np.bool_]) -> None:
        if self._by_place:
            ends, nodes = (requests.source, requests.destination), self._router.search.graph.nodes
            pairs = np.minimum(*ends) * nodes + np.maximum(*ends)
            self._offered.update(pairs.tolist())
            self._blocked.update(pairs[blocked].tolist())

    def result(self, admitted: int) -> Usage | None:
        if not self._wanted:
            return None
        sums, topology = self.tally, self._router.map.topology
        channels = self._router.map.channels.links["installed"].tolist()
        columns = topology.links, channels, sums.working.tolist(), sums.backup.tolist(), sums.blocked.tolist()
        links = [
            {"link": link.id, "a": link.a, "b": link.b, "channels": count}
            | {"working": _ratio(working, sums.samples), "backup": _ratio(backup, sums.samples)}
            | {"utilisation": _ratio(working + backup, count * sums.samples), "blocked": blocked}
            for link, count, working, backup, blocked in zip(*columns, strict=True)
        ]
        names, pairs = list(topology.node_index), []
        for pair, offered in sorted(self._offered.items()):
            ends = {"source": names[pair // len(names)], "destination": names[pair % len(names)]}
            blocked = self._blocked[pair]
            pairs.append(ends | {"offered": offered, "blocked": blocked, "blocking": blocked / offered})
        backup, used = int(sums.backup.sum()), int(sums.backup.sum() + sums.working.sum())
        backups, has_km = sums.backups, not topology.unmeasured
        return Usage(
            _ratio(used, sum(channels) * sums.samples),
            _ratio(backup, used),
            _ratio(sums.working_hops, admitted),
            _ratio(sums.backup_hops, backups),
            _ratio(sums.working_km, admitted * has_km),
            _ratio(sums.backup_km, backups * has_km),
            links,
            pairs,
        )
