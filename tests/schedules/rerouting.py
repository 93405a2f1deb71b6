"""What a schedule adds if traffic is rerouted in it: requests that need room, operators who move traffic, and checks."""

from tests.schedules.client import create
from tests.support.reference import Reference, random_demand
from twinpath_controller.control.connections.receivers import QUESTION
from twinpath_controller.control.connections.record import ConnectionRecord
from twinpath_controller.control.tickets import Reroute, Update
from twinpath_controller.routing.explicit import ExplicitRoute
from twinpath_controller.routing.options import QUICK_BUDGET, Routing

ALGORITHMS = [*[Routing("defragment")] * 5, Routing("defragment", budget=QUICK_BUDGET + 1), Routing("rearrange")]
SEEDS = range(4, 10**13, 5)
"""One schedule in five has rerouting."""


class Rerouting:
    def __init__(self, schedule):
        self.schedule, self.net, self.rng, self.counts = schedule, schedule.net, schedule.rng, schedule.counts
        self.weights = {self.crowd: 30, self.reroute: 3, self.give_route: 4}
        self._events_read = self._for_recovery = 0

    def crowd(self):
        """Ask for a connection that needs others rerouted, if one can be found. A cut of one of them may follow."""
        net, rng, schedule = self.net, self.rng, self.schedule
        demands = [random_demand(rng, net.topology, rng.random() < 0.3) for _ in range(12)]
        decisions = ((each, net.state.router.route(each)) for each in demands if net.control)
        demand, found = max(
            decisions, key=lambda each: (len(each[1].rerouted), not each[1].reason), default=(None, None)
        )
        schedule.client.send(create(demand or demands[0], schedule.new_name()))
        if found and found.rerouted and rng.random() < 0.4 and len(net.cut_links) < 3:
            slot, *paths = rng.choice(found.rerouted)
            paths = [*paths, *found[:2], *net.state.router.map.lightpaths(slot)]
            net.run(rng.choice([0.001, 0.003, 0.006, 0.02, 0.04, 0.05]))
            net.cut(rng.choice(rng.choice([*filter(None, paths)]).links))

    def _any_view(self):
        kept = self.schedule.client.kept - self.schedule.client.scoped
        views = [view for view in self.net.views() if view.id in kept] if self.net.control else []
        return self.rng.choice(views) if views else None

    def reroute(self):
        if view := self._any_view():
            self.schedule.client.send(Reroute(view.id, f"reroute{self.rng.random()} {view.id}"))

    def give_route(self):
        rng, view = self.rng, self._any_view()
        if routes := view and [route.links for route in Reference(self.net.topology).routes(view.demand)]:
            working, backup = (rng.choice(routes) if rng.random() < share else () for share in (0.7, 0.3))
            explicit = ExplicitRoute(working, backup, rng.choice([None, None, 0, 1]))
            self.schedule.client.send(Update(view.id, {}, {}, f"update{rng.random()} {view.id}", explicit))

    def check(self):
        net, state = self.net, self.net.state
        for event in net.events[self._events_read :]:
            if "rerouted to make room" in event.description:
                assert not event.connection.demand.pinned, f"{event.subject} is pinned, and was rerouted"
                self.counts["connections rerouted to make room"] += 1
        self._events_read, before, self._for_recovery = (
            len(net.events),
            self._for_recovery,
            state.reroutings.counts["recovery"],
        )
        owner = state.reroutings.owner
        if isinstance(owner, ConnectionRecord) and owner not in state.scheduler.pending:
            is_soon_reviewed = owner in state.connections.unreviewed or state.reroutings._awaited
            assert is_soon_reviewed, f"backups stay absent for {owner.id}, which needs nothing more"
        if self._for_recovery > before:
            self.counts["reroutings for a recovery"] += 1
            for record in state.connections.by_id.values():
                waits = any(ack.nodes - state.nodes.offline for ack in record.pending_acks if ack.path != QUESTION)
                assert not (
                    waits and record.phase.name == "RECOVERING" and record not in state.reroutings.current.backups
                ), f"lit traffic was moved ahead of the switchover of {record.id}"
