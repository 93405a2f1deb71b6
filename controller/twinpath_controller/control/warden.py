"""Decides which connection to see to next, and what it needs."""

import heapq
import itertools
from collections.abc import Iterator

from twinpath.sdk.model import State
from twinpath_controller.control.circuit import Circuit, Wait
from twinpath_controller.control.ledger import Ledger
from twinpath_controller.control.links import Links
from twinpath_controller.control.moves import Moves
from twinpath_controller.control.policy import Policy
from twinpath_controller.control.recovery import Recovery
from twinpath_controller.routing.router import Router

ROUND = 24
"""How many connections get a search in one turn."""
RETRY_INTERVAL = 0.05
"""Under heavy traffic channels are freed all the time, so retries after releases are spaced out."""


def precedence(circuit: Circuit) -> tuple[bool, int]:
    """Who wins a contested channel: one that was promised to survive a node's failure, then the older."""
    return not circuit.demand.node_disjoint, circuit.number


class Warden:
    def __init__(self, router: Router, ledger: Ledger, links: Links, policy: Policy) -> None:
        self._ledger, self._links, self._policy = ledger, links, policy
        self._recovery = Recovery(router, ledger, links)
        self._moves = Moves(router, ledger, links, self._recovery)
        self.needy: dict[Circuit, None] = {}
        """The connections that are not as they should be."""
        self.dark: dict[Circuit, None] = {}
        self.due: dict[Circuit, None] = {}
        """Those whose turn has come: the dark ones, and the rest."""
        self.changing: dict[Circuit, None] = {}
        """Those that have been touched by a failure or a repair, and have yet to come to rest."""
        self._alarms: list[tuple[float, int, Circuit]] = []
        self._alarm_set: set[Circuit] = set()
        self._retried_at = 0.0

    def switch_over(self, circuits: list[Circuit], now: float) -> None:
        """Act at once on the connections that a failure touches."""
        recovery = self._recovery
        for circuit in sorted(circuits, key=precedence):
            self._ledger.touched[circuit] = self.changing[circuit] = None
            if circuit.layout.carrier and recovery.is_dark(circuit):
                if circuit.dark_since is None and circuit.state is not State.DOWN:
                    circuit.dark_since = now
                recovery.switch_over(circuit)

    def switchovers(self) -> set[Wait]:
        """What the connections that have lost their light, and been given another way, are waiting for."""
        return {wait for circuit in self.changing if circuit.dark_since is not None for wait in circuit.waits}

    def review(self, circuit: Circuit) -> None:
        """Something about a connection has changed: give it a turn if it needs one."""
        layout = circuit.layout
        if circuit.released or not circuit.waits:
            self.changing.pop(circuit, None)
        if circuit.released or circuit.ticket:
            self.needy.pop(circuit, None)
        elif self._recovery.is_dark(circuit):
            self.needy[circuit] = self.dark[circuit] = None
        elif layout.home or layout.bridge or self._must_leave(circuit) or self._recovery.needs_standby(circuit):
            self.needy[circuit] = self.due[circuit] = None
        else:
            self.needy.pop(circuit, None)

    def retry_all(self, now: float) -> None:
        self._retried_at, self._ledger.freed = now, False
        for circuit in list(self.needy):
            self.review(circuit)

    def look_around(self, now: float) -> None:
        """Give a turn to those whose wait-to-restore time is up, and to all if channels have been freed."""
        while self._alarms and self._alarms[0][0] <= now:
            circuit = heapq.heappop(self._alarms)[2]
            self._alarm_set.remove(circuit)
            self.review(circuit)
        if self._ledger.freed and not self.due and now - self._retried_at >= RETRY_INTERVAL:
            self.retry_all(now)

    def make_round(self, now: float) -> Iterator[Circuit]:
        if self.dark:
            queue, turns = self.dark, heapq.nsmallest(ROUND, self.dark, key=precedence)
        else:
            queue, turns = self.due, list(itertools.islice(self.due, ROUND))
        for circuit in turns:
            del queue[circuit]
            if not circuit.released:
                self._tend(circuit, now)
                if circuit.waits:
                    self.changing[circuit] = None
                yield circuit

    def _must_leave(self, circuit: Circuit) -> bool:
        return self._links.is_drained(circuit.layout.carrier) and not circuit.demand.pinned

    def _tend(self, circuit: Circuit, now: float) -> None:
        recovery, layout = self._recovery, circuit.layout
        if recovery.is_dark(circuit):
            if not recovery.switch_over(circuit):
                recovery.restore(circuit)
            return
        if layout.bridge:
            self._moves.advance(circuit, layout.bridge)
            return
        if circuit.state is not State.DOWN and recovery.ends_are_online(circuit) and circuit.is_confirmed(None):
            if layout.home and self._ledger.map.is_open(layout.home) and self._has_waited(circuit, now):
                self._moves.revert(circuit, layout.home)
            elif self._must_leave(circuit):
                self._moves.leave_drained_link(circuit)
        if circuit.layout is not layout:
            return
        if recovery.needs_standby(circuit):
            recovery.protect(circuit)
        elif layout.home and self._policy.wait_to_restore is None:
            self._ledger.change(circuit, layout._replace(home=None, home_reserved=False))

    def _has_waited(self, circuit: Circuit, now: float) -> bool:
        if self._policy.wait_to_restore is None or not circuit.layout.home:
            return False
        until = self._links.whole_since(circuit.layout.home) + self._policy.wait_to_restore
        if until > now and circuit not in self._alarm_set:
            self._alarm_set.add(circuit)
            heapq.heappush(self._alarms, (until, circuit.number, circuit))
        return until <= now
