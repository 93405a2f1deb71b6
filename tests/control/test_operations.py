"""Drains, what-ifs and live rearrangement, on a virtual network."""

import random

import pytest

from tests.support.networks import ring, three_ways
from tests.support.reference import random_demand
from tests.support.storm import Storm
from tests.support.virtual import VirtualNetwork
from twinpath import EventKind, EventsMissedError
from twinpath_controller import load_topology
from twinpath_controller.control import drain
from twinpath_controller.control.events import EventLog
from twinpath_controller.control.forecast import forecast, take_snapshot
from twinpath_controller.control.requests import Compute, Create


def loaded(seed, requests=25, protections=("none", "dedicated", "shared", "shared")):
    net, rng = VirtualNetwork(load_topology("nsfnet16")), random.Random(seed)
    tickets = [net.submit(Create(random_demand(rng, net.topology, False, protections))) for _ in range(requests)]
    net.run_until(lambda: all(ticket.answer for ticket in tickets))
    return net, rng


def drained(net, link):
    def check():
        assert all(net.light(view.id) for view in net.views()), "a move broke before it made"

    net.after_turn = check
    net.control.set_drained(link, True, net.now)
    circuits = drain.occupants(net.control, link)
    net.run(0.0001)
    net.run_until(lambda: not drain.is_moving(net.control, circuits))
    assert not net.audit().faults
    return drain.outcome(net.control, circuits, link)


@pytest.mark.parametrize("seed", range(6))
def test_a_drain_never_darkens_anything_and_accounts_for_every_connection(seed):
    net, rng = loaded(seed, 14)

    def on(link):
        return {view.id for view in net.views() for path in (view.working, view.backup) if path and link in path.links}

    link = max(
        (link for link in net.topology.link_index if not {"AB", "XY", "Lincoln", "Atlanta"} & set(link.split("-"))),
        key=lambda link: (len(on(link)), rng.random()),
    )
    before = on(link)
    moved, stuck = drained(net, link)
    assert moved and {each.connection_id for each in stuck} == on(link) == before - set(moved)
    assert not any(each.carries_traffic for each in stuck)
    net.cut(link)
    net.settle()


def test_a_drain_lists_what_could_not_move_and_an_undrain_opens_the_link():
    net = VirtualNetwork(ring())
    free, pinned = net.connect("A", "B"), net.connect("A", "B", pinned=True)
    moved, stuck = drained(net, "AB")
    assert moved == [] and sorted(stuck) == [
        (free, False, "no other disjoint lightpath is free"),
        (pinned, True, "it is pinned"),
    ]
    assert net.view(free).state == "up" and "AB" not in net.light(free)
    assert net.answer(net.request("A", "B")).reason == "no_disjoint_route"
    net.control.set_drained("AB", False, net.now)
    assert net.answer(net.request("A", "B")).connection


def test_a_drain_outlasts_a_restart():
    net = VirtualNetwork(three_ways())
    drained(net, "AZ")
    net.kill_controller()
    net.start_controller()
    assert net.view(net.connect("A", "Z")).working.nodes == tuple("ABZ")


@pytest.mark.parametrize("seed", range(8))
def test_a_what_if_changes_nothing_and_foretells_the_cut(seed):
    net, rng = loaded(seed)
    links = rng.choice([*([link] for link in net.topology.link_index), *net.topology.ports.values()])
    before = {view.id: view for view in net.views()}
    impacts = forecast(take_snapshot(net.control), links)
    net.settle()
    assert {view.id: view for view in net.views()} == before
    net.cut(*links)
    net.settle()
    assert impacts and {each.connection.id: each.connection for each in impacts} == {
        view.id: view for view in net.views() if view != before[view.id]
    }
    assert all(
        each.interrupted == (not set(links).isdisjoint(before[each.connection.id].working.links)) for each in impacts
    )


@pytest.mark.parametrize("protection", ["dedicated", "shared"])
@pytest.mark.parametrize("delay", [0.0001, 0.0011, 0.003])
def test_a_cut_in_the_middle_of_a_rearrangement_darkens_nothing_for_good(protection, delay):
    tried = 0
    for seed in range(12):
        net, rng = loaded(seed, 18 if protection == "dedicated" else 26, [protection])
        plans = (
            net.answer(net.submit(Compute(random_demand(rng, net.topology, False, [protection])))) for _ in range(60)
        )
        if plan := next((each for each in plans if each.moved), None):
            tried += 1
            ids, rows = [view.id for view in net.views()], dict(net.disk.rows)
            ticket = net.submit(Create(plan.connection.demand))
            if delay < 0.001:  # The cut is made, and not yet reported, when the request is decided.
                net.cut(net.view(plan.moved[0]).working.links[0])
            net.run(0.0001)
            written = {name for name, row in net.disk.rows.items() if rows.get(name) != row}
            assert written > set(plan.moved), "the request and its moves are one transaction"
            net.run(delay)
            net.cut(net.view(plan.moved[0]).working.links[0])
            net.settle()
            assert ticket.answer and all(map(net.light, ids)) and not net.audit().faults and not net.refusals
    assert tried >= 3


def test_a_watcher_that_falls_behind_is_told():
    log = EventLog(capacity=3, last_sequence=0)
    for _ in range(5):
        log.add(0, EventKind.LINK_UP, "AB", "")
    log.publish()
    assert [event.sequence for event in log.after(2, limit=2)] == [3, 4] and log.after(5, limit=2) == []
    with pytest.raises(EventsMissedError):
        log.after(1, limit=2)


@pytest.mark.parametrize("seed", [*range(150), 2860, 5743])  # The last two once found faults.
def test_the_promises_hold_through_a_storm(seed):
    Storm(seed).blow()


def test_a_storm_replays():
    storms = [Storm(7), Storm(7)]
    for storm in storms:
        storm.blow()
    assert storms[0].net.events == storms[1].net.events and len(storms[0].net.events) > 50
