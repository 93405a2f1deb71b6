"""One seeded schedule: random requests and faults, a return to full service, one timed trial, and a clean end.

The checks run after every turn of the leader, and again whenever the network has come to rest.
"""

import random
from collections import Counter

from tests.schedules import devices, reloads, rerouting
from tests.schedules.client import Client, create
from tests.schedules.excuses import Excuse
from tests.schedules.faults import Faults
from tests.schedules.misconnections import Misconnections
from tests.schedules.reservations import Reservations
from tests.schedules.store_witness import StoreWitness
from tests.schedules.trials import trials_for
from tests.schedules.witness import Witness
from tests.support.faulty.plant import LONGEST_KM
from tests.support.faulty.store import Disk
from tests.support.networks import random_network
from tests.support.reference import random_demand
from tests.support.virtual import VirtualNetwork
from twinpath_controller.control.tickets import Compute, Create, Release, Switch, Update
from twinpath_controller.leadership.seen import BehindError
from twinpath_controller.routing.options import QUICK_BUDGET, Routing

ALGORITHMS = [
    *map(Routing, ["rearrange"] * 5 + ["exact", "wavelength-scan", "route-first", "examples.most_used:route"]),
    Routing("rearrange", budget=QUICK_BUDGET + 1),
]
"""The last two are slow algorithms, which run apart from the control core."""
SERVICE_SECONDS = 6.0
"""Once its faults have ended, a schedule must be in full service within this time."""
UPDATED_FIELDS = ["protection", "node_disjoint", "avoid_links", "reach_km", "min_gsnr_db", "pinned"]


def random_lab(rng, seed):
    topology = random_network(rng, nodes=(4, 8), wavelengths=(2, 3, 4, 96))
    kinds = rng.choice([["plant"], ["plant"], ["plant"], ["blind"], ["memory"], ["plant", "plant", "blind", "memory"]])
    by_node = {node: rng.choice(kinds) for node in topology.ports}
    timing = {"latency": rng.choice([0.0001, 0.002])}
    if rng.random() < 0.5:
        timing |= {"delay": rng.choice([0, 0.004]), "select": rng.choice([0, 0.005]), "switch": rng.choice([0, 0.03])}
    if "memory" in kinds:  # Such a node has no fibres for light to travel along.
        timing.pop("delay", None)
    policy = {"wait_to_restore": rng.choice([0.0, 0.3, 2.0, None]), "ack_timeout": 1.0}
    policy |= {"seconds_per_km": timing.get("delay", 0) / LONGEST_KM, "overlaps": rng.random() < 0.5}
    policy |= {"poll_seconds": devices.POLL_SECONDS if devices.is_chosen(seed) else None}
    disk, standby = Disk(rng.choice([0, 1.5])), rng.random() < 0.5
    routing = rng.choice(rerouting.ALGORITHMS if seed in rerouting.SEEDS else ALGORITHMS)
    net = VirtualNetwork(topology, routing, seed, by_node, timing, disk, standby=standby, **policy)
    net.loss, net.repeats, net.jitter = rng.choice([0, 0.02, 0.2]), rng.choice([0, 0.1]), rng.choice([0, 0.002, 0.05])
    net.broker.reconnect_seconds, net.solver_seconds = rng.choice([0, 0.05, 2]), [0.001, 0.01, 0.01, 0.1, 0.5, 3]
    return net


class Schedule:
    def __init__(self, seed):
        self.rng, self.counts = random.Random(seed), Counter()
        self.net = net = random_lab(self.rng, seed)
        self.client, self.witness = Client(net, self.counts), Witness(net, self.counts)
        self.reservations, self.stores = Reservations(net, self.counts), StoreWitness(net, self.counts)
        self.misconnections = Misconnections(net, self.counts)
        self.faults = Faults(net, self.rng, self.stores)
        self.rerouting = rerouting.Rerouting(self) if seed in rerouting.SEEDS else None
        self.devices = devices.Devices(self) if devices.is_chosen(seed) else None
        self.reloads = reloads.Reloads(self) if reloads.is_chosen(seed) else None
        net.after_turn, net.on_term, net.on_exit, net.disk.on_write = (
            self._check,
            self._note_term,
            self._check_exit,
            self._note_write,
        )
        self._made = self._last_event = self._events_checked = self._first_event_of_term = 0
        self.views_at_rest, self._leader = [], net.leading

    def run(self, steps=60):
        net, rng = self.net, self.rng
        actions = {self.connect: 20, self.release: 10, self.update: 4, self.switch: 2, self.repeat: 2, self.dry_run: 1}
        actions |= {
            self.connect_scoped: 2,
            self.client.vanish: 1,
            self.cut_unheard: 3,
            self.cut_and_move_backup: 2,
            self.hand_over_channels: 3,
            **self.faults.weights,
            **(self.rerouting.weights if self.rerouting else {}),
            **(self.devices.weights if self.devices else {}),
            **(self.reloads.weights if self.reloads else {}),
        }
        for _ in range(rng.choice([0, 5, 15])):
            self.connect()
        net.run(0.1)
        for action in rng.choices(list(actions), list(actions.values()), k=steps):
            action()
            net.run(rng.choice([0, 0, 0.001, 0.003, 0.02, 0.1, 0.6]))
        if self.devices:
            self.devices.endure()
        self.come_to_rest()
        net.repair(*net.cut_links)
        for link in sorted(net.state.links.drained):
            net.set_drained(link, False)
        self.come_to_rest()
        if net.policy.wait_to_restore is not None:
            # One that is down has just been checked to have no lightpath, home included.
            assert not [view.id for view in net.views() if view.home and view.state != "down"], "traffic stayed away"
        trial = rng.choice(trials_for(net))
        self.counts[f"trials: {trial.__name__.replace('_', ' ')}"] += 1
        trial(self)
        self.come_to_rest()
        self.release_all()
        self.counts["terms"] = net.terms

    # Requests.

    def new_name(self):
        self._made += 1
        return f"x{self._made}"

    def connect(self):
        self.client.send(create(random_demand(self.rng, self.net.topology), self.new_name()))

    def connect_scoped(self):
        self._made += 1
        self.client.send(create(random_demand(self.rng, self.net.topology), f"s{self._made}", self.client.stream))

    def _any_name(self):
        kept = sorted(self.client.kept - self.client.scoped)
        return self.rng.choice([f"x{self.rng.randint(0, self._made)}", *self.rng.sample(kept, min(1, len(kept)))])

    def release(self):
        if (name := self._any_name()) not in self.client.releasing:
            self.client.releasing.add(name)
            self.client.send(Release(name, True, f"release {name}"))

    def update(self):
        if names := sorted(self.client.kept - self.client.scoped):
            name, other = self.rng.choice(names), random_demand(self.rng, self.net.topology)
            changes = {
                field: getattr(other, field) for field in self.rng.sample(UPDATED_FIELDS, self.rng.randint(1, 2))
            }
            self.reservations.updated.add(name)
            self.client.send(Update(name, changes, {"made": str(self._made)}, f"update{self.rng.random()} {name}"))

    def switch(self):
        name = self._any_name()
        self.client.send(Switch(name, f"switch{self.rng.random()} {name}"))

    def repeat(self):
        if earlier := [each for each, _ in self.client.outcomes.values() if each.connection_id.startswith("x")]:
            self.client.send(self.rng.choice(earlier))

    def dry_run(self):
        self.client.send(Compute(random_demand(self.rng, self.net.topology)))

    def cut_unheard(self):
        """Cut one link while the broker is away. What has two lit dedicated lightpaths must come back by itself."""
        net = self.net
        if net.control and net.broker.is_up and len(net.cut_links) < 3:
            promised = self.witness.protected_in_the_nodes()
            net.broker.stop()
            net.cut(self.rng.choice(self.faults.links))
            net.run(0.1)
            assert all(map(net.plant.is_lit, promised)), "a dedicated connection needed the controller"
            net.broker.start()

    def cut_and_move_backup(self):
        """A dedicated connection's ends switch, their reports are lost, and then its backup is wanted elsewhere."""
        net, rng = self.net, self.rng
        views = net.views() if net.control and net.leading.leader.holds_lock and len(net.cut_links) < 3 else []
        views = [
            view
            for view in views
            if view.state == "up" and view.demand.protection == "dedicated" and not view.stream_scoped
        ]
        if view := views and rng.choice(views):
            active, standby = (view.backup, view.working) if view.active == "backup" else (view.working, view.backup)
            loss, net.loss = net.loss, 1
            net.cut(rng.choice(active.links))
            net.run(rng.choice([0, 0.001, 0.03]))
            net.loss, link = loss, rng.choice((standby or active).links)
            if rng.random() < 0.5 and net.control and net.leading.leader.holds_lock:
                net.set_drained(link)
            else:
                self.reservations.updated.add(view.id)
                self.client.send(Update(view.id, {"avoid_links": (link,)}, {}, f"update{rng.random()} {view.id}"))

    def hand_over_channels(self):
        """Release a connection and ask for one like it. A cut of the new one's route may follow."""
        net, rng, client = self.net, self.rng, self.client
        views = [view for view in net.views() if view.id in client.kept - client.scoped] if net.control else []
        if view := views and rng.choice(views):
            client.releasing.add(view.id)
            client.send(Release(view.id, True, f"release {view.id}"))
            net.run(rng.choice([0, 0.001, 0.03]))
            client.send(create(view.demand, self.new_name()))
            if rng.random() < 0.5:
                self.faults.cut()

    # Checks.

    def _note_term(self, controller):
        assert controller.store.database is self.net.disk, "a controller leads from another store"
        state, lost = controller.leader.control._state, self.stores.note_term(controller)
        self._leader, self._first_event_of_term = controller, len(self.net.events)
        self.stores.note_claim(self.client.pending)
        self.client.note_term(state.connections.by_id, lost)
        self.witness.note_term(state, lost or (), Excuse.WENT_BACK if controller.is_afresh else Excuse.UNSEEN_COMMITS)
        if lost is not None:
            self._last_event = 0

    def _note_write(self, store, transaction):
        (controller,) = (each for each in self.net.controllers if each.store is store)
        self.stores.note_write(controller, transaction)
        self.witness.note_changes(controller.leader.control._state)

    def _check_exit(self, controller):
        assert not isinstance(controller.error, BehindError), "a supervisor would restart it into the loss"

    def _check(self):
        net = self.net
        assert not net.refusals, net.refusals
        for ticket in net.answered:
            made = isinstance(ticket.request, Create) and getattr(ticket.answer, "connection", None)
            if made and made.id in net.state.connections.by_id and not self.stores.lost:
                assert made.id in net.disk.rows, f"{made.id} was answered before it was stored"
                links = {link for path in (made.working, made.backup) if path for link in path.links}
                assert ticket.answer.repeated or net.state.links.down.isdisjoint(links), f"{made.id} met a cut"
        if net.leading is not self._leader and self.stores.lost:  # An earlier leader never learnt of its successor.
            self.counts[Excuse.UNSEEN_COMMITS] += 1
            self._leader, self._last_event = net.leading, 0
            self.client.note_term(net.state.connections.by_id, self.stores.lost_connections())
        for event in net.events[self._events_checked :]:
            assert event.sequence > self._last_event, "a watcher that resumed would skip events silently"
            self._last_event = event.sequence
        self._events_checked = len(net.events)
        self.client.follow_leader()
        self.client.check(net.state.connections.by_id)
        self.reservations.check()
        self.witness.check(self.client.kept)
        self.misconnections.check()
        if self.rerouting:
            self.rerouting.check()
        if self.devices:
            self.devices.check()

    def expect(self, condition, seconds, complaint):
        net, end = self.net, self.net.now + seconds
        while not condition():
            assert net.now < end, complaint
            net.step(end)

    def is_in_service(self):
        net = self.net
        if not (net.control and net.leading.leader.holds_lock and not net.state.nodes.offline):
            return False
        others_are_ready = sum(each.is_ready for each in net.controllers) == net.with_standby
        return others_are_ready and not self.client.pending and net.state.links.down == net.cut_links

    def return_to_service(self):
        self.net.solver_seconds = [0.001]
        self.faults.end()

        def is_back():
            self.faults.supervise()
            return self.is_in_service()

        self.expect(is_back, SERVICE_SECONDS, "it does not return to full service")

    def come_to_rest(self):
        self.return_to_service()
        (net := self.net).run(3)
        told = len(net.events)
        net.run(0.3)
        assert len(net.events) == told, f"it does not come to rest: {net.events[-1]}"
        assert self.is_in_service(), "it does not stay in service"
        self._check_at_rest()
        self.views_at_rest = net.views()

    def _check_at_rest(self):
        net, state, records = self.net, self.net.state, self.net.state.connections.by_id
        self.client.check_at_rest(records)
        told = {
            event.subject: event.connection for event in net.events[self._first_event_of_term :] if event.connection
        }
        assert all(told.get(view.id, view) == view for view in net.views()), "a watcher's picture is out of date"
        assert not net.audit().faults and not net.plant.optics.meter.misconnected
        on_disk = net.disk.read()
        assert on_disk.connections == tuple(
            sorted((each.stored() for each in records.values()), key=lambda each: each.number)
        )
        assert list(on_disk.links) == state.links.stored()
        for record in records.values():
            assert not (record.layout.move or record.pending_acks or record.locked_out or record.withheld)
            assert (net.light(record.id) is None) == (record.status.state == "down")
            self.reservations.check_at_rest(record)
        counts = net.control.queries.counts().connections
        assert +counts == Counter((view.demand.protection, view.state) for view in net.views())

    def release_all(self):
        net = self.net
        for view in net.views():
            self.client.releasing.add(view.id)
            assert net.release(view.id) is True
        net.run(1.1)
        assert net.audit()[:4] == ([], 0, 0, 0)
        for node, kind in net.plant.devices.items():
            if kind != "memory":  # The others have no transceivers.
                left_on = {*net.plant.optics.nodes[node].table.selectors, *net.agents[node].sync.table().selectors}
                assert left_on <= self.witness.renumbered, "a transceiver is left on"
                self.counts[Excuse.NUMBER_USED_AGAIN] += len(left_on)
        assert not any(agent.switch.chosen or agent.switch.groups for agent in net.agents.values())
        assert not net.disk.rows and not net.state.scheduler.pending
