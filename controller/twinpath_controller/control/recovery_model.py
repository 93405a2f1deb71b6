"""A copy of the control core whose agents answer at once. What-ifs and availability run the real recovery on it."""

import itertools
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

from twinpath.sdk.model import State
from twinpath.v1.agent_pb2 import Report
from twinpath_controller.control.network_state import NetworkState
from twinpath_controller.control.policy import Policy
from twinpath_controller.control.restart import Fitted
from twinpath_controller.control.steps import Progress, Send
from twinpath_controller.control.stored import StoredConnection, StoredLink, StoredState
from twinpath_controller.control.turns import Turns
from twinpath_controller.routing.router import Router

PAUSE = 0.05
BETWEEN_CHANGES = 60.0
"""The simulated seconds between two cuts or repairs: long enough that no link counts as flapping."""


class Conditions(NamedTuple):
    """The state to start from. `dark` and `drained` are sets of links, and the others are sets of nodes."""

    dark: frozenset[str] = frozenset()
    drained: frozenset[str] = frozenset()
    offline: frozenset[str] = frozenset()
    unconfirmed: frozenset[str] = frozenset()
    can_switch: frozenset[str] = frozenset()


class RecoveryModel:
    """Runs recovery on a copy of the network. Timers are never checked, so nothing expires or times out."""

    def __init__(
        self, router: Router, policy: Policy, connections: Iterable[StoredConnection], conditions: Conditions
    ) -> None:
        """The router's map must be empty."""
        self._topology = topology = router.map.topology
        self._dark, self._can_switch = frozenset(conditions.dark), conditions.can_switch
        self._applied = {node: 0 for node in topology.ports if node not in conditions.offline}
        self._reports, self._now = 0, 0.0
        links = (
            StoredLink(link.id, (link.a, link.b) if link.id in self._dark else (), link.id in conditions.drained)
            for link in topology.links
        )
        self.state = NetworkState(router, policy, Fitted(StoredState(tuple(connections), tuple(links))), epoch=1, now=0)
        self.state.nodes.unconfirmed = set(conditions.unconfirmed)
        for node in conditions.offline:
            agent = self.state.nodes.agents[node]
            agent.lost_at, agent.can_switch = 0, node in conditions.can_switch
        self._settle(self._applied)

    def set_dark(self, links: Collection[str]) -> None:
        """Let these links be dark and all others lit, and run until recovery has done all that it can."""
        changed = map(self._topology.link, sorted(self._dark.symmetric_difference(links)))
        self._dark, self._now = frozenset(links), self._now + BETWEEN_CHANGES
        self._settle(dict.fromkeys(end for link in changed for end in (link.a, link.b) if end in self._applied))

    def down(self) -> list[int]:
        """The numbers of the connections that carry no traffic."""
        return [record.number for record in self.state.scheduler.pending if record.state is State.DOWN]

    def close(self) -> None:
        """Leave the router's map empty."""
        for record in self.state.connections.by_id.values():
            self.state.connections.unhold(record)

    def _settle(self, reporting: Iterable[str]) -> None:
        turns = Turns(self.state, self._now)
        turns.reports = list(self._report(reporting))
        turns.jobs.append(lambda: None)
        for step in turns.run():
            if isinstance(step, Send):
                self._applied.update((node, command.sequence) for node, command in step.commands)
                turns.reports += self._report(node for node, _ in step.commands)
            elif step is Progress.IDLE:
                if not (self._applied and self.state.scheduler.is_waiting()):
                    return
                turns.now = self._now = self._now + PAUSE
                turns.reports += self._report(itertools.islice(self._applied, 1))
                turns.jobs.append(lambda: None)  # This starts a turn.

    def _report(self, nodes: Iterable[str]) -> Iterator[tuple[str, Report | None]]:
        for node in nodes:
            self._reports += 1
            dark, sequence = self._dark.intersection(self._topology.ports[node]), self._applied[node]
            report = Report(boot=1, session=1, number=self._reports, epoch=1, sequence=sequence, dark_links=dark)
            report.can_switch = node in self._can_switch
            yield node, report
