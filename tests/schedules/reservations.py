"""Holds the leader's reservations, and what its recovery has achieved, to the brute-force reference."""

import math

from tests.schedules.excuses import Excuse
from tests.support.reference import Reference, channels
from twinpath.sdk.model import Demand, Protection
from twinpath_controller.control.core import Control
from twinpath_controller.control.layout import Layout
from twinpath_controller.control.tickets import Compute
from twinpath_controller.network.wavelength_map import WavelengthMap
from twinpath_controller.routing.router import Router


class Reservations:
    def __init__(self, net, counts):
        self.net, self.counts, self._rules = net, counts, Reference(net.topology)
        self.updated = set()
        """The connections whose constraints a client has asked to change."""
        self._checked = self._loaded = None

    def check(self):
        """No channel is given out twice, what reads up in a move is protected, and the store loads."""
        net = self.net
        layouts = [record.layout for record in net.state.connections.by_id.values()]
        if layouts != self._checked:
            self._checked = layouts
            self._reference().assert_sound()
            held = set().union(*(channels(w) | channels(b) for _, w, b in self._holdings()))
            assert net.state.router.map.channels_in_use == len(held)
        for record in net.state.connections.by_id.values():
            if (move := record.layout.move) and record.status.state == "up" and record.demand.protection != "none":
                has_backup = record.layout.backup or not self._rules.fail_together(
                    *move[:2], record.demand.node_disjoint
                )
                assert has_backup, f"{record.id} is up, and nothing protects it while it moves"
        if net.has_priority and net.disk.rows != self._loaded:  # The store lags then.
            self._loaded = dict(net.disk.rows)
            Control(Router(WavelengthMap(net.topology), net.routing), net.policy, net.disk.read(), 1, net.now)

    def _holdings(self, but=None):
        for record in self.net.state.connections.by_id.values():
            layout, demand = record.layout, record.demand
            if record is not but and layout.active:
                own = demand._replace(protection="dedicated") if layout.backup_is_cross_connected(demand) else demand
                if not self._rules.obeys(demand, layout.active):
                    assert record.id in self.updated and record.status.state != "up", (
                        f"{record.id} breaks its constraints"
                    )
                    own = own._replace(avoid_links=(), avoid_nodes=(), reach_km=None, min_gsnr_db=None)
                yield own, layout.active, layout.backup
            for path in layout.kept_for_traffic() if record is not but else ():
                if layout.move and layout.move.backup and path == layout.move.new:
                    yield demand, path, layout.move.backup
                else:
                    yield Demand(demand.source, demand.destination, Protection.NONE, False), path, None

    def _reference(self, but=None):
        links = self.net.state.links
        return Reference(self.net.topology, self._holdings(but), links.down | links.drained)

    def check_at_rest(self, record):
        """Nothing is down or degraded that brute force, a drained link or a new request could have helped."""
        obeys = record.status.state == "down" or self._rules.obeys(record.demand, record.layout.active)
        self.counts[Excuse.INTERRUPTED_UPDATE] += not obeys
        if record.status.state == "down":
            bare = record.demand._replace(protection="none")
            assert self._reference(record).optimum(bare) == math.inf, f"{record.id} could be restored"
        elif record.status.state == "degraded" and obeys:
            cost = self._reference(record).cheapest_backup(record.demand, record.layout.active)
            assert cost == math.inf, f"{record.id} could be protected"
        if record.status.state == "down" or (record.status.state == "degraded" and not record.demand.pinned):
            self._check_blocked_anew(record)
        if self.net.state.links.drained:
            self._check_drains_are_a_last_resort(record, obeys)

    def _check_blocked_anew(self, record):
        """Recovery is as strong as admission: the same request, made anew, must not be routed."""
        state = self.net.state
        answer = self.net.answer(self.net.submit(Compute(record.demand)))
        assert answer.reason, f"{record.id} is {record.status.state}, and a new request would be routed"
        with state.connections.reservations.only(
            record, Layout(record.layout.active if record.status.state != "down" else None)
        ):
            assert state.router.route(record.demand).reason, (
                f"{record.id} is {record.status.state} for its idle channels"
            )
        self.counts[f"{record.status.state} connections that a new request could not better"] += 1

    def _check_drains_are_a_last_resort(self, record, obeys):
        links, layout, demand = self.net.state.links, record.layout, record.demand
        with_drains = Reference(self.net.topology, self._holdings(record), links.down)
        if record.status.state == "down":
            assert with_drains.optimum(demand._replace(protection="none")) == math.inf, f"{record.id} could be lit"
        elif record.status.state == "degraded" and obeys:
            assert with_drains.cheapest_backup(demand, layout.active) == math.inf, f"{record.id} could be protected"
        if record.status.state != "down" and (links.is_drained(layout.active) or links.is_drained(layout.backup)):
            assert "drained" in record.status.reason
            if links.is_drained(layout.active) and not demand.pinned:
                held = [*self._holdings(record), (demand, layout.active, None)]
                around = Reference(self.net.topology, held, links.down | links.drained)
                assert around.optimum(demand._replace(protection="none")) == math.inf, f"{record.id} could leave"
