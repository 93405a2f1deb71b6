import dataclasses
import random

import pytest

from tests.support.cases import cases
from tests.support.loaded import reference_of
from tests.support.reference import random_demand
from twinpath import BlockReason, Demand
from twinpath_controller import Link, Node, Planner, Routing, load_topology, simulate
from twinpath_controller.compiled import compiled
from twinpath_controller.network.wavelength_map import RefusedError, WavelengthMap
from twinpath_controller.routing.exact import exact
from twinpath_controller.routing.rearrange import rearrange
from twinpath_controller.routing.router import Router


def blocking(topology, algorithm, protection, load, requests):
    return simulate(topology, load, requests, routing=Routing(algorithm), template=Demand("", "", protection)).blocking


@pytest.mark.parametrize(("protection", "load", "gain"), [("dedicated", 10, 10), ("shared", 15, 4)])
def test_it_blocks_far_less_than_wavelength_scan(protection, load, gain):
    scan, ours = (
        blocking(load_topology("nsfnet16"), name, protection, load, cases(400_000))
        for name in ("wavelength-scan", "rearrange")
    )
    assert 0 < gain * ours <= scan


@pytest.mark.parametrize(
    ("name", "wavelengths", "protection", "load"),
    [
        ("cost266", 8, "dedicated", 12),
        ("cost266", 16, "shared", 45),
        ("janos-us", 8, "shared", 22),
        ("janos-us", 40, "dedicated", 90),
        ("germany50", 8, "shared", 30),
        ("germany50", 80, "dedicated", 330),
    ],
)
def test_it_does_not_lose_to_the_papers_heuristics_on_other_networks(name, wavelengths, protection, load):
    topology = load_topology(f"sndlib/{name}", wavelengths=wavelengths)
    ours, *theirs = (
        blocking(topology, each, protection, load, cases(15_000))
        for each in ("rearrange", "wavelength-scan", "route-first")
    )
    assert ours < min(theirs)


def test_only_idle_backups_of_unpinned_connections_move_and_a_block_changes_nothing():
    rng, planner, moves, blocks = random.Random(1), Planner(load_topology("nsfnet16", wavelengths=4)), 0, 0
    for _ in range(cases(1_500, quick=300)):
        before = {each.id: each for each in planner.connections()}
        demand = random_demand(rng, planner.topology)._replace(reach_km=rng.choice([None, None, 7_000]))
        admission = planner.connect(demand)
        after = {each.id: each for each in planner.connections()}
        changed = {name for name in before if before[name] != after[name]}
        assert changed == set(admission.moved)
        assert all(before[name].working == after[name].working and not before[name].demand.pinned for name in changed)
        reference = reference_of(planner)
        reference.assert_sound()
        wavelength_map = planner._router.map
        assert {wavelength_map.lightpaths(slot) for slot in planner._connections} == {
            (c.working, c.backup) for c in after.values()
        }
        shared = sum(users[0][0] == "shared" for users in reference.users.values())
        assert (wavelength_map.channels_in_use, wavelength_map.uses()["shared"].sum()) == (len(reference.users), shared)
        moves, blocks = moves + len(changed), blocks + bool(admission.reason)
        if len(after) > 11:
            planner.release(rng.choice(list(after)))
    assert moves > cases(200) and blocks > cases(100)


def test_a_decision_made_on_a_copy_is_entered_whole_or_not_at_all():
    topology, rng, stale = load_topology("nsfnet16", wavelengths=4), random.Random(2), 0
    router, slots = Router(WavelengthMap(topology), Routing()), []
    for _ in range(600):
        first, second = (random_demand(rng, topology, False, ("dedicated", "shared")) for _ in range(2))
        decisions = router.route(first), router.route(second)
        if all(decision.moved for decision in decisions):
            slots.append(router.enter(first, decisions[0]))
            assert all(router.map.lightpaths(slot)[1] == backup for slot, backup in decisions[0].moved)
            before = [router.map.lightpaths(slot) for slot in slots]
            try:
                slots.append(router.enter(second, decisions[1]))
            except RefusedError:
                stale += 1
                assert [router.map.lightpaths(slot) for slot in slots] == before
        elif slot := router.admit(first)[1]:
            slots.append(slot)
        while len(slots) > 9:
            router.map.release(slots.pop(rng.randrange(len(slots))))
    assert stale > 3


@pytest.mark.parametrize("algorithm", [exact, rearrange])
def test_a_shared_request_across_a_bridge_is_refused_without_a_long_search(algorithm):
    germany = load_topology("sndlib/germany50", wavelengths=80)
    topology = dataclasses.replace(
        germany, nodes=(*germany.nodes, Node("Spur")), links=(*germany.links, Link("spur", "Kiel", "Spur"))
    )
    router, rng = Router(WavelengthMap(topology), Routing(algorithm.__name__)), random.Random(1)
    for _ in range(100):
        router.admit(Demand(*rng.sample(list(germany.node_index), 2)))
    across = Demand("Passau", "Spur")
    assert router.route(across).reason is BlockReason.NO_DISJOINT_ROUTE
    # The diagnosis resets the count of steps, so the algorithm is run once more without it.
    router.prepare(across)
    assert compiled(algorithm)(router.search)
    assert 0 < router.search.work < 2_000
