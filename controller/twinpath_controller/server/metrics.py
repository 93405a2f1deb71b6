"""The metrics that Prometheus reads. No label names a connection or a node pair, so the page stays small."""

import bisect
import itertools
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

from prometheus_client import ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from twinpath.sdk.errors import InputError
from twinpath.sdk.model import Admission, BlockReason, Event, EventKind, Protection, State
from twinpath_common.topology.model import Topology
from twinpath_controller.control.core import Control
from twinpath_controller.control.queries import Counts, Service
from twinpath_controller.control.tickets import Answer, Create

OUTCOMES = ("routed", "blocked", "failed")
STATES = (State.UP, State.DEGRADED, State.DOWN)
RECOVERIES = {
    EventKind.CONNECTION_SWITCHED: "switchover",
    EventKind.CONNECTION_RESTORED: "restoration",
    EventKind.CONNECTION_REVERTED: "reversion",
}
MARKED = {kind for kind in EventKind if kind.startswith("link_")} | {EventKind.AGENT_DOWN, EventKind.TOPOLOGY_RELOADED}
KEPT_MARKS = 200
BUCKETS = tuple(float(f"{digit}e{power}") for power in range(-5, 1) for digit in (1, 2.5, 5))

OUTAGE_BUCKETS = tuple(float(f"{digit}e{power}") for power in range(-4, 5) for digit in (1, 2.5, 5))
SAMPLES_AT_ONCE = 40

Samples = Iterable[tuple[Iterable[str], float]]


class Mark(NamedTuple):
    time: float
    kind: str
    """An `EventKind`, or `takeover`."""
    subject: str
    text: str


class _Histogram:
    """A histogram that is cheap to update. prometheus_client's takes two locks and walks its buckets for each value."""

    def __init__(self, name: str, text: str, bounds: tuple[float, ...]) -> None:
        self._name, self._text, self._bounds = f"twinpath_{name}_seconds", text, bounds
        self.counts, self.sum = [0] * (len(bounds) + 1), 0.0

    def observe(self, seconds: float) -> None:
        self.counts[bisect.bisect_left(self._bounds, seconds)] += 1
        self.sum += seconds

    def buckets(self) -> list[tuple[str, float]]:
        return list(zip([*map(str, self._bounds), "+Inf"], itertools.accumulate(self.counts), strict=True))

    def family(self) -> Metric:
        return HistogramMetricFamily(self._name, self._text, self.buckets(), self.sum)


class _OutageHistograms:
    def __init__(self, name: str, text: str) -> None:
        self._name, self._text = f"twinpath_{name}_seconds", text
        self._by_protection = {kind: _Histogram(name, text, OUTAGE_BUCKETS) for kind in Protection}
        self._longest = dict.fromkeys(Protection, 0.0)

    def observe(self, protection: Protection | None, seconds: float) -> None:
        if protection:  # The protection is unknown for a connection that an earlier controller released.
            self._by_protection[protection].observe(seconds)
            self._longest[protection] = max(self._longest[protection], seconds)

    def summary(self, protection: Protection) -> dict[str, float]:
        histogram = self._by_protection[protection]
        return {"count": sum(histogram.counts), "total": histogram.sum, "longest": self._longest[protection]}

    def family(self) -> Metric:
        family = HistogramMetricFamily(self._name, self._text, labels=["protection"])
        for protection, histogram in self._by_protection.items():
            family.add_metric([protection], histogram.buckets(), histogram.sum)
        return family


class Metrics:
    """The counters last as long as the process, through all its terms as the leader."""

    def __init__(self, topology: Topology, algorithm: str) -> None:
        self._algorithm = algorithm
        self.blocked_by_link, self.offered_by_node, self.blocked_by_node = (dict[str, int]() for _ in range(3))
        self._marked_at: dict[tuple[str, str], float] = {}
        self.use(topology)
        self.requests: Counter[tuple[Protection | None, str]] = Counter()
        self.blocked: Counter[tuple[Protection | None, BlockReason]] = Counter()
        self.recoveries: Counter[str] = Counter()
        self._moved = 0
        self.process = ProcessCollector(registry=None)
        self._decisions = _Histogram("decision", "Time to route one request and reserve its channels.", BUCKETS)
        self._set_ups = _Histogram("setup", "From a request's arrival to its last acknowledgement.", BUCKETS[6:])
        self._recoveries = _Histogram(
            "recovery", "From the report of a failure to a connection's last acknowledgement.", BUCKETS[6:]
        )
        self.plant_outages = _OutageHistograms("outage", "Outages at the receivers, as the plant measured them.")
        self.controller_outages = _OutageHistograms("down", "Periods in which a connection's state was down.")
        self.misconnections = 0
        self.marks: deque[Mark] = deque(maxlen=KEPT_MARKS)
        """The latest events that are about the network, and not about one connection or request."""
        self.plant_up: bool | None = None
        """Whether the plant answers, or None if there is no plant."""
        self.decided = self._decisions.observe

    def use(self, topology: Topology) -> None:
        """Count for this topology's links and nodes, in its order."""
        self.blocked_by_link = {link: self.blocked_by_link.get(link, 0) for link in topology.link_index}
        self.offered_by_node = {node: self.offered_by_node.get(node, 0) for node in topology.node_index}
        self.blocked_by_node = {node: self.blocked_by_node.get(node, 0) for node in topology.node_index}
        names = {*topology.link_index, *topology.node_index, topology.name}
        self._marked_at = {key: time for key, time in self._marked_at.items() if key[1] in names}

    def answered(self, request: Create, answer: Answer | None, seconds: float) -> None:
        """Count an answered request, unless it is invalid or repeats an earlier one."""
        source, destination, protection = request.demand[:3]
        if not isinstance(answer, Admission):
            self.requests[protection, "failed"] += not isinstance(answer, InputError)
            return
        if answer.repeated:
            return
        self.offered_by_node[source] += 1
        self.offered_by_node[destination] += 1
        if answer.reason:
            self.blocked_by_node[source] += 1
            self.blocked_by_node[destination] += 1
            for link in answer.bottleneck:
                self.blocked_by_link[link] += 1
            self.requests[protection, "blocked"] += 1
            self.blocked[protection, answer.reason] += 1
        else:
            self.requests[protection, "routed"] += 1
            self._moved += len(answer.moved)
            self._set_ups.observe(seconds)

    def mark(self, mark: Mark) -> None:
        self.marks.append(mark)
        self._marked_at[mark.kind, mark.subject] = mark.time

    def saw(self, event: Event) -> None:
        if event.kind in MARKED:
            self.mark(Mark(event.time, event.kind, event.subject, event.description))
        elif event.kind in RECOVERIES:
            self.recoveries[RECOVERIES[event.kind]] += 1
            if event.recovery_seconds is not None:
                self._recoveries.observe(event.recovery_seconds)

    def total(self, outcome: str) -> int:
        return sum(self.requests[protection, outcome] for protection in Protection)

    def collect(self, control: Control, broker_up: bool) -> Iterator[Metric]:
        """Take a snapshot now. The metrics of the links and nodes are built from it later, a part at a time."""
        queries = control.queries
        whole = [*self.totals(queries.dropped_messages()), *_network_metrics(queries.counts(), broker_up)]
        return itertools.chain(
            whole, self.by_place(), _by_link_and_node(control.topology, queries.service(), queries.channel_counts())
        )

    def by_place(self) -> Iterator[Metric]:
        counters = (
            ("link_blocked", "Blocked requests whose bottleneck has this link.", "link", self.blocked_by_link),
            ("node_blocked", "Blocked requests that end at this node.", "node", self.blocked_by_node),
            ("node_offered", "Routed and blocked requests that end at this node.", "node", self.offered_by_node),
        )
        parts = [
            _in_parts(_counter, name, text, (label,), zip(zip(counts), list(counts.values()), strict=True))
            for name, text, label, counts in counters
        ]
        text, times = "When an event of this kind last happened to this subject.", list(self._marked_at.items())
        parts.append(_in_parts(_gauge, "event_timestamp_seconds", text, ("kind", "subject"), times))
        return itertools.chain.from_iterable(parts)

    def totals(self, dropped_messages: dict[str, int] | None) -> Iterator[Metric]:
        yield from self._counters()
        dropped = (((reason,), count) for reason, count in (dropped_messages or {}).items())
        yield _counter("mqtt_dropped", "MQTT messages that were not acted on.", ("reason",), dropped)
        yield from (each.family() for each in (self._decisions, self._set_ups, self._recoveries))
        yield from (self.plant_outages.family(), self.controller_outages.family())
        misconnections = [((), self.misconnections)]
        yield _counter(
            "misconnections", "Times that a receiver in the plant had another connection's signal.", (), misconnections
        )
        plant = [] if self.plant_up is None else [((), self.plant_up)]
        yield _gauge("plant_up", "1 if the plant answers. It is absent if there is no plant.", (), plant)

    def _counters(self) -> Iterator[Metric]:
        algorithm, by = self._algorithm, ("algorithm", "protection")
        requests = (((algorithm, kind, each), self.requests[kind, each]) for kind in Protection for each in OUTCOMES)
        yield _counter("requests", "Valid requests for a connection.", (*by, "outcome"), requests)
        blocked = (((algorithm, kind, each), self.blocked[kind, each]) for kind in Protection for each in BlockReason)
        yield _counter("blocked", "Blocked requests.", (*by, "reason"), blocked)
        yield _counter("backups_moved", "Idle backups moved to make room for a request.", (), [((), self._moved)])
        kinds = (((kind,), self.recoveries[kind]) for kind in RECOVERIES.values())
        yield _counter("recoveries", "Times that a connection's traffic was moved, after a failure.", ("kind",), kinds)


def role_gauges(
    network: tuple[str, str], leads: bool, stands_by: bool | None, epoch: int, store_up: bool
) -> list[Metric]:
    """`network` is the topology's name and the topic prefix, which a leader and its standby have in common."""
    by, standby = ("network", "prefix"), [] if stands_by is None else [(network, stands_by)]
    return [
        _gauge("leader", "1 if this controller holds the store's lock.", by, [(network, leads)]),
        _gauge("standby", "1 if this controller could take over. It is absent without --standby.", by, standby),
        _gauge(
            "epoch", "The leader's epoch. Of two, the higher is the newer.", by, [(network, epoch)] if epoch else []
        ),
        _gauge("store_up", "1 unless the store cannot be reached or written.", (), [((), store_up)]),
    ]


def _network_metrics(counts: Counts, broker_up: bool) -> Iterator[Metric]:
    by_state = (((kind, state), counts.connections[kind, state]) for kind in Protection for state in STATES)
    yield _gauge("connections", "Connections.", ("protection", "state"), by_state)
    hops = [((), counts.shared_backup_hops)]
    yield _gauge("shared_backup_hops", "Channels that shared backups would need without sharing.", (), hops)
    rerouted = (((cause,), count) for cause, count in counts.rerouted.items())
    yield _counter("connections_rerouted", "Connections whose traffic was moved to make room.", ("cause",), rerouted)
    yield _gauge("broker_up", "1 if the controller is connected to its broker.", (), [((), broker_up)])


def _in_parts(family: Any, name: str, text: str, labels: tuple[str, ...], samples: Samples) -> Iterator[Metric]:
    remaining = iter(samples)
    while part := list(itertools.islice(remaining, SAMPLES_AT_ONCE)):
        yield family(name, text, labels, part)


def _by_link_and_node(topology: Topology, service: Service, uses: dict[str, list[int]]) -> Iterator[Metric]:
    gauge, links = partial(_in_parts, _gauge), topology.link_index
    up = (((link,), link not in service.down_links) for link in links)
    yield from gauge("link_up", "1 if the link has light, and is not damped.", ("link",), up)
    drained = (((link,), link in service.drained_links) for link in links)
    yield from gauge("link_drained", "1 if the link is drained.", ("link",), drained)
    channels = (((link, use), uses[use][index]) for link, index in links.items() for use in uses)
    yield from gauge(
        "link_channels", "Channels: free, working, dedicated, shared or foreign.", ("link", "use"), channels
    )
    agents = (((node,), node not in service.offline_nodes) for node in topology.ports)
    yield from gauge("agent_up", "1 if the node's agent is online and in sync.", ("node",), agents)


def render(families: Iterable[Metric]) -> Iterator[bytes]:
    """Yield the text of each metric family. A large family comes in parts, and only the first has HELP and TYPE."""
    for _, parts in itertools.groupby(families, lambda family: family.name):
        for place, part in enumerate(parts):
            text = generate_latest(_OneFamily(part))
            yield text.split(b"\n", 2)[2] if place else text


class _OneFamily(Collector):
    def __init__(self, family: Metric) -> None:
        self._family = family

    def collect(self) -> list[Metric]:
        return [self._family]


def _family(kind: Any, name: str, text: str, labels: tuple[str, ...], samples: Samples) -> Any:
    family = kind(f"twinpath_{name}", text, labels=labels)
    for values, value in samples:
        family.add_metric(list(map(str, values)), value)
    return family


_counter, _gauge = partial(_family, CounterMetricFamily), partial(_family, GaugeMetricFamily)
