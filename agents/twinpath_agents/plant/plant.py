"""A whole plant with no I/O: the optics of a topology with their timing, and the answers to operators' calls."""

from collections.abc import Callable

from twinpath.sdk.errors import InputError, NotAllowedError
from twinpath.sdk.limits import MAX_WAVELENGTHS
from twinpath_agents.plant.optics import Optics
from twinpath_common.plant import messages
from twinpath_common.plant.cuts_file import CutsFile
from twinpath_common.plant.layout import PlantLayout

MAX_READERS = 100


class Plant:
    def __init__(
        self, layout: PlantLayout, cuts: CutsFile, now: float, read_layout: Callable[[], PlantLayout] | None = None
    ) -> None:
        """`read_layout` reads the topology again, and carries `cuts` over to it."""
        self._cuts, self._read_layout = cuts, read_layout
        self.optics = Optics(layout.links, layout.select_time, layout.switch_time)
        self._read_up_to: dict[str, tuple[int, int, int]] = {}
        self.use(layout)
        self.optics.advance(now)

    def use(self, layout: PlantLayout) -> None:
        self.layout = layout
        self.optics.set_links(layout.links)
        for node in layout.control_delays:
            self.optics.node(node).add_drop_ports = layout.add_drop_ports
        for link in sorted(each[0] for each in layout.links):
            self.optics.set_cut(link, link in self._cuts.cut)

    def answer(self, call: messages.Call, now: Callable[[], float]) -> messages.Answer:
        """Carry out a call from the controller or an operator. Raises `TwinpathError`."""
        if isinstance(call, messages.SetCut):
            return self._set_cut(call, now)
        self.optics.advance(now())
        if isinstance(call, messages.Reload | messages.GetLinks):
            if isinstance(call, messages.Reload) and self._read_layout:
                self.use(self._read_layout())
            return messages.Links([(link, min(a, b), max(a, b)) for link, a, b, _ in self.layout.links])
        if isinstance(call, messages.SetTransmitters):
            return self._set_transmitters(call)
        if isinstance(call, messages.SetForeign):
            return self._set_foreign(call)
        return self._light(call.numbers) if isinstance(call, messages.GetLight) else self._update(call.reader)

    def _set_cut(self, call: messages.SetCut, now: Callable[[], float]) -> messages.Cuts:
        optics, cut = self.optics, self._cuts.cut
        links = sorted(cut) if call.all_cut else self.layout.find_links(call.links, call.nodes, call.risks)
        changed = [link for link in links if call.cut != (link in cut)]
        self._cuts.write(cut.union(links) if call.cut else cut.difference(links))
        optics.advance(now())  # Read the clock again, so that writing the file does not count as outage.
        for link in links:
            optics.set_cut(link, call.cut)
        return messages.Cuts(links, optics.now, changed, optics.signals_on(changed if call.cut else []))

    def _set_transmitters(self, call: messages.SetTransmitters) -> messages.Cuts:
        at_node = self.layout.find_links((), [call.node], ())
        links = self.layout.find_links(call.links, (), ()) if call.links else at_node
        if elsewhere := [link for link in links if link not in at_node]:
            raise InputError(f"{elsewhere[0]} does not end at {call.node}")
        for link in links:
            self.optics.set_transmitters(call.node, link, call.dead)
        return messages.Cuts(links, self.optics.now)

    def _set_foreign(self, call: messages.SetForeign) -> messages.Cuts:
        links = self.layout.find_links(call.links, (), ())
        channels = [(link, wavelength) for link in links for wavelength in call.wavelengths]
        if not all(0 <= wavelength < MAX_WAVELENGTHS for wavelength in call.wavelengths):
            raise InputError(f"a wavelength is from 0 to {MAX_WAVELENGTHS - 1:,}")
        if call.foreign and (taken := next(filter(self.optics.is_cross_connected, channels), None)):
            raise NotAllowedError(f"wavelength {taken[1]} on {taken[0]} is in use, so no one else can take it")
        for channel in channels:
            self.optics.set_foreign(channel, call.foreign)
        return messages.Cuts(links, self.optics.now)

    def _light(self, numbers: list[int] | None) -> messages.Readings:
        optics, meter = self.optics, self.optics.meter
        readings, misconnected = meter.readings(optics.now, numbers), {each for each, _ in meter.misconnected}
        unattached = [name for name, node in optics.nodes.items() if not node.attached]
        return messages.Readings(readings, meter.ongoing(optics.now, list(readings)), sorted(misconnected), unattached)

    def _update(self, reader: str) -> messages.Update:
        meter = self.optics.meter
        outages, begun, ended = self._read_up_to.pop(reader, (0, 0, 0))
        self._read_up_to[reader] = meter.outages.count, meter.misconnection_count, meter.misconnections.count
        if len(self._read_up_to) > MAX_READERS:
            del self._read_up_to[next(iter(self._read_up_to))]
        return messages.Update(
            meter.outages.after(outages),
            meter.misconnection_count - begun,
            sorted(self._cuts.cut),
            meter.misconnections.after(ended),
        )
