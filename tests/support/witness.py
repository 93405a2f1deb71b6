"""Holds the controller of a fault schedule to what the plant sees."""

from collections import Counter

from twinpath import EventKind


class Witness:
    def __init__(self, net):
        self.net = net
        self.counts = Counter()
        self._judged = 0
        self._active = {}
        self._given = {}
        """When a client was given each connection. Before that, its set-up may be rolled back and made again."""
        self._excuses = {}
        """For each connection, why its light may be interrupted now. They lapse when every node has caught up."""

    def tally(self):
        plant = self.net.plant
        return self.counts + Counter(misconnections=plant.misconnections + plant.optics.meter.misconnection_count)

    def _is_known(self, node):
        """Whether the controller has heard of the node's last restart."""
        return self.net.state.nodes.agents[node]._boot in (0, self.net.agents[node]._state.boot)

    def _switches(self, node):
        return self.net.plant.devices[node] == "plant"

    def protected_in_the_nodes(self):
        """The numbers of the dedicated connections that read up, have two lit lightpaths, and ends that can switch."""
        net, numbers = self.net, []
        for record in net.state.connections.by_id.values():
            ends = record.demand[:2]
            if record.state == "up" and record.demand.protection == "dedicated" and not record.setting_up:
                able = all(self._switches(end) and self._is_known(end) and net.plant.works(end) for end in ends)
                if able and all(self._has_light(record, path) for path in record.layout.wired(record.demand)):
                    numbers.append(record.number)
        self.counts["dedicated connections checked without a controller"] += len(numbers)
        return numbers

    def _has_light(self, record, path):
        nodes = self.net.plant.optics.nodes
        received = (nodes[path.nodes[end]].incoming.get((path.links[end], path.wavelength)) for end in (0, -1))
        whole = self.net.cut_links.isdisjoint(path.links) and self._is_wired(record, path)
        return whole and all(map(self._is_known, path.nodes)) and set(received) == {record.number}

    def _is_wired(self, record, path):
        return self.net.trace(record.number, *record.demand[:2], (path.links[0], path.wavelength)) == path.links

    def check(self, kept, stale_store):
        """Call it after each turn. `kept` has the ids of the connections that a client was given, and still wants."""
        state = self.net.state
        records = [record for record in state.connections.by_id.values() if not record.setting_up]
        for record in records:
            if record.id in kept:
                self._given.setdefault(record.number, self.net.now)
            if record.state != "down":
                self._check_lit(record)
            self._note_excuses(record)
        meter = self.net.plant.optics.meter
        ended, self._judged = self.net.plant.outages[self._judged :], len(self.net.plant.outages)
        for outage in ended:
            record = state.connections.by_number.get(outage.number)
            if record and record.id in kept and outage.start >= self._given.get(record.number, 0):
                self.counts[f"outages from a {outage.cause.split()[0]}"] += 1
                assert stale_store or self._is_excused(record, outage), f"{record.id} was darkened: {outage}"
        busy = state.nodes.offline or state.nodes.has_unsent or self.net.plant.optics.next_event()
        if self._excuses and not busy and not any(agent.backlog for agent in state.nodes.agents.values()):
            dark = {each.number for each in meter.ongoing(self.net.now, [n for n in self._excuses if n in meter])}
            self._excuses = {number: why for number, why in self._excuses.items() if number in dark}

    def _note_excuses(self, record):
        event, layout = record.pending_event, record.layout
        in_the_nodes = all(map(self._switches, record.demand[:2]))
        before, self._active[record.number] = self._active.get(record.number, layout.active), layout.active
        switched_before_a_crash = before != layout.active and not event and not layout.moved
        if event is EventKind.CONNECTION_RESTORED or not layout.active:  # All its lightpaths were reported failed.
            self._excuse(record, "disconnection", "selector", "misconnection")
        elif event is EventKind.CONNECTION_SWITCHED or switched_before_a_crash:
            is_pair = in_the_nodes and layout.alternatives(record.demand)
            self._excuse(record, "selector", *(() if is_pair else ("disconnection", "misconnection")))
        elif layout.moved:
            self._excuse(record, "selector")

    def _excuse(self, record, *causes):
        self._excuses.setdefault(record.number, set()).update(causes)

    def _is_excused(self, record, outage):
        cause = outage.cause.split()[0]
        lost_table = any(
            outage.cause == f"disconnection at {node}" and 0 <= outage.start - when < 0.1
            for node, when in self.net.plant.wipes
        )
        # A node may have begun to switch just before the light returned.
        plant = self.net.plant
        wired = {link for path in record.layout.wired(record.demand) for link in path.links}
        reaction = 2 * plant.latency + plant.timing[0] * len(wired) + 1e-9
        just_repaired = any(link in wired and 0 <= outage.start - when <= reaction for link, when in plant.repairs)
        ended = (each.start + each.seconds for each in plant.outages if each.number == outage.number)
        just_lit = any(-1e-9 <= outage.start - when <= 2 * plant.latency + 1e-9 for when in ended)
        overtaken = cause == "selector" and (just_repaired or just_lit)
        return cause == "cut" or overtaken or lost_table or cause in self._excuses.get(record.number, ())

    def _check_lit(self, record):
        """What reads lit has its cross-connects, unless a node has lost its table and that is yet to be heard."""
        net, layout, wired = self.net, record.layout, record.layout.wired(record.demand)
        assert net.state.links.down.isdisjoint(layout.active.links)
        if not all(self._is_known(node) for path in wired for node in path.nodes):
            return
        assert self._is_wired(record, layout.active), f"{record.id} is {record.state}, and not cross-connected"
        for ends in (record.demand[:2], record.demand[1::-1]):
            if not self._switches(ends[0]) and not (layout.moved and net.plant.optics.select_time):
                links = net.trace(record.number, *ends)
                assert links and net.state.links.down.isdisjoint(links), f"{record.id} is {record.state}, and dark"
        if record.state == "up" and record.demand.protection == "dedicated" and not layout.move_path:
            assert self._is_wired(record, layout.standby), f"{record.id} is up, and its backup is not cross-connected"
