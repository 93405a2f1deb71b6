"""What every algorithm owes, checked against brute force on random loaded networks."""

import math
from collections import Counter

import pytest

from tests.support.cases import cases
from tests.support.loaded import loaded_decisions
from tests.support.networks import network, trap
from tests.support.reference import Reference
from twinpath import Demand
from twinpath_controller import Planner, Routing
from twinpath_controller.routing.options import KERNELS


@pytest.mark.parametrize("algorithm", KERNELS)
def test_answers_obey_every_constraint_and_proven_is_honest(algorithm):
    seen = Counter()
    for reference, demand, route in loaded_decisions(Routing(algorithm), cases(120)):
        seen[route.reason is None, route.proven] += 1
        if route.moved or route.rerouted:
            assert not route.proven
            continue
        cost = math.inf if route.reason else reference.cost(demand, route.working, route.backup)
        assert route.reason or cost < math.inf
        if route.proven:
            assert cost == pytest.approx(reference.optimum(demand))
    assert seen[True, algorithm != "ksp-ff"] > cases(20) and seen[False, True] > cases(20)


@pytest.mark.parametrize("algorithm", KERNELS)
def test_the_reason_for_a_block_is_the_first_condition_that_fails(algorithm):
    reasons = set()
    for reference, demand, route in loaded_decisions(Routing(algorithm), cases(150, quick=30), seed=1):
        if route.reason:
            reasons.add(route.reason)
            expected = first_obstacle(reference, demand)
            assert (
                route.reason == expected if expected else route.reason in ("no_continuous_wavelength", "search_failed")
            )
    assert len(reasons) >= cases(7, quick=5) and "low_gsnr" in reasons
    assert Planner(network("AB CD"), Routing(algorithm)).route(Demand("A", "C")).reason == "no_route"


def first_obstacle(reference, demand):
    bare = Demand(demand.source, demand.destination, demand.protection, False)
    links = tuple(type(link)(link.id, link.a, link.b, km=link.km) for link in reference.topology.links)
    ungrouped = Reference(type(reference.topology)("", reference.topology.nodes, links))
    apart = bare._replace(node_disjoint=demand.node_disjoint)
    conditions = {
        "no_route": (ungrouped, bare._replace(protection="none")),
        "no_disjoint_route": (ungrouped, bare),
        "no_node_disjoint_route": (ungrouped, apart),
        "no_risk_disjoint_route": (reference, apart),
        "no_route_around_avoided": (reference, demand._replace(reach_km=None, min_gsnr_db=None)),
        "out_of_reach": (reference, demand._replace(min_gsnr_db=None)),
        "low_gsnr": (reference, demand),
    }
    return next((reason for reason, (where, asked) in conditions.items() if not where.has_routes(asked)), None)


@pytest.mark.parametrize("protection", ["dedicated", "shared"])
def test_a_trap_defeats_two_step_and_no_other(protection):
    demand = Demand("S", "T", protection)
    routes = {algorithm: Planner(trap(), Routing(algorithm)).route(demand) for algorithm in KERNELS}
    assert routes.pop("two-step").reason == "search_failed"
    for route in routes.values():
        assert {route.working.nodes, route.backup.nodes} == {tuple("SAT"), tuple("SBT")}


@pytest.mark.parametrize("algorithm", KERNELS)
def test_two_triangles_that_meet_in_a_node_are_link_disjoint_only(algorithm):
    planner = Planner(network("AB BM MA MC CD DM"), Routing(algorithm))
    assert planner.route(Demand("A", "D")).working
    assert planner.route(Demand("A", "D", node_disjoint=True)).reason == "no_node_disjoint_route"


@pytest.mark.parametrize("algorithm", KERNELS)
def test_the_reach_holds_for_the_backup_too(algorithm):
    planner = Planner(network("AB ABx", AB={"km": 300}, ABx={"km": 700}), Routing(algorithm))
    assert planner.route(Demand("A", "B", reach_km=500)).reason == "out_of_reach"
    assert planner.route(Demand("A", "B", reach_km=700)).backup
    assert planner.route(Demand("A", "B", "none", reach_km=500)).working.links == ("AB",)


@pytest.mark.parametrize("algorithm", KERNELS)
def test_a_duct_under_the_cheapest_pair_is_routed_around(algorithm):
    duct = {"risks": ("duct",)}
    route = Planner(network("AB ABx AC CB", AB=duct, ABx=duct), Routing(algorithm)).route(Demand("A", "B"))
    assert route.backup.nodes == tuple("ACB")
