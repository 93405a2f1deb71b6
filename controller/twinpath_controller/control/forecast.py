"""Says what a failure would do, by playing it to a second control loop whose agents answer at once."""

from collections.abc import Collection
from typing import NamedTuple

from twinpath.sdk.model import Connection
from twinpath.v1.agent_pb2 import Report
from twinpath_controller.control.core import Control
from twinpath_controller.control.links import StoredLink
from twinpath_controller.control.policy import Policy
from twinpath_controller.control.saved import Saved
from twinpath_controller.network.topology import Topology
from twinpath_controller.network.wavelength_map import WavelengthMap
from twinpath_controller.routing.options import Routing
from twinpath_controller.routing.router import Router


class Snapshot(NamedTuple):
    topology: Topology
    load_weight: float
    saved: Saved
    offline: frozenset[str]
    unconfirmed: frozenset[str]


class Impact(NamedTuple):
    connection: Connection
    interrupted: bool
    description: str


def take_snapshot(control: Control) -> Snapshot:
    circuits = (circuit for circuit in control.ledger.circuits.values() if not circuit.ticket)
    connections = tuple(each.stored()._replace(stream_scoped=False, confirmed=True) for each in circuits)
    links = tuple(
        StoredLink(link.id, (link.a, link.b) if link.id in control.links.down else (), link.id in control.links.drained)
        for link in control.topology.links
    )
    saved = Saved(connections, links)
    nodes = frozenset(control.fabric.offline), frozenset(control.fabric.unconfirmed)
    return Snapshot(control.topology, control.router.routing.load_weight, saved, *nodes)


def forecast(snapshot: Snapshot, failed: Collection[str]) -> list[Impact]:
    """It touches nothing but the snapshot, so it can run on another thread."""
    rehearsal = _Rehearsal(snapshot)
    rehearsal.play(())
    circuits = rehearsal.control.ledger.circuits.values()
    before = {circuit: (circuit.view(), circuit.layout.carrier) for circuit in circuits}
    for circuit in circuits:
        circuit.history.clear()
    rehearsal.play(failed)
    impacts = []
    for circuit, (view, carrier) in before.items():
        if circuit.view() != view:
            interrupted = carrier is not None and any(link in failed for link in carrier.links)
            story = "; ".join(entry.description for entry in circuit.history)
            impacts.append(Impact(circuit.view(), interrupted, story))
    return impacts


class _Rehearsal:
    """The clock stands still at 0, so nothing expires, reverts or times out."""

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot
        router = Router(WavelengthMap(snapshot.topology), Routing("exact", snapshot.load_weight))
        self.control = Control(router, Policy(wait_to_restore=1, hush=0), snapshot.saved, epoch=1, now=0)
        self._dark = {each.link for each in snapshot.saved.links if each.dark_at}
        self._reports = 0
        self._applied = dict.fromkeys(snapshot.topology.ports, 0)
        self.control.fabric.unconfirmed = set(snapshot.unconfirmed)
        for node in snapshot.offline:
            self.control.fabric.agents[node].lost_at = 0

    def play(self, failed: Collection[str]) -> None:
        control = self.control
        self._dark.update(failed)
        nodes = [node for node in self._applied if node not in self._snapshot.offline]
        while nodes or control.has_mending or control.has_leftovers:
            for node in nodes:
                self._report(node)
            if not nodes and control.has_mending:
                list(control.mend(0))
            control.react(0)
            sent = {node: command.sequence for node, command in control.commands(0)}
            control.review(0)
            self._applied.update(sent)
            nodes = list(sent)
        # Time stands still, so the pause between retries never ends by itself.
        if control.ledger.freed:
            control.warden.retry_all(0)
            self.play(())

    def _report(self, node: str) -> None:
        self._reports += 1
        dark = self._dark.intersection(self._snapshot.topology.ports[node])
        report = Report(boot=1, session=1, number=self._reports, epoch=1, sequence=self._applied[node], dark_links=dark)
        self.control.roll_call.receive(node, report, 0)
