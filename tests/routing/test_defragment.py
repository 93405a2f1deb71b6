import math
import random

import pytest

from tests.support.cases import cases
from tests.support.loaded import reference_of
from tests.support.networks import network, random_network
from tests.support.reference import Reference, channels, random_demand
from tests.support.replay import check_admission, replay
from twinpath import Demand, Protection
from twinpath_controller import Planner, Routing, load_topology, simulate
from twinpath_controller.routing.router import Router

DEFRAGMENT = Routing("defragment")


def holdings(planner):
    return {each.id: (each.demand, each.working, each.backup) for each in planner.connections()}


def filling(networks, seed, protections=None):
    """Yield a planner and its next demand, as random networks fill up."""
    rng = random.Random(seed)
    for _ in range(networks):
        planner = Planner(random_network(rng, nodes=(4, 6), wavelengths=(2, 3, 96)), DEFRAGMENT)
        kinds = protections or rng.choice([("dedicated",), ("shared",), ("none", "dedicated", "shared", "shared")])
        for _ in range(25):
            yield planner, random_demand(rng, planner.topology, rng.random() < 0.5, kinds)
            if planner.connections() and rng.random() < 0.3:
                planner.release(rng.choice(planner.connections()).id)


@pytest.mark.parametrize(("protection", "load"), [("shared", 24), ("dedicated", 15), ("none", 40)])
def test_every_state_that_a_simulation_passes_through_is_valid_and_its_counts_are_the_logs(protection, load):
    topology, events, template = load_topology("nsfnet16"), [], Demand("", "", Protection(protection), False)
    run = {"routing": DEFRAGMENT, "template": template, "warmup": 0}
    logged = simulate(topology, load, requests := cases(1_500, quick=300), on_event=events.append, **run)
    compiled = simulate(topology, load, requests, **run)
    assert logged == compiled
    assert sum(replay(topology, template, events)) == logged.connections_rerouted == compiled.connections_rerouted > 0


def test_the_replay_refuses_traffic_that_moves_onto_other_traffic():
    planner = Planner(network("AB AB2", 1))
    one, other = (planner.connect(Demand("A", "B", "none")).connection for _ in range(2))
    swapped = {one.id: (one.demand, other.working, None), other.id: (other.demand, one.working, None)}
    with pytest.raises(AssertionError, match="promised twice"):
        check_admission(planner.topology, holdings(planner), swapped, None)


def test_it_decides_as_rearrange_unless_that_blocks_and_keeps_every_constraint():
    rerouted = blocked = 0
    for planner, demand in filling(cases(300), seed=1):
        before, theirs = holdings(planner), Router(planner._router.map, Routing()).route(demand)
        route, answer = planner.route(demand), planner.connect(demand)
        assert (route.reason, route.moved, route.rerouted) == (answer.reason, answer.moved, answer.rerouted)
        after = holdings(planner)
        if answer.reason:
            assert after == before and answer.reason == theirs.reason
        else:
            request = after.pop(answer.connection.id)
            check_admission(planner.topology, before, after, request)
            assert {name for name in before if before[name][1] != after[name][1]} == set(answer.rerouted)
            assert {name for name in before if before[name] != after[name]} == {*answer.moved, *answer.rerouted}
            assert theirs.reason or (request[1:] == theirs[:2] and not answer.rerouted)
        wavelength_map = planner._router.map
        assert {wavelength_map.lightpaths(slot) for slot in planner._connections} == {
            c[5:7] for c in planner.connections()
        }
        assert wavelength_map.channels_in_use == len(reference_of(planner).users)
        rerouted, blocked = rerouted + len(answer.rerouted), blocked + bool(answer.reason)
    assert rerouted > cases(100) and blocked > cases(1_000)


def can_make_room_with_one(topology, held, demand):
    """By brute force, for unprotected connections."""
    now = Reference(topology, held.values())
    wanted = list(now.lightpaths(demand))
    for name, (other, *_) in held.items() if wanted else ():
        rest = [each for key, each in held.items() if key != name]
        for path in () if other.pinned else now.lightpaths(other):
            if now.working_cost(path) < math.inf:
                moved = Reference(topology, [*rest, (other, path, None)])
                if any(moved.working_cost(each) < math.inf for each in wanted):
                    return True
    return False


def test_it_reroutes_just_one_connection_nearly_whenever_brute_force_finds_that_enough():
    counts = []
    for planner, demand in filling(150, seed=2, protections=("none",)):
        before, answer = holdings(planner), planner.connect(demand)
        if (answer.reason or answer.rerouted) and can_make_room_with_one(planner.topology, before, demand):
            counts.append(len(answer.rerouted))
    assert counts.count(1) >= 0.97 * len(counts) > 100


def test_a_connection_is_seldom_rerouted_that_could_have_stayed_with_a_free_backup():
    planner, rng, rerouted, needless = (
        Planner(load_topology("nsfnet16", wavelengths=4), DEFRAGMENT),
        random.Random(3),
        0,
        0,
    )
    for _ in range(cases(1_500, quick=300)):
        before = holdings(planner)
        answer, after = planner.connect(random_demand(rng, planner.topology, False, ("shared",))), holdings(planner)
        for name in answer.rerouted:
            rest, (demand, old, _) = (
                Reference(planner.topology, [after[key] for key in after if key != name]),
                before[name],
            )
            needless += rest.users.keys().isdisjoint(channels(old)) and rest.cheapest_backup(demand, old) < math.inf
        rerouted += len(answer.rerouted)
        if len(after) > 13:
            planner.release(rng.choice(list(after)))
    assert rerouted > cases(100) and needless <= 0.02 * rerouted


@pytest.mark.parametrize("pinned", [False, True])
def test_a_connection_leaves_the_only_link_that_a_request_can_use_unless_it_is_pinned(pinned):
    planner = Planner(network("AB AC CB", 1), DEFRAGMENT)
    first = planner.connect(Demand("A", "B", "none", pinned=pinned)).connection
    answer = planner.connect(Demand("A", "B", "none", avoid_nodes=("C",)))
    expected = ("no_continuous_wavelength", (), ("AB",)) if pinned else (None, (first.id,), ("AC", "CB"))
    assert (answer.reason, answer.rerouted, planner.connections()[0].working.links) == expected


@pytest.mark.parametrize(
    ("name", "wavelengths", "protection", "load"),
    [("nsfnet16", 8, "shared", 22), ("sndlib/cost266", 8, "dedicated", 14), ("gabriel/100/0", 70, "none", 1_100)],
)
def test_it_blocks_less_than_rearrange(name, wavelengths, protection, load):
    topology, template = load_topology(name, wavelengths=wavelengths), Demand("", "", protection)
    theirs, ours = (
        simulate(topology, load, cases(6_000, quick=2_000), routing=routing, template=template, warmup=3 * load).blocked
        for routing in (Routing(), DEFRAGMENT)
    )
    assert ours < theirs


def test_no_other_algorithm_has_it_compiled():
    assert not Planner(network("AB BC CA"))._router.search.reroute
