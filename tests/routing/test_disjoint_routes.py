import itertools
import math
import random
from collections import Counter

import networkx as nx
import pytest

from tests.support.cases import cases
from tests.support.networks import network, random_network
from tests.support.reference import Reference
from twinpath import Demand
from twinpath_controller.compiled import compiled, kernel
from twinpath_controller.network.wavelength_map import WavelengthMap
from twinpath_controller.routing.options import Routing
from twinpath_controller.routing.router import Router
from twinpath_controller.routing.search import Search
from twinpath_controller.routing.shortlist import pick_pair
from twinpath_controller.routing.suurballe import suurballe

LIGHT = [0, 0, 0, 0, 0, 1, 4, math.inf]


@kernel
def run_suurballe(search: Search) -> bool:
    return suurballe(search.finder, search.weight, search.constraints, search.pair)


@kernel
def run_shortlist(search: Search) -> bool:
    return pick_pair(search.shortlist, search.finder, search.weight, search.constraints, search.pair)


def full_mesh(names, cost, **more_links):
    """A link of this cost between every two of the nodes, and any more links with their own fields."""
    links = {"".join(ends): {"cost": cost} for ends in itertools.combinations(names, 2)} | more_links
    return network(" ".join(links), **links)


def min_cost_flow(topology, weights, demand):
    """Two units from source to destination, where a fibre carries one in all, and so may a node."""
    graph = nx.DiGraph()
    for node in topology.node_index:
        is_end = node in (demand.source, demand.destination)
        graph.add_edge(("in", node), ("out", node), capacity=1 if demand.node_disjoint and not is_end else 2, weight=0)
    for link, weight in zip(topology.links, weights, strict=True):
        if weight < math.inf:
            graph.add_edge(("in", link), ("out", link), capacity=1, weight=round(2 * weight))
            for end in (link.a, link.b):
                graph.add_edge(("out", end), ("in", link), capacity=1, weight=0)
                graph.add_edge(("out", link), ("in", end), capacity=1, weight=0)
    graph.nodes["out", demand.source]["demand"], graph.nodes["in", demand.destination]["demand"] = -2, 2
    try:
        return nx.min_cost_flow_cost(graph) / 2
    except nx.NetworkXUnfeasible:
        return None


def check_against_flow(algorithm, topology, rng, node_disjoint, surcharges):
    """Yield, for some requests, whether the algorithm found a pair and whether there is one."""
    router = Router(WavelengthMap(topology), Routing("route-first"))
    search, reference = router.search, Reference(topology)
    for _ in range(3):
        demand = Demand(*rng.sample(list(topology.node_index), 2), "dedicated", node_disjoint)
        for _ in range(2):
            weights = [link.cost + rng.choice(surcharges) for link in topology.links]
            router.prepare(demand)
            search.weight[:] = weights
            found = compiled(algorithm)(search)
            expected = min_cost_flow(topology, weights, demand)
            if found:
                paths = search.pair.working, search.pair.backup
                pair = [router.map.decode_path(demand.source, path) for path in paths]
                costs = [sum(weights[topology.link_index[link]] for link in path.links) for path in pair]
                assert all(reference.obeys(demand, path) for path in pair)
                assert not reference.fail_together(*pair, node_disjoint)
                assert sum(costs) == expected and costs[0] <= costs[1] and costs == [path.cost for path in paths]
            yield found, expected is not None


@pytest.mark.parametrize("node_disjoint", [False, True])
def test_suurballe_equals_min_cost_flow_on_random_multigraphs(node_disjoint):
    rng, outcomes = random.Random(node_disjoint), set()
    for _ in range(cases(150)):
        topology = random_network(rng, nodes=(3, 12), risks=False)
        outcomes.update(check_against_flow(run_suurballe, topology, rng, node_disjoint, LIGHT))
    assert outcomes == {(True, True), (False, False)}


@pytest.mark.parametrize("node_disjoint", [False, True])
def test_a_pair_from_the_shortlist_equals_min_cost_flow_or_is_left_to_suurballe(node_disjoint):
    rng, outcomes = random.Random(node_disjoint), Counter()
    for _ in range(cases(100, quick=25)):
        topology = random_network(rng, nodes=(3, 12), risks=False, least_cost=0.5)
        outcomes.update(check_against_flow(run_shortlist, topology, rng, node_disjoint, LIGHT))
    assert outcomes[True, True] > 10 * outcomes[False, True] and outcomes[False, False]


@pytest.mark.parametrize("cost", [0.5, 1])
def test_the_shortlist_knows_when_a_route_that_it_left_out_may_be_cheaper(cost):
    """Every node is joined to every other, so that there are far more routes than it holds."""
    topology = full_mesh("ABCDEFGH", cost)
    rng, outcomes = random.Random(cost), set()
    for _ in range(20):
        outcomes.update(check_against_flow(run_shortlist, topology, rng, False, [0, 0, 0, 9, 9]))
    assert outcomes == {(True, True), (False, True)}


def test_listing_gives_up_in_a_maze_of_dead_ends():
    """The maze costs next to nothing to enter, and its only way out is back through the source."""
    topology = full_mesh("SABCDEFG", 0.01, ST1={}, ST2={"cost": 2})
    router = Router(WavelengthMap(topology), Routing("route-first"))
    decision = router.route(Demand("S", "T", "dedicated", False))
    assert (decision.working.links, decision.backup.links) == (("ST1",), ("ST2",))
    assert router.search.shortlist.listings["count"].max() < 2, "the maze is too small to use up the starts"


def test_a_pair_does_not_wander_over_links_that_cost_nothing():
    topology = full_mesh("ABCDEFGH", 0)
    router = Router(WavelengthMap(topology), Routing())
    for ends in itertools.permutations(topology.node_index, 2):
        decision = router.route(Demand(*ends, "dedicated", False))
        assert len(decision.working.links) + len(decision.backup.links) == 3
