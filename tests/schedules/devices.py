"""What a schedule adds if its devices misbehave: refusals, dead transmitters, foreign channels and named ports.

These faults outlast the others. The network must live with them for a while, and is then checked as usual without them.
"""

import json
from collections import Counter

from tests.schedules.client import create
from tests.schedules.excuses import Excuse
from tests.support.reference import random_demand
from twinpath_controller.control.connections.setbacks import LONGEST_PAUSE
from twinpath_controller.control.tickets import Compute

POLL_SECONDS, ENDURE_SECONDS, SAMPLE_SECONDS = 1.0, 10, 0.25
MOST_ROUNDS, CALLS_A_TRY = 4, 3
"""Pauses of 1, 2 and 4 s leave time for four rounds, and each round may try every link of an end once. The agent repeats a
refused call in parts, to find what was refused."""


def is_chosen(seed):
    """Three schedules in eleven have device faults."""
    return seed % 11 >= 8


class Devices:
    def __init__(self, schedule):
        self.schedule, self.net, self.rng, self.counts = schedule, schedule.net, schedule.rng, schedule.counts
        self.plant, self.nodes = self.net.plant, list(self.net.topology.ports)
        kinds = {self.limit_ports: 4, self.refuse: 4, self.foreign: 5}
        # A dead laser goes unnoticed at an end that senses no light.
        kinds |= {self.transmitter: 4} if set(self.plant.devices.values()) == {"plant"} else {}
        self.weights = {kind: kinds[kind] for kind in kinds if self.rng.random() < 0.6} | {self.connect_on_ports: 6}
        if self.rng.random() < 0.5:
            self.plant.sense_every_receiver()
        self._ports, self._calls_read = {}, 0

    def _views(self):
        return self.net.views() if self.net.control else []

    def _busy_node(self):
        return self.rng.choice([end for view in self._views() for end in view.demand[:2]] or self.nodes)

    def limit_ports(self):
        node = self.plant.optics.nodes[self._busy_node()]
        in_use = sum(map(len, node.drops.values()))
        self.plant.set_ports(node.name, self.rng.choice([None, in_use, in_use, in_use + 1, max(in_use - 1, 0)]))

    def refuse(self):
        node = self.rng.choice([self._busy_node(), self.rng.choice(self.nodes), *self.plant.refusing])
        self.plant.set_refusing(node, self.rng.choice([None, None, "connect", "select", "disconnect", "release"]))

    def transmitter(self):
        node = self._busy_node()
        links = self.rng.choice([[], *([link] for link in self.net.topology.ports[node])])
        self.plant.set_transmitter(node, *links, dead=not self.plant.optics.nodes[node].dead_on)

    def foreign(self):
        """Someone takes a channel, often one that a shared backup or a home has reserved; or gives one back."""
        rng, link = self.rng, self.rng.choice(self.net.topology.links)
        reserved = [path for view in self._views() for path in (view.backup, view.working, view.home) if path]
        channels = [(rng.choice(path.links), path.wavelength) for path in reserved]
        channel = rng.choice([(link.id, rng.choice(link.wavelengths or [0])), *channels, *sorted(self._foreign())])
        self.plant.set_foreign(*channel, channel not in self._foreign())

    def _foreign(self):
        return set().union(*(node.foreign for node in self.plant.optics.nodes.values()))

    def connect_on_ports(self):
        demand = random_demand(self.rng, self.net.topology, False)
        ports = {end: self.rng.choice(["P1", "P2"]) for end in demand[:2] if self.rng.random() < 0.7}
        self._ports[name := self.schedule.new_name()] = ports
        self.schedule.client.send(create(demand, name)._replace(ports=ports))

    def check(self):
        """One port serves one connection, and the store and the devices know it."""
        net, records = self.net, self.net.state.connections.by_id.values()
        named = [port for record in records for port in self._ports.get(record.id, {}).items()]
        assert len(named) == len(set(named)), "a port serves two connections"
        for record in records:
            if (ports := self._ports.get(record.id)) and record.id in net.disk.rows:
                assert json.loads(net.disk.rows[record.id][1]).get("ports") == ports, f"{record.id} has lost its ports"
        calls, self._calls_read = self.plant.calls[self._calls_read :], len(self.plant.calls)
        for _, node, changes in calls if not self.schedule.witness.has_lost_connections else ():
            for each in (each for each in changes.connect if not each.other_link):
                if (record := net.state.connections.by_number.get(each.connection)) and self.plant.devices[
                    node
                ] != "memory":
                    port = self._ports.get(record.id, {}).get(node)
                    assert changes.ports.get(each.connection) == port, f"{node} is not told the port of {record.id}"
                    self.counts["ports that a device was told"] += bool(port)

    def endure(self):
        """With only the devices' faults left, every node is online, states are true, and nothing is tried in a loop."""
        net, schedule = self.net, self.schedule
        schedule.return_to_service()
        net.run(2 * POLL_SECONDS + 1)
        calls, dark_and_lit = len(self.plant.calls), set()
        for _ in range(round(ENDURE_SECONDS / SAMPLE_SECONDS)):
            told = len(net.events)
            net.run(SAMPLE_SECONDS)
            assert not net.state.nodes.offline, "a device's refusal has taken its node offline"
            now = {view.id for view in net.views() if view.state != "down" and not self.plant.is_lit(view.number)}
            wrong = (now & dark_and_lit) - {event.subject for event in net.events[told:]}
            assert not wrong, f"{wrong} reads lit, and is dark"
            dark_and_lit = now
        tries = Counter((node, each[0]) for _, node, changes in self.plant.calls[calls:] for each in changes.connect)
        most_calls = MOST_ROUNDS * CALLS_A_TRY * max(map(len, net.topology.ports.values()))
        for (node, number), count in tries.items():
            assert count <= most_calls, f"{node} is asked for number {number} in a tight loop"
        self._check_foreign()
        self.counts["calls that a device refused"] += len(self.plant.refusals)
        self._end()

    def _check_foreign(self):
        net, foreign = self.net, self._foreign()
        for record in net.state.connections.by_id.values():
            assert foreign.isdisjoint(record.layout.channels()), f"{record.id} holds a foreign channel"
        for _ in range(5 if foreign else 0):
            plan = net.answer(net.submit(Compute(random_demand(self.rng, net.topology, False)))).connection
            for path in filter(None, (plan.working, plan.backup)) if plan else ():
                assert foreign.isdisjoint((link, path.wavelength) for link in path.links), (
                    "a foreign channel is offered"
                )
        self.counts["foreign channels that were routed around"] += len(foreign)

    def _end(self):
        net, plant = self.net, self.plant
        plant.refusing.clear()
        for node in self.nodes:
            plant.set_ports(node, None)
            plant.set_transmitter(node, dead=False)
        for channel in sorted(self._foreign()):
            plant.set_foreign(*channel, False)
        net.run(2 * POLL_SECONDS)

        def is_paused():
            removals = any(agent.sync.occupied.stuck or agent.sync.occupied.unreleased for agent in net.agents.values())
            return removals or any(pause.setbacks for pause in net.state.connections.setbacks.pauses.values())

        self.counts[Excuse.PAUSE] += is_paused()
        self.schedule.expect(lambda: not is_paused(), LONGEST_PAUSE + 5, "a pause does not end")
