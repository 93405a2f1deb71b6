"""Moves traffic that is lit, make-before-break: home after a repair, or off a drained link.

The new lightpath is cross-connected beside the old one; when every node has confirmed it, the two ends flip
their selectors; when both have confirmed that, the old one is taken down, or stays to stand by.
"""

from collections.abc import Iterator

from twinpath.sdk.model import EventKind, Lightpath, Protection
from twinpath_controller.control.circuit import Circuit, Layout
from twinpath_controller.control.ledger import Ledger
from twinpath_controller.control.links import Links
from twinpath_controller.control.recovery import Recovery
from twinpath_controller.routing.router import Router


class Moves:
    def __init__(self, router: Router, ledger: Ledger, links: Links, recovery: Recovery) -> None:
        self._router, self._ledger, self._links, self._recovery = router, ledger, links, recovery

    def revert(self, circuit: Circuit, home: Lightpath) -> None:
        if not self._begin(circuit, home, "returning to its working lightpath"):
            stay = circuit.layout._replace(home=None, home_reserved=False, on_backup=False)
            self._ledger.change(circuit, stay, "its old channels are taken, so it stays where it is")

    def leave_drained_link(self, circuit: Circuit) -> None:
        for target in self._detours(circuit):
            if self._begin(circuit, target, "moving off a drained link"):
                return

    def _detours(self, circuit: Circuit) -> Iterator[Lightpath]:
        """Best first: one that keeps the standby, a new pair's, the standby itself, any at all."""
        layout, demand, router = circuit.layout, circuit.demand, self._router
        standby = layout.standby if layout.standby and self._ledger.map.is_open(layout.standby) else None
        if standby and (found := router.backup_for(demand._replace(protection=Protection.DEDICATED), standby)):
            yield found
        with self._ledger.pretend(circuit, layout._replace(standby=None)):
            found = router.cheapest(demand).working
        if found:
            yield found
        if standby:
            yield standby
        with self._ledger.pretend(circuit, layout._replace(standby=None)):
            found = router.cheapest(demand._replace(protection=Protection.NONE)).working
        if found:
            yield found

    def _begin(self, circuit: Circuit, target: Lightpath, note: str) -> bool:
        layout = circuit.layout
        if target == layout.standby:
            self._ledger.evict(target, circuit)
        elif self._ledger.change(circuit, layout._replace(bridge=target, leaving=False), note):
            return True
        return self._ledger.change(circuit, layout._replace(bridge=target, leaving=False, standby=None), note)

    def advance(self, circuit: Circuit, bridge: Lightpath) -> None:
        """Take the next step of a move, if the last has been confirmed."""
        layout, ledger = circuit.layout, self._ledger
        if layout.leaving:
            if circuit.is_confirmed(None):
                self._let_go(circuit, bridge)
        elif self._recovery.failure(circuit, bridge):
            ledger.change(circuit, layout._replace(bridge=None), "the move was called off")
        elif circuit.is_confirmed(bridge) and self._recovery.ends_are_online(circuit):
            flipped = Layout(bridge, layout.standby, bridge=layout.carrier, leaving=True)
            if not ledger.change(circuit, flipped):
                ledger.change(circuit, flipped._replace(standby=None))
            if bridge == layout.home:
                circuit.pending_event = EventKind.CONNECTION_REVERTED
            else:
                circuit.notes.append("its traffic moved off a drained link")

    def _let_go(self, circuit: Circuit, old: Lightpath) -> None:
        """After a reversion the old carrier is the backup again, if it still can be."""
        done = circuit.layout._replace(bridge=None, leaving=False)
        usable = circuit.demand.protection is not Protection.NONE and self._ledger.map.is_open(old)
        if not (usable and self._ledger.change(circuit, done._replace(standby=old))):
            self._ledger.change(circuit, done._replace(former=old))
