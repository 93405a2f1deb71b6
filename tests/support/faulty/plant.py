"""A virtual plant with devices of several kinds, which can fail, and with a record of all that was done to it."""

import dataclasses

from twinpath.sdk.errors import NotAllowedError
from twinpath_agents.node.device import Changes, CrossConnect, DeviceTable, RefusedError
from twinpath_agents.node.table import channels_of
from twinpath_common.plant.messages import SetCut, SetForeign, SetTransmitters
from twinpath_controller.lab.virtual.plant import VirtualPlant

DEVICES = {"plant": (True, True), "blind": (False, True), "memory": (False, False)}
"""For each kind of device: whether its agent can switch by itself, and whether its table outlives the agent."""
LONGEST_KM = 50


class FaultyPlant(VirtualPlant):
    def __init__(self, net, devices, latency=0.0001, delay=0.0, select=0.0, switch=0.0):
        """Light takes `delay` along a link of `LONGEST_KM`, or of no known length."""
        self.net, self.topology, self.latency, self.timing = net, net.topology, latency, (delay, select, switch)
        self.devices = dict.fromkeys(net.topology.ports, devices) if isinstance(devices, str) else devices
        self.outages, self.misconnections, self.cuts, self.repairs, self.device_faults = [], [], [], [], []
        self.wipes = []
        """Where and when a table in memory was lost."""
        self.emptied = set()
        """The agent processes that have had no table to give to their devices."""
        self.hidden = {}
        """For nodes that have yet to see a change at their line ports, what they still see."""
        self._unplugged = set()
        self.refusing = {}
        """For each node, the field of `Changes` whose changes its device refuses."""
        self.refusals, self.calls = [], []
        """The time, the node and the changes of each call that a device has refused, and of every call to a device."""
        self.had_dead_lasers, self.reports_every_receiver = set(), False
        self.laser_repairs = []
        """The nodes whose dead lasers have been repaired, if only by a restart of the plant, and when."""
        links = [(k.id, k.a, k.b, delay if k.km is None else delay * k.km / LONGEST_KM) for k in net.topology.links]
        layout = dataclasses.replace(net.plant.layout, links=links, select_time=select, switch_time=switch)
        super().__init__(net, layout, net.plant.cuts_file)

    cut_links = property(lambda self: self.cuts_file.cut)

    def start(self):
        super().start()
        self._taken, self.optics.reports_every_receiver = (0, 0), self.reports_every_receiver
        self._tables = {node: self.optics.node(node).table for node in self.topology.ports}

    def restart(self):
        self.emptied |= {node.agent for node in self.net.nodes.values() if not node.agent._has_read}
        self.device_faults += [(name, self.now()) for name in self.net.nodes]
        self.laser_repairs += [(name, self.now()) for name, node in self.optics.nodes.items() if node.dead_on]
        self.kill()
        self.start()
        for name in self.net.nodes:
            self.restore_device(name)

    def wipe(self, node):
        def empty(table):
            self.wipes.append((node, self.optics.now))
            self.optics._switch(self.optics.nodes[node], Changes(disconnect=table.cross_connects), lambda error: None)

        self.optics.read(node, empty)

    def fail_device(self, node):
        self._unplugged.add(node)
        self._links.pop(node, None)
        self.device_faults.append((node, self.now()))
        self.net.nodes[node].fail("it is unplugged")

    def restore_device(self, node):
        self._unplugged.discard(node)
        self.net.nodes[node].open_device()

    def forget(self, node):
        """Its agent has died."""
        self._unplugged.discard(node)
        self._links.pop(node, None)

    def works(self, node):
        return node not in self._unplugged

    def attach(self, link, last_table):
        super().attach(link, last_table) if self.works(link.node) else link.on_fault(link, "it is unplugged")

    def _send(self, link, handler, *arguments):
        assert handler != link.on_fault, f"the plant refused a change at {link.node}: {arguments}"
        if isinstance(result := arguments[-1], RefusedError):
            self.refusals.append(self.calls[-1])
        elif isinstance(result, DeviceTable) and self.devices[link.node] == "blind":  # It lists other people's too.
            result.cross_connects += [CrossConnect(0, wavelength, name) for name, wavelength in result.foreign]
        super()._send(link, handler, *arguments)

    def sense_every_receiver(self):
        """As a real driver would. The plant otherwise reports only those that matter."""
        self.reports_every_receiver = self.optics.reports_every_receiver = True

    def set_ports(self, node, count):
        self.optics.nodes[node].add_drop_ports = count

    def set_refusing(self, node, kind):
        self.refusing[node] = kind

    def set_transmitter(self, node, *links, dead=True):
        self.laser_repairs += [(node, self.now())] if self.optics.nodes[node].dead_on and not dead else []
        self.core.answer(SetTransmitters(dead, node, list(links)), self.now)
        self.had_dead_lasers |= {node} if dead else set()
        self.send_notices()

    def set_foreign(self, link, wavelength, foreign=True):
        """Return False if the channel is in use."""
        try:
            self.core.answer(SetForeign(foreign, [link], [wavelength]), self.now)
        except NotAllowedError:
            return False
        self.send_notices()
        return True

    def _carry_out(self, link, call, changes):
        if link is not self._links.get(link.node) or not changes:
            return super()._carry_out(link, call, changes)
        foreign = self.optics.nodes[link.node].foreign
        assert not any(foreign.intersection(channels_of(each)) for each in changes.disconnect), (
            "a foreign one is removed"
        )
        self.calls.append((self.now(), link.node, changes))
        if (kind := self.refusing.get(link.node)) and getattr(changes, kind):
            return self._send(link, link.on_result, call, RefusedError(f"it will not {kind}"))
        return super()._carry_out(link, call, changes)

    def set_cut(self, links, cut, seen_by):
        for link in map(self.topology.link, links):
            for end in (link.a, link.b):
                if seen_by and end not in seen_by:
                    self.hidden.setdefault(end, sorted(self.optics.nodes[end].dark_links))
                else:
                    self.show(end)
            self.core.answer(SetCut(cut, [link.id]), self.now)
            (self.cuts if cut else self.repairs).append((link.id, self.now()))
        self.send_notices()

    def show(self, node):
        self.hidden.pop(node, None)
        self.optics.unreported.setdefault(node, False)

    def _light_at(self, node):
        light = super()._light_at(node)
        light.dark_links = self.hidden.get(node, light.dark_links)
        if self.devices[node] != "plant":  # It senses no receiver, and is polled for its foreign channels.
            light.receivers, light.foreign = [], None
        return light

    def send_notices(self):
        super().send_notices()
        meter = self.optics.meter
        if (counts := (meter.outages.count, meter.misconnections.count)) != self._taken:
            self.outages += meter.outages.after(self._taken[0])
            self.misconnections += meter.misconnections.after(self._taken[1])
            self._taken = counts

    def is_lit(self, number):
        reading = self.optics.meter.readings(self.optics.now, [number]).get(number)
        return bool(reading) and not reading.ongoing

    def trace(self, number, start, finish, first=None):
        """Follow a connection's cross-connects from the input that `start` has selected, or from `first`."""
        tables = self._tables
        join = tables[start].by_channel.get(first) if first else tables[start].selectors.get(number)
        if not join or join.connection != number or join.other_link:
            return None
        node, name, links = start, join.link, []
        while name and len(links) < len(tables):
            link = self.topology.link(name)
            links.append(name)
            node = link.b if node == link.a else link.a
            join = tables[node].by_channel.get((name, join.wavelength))
            if not join or join.connection != number:
                return None
            name = join.other_link if join.link == name else join.link
        return tuple(links) if node == finish and not name else None
