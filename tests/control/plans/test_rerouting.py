"""Rerouting other connections, live, to make room for a request or a recovery."""

import random

import pytest

from tests.support.cases import cases
from tests.support.networks import network
from tests.support.reference import random_demand
from tests.support.scenes import both
from tests.support.virtual import VirtualNetwork
from twinpath import Demand, Protection
from twinpath_controller import Planner, Routing, load_topology
from twinpath_controller.control.tickets import Create, Release, Ticket
from twinpath_controller.routing.options import QUICK_BUDGET

SELECT = 0.005
TIMING = {"select": SELECT, "switch": 0.03}
MOMENTS = [0.0005, 0.002, 0.02, 0.033, 0.036, 0.039, 0.045, 0.06, 0.075]
"""Times after the request that fall in each stage, with `TIMING`."""


def crowded(start, protection, **options):
    """`old` is on AB. A request that avoids C and D needs AB, so `old` must move to the way by C."""
    net = start(
        network("AB AC CB AD DB AE EB AF FB", 1, AD={"cost": 2}, AE={"cost": 3}, AF={"cost": 4}),
        algorithm="defragment",
        **options,
    )
    net.connect("A", "B", protection, id="old")
    return net


def ask(net):
    return net.request("A", "B", "none", id="new", request_id="once", avoid_nodes=tuple("CDEF"))


@pytest.mark.parametrize("protection", list(Protection))
def test_the_traffic_in_the_way_moves_first_and_is_dark_only_while_its_selectors_move(start, protection):
    net = crowded(start, protection, timing=TIMING)
    answer = net.answer(ask(net))
    net.settle()
    assert answer.rerouted == ("old",) and answer.connection.state == net.view("old").state == "up"
    assert net.light("new") == ("AB",) and net.light("old") == net.view("old").working.links != ("AB",)
    assert [outage.seconds for outage in net.outages("old")] == [pytest.approx(SELECT, abs=1e-3)]
    assert any(
        "rerouted to make room for new" in entry.description for entry in net.control.queries.connection("old").history
    )
    assert net.control.queries.counts().rerouted == {"request": 1, "recovery": 0}


@both
@pytest.mark.parametrize("moment", MOMENTS)
@pytest.mark.parametrize("fault", ["cut of the new route", "silent transit node", "silent end", "crash"])
def test_a_fault_at_any_stage_leaves_the_connection_lit_and_the_request_is_tried_again(protection, moment, fault):
    net = crowded(VirtualNetwork, protection, timing=TIMING, ack_timeout=1.0)
    router = net.state.router
    new_route = router.route(Demand("A", "B", Protection.NONE, avoid_nodes=tuple("CDEF"))).rerouted[0][1]
    ticket = ask(net)
    net.run(moment)
    if fault == "crash":
        net.kill_controller()
        net.start_controller()
        ticket = ask(net)
    elif fault.startswith("cut"):
        net.cut(new_route.links[0])
    else:
        net.deaf.add(new_route.nodes[1] if "transit" in fault else "B")
    net.run(0.5 if fault == "silent end" else 3)
    assert net.light("old")
    net.deaf.clear()
    answer = net.answer(ticket)
    net.run(3)
    assert answer.connection and net.light("new") == ("AB",)
    assert net.view("old").state == "up" and not net.audit().faults and not net.plant.optics.meter.misconnected


@pytest.mark.parametrize("moment", MOMENTS)
@pytest.mark.parametrize("fault", ["drain EF", "cut EF", "cut FA", "cut DE", "crash "])
def test_an_interrupted_request_is_never_admitted_at_the_cost_of_a_backup_that_it_took_away(fault, moment):
    net = VirtualNetwork(network("AB BC CD DE EF FA AD BE CF", 2), "defragment", timing=TIMING)
    names, (kind, link) = [net.connect(*ends, "dedicated") for ends in ("DF", "AC", "ED")], fault.split(" ")
    ticket = net.request("F", "C", "dedicated", id="new", request_id="once")
    net.run(moment)
    if kind == "crash":
        net.kill_controller()
        net.start_controller()
        ticket = net.request("F", "C", "dedicated", id="new", request_id="once")
    else:
        net.set_drained(link) if kind == "drain" else net.cut(link)
    was_set_up = "new" in net.state.connections.by_id
    net.answer(ticket)
    net.run(1)
    allowed = {"up", "degraded"} if link in ("FA", "DE") else {"up"}  # Those two carry the connections' lightpaths.
    assert was_set_up or {net.view(name).state for name in names} <= allowed


def test_a_silent_node_holds_up_neither_other_clients_nor_lets_them_take_the_room(start):
    net = crowded(start, "none", ack_timeout=2.0)
    net.deaf.add("C")
    ticket = ask(net)
    net.run(0.01)
    elsewhere, rival = net.request("A", "F", "none"), net.request("A", "B", "none", avoid_nodes=tuple("CDEF"))
    net.run(0.1)
    assert elsewhere.answer.connection and not (ticket.answer or rival.answer)
    net.deaf.clear()
    assert net.answer(ticket).connection and net.answer(rival).reason == "no_continuous_wavelength"


@pytest.mark.parametrize("budget", [None, QUICK_BUDGET + 1])
@pytest.mark.parametrize("protections", [("shared",), ("dedicated",), ("none", "dedicated", "shared")])
def test_a_stream_of_requests_gets_the_lightpaths_that_it_would_offline_and_states_stay_true(protections, budget):
    topology, routing = load_topology("nsfnet16", wavelengths=3), Routing("defragment", budget=budget)
    net, planner, rng = VirtualNetwork(topology, routing, timing=TIMING), Planner(topology, routing), random.Random(1)
    tickets, expected = [], []
    while sum(len(each.rerouted) for each in expected) < cases(12, quick=8):
        expected.append(offline := planner.connect(demand := random_demand(rng, topology, False, protections)))
        tickets.append(Ticket(Create(demand, offline.connection.id if offline.connection else ""), client="one"))
        if len(planner.connections()) > (6 if protections == ("dedicated",) else 9):
            planner.release(name := rng.choice(planner.connections()).id)
            tickets.append(Ticket(Release(name), client="one"))
    reasons = set()

    def check_states():
        for record in net.state.connections.by_id.values():
            layout, status = record.layout, record.status
            if record.is_visible and record.demand.protection != "none" and not (layout.backup or layout.move):
                assert status.state == "degraded"
            assert status.state != "down" or not record.is_visible
            reasons.add(status.reason)

    net.after_turn = check_states
    net.control.submit(tickets)
    net.run_until(lambda: all(ticket.answer is not None for ticket in tickets), 60)
    answers = [ticket.answer for ticket in tickets if isinstance(ticket.request, Create)]
    assert [(a.reason, a.rerouted, a.moved) for a in answers] == [(a.reason, a.rerouted, a.moved) for a in expected]
    net.settle()
    assert sorted((c.id, c.working, c.backup) for c in net.views()) == sorted(
        [(c.id, c.working, c.backup) for c in planner.connections()]
    )
    assert "it has no backup while its traffic is being moved" in reasons
    assert max(outage.seconds for outage in net.plant.outages if outage.cause.startswith("selector")) < SELECT + 1e-3


@pytest.mark.parametrize(("algorithm", "state"), [("rearrange", "down"), ("defragment", "up")])
def test_recovery_reroutes_another_connection_to_light_a_dark_one(start, algorithm, state):
    net = start(network("AB AB2 AC CB", 1), algorithm=algorithm)
    dark, other = net.connect("A", "B", "none", avoid_nodes=("C",)), net.connect("A", "B", "none")
    net.cut(*net.view(dark).working.links)
    net.settle()
    assert (net.view(dark).state, net.view(other).state) == (state, "up")
    assert net.control.queries.counts().rerouted["recovery"] == (state == "up")


def test_recovery_reroutes_a_connection_whose_move_was_refused_once_its_pause_is_over():
    net = VirtualNetwork(network("AB AB2 AC CB", 1), "defragment")
    dark, other = net.connect("A", "B", "none", avoid_nodes=("C",)), net.connect("A", "B", "none")
    net.plant.set_refusing("C", "connect")
    net.cut(*net.view(dark).working.links)
    net.run(0.5)
    assert net.view(dark).state == "down" and net.plant.refusals
    net.plant.set_refusing("C", None)
    net.run(3)
    assert (net.view(dark).state, net.light(other)) == ("up", ("AC", "CB"))


@both
def test_recovery_reroutes_another_connection_for_a_backup_and_the_degraded_one_stays(start, protection):
    net = start(network("AB AB2 AB3 AC CB", 1), algorithm="defragment")
    degraded, other = net.connect("A", "B", protection, avoid_nodes=("C",)), net.connect("A", "B", "none")
    before = net.view(degraded)
    net.cut(*before.backup.links)
    net.settle()
    assert (net.view(degraded).state, net.view(degraded).working) == ("up", before.working)
    assert net.light(other) == ("AC", "CB") and not net.outages(degraded)


def test_recovery_moves_no_lit_traffic_before_a_slow_switchover_is_confirmed():
    net = VirtualNetwork(network("AB AB2 AC CB XY XZ ZY", 1), "defragment", ack_timeout=3.0)
    dark, other = net.connect("A", "B", "none", avoid_nodes=("C",)), net.connect("A", "B", "none")
    switching = net.connect("X", "Y")
    net.deaf.add("Z")
    net.cut("XY", *net.view(dark).working.links)
    net.run(1)
    assert "C" not in net.view(other).working.nodes and not net.state.connections.by_id[other].layout.move
    net.deaf.clear()
    net.run(1.5)
    assert all(map(net.light, (dark, other, switching)))


def test_recovery_moves_no_lit_traffic_while_a_dark_connection_waits_for_a_take_down():
    net = VirtualNetwork(network("AB AB2 AC CB XY XZ ZY", 1), "defragment", ack_timeout=3.0)
    dark, other = net.connect("A", "B", "none", avoid_nodes=("C",)), net.connect("A", "B", "none")
    waiting, released = net.connect("X", "Y", "none"), net.connect("X", "Y", "none")
    net.deaf.add("Z")
    net.submit(Release(released))
    net.run(0.1)
    net.cut("XY", *net.view(dark).working.links)
    net.run(1)
    assert not net.light(waiting) and "C" not in net.view(other).working.nodes
    net.deaf.clear()
    net.run(1.5)
    assert all(map(net.light, (dark, other, waiting)))


def test_recovery_reroutes_although_the_backup_that_it_locks_out_is_that_of_another_dark_connection():
    topology = network("AB AM MB MP AC CP MN BN PN", 1, AC={"cost": 3})
    net = VirtualNetwork(topology, "defragment", switchover_priority=0)
    first, other = net.connect("A", "B", "none", avoid_nodes=("C", "P")), net.connect("A", "P", "none")
    second = net.connect("M", "N", "dedicated", avoid_nodes=("C",))
    net.cut("AB", "MN", "BN")
    net.run(1)
    assert [net.light(each) for each in (first, other, second)] == [("AM", "MB"), ("AC", "CP"), ("MP", "PN")]
    told = " ".join(event.description for event in net.events if event.subject == second)
    assert f"its backup is moving to make room for {first}" in told


def test_requests_do_not_wait_for_a_rerouted_connection_whose_end_has_gone_silent():
    """`old` gives up its backup to move, and that move cannot be cancelled without a lockout at the silent end."""
    net = VirtualNetwork(network("AX XB AC CB XY YB", 1, AC={"cost": 2}), "defragment", ack_timeout=1.0)
    net.connect("A", "B", "shared", id="old")
    net.deaf.add("B")
    ticket = net.request("X", "B", "none", avoid_nodes=("A", "Y"))
    net.run(2.5)
    assert not net.view("old").backup and ticket.answer.reason == "node_offline"
