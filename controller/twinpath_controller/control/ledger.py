"""Keeps three things in step: each connection's layout, the wavelength map, and the agents' tables."""

import contextlib
import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator
from operator import attrgetter

from twinpath.sdk.model import Demand, Lightpath, Protection, State
from twinpath_controller.control.circuit import NO_STANDBY, Circuit, Layout, Wait
from twinpath_controller.control.fabric import Fabric
from twinpath_controller.network.wavelength_map import RefusedError, WavelengthMap


class Ledger:
    def __init__(self, wavelength_map: WavelengthMap, fabric: Fabric) -> None:
        self.map, self.fabric = wavelength_map, fabric
        self.circuits: dict[str, Circuit] = {}
        self.by_slot: dict[int, Circuit] = {}
        self.by_request: dict[str, Circuit] = {}
        self.unsaved: dict[str, None] = {}
        """The ids whose records must be written, or deleted, before anything more is sent."""
        self.touched: dict[Circuit, None] = {}
        """The connections whose state may have changed."""
        self.evicted_untold: dict[Circuit, None] = {}
        """Those that lost a shared backup to another's traffic. They join the two lists above after the hush."""
        self._evicted_unsaved: defaultdict[int, list[tuple[str, tuple[str, ...]]]] = defaultdict(list)
        """By wavelength, their ids and the links of the backups that the store still gives them."""
        self.freed = False
        """Channels have been given up since recovery last looked."""

    def on_links(self, links: Iterable[str]) -> list[Circuit]:
        """The connections that hold a channel on any of these links, oldest first."""
        return self._oldest_first(itertools.chain.from_iterable(map(self.map.holders, links)))

    def at_node(self, node: str) -> list[Circuit]:
        return self.on_links(self.map.topology.ports[node])

    def on_channels(self, path: Lightpath) -> list[Circuit]:
        return self._oldest_first(self.map.holders_along(path.links, path.wavelength))

    def _oldest_first(self, slots: Iterable[int]) -> list[Circuit]:
        return sorted(set(map(self.by_slot.__getitem__, slots)), key=attrgetter("number"))

    def enter(self, circuit: Circuit) -> None:
        """List a connection, whose `slots` are already in the map."""
        self.circuits[circuit.id] = circuit
        for slot in circuit.slots:
            self.by_slot[slot] = circuit
        if circuit.request_id:
            self.by_request[circuit.request_id] = circuit

    def strike(self, circuit: Circuit) -> None:
        """Take a connection off the lists and out of the map, and tell no one."""
        self.unhold(circuit)
        del self.circuits[circuit.id]
        self.by_request.pop(circuit.request_id, None)

    def remove(self, circuit: Circuit) -> None:
        """Give up a connection's channels and cross-connects. Its layout stays, to say where it was."""
        self.strike(circuit)
        for path in circuit.layout.wired(circuit.demand):
            self.fabric.wire(circuit.number, path, False)
        circuit.released = self.freed = True
        self.unsaved[circuit.id] = self.touched[circuit] = None

    def change(self, circuit: Circuit, layout: Layout, note: str = "") -> bool:
        """Give a connection a new layout, unless the map refuses it."""
        self.unhold(circuit)
        try:
            self.hold(circuit, layout)
        except RefusedError:
            self.hold(circuit, circuit.layout)
            return False
        self.rewire([(circuit, layout)])
        if self._evicted_unsaved:
            self._save_evicted_under(layout.standby, *layout.aside())
        if note:
            circuit.notes.append(note)
        return True

    def evict(self, path: Lightpath, taker: Circuit) -> None:
        """Take a lightpath's channels from the idle shared backups that hold them too.

        It does for each what `change` would, without the checks and the comparing: one cut can evict hundreds.
        """
        note = f"it lost its backup: {taker.id} took a shared channel"
        for slot in self.map.evict(path, spared=taker.slots[0] if taker.slots else 0):
            circuit = self.by_slot[slot]
            backup = circuit.layout.standby
            assert backup
            circuit.layout = circuit.layout.without_standby()
            circuit.notes.append(note)
            if circuit.state is State.UP:  # `Health` looks later, and until then it must not read better than it is.
                circuit.state, circuit.reason = State.DEGRADED, NO_STANDBY
            self.freed, self.evicted_untold[circuit] = True, None
            self._evicted_unsaved[backup.wavelength].append((circuit.id, backup.links))

    def save_evictions(self) -> None:
        self.unsaved.update((each, None) for evicted in self._evicted_unsaved.values() for each, _ in evicted)
        self._evicted_unsaved.clear()

    def _save_evicted_under(self, *idle: Lightpath | None) -> None:
        """A restart can tell what traffic has displaced, but not which of two idle lightpaths is the newer."""
        for path in filter(None, idle):
            if evicted := self._evicted_unsaved.get(path.wavelength):
                taken = set(path.links)
                self.unsaved.update((each, None) for each, links in evicted if not taken.isdisjoint(links))

    @contextlib.contextmanager
    def pretend(self, circuit: Circuit, layout: Layout) -> Iterator[None]:
        """For the length of a search, let the map hold only a part of what a connection has."""
        self.unhold(circuit)
        self.hold(circuit, layout)
        try:
            yield
        finally:
            self.unhold(circuit)
            self.hold(circuit, circuit.layout)

    def hold(self, circuit: Circuit, layout: Layout) -> None:
        demand = circuit.demand
        try:
            if layout.carrier:
                if layout.home_stands_by:
                    demand = demand._replace(protection=Protection.DEDICATED, pinned=True)
                self._hold(circuit, demand, layout.carrier, layout.standby)
            for path in layout.aside():
                self._hold(circuit, Demand(demand.source, demand.destination, Protection.NONE), path, None)
        except RefusedError:
            self.unhold(circuit)
            raise

    def _hold(self, circuit: Circuit, demand: Demand, working: Lightpath, backup: Lightpath | None) -> None:
        slot = self.map.hold(demand, working, backup, new=False)
        circuit.slots.append(slot)
        self.by_slot[slot] = circuit

    def unhold(self, circuit: Circuit) -> None:
        for slot in circuit.slots:
            self.map.release(slot)
            del self.by_slot[slot]
        circuit.slots.clear()

    def wire_new(self, circuit: Circuit, layout: Layout) -> None:
        """What `rewire` would do for a connection that lies nowhere yet, without the comparing."""
        assert layout.carrier
        for path in layout.wired(circuit.demand):
            self.fabric.wire(circuit.number, path, True)
            self.fabric.expect(Wait(set(path.nodes), circuit, path))
        self.fabric.select(circuit.number, layout.carrier)
        circuit.layout, self.unsaved[circuit.id] = layout, None

    def rewire(self, changes: list[tuple[Circuit, Layout]]) -> None:
        """Send the agents the difference. All removals go first, as one may free a channel for another."""
        fabric = self.fabric
        wiring = [(circuit.layout.wired(circuit.demand), layout.wired(circuit.demand)) for circuit, layout in changes]
        for (circuit, _), (before, after) in zip(changes, wiring, strict=True):
            for path in before:
                if path not in after:
                    fabric.wire(circuit.number, path, False)
                    circuit.waits = [wait for wait in circuit.waits if wait.path != path]
        for (circuit, layout), (before, after) in zip(changes, wiring, strict=True):
            for path in after:
                if path not in before:
                    fabric.wire(circuit.number, path, True)
                    fabric.expect(Wait(set(path.nodes), circuit, path))
            if layout.carrier and layout.carrier != circuit.layout.carrier:
                fabric.select(circuit.number, layout.carrier)
                if layout.carrier in before:
                    fabric.expect(Wait({circuit.demand.source, circuit.demand.destination}, circuit))
            circuit.layout, self.freed = layout, True
            self.unsaved[circuit.id] = self.touched[circuit] = None

    def doubt(self, circuit: Circuit, node: str | None = None) -> None:
        """Stop counting on a connection's cross-connects, at one node or at all, until they are confirmed."""
        for path in circuit.layout.wired(circuit.demand):
            nodes = {each for each in path.nodes if node in (None, each)}
            if nodes:
                self.fabric.expect(Wait(nodes, circuit, path))
                self.touched[circuit] = None
