"""A seeded schedule of requests and faults on a virtual network, with the promises checked after every turn.

make schedules                     run a fresh range of seeds
make schedules ARGS="417 417"      replay one
"""

import argparse
import math
import random
import sys
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from tests.support.networks import random_network
from tests.support.reference import Reference, channels, random_demand
from tests.support.virtual import VirtualNetwork
from tests.support.witness import Witness
from twinpath.sdk.errors import TwinpathError
from twinpath.sdk.model import Demand, Protection
from twinpath_controller.control.core import Compute, Control, Create, Release, Switch, Update
from twinpath_controller.control.layout import Layout
from twinpath_controller.network.wavelength_map import WavelengthMap
from twinpath_controller.routing.router import Router

ALGORITHMS = ("rearrange", "rearrange", "rearrange", "exact", "wavelength-scan", "route-first")


class FaultSimulation:
    def __init__(self, seed):
        self.rng = rng = random.Random(seed)
        topology = random_network(rng, nodes=(4, 8), wavelengths=(2, 3, 4, 96))
        wait = rng.choice([0.0, 0.3, 2.0, None])
        kinds = rng.choice([["plant"], ["plant"], ["plant"], ["memory"], ["plant", "plant", "blind", "memory"]])
        devices = {node: rng.choice(kinds) for node in topology.ports}
        timing = {"latency": rng.choice([0.0001, 0.002])}
        if rng.random() < 0.5:
            timing |= {
                "delay": rng.choice([0, 0.004]),
                "select": rng.choice([0, 0.005]),
                "switch": rng.choice([0, 0.03]),
            }
        policy = {"wait_to_restore": wait, "ack_timeout": 1.0}
        self.net = net = VirtualNetwork(topology, rng.choice(ALGORITHMS), seed, devices, timing, **policy)
        self.witness = Witness(net)
        net.loss, net.repeats = rng.choice([0, 0.02, 0.2]), rng.choice([0, 0.1])
        net.jitter = rng.choice([0, 0.002, 0.05])
        net.after_turn = self.check
        self.nodes, self.links = list(topology.node_index), list(topology.link_index)
        self.pending = []
        self.accepted, self.gone, self.releasing = set(), set(), set()
        """The client's own record: what it was given, what it knows to be absent, and what it has let go."""
        self.stale_store = False
        self.rules, self.updated = Reference(topology), set()
        self._made = 0
        self._checked = self._loaded = None

    def run(self, steps=60):
        actions = {self.connect: 30, self.release: 10, self.cut: 8, self.repair: 8, self.drain: 3}
        actions |= {self.fail_agent: 6, self.fail_controller: 3, self.fail_broker: 1, self.fail_disk: 1}
        actions |= {self.fail_device: 2, self.cut_unheard: 2, self.update: 4, self.switch: 2}
        actions |= {self.fail_database: 2}
        for action in self.rng.choices(list(actions), list(actions.values()), k=steps):
            action()
            self.net.run(self.rng.choice([0, 0, 0.001, 0.003, 0.02, 0.1, 0.6]))
        self.end_faults()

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

    def update(self):
        records = self.net.state.connections.by_id if self.net.control else {}
        if records:
            record, rng = self.rng.choice(list(records.values())), self.rng
            other = random_demand(rng, self.net.topology)
            fields = rng.sample(
                ["protection", "node_disjoint", "avoid_links", "reach_km", "min_gsnr_db", "pinned"], rng.randint(1, 2)
            )
            self.updated.add(record.id)
            self.edit(
                Update(record.id, {field: getattr(other, field) for field in fields}, {"step": str(len(self.pending))})
            )

    def switch(self):
        if self._made:
            self.edit(Switch(f"x{self.rng.randint(1, self._made)}"))

    def edit(self, request):
        self.send(request._replace(request_id=f"edit {self.rng.random()}"))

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
        if self.net.control:
            drained = self.net.state.links.drained
            link = self.rng.choice(sorted(drained) or self.links)
            self.net.set_drained(link, link not in drained)

    def fail_agent(self):
        net, absent = self.net, sorted(set(self.nodes) - self.net.online | self.net.deaf)
        node = self.rng.choice(absent or self.nodes)
        if absent:
            net.deaf.discard(node)
            self.rng.choice([net.reconnect, net.start_agent])(node)
        else:
            self.rng.choice([net.disconnect, net.start_agent, net.deaf.add, lambda it: net.disconnect(it, False)])(node)

    def fail_device(self):
        plant = self.net.plant
        if broken := [node for node in self.nodes if not plant.works(node)]:
            plant.restore_device(broken[0])
        elif self.rng.random() < 0.8:
            plant.fail_device(self.rng.choice(self.nodes))
        else:
            plant.start(self.net.now)

    def cut_unheard(self):
        """Cut one link while the broker is away. What has two lit dedicated lightpaths must come back by itself."""
        net = self.net
        if net.control and net.broker_up and len(net.cut_links) < 3:
            promised = self.witness.protected_in_the_nodes()
            net.stop_broker()
            net.cut(self.rng.choice(self.links))
            net.run(0.1)
            assert all(map(net.plant.is_lit, promised)), "a dedicated connection needed the controller"
            net.start_broker()

    def fail_controller(self):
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

    def fail_broker(self):
        self.net.stop_broker() if self.net.broker_up else self.net.start_broker()

    def fail_disk(self):
        self.net.disk.full = not self.net.disk.full

    def fail_database(self):
        """It goes away now or during the next commit, or it comes back. A restart meanwhile is a standby's takeover."""
        net = self.net
        if net.disk.away:
            self.witness.counts["returns of the database"] += 1
            net.start_database()
        elif net.control and not net.disk.full:
            net.disk.goes_at = self.rng.choice([None, "before commit", "commit lost", "answer lost", "answer lost"])
            if not net.disk.goes_at:
                net.stop_database()
                net.run(self.rng.choice([0, 1.2, 7]))

    def read_answers(self):
        """A stream gives its answers in order."""
        while self.pending and self.pending[0].answer is not None:
            ticket = self.pending.pop(0)
            request, answer = ticket.request, ticket.answer
            if isinstance(request, Update | Switch):
                done = not isinstance(answer, TwinpathError) and not answer.reason
                self.witness.counts[f"{type(request).__name__.lower()} requests carried out"] += done
            elif isinstance(answer, TwinpathError):
                assert "disk is full" in str(answer) or "database is away" in str(answer), answer
                if isinstance(request, Create) and "away" in str(answer):
                    self.gone.add(request.connection_id)
                if isinstance(request, Release):
                    self.releasing.remove(request.connection_id)
            elif answer is False and request.connection_id in self.accepted:
                # The first try of its create met a full disk, and this release keeps its first outcome.
                self.releasing.remove(request.connection_id)
            elif isinstance(request, Release) or answer.reason:
                self.gone.add(request.connection_id)
            else:
                assert answer.repeated or answer.connection.state in ("up", "released"), answer
                self.accepted.add(request.connection_id)

    def check(self):
        self.read_answers()
        net, records = self.net, self.net.state.connections.by_id
        assert not net.refusals, net.refusals
        assert self.accepted - self.releasing <= records.keys(), "an accepted connection was lost"
        assert self.stale_store or self.gone.isdisjoint(records), "a blocked or released connection exists"
        self.stale_store |= net.disk.full and bool(net.state.connections.unsaved)
        layouts = [record.layout for record in records.values()]
        if layouts != self._checked:
            self._checked = layouts
            self.reference().assert_sound()
            held = set().union(*(channels(w) | channels(b) for _, w, b in self.holdings()))
            assert net.state.router.map.channels_in_use == len(held)
        if (
            net.state.scheduler.has_priority and net.disk.rows != self._loaded
        ):  # The store lags then, and must still load.
            self._loaded = dict(net.disk.rows)
            Control(Router(WavelengthMap(net.topology), net.routing), net.policy, net.disk.read(), 1, net.now)
        self.witness.check(self.accepted - self.releasing, self.stale_store)

    def holdings(self, but=None):
        for record in self.net.state.connections.by_id.values():
            layout, demand = record.layout, record.demand
            if record is not but and layout.active:
                own = demand._replace(protection="dedicated") if layout.standby_is_wired(demand) else demand
                if not self.rules.obeys(demand, layout.active):  # Only an update can make it so, and then it says so.
                    assert record.id in self.updated and record.state != "up"
                    own = own._replace(avoid_links=(), avoid_nodes=(), reach_km=None, min_gsnr_db=None)
                yield own, layout.active, layout.standby
            for path in layout.aside() if record is not but else ():
                if layout.move_standby and path == layout.move_path:
                    yield demand, path, layout.move_standby
                else:
                    yield Demand(demand.source, demand.destination, Protection.NONE, False), path, None

    def reference(self, but=None):
        links = self.net.state.links
        return Reference(self.net.topology, self.holdings(but), links.down | links.drained)

    def end_faults(self):
        net = self.net
        net.loss = net.repeats = net.jitter = 0
        net.disk.full, net.crash_at = False, None
        net.deaf.clear()
        net.start_database()
        if not net.broker_up:
            net.start_broker()
        if not net.control:
            self.restart_controller()
        for node in self.nodes:
            net.reconnect(node)
            net.plant.restore_device(node)
        self.assert_at_rest()
        net.repair(*net.cut_links)
        for link in sorted(net.state.links.drained):
            net.set_drained(link, False)
        self.assert_at_rest()
        if net.policy.wait_to_restore is not None:
            # One that is down has just been checked to have no lightpath, home included.
            assert not [view.id for view in net.views() if view.home and view.state != "down"], "traffic stayed away"
        for view in net.views():
            self.releasing.add(view.id)
            assert net.release(view.id) is True
        net.run(1.1)
        assert net.audit()[:4] == ([], 0, 0, 0)
        if "memory" not in net.plant.devices.values():
            assert not any(node.table.selectors for node in net.plant.optics.nodes.values()), "a transceiver is left on"
            assert not any(agent.sync.table().selectors for agent in net.agents.values())
        assert not any(agent.switch.chosen or agent.switch.groups for agent in net.agents.values())
        assert not net.disk.rows and not net.state.scheduler.pending

    def assert_at_rest(self):
        net = self.net
        net.run(5)
        control, told = net.state, len(net.events)
        net.run(0.3)
        assert len(net.events) == told, f"it does not come to rest: {net.events[-1]}"
        assert not self.pending and not control.nodes.offline and control.links.down == net.cut_links
        assert not net.audit().faults and not net.plant.optics.meter.misconnected
        on_disk = net.disk.read()
        assert on_disk.connections == tuple(
            sorted((each.stored() for each in control.connections.by_id.values()), key=lambda each: each.number)
        )
        assert list(on_disk.links) == control.links.stored()
        for record in control.connections.by_id.values():
            assert not record.layout.move_path and not record.pending_acks and not record.locked_out
            assert (net.light(record.id) is None) == (record.state == "down")
            if record.state == "down":
                bare = record.demand._replace(protection="none")
                assert self.reference(record).optimum(bare) == math.inf, f"{record.id} could be restored"
            elif record.state == "degraded" and self.rules.obeys(record.demand, record.layout.active):
                cost = self.reference(record).cheapest_backup(record.demand, record.layout.active)
                assert cost == math.inf, f"{record.id} could be protected"
            if record.state != "up":
                self.assert_blocked_anew(record)
            self.assert_drains_are_a_last_resort(record)
        counts = net.control.queries.counts().connections
        assert +counts == Counter((view.demand.protection, view.state) for view in net.views())

    def assert_blocked_anew(self, record):
        """Recovery is as strong as admission: the same request, made anew, must not be routed."""
        state = self.net.state
        if record.state == "down" or not record.demand.pinned:
            answer = self.net.answer(self.net.submit(Compute(record.demand)))
            assert answer.reason, f"{record.id} is {record.state}, and a new request would be routed"
            with state.connections.reserving_only(
                record, Layout(record.layout.active if record.state != "down" else None)
            ):
                assert state.router.route(record.demand).reason, f"{record.id} is {record.state} for its idle channels"
            self.witness.counts[f"{record.state} connections that a new request could not better"] += 1

    def assert_drains_are_a_last_resort(self, record):
        links, layout, demand = self.net.state.links, record.layout, record.demand
        if not links.drained:
            return
        with_drains = Reference(self.net.topology, self.holdings(record), links.down)
        if record.state == "down":
            assert with_drains.optimum(demand._replace(protection="none")) == math.inf, f"{record.id} could be lit"
        elif record.state == "degraded" and self.rules.obeys(demand, layout.active):
            assert with_drains.cheapest_backup(demand, layout.active) == math.inf, f"{record.id} could be protected"
        if record.state != "down" and (links.is_drained(layout.active) or links.is_drained(layout.standby)):
            assert "drained" in record.reason
            if links.is_drained(layout.active) and not demand.pinned:
                held = [*self.holdings(record), (demand, layout.active, None)]
                around = Reference(self.net.topology, held, links.down | links.drained)
                assert around.optimum(demand._replace(protection="none")) == math.inf, f"{record.id} could leave"


def outcome_of(seed):
    try:
        simulation = FaultSimulation(seed)
        simulation.run()
    except Exception as error:
        where = traceback.extract_tb(error.__traceback__)[-1]
        return f"seed {seed}: {where.name}:{where.lineno} {error!r:.150}", Counter()
    return None, simulation.witness.tally()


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
        FaultSimulation(first).run()  # A failure shows its whole traceback.
        failed = 0
    else:
        failed, tally = 0, Counter()
        with ProcessPoolExecutor() as pool:
            for failure, counts in pool.map(outcome_of, seeds, chunksize=20):
                tally += counts
                if failure:
                    failed += 1
                    print(failure, flush=True)
        print("; ".join(f"{name}: {count:,}" for name, count in sorted(tally.items())))
    print(f"schedules: {len(seeds) - failed} passed, {failed} failed")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
