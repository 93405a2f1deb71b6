"""A seeded storm of requests and faults on a virtual network, with the promises checked after every turn.

make schedules                     run a fresh range of seeds
make schedules ARGS="417 417"      replay one
"""

import argparse
import math
import random
import sys
import traceback
from concurrent.futures import ProcessPoolExecutor

from tests.support.networks import random_network
from tests.support.reference import Reference, channels, random_demand
from tests.support.virtual import VirtualNetwork
from twinpath.sdk.errors import TwinpathError
from twinpath.sdk.model import Demand, Protection
from twinpath_controller.control.core import Control
from twinpath_controller.control.requests import Create, Release
from twinpath_controller.network.wavelength_map import WavelengthMap
from twinpath_controller.routing.router import Router

ALGORITHMS = ("rearrange", "rearrange", "rearrange", "exact", "wavelength-scan", "route-first")


class Storm:
    def __init__(self, seed):
        self.rng = rng = random.Random(seed)
        topology = random_network(rng, nodes=(4, 8), wavelengths=(2, 3, 4, 96))
        wait = rng.choice([0.0, 0.3, 2.0, None])
        self.net = net = VirtualNetwork(topology, rng.choice(ALGORITHMS), seed, wait_to_restore=wait, ack_timeout=1.0)
        net.loss, net.repeats = rng.choice([0, 0.02, 0.2]), rng.choice([0, 0.1])
        net.jitter = rng.choice([0, 0.002, 0.05])
        net.after_turn = self.check
        self.nodes, self.links = list(topology.node_index), list(topology.link_index)
        self.pending = []
        self.accepted, self.gone, self.releasing = set(), set(), set()
        """The client's own record: what it was given, what it knows to be absent, and what it has let go."""
        self.stale_store = False
        self._made = 0
        self._checked = self._loaded = None

    def blow(self, steps=60):
        actions = {self.connect: 30, self.release: 10, self.cut: 8, self.repair: 8, self.drain: 3}
        actions |= {self.upset_agent: 6, self.upset_controller: 3, self.upset_broker: 1, self.upset_disk: 1}
        for action in self.rng.choices(list(actions), list(actions.values()), k=steps):
            action()
            self.net.run(self.rng.choice([0, 0, 0.001, 0.003, 0.02, 0.1, 0.6]))
        self.calm_down()

    def connect(self):
        self._made += 1
        name = f"x{self._made}"
        self.send(Create(random_demand(self.rng, self.net.topology), name, f"create {name}"))

    def release(self):
        if self._made:
            name = f"x{self.rng.randint(1, self._made)}"
            if name not in self.releasing:
                self.releasing.add(name)
                self.send(Release(name, True, f"release {name}"))

    def send(self, request):
        self.pending.append(self.net.submit(request))

    def cut(self):
        topology = self.net.topology
        failures = [[link] for link in self.links] + list(topology.risk_groups.values()) + list(topology.ports.values())
        if len(self.net.cut_links) < 3:
            self.net.cut(*self.rng.choice(failures))

    def repair(self):
        if self.net.cut_links:
            self.net.repair(self.rng.choice(sorted(self.net.cut_links)))

    def drain(self):
        if control := self.net.control:
            link = self.rng.choice(sorted(control.links.drained) or self.links)
            control.set_drained(link, link not in control.links.drained, self.net.now)

    def upset_agent(self):
        net, absent = self.net, sorted(set(self.nodes) - self.net.online | self.net.deaf)
        node = self.rng.choice(absent or self.nodes)
        if absent:
            net.deaf.discard(node)
            self.rng.choice([net.reconnect, net.start_agent])(node)
        else:
            self.rng.choice([net.disconnect, net.start_agent, net.deaf.add, lambda it: net.disconnect(it, False)])(node)

    def upset_controller(self):
        if not self.net.control:
            self.restart_controller()
        elif self.rng.random() < 0.5:
            self.net.crash_at = self.rng.choice(["before commit", "after commit"])
        else:
            self.net.kill_controller()
            self.restart_controller()

    def restart_controller(self):
        """The client sends again, in order, whatever was not answered."""
        self.read_answers()
        self.net.crash_at = None
        self.net.kill_controller()
        self.net.start_controller()
        unanswered, self.pending = self.pending, []
        for ticket in unanswered:
            self.send(ticket.request)

    def upset_broker(self):
        self.net.stop_broker() if self.net.broker_up else self.net.start_broker()

    def upset_disk(self):
        self.net.disk.full = not self.net.disk.full

    def read_answers(self):
        """A stream gives its answers in order."""
        while self.pending and self.pending[0].answer is not None:
            ticket = self.pending.pop(0)
            request, answer = ticket.request, ticket.answer
            if isinstance(answer, TwinpathError):
                assert "disk is full" in str(answer), answer
                if isinstance(request, Release):
                    self.releasing.remove(request.connection_id)
            elif isinstance(request, Release) or answer.reason:
                self.gone.add(request.connection_id)
            else:
                assert answer.repeated or answer.connection.state in ("up", "released"), answer
                self.accepted.add(request.connection_id)

    def check(self):
        self.read_answers()
        net, circuits = self.net, self.net.control.ledger.circuits
        assert not net.refusals, net.refusals
        assert self.accepted - self.releasing <= circuits.keys(), "an accepted connection was lost"
        assert self.stale_store or self.gone.isdisjoint(circuits), "a blocked or released connection exists"
        self.stale_store |= net.disk.full and bool(net.control.ledger.unsaved)
        layouts = [circuit.layout for circuit in circuits.values()]
        if layouts != self._checked:
            self._checked = layouts
            self.reference().assert_sound()
            held = set().union(*(channels(w) | channels(b) for _, w, b in self.holdings()))
            assert net.control.router.map.channels_in_use == len(held)
        if net.control.hushed and net.disk.rows != self._loaded:  # The store lags then, and must still load.
            self._loaded = dict(net.disk.rows)
            Control(Router(WavelengthMap(net.topology), net.routing), net.policy, net.disk.read(), 1, net.now)
        for circuit in circuits.values():
            if not circuit.ticket and circuit.state != "down":
                self.check_lit(circuit)

    def check_lit(self, circuit):
        """What is called lit must be, unless the news that it is not has yet to arrive."""
        net, demand, layout = self.net, circuit.demand, circuit.layout
        known = {node: agent._boot for node, agent in net.control.fabric.agents.items()}
        nodes = {node for path in layout.wired(demand) for node in path.nodes}
        assert net.control.links.down.isdisjoint(layout.carrier.links)
        if any(known[node] not in (0, net.agents[node]._boot) for node in nodes):
            return
        for start, finish in ((demand.source, demand.destination), (demand.destination, demand.source)):
            links = net.trace(circuit.number, start, finish)
            assert links and net.control.links.down.isdisjoint(links), f"{circuit.id} is {circuit.state}, and dark"
        if circuit.state == "up" and demand.protection == "dedicated" and not layout.bridge:
            first = net.topology.ports[demand.source].index(layout.standby.links[0]) + 1, layout.standby.wavelength
            assert net.trace(circuit.number, demand.source, demand.destination, first) == layout.standby.links

    def holdings(self, but=None):
        for circuit in self.net.control.ledger.circuits.values():
            layout, demand = circuit.layout, circuit.demand
            if circuit is not but and layout.carrier:
                own = layout.standby_is_wired(demand)
                yield demand._replace(protection="dedicated") if own else demand, layout.carrier, layout.standby
            for path in layout.aside() if circuit is not but else ():
                yield Demand(demand.source, demand.destination, Protection.NONE, False), path, None

    def reference(self, but=None):
        links = self.net.control.links
        return Reference(self.net.topology, self.holdings(but), links.down | links.drained)

    def calm_down(self):
        net = self.net
        net.loss = net.repeats = net.jitter = 0
        net.disk.full, net.crash_at = False, None
        net.deaf.clear()
        if not net.broker_up:
            net.start_broker()
        if not net.control:
            self.restart_controller()
        for node in self.nodes:
            net.reconnect(node)
        net.show_fibres(self.nodes)
        self.assert_at_rest()
        net.repair(*net.cut_links)
        for link in sorted(net.control.links.drained):
            net.control.set_drained(link, False, net.now)
        self.assert_at_rest()
        if net.policy.wait_to_restore is not None:
            # One that is down has just been checked to have no lightpath, home included.
            assert not [view.id for view in net.views() if view.home and view.state != "down"], "traffic stayed away"
        for view in net.views():
            self.releasing.add(view.id)
            assert net.release(view.id) is True
        net.run(1.1)
        assert net.audit()[:4] == ([], 0, 0, 0)
        assert not net.disk.rows and not net.control.warden.needy

    def assert_at_rest(self):
        net = self.net
        net.run(5)
        control, told = net.control, len(net.events)
        net.run(0.3)
        assert len(net.events) == told, f"it does not come to rest: {net.events[-1]}"
        assert not self.pending and not control.fabric.offline and control.links.down == net.cut_links
        assert not net.audit().faults
        on_disk = net.disk.read()
        assert on_disk.connections == tuple(
            sorted((each.stored() for each in control.ledger.circuits.values()), key=lambda each: each.number)
        )
        assert list(on_disk.links) == control.links.stored()
        for circuit in control.ledger.circuits.values():
            assert not circuit.layout.bridge and not circuit.waits
            assert (net.light(circuit.id) is None) == (circuit.state == "down")
            if circuit.state == "down":
                bare = circuit.demand._replace(protection="none")
                assert self.reference(circuit).optimum(bare) == math.inf, f"{circuit.id} could be restored"
            elif circuit.state == "degraded":
                cost = self.reference(circuit).cheapest_backup(circuit.demand, circuit.layout.carrier)
                assert cost == math.inf, f"{circuit.id} could be protected"


def failure_of(seed):
    try:
        Storm(seed).blow()
    except Exception as error:
        where = traceback.extract_tb(error.__traceback__)[-1]
        return f"seed {seed}: {where.name}:{where.lineno} {error!r:.150}"
    return None


def main():
    parser = argparse.ArgumentParser(prog="make schedules", usage='%(prog)s [ARGS="FIRST LAST"]')
    parser.add_argument("first", type=int, nargs="?", help="the first seed (default: a fresh range of 10,000)")
    parser.add_argument("last", type=int, nargs="?", help="the last seed, which is run too (default: the first)")
    first, last = vars(parser.parse_args()).values()
    if first is None:
        first = random.SystemRandom().randrange(10**6, 10**12)
        last = first + 9_999
    seeds = range(first, (first if last is None else last) + 1)
    if not seeds:
        parser.error("the last seed is below the first")
    print(f"seeds {seeds[0]} to {seeds[-1]}", flush=True)
    if len(seeds) == 1:
        Storm(first).blow()  # A failure shows its whole traceback.
        failed = 0
    else:
        with ProcessPoolExecutor() as pool:
            failures = filter(None, pool.map(failure_of, seeds, chunksize=20))
            failed = len([print(failure, flush=True) for failure in failures])
    print(f"schedules: {len(seeds) - failed} passed, {failed} failed")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
