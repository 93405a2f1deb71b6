import math
import random

import networkx as nx
import pytest

from tests.support.networks import random_network
from tests.support.reference import Reference
from twinpath import Demand
from twinpath_controller.compiled import compiled
from twinpath_controller.network.wavelength_map import WavelengthMap
from twinpath_controller.routing.options import Routing
from twinpath_controller.routing.router import Router
from twinpath_controller.routing.search import Search
from twinpath_controller.routing.suurballe import suurballe


def run_suurballe(search: Search) -> bool:
    return suurballe(search.finder, search.weight, search.terms, search.pair)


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


@pytest.mark.parametrize("node_disjoint", [False, True])
def test_suurballe_equals_min_cost_flow_on_random_multigraphs(node_disjoint):
    rng, outcomes = random.Random(node_disjoint), set()
    for _ in range(150):
        topology = random_network(rng, nodes=(3, 12), risks=False)
        router = Router(WavelengthMap(topology), Routing("route-first"))
        search, reference = router.search, Reference(topology)
        for _ in range(6):
            demand = Demand(*rng.sample(list(topology.node_index), 2), "dedicated", node_disjoint)
            weights = [link.cost + rng.choice([0, 0, 0, 0, 0, 1, 4, math.inf]) for link in topology.links]
            router.prepare(demand)
            search.weight[:] = weights
            found = compiled(run_suurballe)(search)
            expected = min_cost_flow(topology, weights, demand)
            outcomes.add(found)
            assert found == (expected is not None)
            if found:
                pair = [
                    router.map.decode_path(demand.source, path) for path in (search.pair.working, search.pair.backup)
                ]
                costs = [sum(weights[topology.link_index[link]] for link in path.links) for path in pair]
                assert all(reference.obeys(demand, path) for path in pair)
                assert not reference.fail_together(*pair, node_disjoint)
                assert sum(costs) == expected and costs[0] <= costs[1]
    assert outcomes == {True, False}
