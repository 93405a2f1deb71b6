"""The paper's two heuristics, against its figures."""

import itertools
import math
from functools import partial

import pytest

from tests.support.cases import cases
from tests.support.loaded import loaded_decisions
from tests.support.networks import network, ring
from twinpath import Demand
from twinpath_controller import Planner, Routing, load_topology, simulate


def plain(reference, demand):
    unlimited = demand.reach_km is None and demand.min_gsnr_db is None
    return demand.protection != "none" and unlimited and not reference.topology.risk_groups


def cheapest_pair(reference, demand, usable):
    routes = [route for route in reference.routes(demand) if all(map(usable, route.links))]
    pairs = (
        pair for pair in itertools.combinations(routes, 2) if not reference.fail_together(*pair, demand.node_disjoint)
    )
    return min((sum(map(reference.price, a.links + b.links)) for a, b in pairs), default=math.inf)


def test_route_first_takes_the_cheapest_routes_over_links_that_are_not_full_then_first_fit():
    routed = 0
    for reference, demand, route in loaded_decisions(Routing("route-first"), cases(135)):
        if plain(reference, demand) and route.working:
            routed += 1
            has_room = {
                link: any(reference.is_free(link, w) for w in reference.installed(link)) for link in reference.links
            }
            prices = [sum(map(reference.price, path.links)) for path in (route.working, route.backup)]
            assert sum(prices) == pytest.approx(cheapest_pair(reference, demand, has_room.get))
            assert prices[0] <= prices[1] + 1e-9
            candidates = sorted(
                {*reference.installed(route.working.links[0]), *reference.installed(route.backup.links[0])}
            )
            fits = (
                (first, second)
                for first, second in itertools.permutations(candidates, 2)
                if reference.cost(
                    demand, route.working._replace(wavelength=first), route.backup._replace(wavelength=second)
                )
                < math.inf
            )
            assert (route.working.wavelength, route.backup.wavelength) == next(fits)
    assert routed > cases(100, quick=5)


def test_route_first_wants_two_wavelengths_unless_told_otherwise():
    assert Planner(ring(1), Routing("route-first")).route(Demand("A", "C")).reason == "no_continuous_wavelength"
    assert Planner(ring(1), Routing("route-first", same_wavelength=True)).route(Demand("A", "C")).backup


def test_wavelength_scan_takes_the_cheapest_pair_on_one_wavelength_if_there_is_one():
    single, double = 0, 0
    for reference, demand, route in loaded_decisions(Routing("wavelength-scan"), cases(200, quick=40)):
        if not plain(reference, demand):
            continue
        installed = {each for link in reference.links for each in reference.installed(link)}
        best = min(cheapest_pair(reference, demand, partial(reference.is_free, wavelength=w)) for w in installed)
        if best < math.inf and demand.protection == "dedicated":
            single += 1
            assert route.working.wavelength == route.backup.wavelength
            assert reference.cost(demand, route.working, route.backup) == pytest.approx(best)
        elif route.working and demand.protection == "shared":
            cost = reference.backup_cost(demand, route.working, route.backup)
            assert cost == pytest.approx(reference.cheapest_backup(demand, route.working))
        elif route.working:
            double += 1
            assert route.working.wavelength != route.backup.wavelength
        assert route.working or best == math.inf
    assert single > cases(100) and double > cases(10)


@pytest.mark.parametrize(("weight", "second"), [(1, "ABx"), (0, "AB")])
def test_load_makes_a_link_dearer(weight, second):
    planner = Planner(network("AB ABx", ABx={"cost": 1.1}), Routing("route-first", load_weight=weight))
    assert [planner.connect(Demand("A", "B", "none")).connection.working.links for _ in range(2)] == [
        ("AB",),
        (second,),
    ]


@pytest.mark.parametrize(
    ("routing", "protection", "load", "independent"),
    [
        (Routing("route-first"), "dedicated", 8, 0.0167),
        (Routing("route-first"), "dedicated", 10, 0.0458),
        (Routing("route-first", same_wavelength=True), "dedicated", 10, 0.0385),
        (Routing("wavelength-scan"), "dedicated", 10, 0.0171),
        (Routing("wavelength-scan"), "dedicated", 12, 0.0404),
        (Routing("exact"), "dedicated", 10, 0.0155),
        (Routing("route-first"), "shared", 15, 0.0542),
        (Routing("wavelength-scan"), "shared", 15, 0.0115),
        (Routing("wavelength-scan"), "shared", 20, 0.0545),
        (Routing("exact"), "shared", 20, 0.0349),
    ],
)
def test_blocking_agrees_with_an_independent_implementation(routing, protection, load, independent):
    """The figures come from a separate program. Tie-breaking alone can move one by a quarter."""
    requests = cases(150_000)
    result = simulate(load_topology("nsfnet16"), load, requests, routing=routing, template=Demand("", "", protection))
    assert result.blocking == pytest.approx(independent, rel=0.25)
