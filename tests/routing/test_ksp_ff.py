"""`ksp-ff` and the view's `routes`, against networkx and flexnetsim."""

import dataclasses
import itertools
import math
import random

import flexnetsim
import networkx as nx
import pytest

from benchmarks import flexnetsim_peer
from tests.support.cases import cases
from tests.support.loaded import reference_of
from tests.support.networks import random_network
from tests.support.reference import random_demand
from twinpath import Demand, InputError, Lightpath
from twinpath_controller import Planner, Routing, load_topology, simulate


def shortest(topology, demand, k, without=()):
    """Each link becomes a node, since networkx lists shortest paths only in a graph with no parallel links."""
    graph = nx.Graph()
    graph.add_nodes_from(demand[:2])
    for link in topology.links:
        if link.id not in {*without, *demand.avoid_links} and not {link.a, link.b} & {*demand.avoid_nodes}:
            graph.add_edges_from([(link.a, (link.id,)), ((link.id,), link.b)], weight=link.cost / 2)
    if not nx.has_path(graph, *demand[:2]):
        return []
    paths = itertools.islice(nx.shortest_simple_paths(graph, *demand[:2], "weight"), k)
    return [Lightpath(tuple(path[::2]), tuple(link for (link,) in path[1::2]), 0) for path in paths]


def at_risk(topology, demand, path):
    groups = {risk for link in path.links for risk in topology.link(link).risks}
    transit = set(path.nodes[1:-1] if demand.node_disjoint else ())
    return {k.id for k in topology.links if k.id in path.links or groups & {*k.risks} or transit & {k.a, k.b}}


def plain_ksp_ff(reference, demand, k):
    topology, alone = reference.topology, demand._replace(protection="none")

    def first_fit(route, fits):
        return next(filter(fits, (Lightpath(*route[:2], each) for each in range(topology.wavelengths))), None)

    for route in shortest(topology, demand, k):
        if working := first_fit(route, lambda path: reference.cost(alone, path, None) < math.inf):
            if demand.protection == "none":
                return working, None
            for other in shortest(topology, demand, k, at_risk(topology, demand, route)):
                if backup := first_fit(other, lambda path, own=working: reference.cost(demand, own, path) < math.inf):
                    return working, backup
    return None, None


def test_it_decides_as_plain_networkx_does_where_no_two_routes_cost_the_same():
    rng, routed, blocked = random.Random(1), 0, 0
    for _ in range(cases(80)):
        topology, k = random_network(rng, nodes=(4, 7), wavelengths=(1, 2, 3, 96)), rng.choice([1, 2, 3, 6])
        links = tuple(dataclasses.replace(link, cost=rng.uniform(1, 3)) for link in topology.links)
        planner = Planner(dataclasses.replace(topology, links=links), Routing("ksp-ff", paths=k))
        for _ in range(14):
            demand = random_demand(rng, topology, rng.random() < 0.5)
            expected, made = plain_ksp_ff(reference_of(planner), demand, k), planner.connect(demand).connection
            assert ((made.working, made.backup) if made else (None, None)) == expected
            routed, blocked = routed + bool(made), blocked + (not made)
    assert routed > cases(200) and blocked > cases(200)


@pytest.mark.parametrize("network", ["nsfnet16", "sndlib/germany50"])
def test_routes_that_tie_are_distinct_and_as_short_as_those_of_networkx(network):
    topology, found, rng = load_topology(network), [], random.Random(2)

    def look(view, demand):
        found[:] = view.routes(40), view.routes(7)

    planner = Planner(topology, Routing(look))
    for _ in range(cases(20)):
        planner.route(demand := Demand(*rng.sample(sorted(topology.ports), 2)))
        costs = [
            [sum(topology.link(link).cost for link in route) for route in routes]
            for routes in (found[0], [path.links for path in shortest(topology, demand, 40)])
        ]
        assert costs[0] == pytest.approx(costs[1]) and len(set(found[0])) == len(found[0])
        assert found[1] == found[0][:7]


def test_unprotected_it_blocks_the_very_requests_that_flexnetsim_does():
    """flexnetsim has a fibre for each direction, so its algorithm here takes a slot on both."""

    def both_ways(*arguments):
        status, connection = flexnetsim_peer.first_fit(*arguments)
        for link, slots in list(zip(connection.links, connection.slots, strict=True)):
            connection.add_link((link + len(links)) % (2 * len(links)), slots=slots)
        return status, connection

    topology, rng, events = load_topology("nsfnet16"), random.Random(3), []
    links = tuple(dataclasses.replace(link, cost=rng.uniform(1, 2)) for link in topology.links)
    topology, template = dataclasses.replace(topology, links=links), Demand("", "", "none")
    result = simulate(topology, 45, 3000, routing=Routing("ksp-ff"), template=template, on_event=events.append)
    with flexnetsim_peer.files(topology, "cost") as (network, paths):
        peer = flexnetsim.Controller(flexnetsim.Network(network))
        peer.set_paths(paths)
    peer.allocator = both_ways
    for event in events:
        if event["event"] == "release":
            peer.unassignConnection(int(event["id"][1:]))
        else:
            ends = (topology.node_index[event[end]] for end in ("source", "destination"))
            status = peer.assignConnection(*ends, None, int(event.get("id", "c0")[1:]))
            assert (status == flexnetsim.Controller.status.ALLOCATED) == (event["event"] == "admit"), event
    assert result.blocked > 100


@pytest.mark.parametrize("settings", [{"paths": 0}, {"paths": 2.5}, {"paths": 10**6}])
def test_a_number_of_paths_that_makes_no_sense_is_refused(settings):
    with pytest.raises(InputError, match="the number of paths"):
        Routing("ksp-ff", **settings)
    with pytest.raises(InputError, match="--paths is for ksp-ff"):
        Routing("exact", paths=3)
