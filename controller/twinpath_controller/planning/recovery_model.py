"""Runs the controller's own recovery on a copy of a network, for what-ifs and availability.

This is a driver of `Control`, as the server and the virtual lab are. Its agents acknowledge every command at once,
nothing is stored, and time passes only when recovery is waiting for it.
"""

import dataclasses
import math
from collections.abc import Collection, Iterable

from twinpath.sdk.model import Event
from twinpath.v1.agent_pb2 import Report
from twinpath_controller.control.core import Control
from twinpath_controller.control.policy import TICK, Policy
from twinpath_controller.control.queries import Service
from twinpath_controller.control.steps import Deliver, Progress, Send
from twinpath_controller.control.stored import StoredConnection, StoredLink, StoredState
from twinpath_controller.routing.options import KERNELS, Routing
from twinpath_controller.routing.router import Router

BETWEEN_CHANGES = 60.0
"""The simulated seconds between two cuts or repairs. That is long enough for no link to count as flapping."""
ALL_IN_SERVICE = Service._make([frozenset()] * len(Service._fields))


def recovery_routing(routing: Routing) -> Routing:
    """Return the routing that recovery uses. It does not run `ilp` or a plug-in."""
    return routing if routing.algorithm in KERNELS else Routing("exact", routing.load_weight)


class RecoveryModel:
    def __init__(
        self, router: Router, policy: Policy, connections: Iterable[StoredConnection], service: Service = ALL_IN_SERVICE
    ) -> None:
        """The router's map must be empty. `service` has the state of the links and nodes to start from."""
        self._topology = topology = router.map.topology
        self._service, self._dark, self._reports, self._now = service, service.down_links, 0, 0.0
        self._applied = dict.fromkeys(topology.ports, 0)
        """For each agent that is on the broker, the last command that it has applied."""
        links = (
            StoredLink(link.id, (link.a, link.b) if link.id in self._dark else (), link.id in service.drained_links)
            for link in topology.links
        )
        kept = (each._replace(stream_scoped=False, confirmed=True) for each in connections)
        policy = dataclasses.replace(policy, missed_heartbeats=math.inf, offline_grace=math.inf)
        self._control = Control(router, policy, StoredState(tuple(kept), tuple(links)), epoch=1, now=0)
        self.queries = self._control.queries
        self._settle(list(self._applied))

    def set_dark(self, links: Collection[str]) -> list[Event]:
        """Make these links dark and all others lit. Run until recovery has done all it can, and return the events."""
        changed = map(self._topology.link, sorted(self._dark.symmetric_difference(links)))
        self._dark, self._now = frozenset(links), self._now + BETWEEN_CHANGES
        return self._settle(dict.fromkeys(end for link in changed for end in (link.a, link.b) if end in self._applied))

    def _settle(self, reporting: Iterable[str]) -> list[Event]:
        control, events, has_worked = self._control, list[Event](), False
        for node in reporting:
            self._report(node)
        control.tick()
        while True:
            step = control.step(self._now)
            if isinstance(step, Send):
                for node, command in step.commands:
                    self._applied[node] = command.sequence
                    self._report(node)
            elif isinstance(step, Deliver):
                events += step.events
                has_worked = True
            elif step is Progress.IDLE:
                if has_worked and not (self._applied and self.queries.waits_for_time()):
                    return events
                self._now += TICK
                control.tick()

    def _report(self, node: str) -> None:
        """An agent that is to be offline leaves the broker: at once if it is unconfirmed, or else with its table."""
        service, sequence, self._reports = self._service, self._applied[node], self._reports + 1
        dark = self._dark.intersection(self._topology.ports[node])
        report = Report(boot=1, session=1, number=self._reports, epoch=1, sequence=sequence, dark_links=dark)
        report.can_switch = node in service.switching_nodes
        for link, wavelength in service.foreign_channels:
            if link in (links := self._topology.ports[node]):
                report.device.foreign_ports.append(links.index(link) + 1)
                report.device.foreign_wavelengths.append(wavelength)
        self._control.receive_report(node, report)
        if node in service.offline_nodes and (sequence or node in service.unconfirmed_nodes):
            self._control.receive_report(node, Report(boot=1, session=1, epoch=1, offline=True))
            del self._applied[node]
