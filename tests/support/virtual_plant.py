"""The real plant and the real agent logic, joined by a virtual device link."""

import functools

from twinpath_agents.node.device import Changes
from twinpath_agents.node.protocol import NodeAgent
from twinpath_agents.plant.optics import Optics

DEVICES = {"plant": (True, True), "blind": (False, True), "memory": (False, False)}
"""For each kind of device: whether its agent can switch by itself, and whether its table outlives the agent."""


class VirtualPlant:
    """`later(delay, function)` is the clock, and `on_report(node)` is called when an agent has a report due."""

    def __init__(self, topology, devices, later, on_report, latency=0.0001, delay=0.0, select=0.0, switch=0.0):
        self.topology, self.latency, self._later, self._on_report = topology, latency, later, on_report
        self.devices = dict.fromkeys(topology.ports, devices) if isinstance(devices, str) else devices
        self.timing = delay, select, switch
        self.agents, self.cut_links, self.outages, self.misconnections = {}, set(), [], 0
        self.cuts, self.repairs, self.device_faults = [], [], []
        self.wipes = []
        """Where and when a table in memory was lost."""
        self.emptied = set()
        """The agent processes that have had no table to give to their devices."""
        self.hidden = {}
        """For nodes that have yet to see a change at their line ports, what they still see."""
        self._links = {}
        """For each node whose device works, a token that stands for its present link to the plant."""
        self._taken, self.optics = 0, None
        self.start(0)

    def start(self, now):
        """A new plant process. It has the cuts, and gets the tables back from the agents."""
        delay, select, switch = self.timing
        if self.optics:
            self.misconnections += self.optics.meter.misconnection_count
        self.optics = Optics([(link.id, link.a, link.b, delay) for link in self.topology.links], select, switch)
        self._taken = 0
        for link in sorted(self.cut_links):
            self.optics.set_cut(link, True)
        self.optics.advance(now)
        self._tables = {node: self.optics.node(node).table for node in self.topology.ports}
        for node, agent in self.agents.items():
            self.emptied |= set() if agent._has_read else {agent}
            self.fail_device(node)
        for node in self.agents:
            self.restore_device(node)

    def start_agent(self, node, boot):
        can_switch, keeps_table = DEVICES[self.devices[node]]
        if not keeps_table and node in self.agents:
            self.optics.read(node, lambda table: self._wipe(node, table))
        self.agents[node] = NodeAgent(boot, can_switch, keeps_table)
        self._links.pop(node, None)
        self.restore_device(node)

    def _wipe(self, node, table):
        self.wipes.append((node, self.optics.now))
        self.optics._switch(self.optics.nodes[node], Changes(disconnect=table.cross_connects), lambda error: None)

    def fail_device(self, node):
        self._links.pop(node, None)
        self.device_faults.append((node, self.optics.now))
        self.agents[node].on_fault("it is unplugged")
        self.act(node)

    def restore_device(self, node):
        if node not in self._links:
            self._links[node] = object()
            self.optics.attach(node, self.agents[node].sync.table())
            self.flush()

    def works(self, node):
        return node in self._links

    def set_cut(self, links, cut, seen_by):
        for link in map(self.topology.link, links):
            for end in (link.a, link.b):
                if seen_by and end not in seen_by:
                    self.hidden.setdefault(end, sorted(self.optics.nodes[end].dark_links))
                else:
                    self.show(end)
            self.optics.set_cut(link.id, cut)
            (self.cuts if cut else self.repairs).append((link.id, self.optics.now))
            (self.cut_links.add if cut else self.cut_links.discard)(link.id)
        self.flush()

    def show(self, node):
        self.hidden.pop(node, None)
        self.optics.unreported.setdefault(node, False)

    def flush(self):
        for node in list(self.optics.unreported):
            light = self.optics.take_light(node)
            light.dark_links = self.hidden.get(node, light.dark_links)
            self._over_link(
                node, self._links.get(node), self.agents[node].on_light if node in self.agents else None, light
            )
        self.outages += self.optics.meter.outages_after(self._taken)
        self._taken = self.optics.meter.outage_count

    def act(self, node):
        agent, link = self.agents[node], self._links.get(node)
        while True:
            for call in agent.take_calls():
                self._later(self.latency, functools.partial(self._start_call, node, link, call))
            if not agent.report_due:
                return
            self._on_report(node)

    def _start_call(self, node, link, call):
        def done(table=None, error=""):
            assert not error, f"the plant refused a change at {node}: {error}"
            self.flush()
            self._over_link(node, link, self.agents[node].on_return, call, table)

        if link is self._links.get(node):
            if call.changes:
                self.optics.apply(node, call.changes, lambda error: done(error=error))
            else:
                self.optics.read(node, done)

    def _over_link(self, node, link, handler, *arguments):
        def arrive():
            if link and link is self._links.get(node):
                handler(*arguments)
                self.act(node)

        self._later(self.latency, arrive)

    def is_lit(self, number):
        reading = self.optics.meter.readings(self.optics.now, [number]).get(number)
        return bool(reading) and not reading.ongoing

    def trace(self, number, start, finish, first=None):
        """Follow a connection's cross-connects from the input that `start` has selected, or from `first`."""
        tables = self._tables
        join = tables[start].joins.get(first) if first else tables[start].selectors.get(number)
        if not join or join.connection != number or join.other_link:
            return None
        node, name, links = start, join.link, []
        while name and len(links) < len(tables):
            link = self.topology.link(name)
            links.append(name)
            node = link.b if node == link.a else link.a
            join = tables[node].joins.get((name, join.wavelength))
            if not join or join.connection != number:
                return None
            name = join.other_link if join.link == name else join.link
        return tuple(links) if node == finish and not name else None
