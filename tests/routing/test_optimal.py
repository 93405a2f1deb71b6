"""`exact` and `ilp`, against brute force and against each other."""

import math
import random
import sys
from collections import Counter

import pytest

from tests.support.cases import cases
from tests.support.loaded import loaded_decisions
from tests.support.networks import network, trap
from tests.support.processes import run
from tests.support.reference import Reference
from twinpath import Demand
from twinpath_common.workload import Poisson
from twinpath_controller import Planner, Routing, load_topology, simulate
from twinpath_controller.routing.router import Router
from twinpath_controller.simulation.simulator import Simulator


@pytest.mark.parametrize(("algorithm", "networks"), [("exact", cases(300)), ("ilp", cases(60))])
def test_it_finds_and_proves_what_brute_force_finds(algorithm, networks):
    seen = Counter()
    for reference, demand, route in loaded_decisions(Routing(algorithm), networks, seed=2):
        cost = math.inf if route.reason else reference.cost(demand, route.working, route.backup)
        assert route.proven and cost == pytest.approx(reference.optimum(demand))
        assert bool(route.reason) == (cost == math.inf)
        if route.working:
            seen.update(name for name, value in demand._asdict().items() if value)
            seen["risks"] += bool(reference.topology.risk_groups)
            seen["sharing"] += (
                any(not reference.is_free(link, route.backup.wavelength) for link in route.backup.links)
                if route.backup
                else 0
            )
    assert all(
        seen[each] >= cases(5, quick=1)
        for each in ("node_disjoint", "avoid_links", "avoid_nodes", "reach_km", "risks", "sharing")
    )


def test_the_ilp_with_any_pair_finds_one_exactly_when_there_is_one():
    for reference, demand, route in loaded_decisions(Routing("ilp", objective="any"), cases(25, quick=3), seed=3):
        assert (route.reason is None) == (reference.optimum(demand) < math.inf)
        assert (
            route.proven
            if route.reason
            else reference.cost(demand, route.working, route.backup) < math.inf and not route.proven
        )


@pytest.mark.parametrize(("protection", "load"), [("dedicated", 14), ("shared", 22)])
def test_exact_and_ilp_agree_on_a_loaded_nsfnet(protection, load):
    topology, rng, held = load_topology("nsfnet16"), random.Random(4), {}
    exact = Simulator(topology, Routing("exact", budget=10**9), Demand("", "", protection), Poisson(16, load, 1))
    ilp = Router(exact.router.map, Routing("ilp"))
    for _ in range(cases(15, quick=3)):
        exact.advance(40)
        slots = {slot for link in topology.link_index for slot in exact.router.map.holders(link)}
        held = [(Demand("", "", protection), *exact.router.map.lightpaths(slot)) for slot in slots]
        demand = Demand(*rng.sample(list(topology.node_index), 2), protection)
        answers = [router.route(demand) for router in (exact.router, ilp)]
        costs = [
            math.inf if each.reason else Reference(topology, held).cost(demand, each.working, each.backup)
            for each in answers
        ]
        assert all(each.proven for each in answers) and costs[0] == pytest.approx(costs[1])


def test_out_of_budget_it_gives_a_valid_pair_and_does_not_call_it_proven():
    unproven = 0
    for reference, demand, route in loaded_decisions(Routing("exact", budget=1), cases(100)):
        cost = math.inf if route.reason else reference.cost(demand, route.working, route.backup)
        unproven += not route.proven
        assert route.reason or cost < math.inf
        assert not route.proven or cost == pytest.approx(reference.optimum(demand))
    assert unproven > cases(20)


def test_out_of_time_the_ilp_says_that_it_does_not_know():
    planner = Planner(load_topology("sndlib/germany50", wavelengths=80), Routing("ilp", time_limit=0.001))
    route = planner.route(Demand("Kiel", "Passau"))
    assert (route.reason, route.proven) == ("search_failed", False)


def test_a_trap_does_not_defeat_the_ilp():
    assert Planner(trap(1), Routing("ilp")).route(Demand("S", "T")).backup


def test_on_germany50_at_one_percent_blocking_nearly_every_decision_is_proven():
    topology = load_topology("sndlib/germany50", wavelengths=80)
    result = simulate(
        topology, 367, cases(30_000, quick=10_000), routing=Routing("exact"), template=Demand("", "", "dedicated")
    )
    assert 0.007 < result.blocking < 0.02 and result.proven / result.offered >= 0.99


@pytest.mark.parametrize(("km", "backup"), [((50, 50.0000005, 1), ("ABx",)), ((1, 1, 1e15), ("AC", "CB"))])
def test_the_ilp_keeps_to_the_reach_at_its_very_edge_and_beside_a_huge_length(km, backup):
    lengths = {"AB": {"km": 1}, "AC": {"km": km[0]}, "CB": {"km": km[1]}, "ABx": {"km": km[2], "cost": 9}}
    route = Planner(network("AB AC CB ABx", 2, **lengths), Routing("ilp")).route(Demand("A", "B", reach_km=100))
    assert (route.working.links, route.backup.links, route.proven) == (("AB",), backup, True)


@pytest.mark.parametrize(("dearest", "proven"), [(1e6, True), (1e12, False)])
def test_the_ilp_claims_no_proof_where_costs_are_lost_in_its_tolerances(dearest, proven):
    route = Planner(network("AB AC CB ABx", ABx={"cost": dearest}), Routing("ilp")).route(Demand("A", "B"))
    assert route.working and route.proven == proven


def test_the_ilp_runs_in_a_program_that_has_used_highs_with_more_threads():
    program = """
import highspy
from twinpath import Demand
from twinpath_controller import Planner, Routing, load_topology
earlier = highspy.Highs()
earlier.setOptionValue("output_flag", False)
earlier.setOptionValue("threads", 2)
earlier.addVar(0, 1)
earlier.run()
print(Planner(load_topology("nsfnet16", wavelengths=1), Routing("ilp")).route(Demand("Seattle", "Houston")).proven)
"""
    assert run("-c", program, command=[sys.executable]).stdout == "True\n"
