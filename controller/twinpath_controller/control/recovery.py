"""What is done for one connection after a failure: switch over, restore, and protect again.

Each step looks only at how things are, not at how they came to be, so it can be tried any number of times.
"""

from collections.abc import Iterator

from twinpath.sdk.model import EventKind, Lightpath, Protection
from twinpath_controller.control.circuit import Circuit, Layout
from twinpath_controller.control.ledger import Ledger
from twinpath_controller.control.links import Links
from twinpath_controller.routing.router import Router


class Recovery:
    def __init__(self, router: Router, ledger: Ledger, links: Links) -> None:
        self._router, self._ledger, self._links = router, ledger, links
        self._fabric, self._map = ledger.fabric, ledger.map

    def ends_are_online(self, circuit: Circuit) -> bool:
        offline = self._fabric.offline
        return circuit.demand.source not in offline and circuit.demand.destination not in offline

    def failure(self, circuit: Circuit, path: Lightpath) -> str:
        """Why one of a connection's lightpaths cannot be counted on, now or in a moment; or ""."""
        if link := self._links.first_down(path):
            return f"{link} failed"
        for wait in circuit.waits:
            for node in sorted(wait.nodes) if wait.path == path else ():
                if self._fabric.agents[node].lost_at is not None:
                    return f"{node} did not confirm"
        return ""

    def is_dark(self, circuit: Circuit) -> bool:
        return not circuit.layout.carrier or bool(self.failure(circuit, circuit.layout.carrier))

    def can_light(self, circuit: Circuit, path: Lightpath) -> bool:
        if self.failure(circuit, path):
            return False
        return path in circuit.layout.wired(circuit.demand) or self._fabric.offline.isdisjoint(path.nodes)

    def switch_over(self, circuit: Circuit) -> bool:
        """Move a dark connection to a lightpath that stands by. This needs no search, so it goes first."""
        layout = circuit.layout
        if not layout.carrier or not self.ends_are_online(circuit):
            return False
        for target in (layout.bridge, layout.standby):
            if target and self.can_light(circuit, target):
                cause = self.failure(circuit, layout.carrier)
                self._ledger.evict(target, circuit)
                if self._light(circuit, target, f"{cause}; switching over"):
                    circuit.pending_event = EventKind.CONNECTION_SWITCHED
                    return True
        return False

    def _light(self, circuit: Circuit, target: Lightpath, note: str, standby: Lightpath | None = None) -> bool:
        """Make `target` the carrier. The first carrier to fail stays reserved, as home, if there is room."""
        layout = circuit.layout
        home = layout.home or layout.carrier
        if target == home:
            former = layout.former or layout.carrier or layout.standby
            return self._ledger.change(circuit, Layout(target, standby, former=former), note)
        stood_by = target in (layout.standby, layout.bridge, layout.former)
        former = layout.carrier if layout.home else None
        if not stood_by:
            former = layout.standby or layout.former
        on_backup = stood_by and not layout.on_backup
        for reserved in (True, False) if layout.home_reserved or not layout.home else (False,):
            if self._ledger.change(circuit, Layout(target, standby, on_backup, home, reserved, former=former), note):
                return True
        return False

    def restore(self, circuit: Circuit) -> None:
        """Light a dark connection, for which nothing stands by, on whatever is free. Or let it go down."""
        layout = circuit.layout
        if not self.ends_are_online(circuit):
            return
        cause = f"{self.failure(circuit, layout.carrier)}; " if layout.carrier else ""
        for carrier, standby in self._restorations(circuit):
            if self._light(circuit, carrier, f"{cause}restoring on a free lightpath", standby):
                circuit.pending_event = EventKind.CONNECTION_RESTORED
                return
        circuit.dark_since = None  # It now waits for a repair, and that is no measure of recovery.
        if layout.carrier:
            home, reserved = (layout.home, layout.home_reserved) if layout.home else (layout.carrier, True)
            former = layout.standby or layout.former or (layout.carrier if layout.home else None)
            down = Layout(home=home, home_reserved=reserved, former=former)
            self._ledger.change(circuit, down, f"{cause}no other lightpath is free")

    def _restorations(self, circuit: Circuit) -> Iterator[tuple[Lightpath, Lightpath | None]]:
        layout, demand = circuit.layout, circuit.demand
        if layout.home and self.can_light(circuit, layout.home):
            yield layout.home, None
        if layout.former and self.can_light(circuit, layout.former) and self._is_only_shared(circuit, layout.former):
            # It was promised these channels, and lost them to a connection that no longer uses them.
            self._ledger.evict(layout.former, circuit)
            yield layout.former, None
        bare = demand._replace(protection=Protection.NONE)
        with self._ledger.pretend(circuit, Layout()):
            if self._router.cheapest(bare).reason:
                return
        home = layout.home or layout.carrier
        for kept in (Layout(home=home, home_reserved=layout.home_reserved or not layout.home), Layout()):
            with self._ledger.pretend(circuit, kept):
                found = self._router.cheapest(demand)
                found = self._router.cheapest(bare) if found.reason else found
            if found.working:
                yield found.working, found.backup

    def _is_only_shared(self, circuit: Circuit, path: Lightpath) -> bool:
        """Whether nothing but idle shared backups stands between a connection and a lightpath."""
        channels = set(path.links)
        for other in self._ledger.on_channels(path):
            if other is circuit:
                return False
            held = [*other.layout.wired(other.demand), *other.layout.aside()]
            if circuit.demand.protection is not Protection.SHARED or any(
                each.wavelength == path.wavelength and not channels.isdisjoint(each.links) for each in held
            ):
                return False
        return True

    def needs_standby(self, circuit: Circuit) -> bool:
        layout, demand = circuit.layout, circuit.demand
        if demand.protection is Protection.NONE:
            return False
        if not layout.standby or self.failure(circuit, layout.standby):
            return True
        if self._links.is_drained(layout.standby) and not demand.pinned:
            return True
        agents = self._fabric.agents
        return not layout.standby_is_wired(demand) and any(agents[node].overdue for node in layout.standby.nodes)

    def protect(self, circuit: Circuit) -> None:
        """Find a lit connection a new standby. If there is none, what it has stays as it is."""
        layout, ledger, note = circuit.layout, self._ledger, "a new lightpath stands by"
        if not layout.carrier or not self.ends_are_online(circuit):
            return
        former = layout.standby or layout.former
        for known in (layout.home, layout.former):
            if known and known != layout.standby and self._map.is_open(known):
                taken = layout._replace(standby=known, former=None if known == former else former)
                if ledger.change(
                    circuit, taken._replace(home_reserved=layout.home_reserved or known == layout.home), note
                ):
                    return
        # Protection comes before the way home: if need be, home's channels are given up.
        for reserved in dict.fromkeys((layout.home_reserved, False)):
            with ledger.pretend(circuit, Layout(home=layout.home, home_reserved=reserved)):
                standby = self._router.backup_for(circuit.demand, layout.carrier)
            if standby and ledger.change(
                circuit, layout._replace(standby=standby, home_reserved=reserved, former=former), note
            ):
                return
        self._protect_anyhow(circuit)

    def _protect_anyhow(self, circuit: Circuit) -> None:
        """A drained link still has light, so it is better than no protection."""
        layout = circuit.layout
        if layout.standby and not self.failure(circuit, layout.standby):
            return
        for known in (layout.home, layout.former):
            usable = known and self._links.is_drained(known) and self.can_light(circuit, known)
            if usable and self._ledger.change(circuit, layout._replace(standby=known), "a drained link stands by"):
                return
