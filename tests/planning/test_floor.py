"""The floor under blocking: its formula, that it is a true bound, and that the search finds the tight cuts."""

import itertools
import math
import random

import pytest

from tests.support.cases import cases
from tests.support.networks import network, random_network
from twinpath import Demand, InputError, Protection
from twinpath_controller import Routing, blocking_floor, load_topology, simulate
from twinpath_controller.planning.floor import Floor


def erlang_b(servers, load):
    return load**servers / math.factorial(servers) / sum(load**n / math.factorial(n) for n in range(servers + 1))


@pytest.mark.parametrize(("protection", "servers"), [("none", 12), ("dedicated", 6), ("shared", 8)])
def test_on_parallel_fibres_it_is_erlang_b(protection, servers):
    assert blocking_floor(network("AB ABx ABy", 4), 7, protection) == pytest.approx(erlang_b(servers, 7))


def test_protected_traffic_across_a_bridge_is_all_lost():
    matrix = {("A", "B"): 3, ("A", "D"): 1}
    assert blocking_floor(network("AB BC CA CD"), 0.01, "shared", matrix) == pytest.approx(0.25)
    with pytest.raises(InputError, match="unknown node"):
        blocking_floor(network("AB BC CA"), 1, matrix=matrix)


def test_no_algorithm_beats_it_on_random_networks_and_matrices():
    rng, close = random.Random(1), 0
    for _ in range(cases(25, quick=8)):
        topology, protection, load = (
            random_network(rng, wavelengths=(2, 4, 8)),
            rng.choice(list(Protection)),
            rng.choice([2, 6, 20]),
        )
        pairs = list(itertools.permutations(topology.node_index, 2))
        matrix = rng.choice([None, {pair: rng.random() ** 3 for pair in rng.sample(pairs, rng.randint(1, 6))}])
        floor = blocking_floor(topology, load, protection, matrix)
        for algorithm in ("rearrange", "exact"):
            result = simulate(
                topology,
                load,
                cases(8_000),
                routing=Routing(algorithm),
                template=Demand("", "", protection),
                matrix=matrix,
            )
            assert floor <= result.blocking + 2 * (result.ci95[1] - result.blocking) + 1e-12
            close += floor > 0.8 * result.blocking > 0
    assert close > cases(10)


def test_it_is_at_least_what_the_best_of_all_single_cuts_gives():
    topology = load_topology("sndlib/polska")
    nodes, best = list(topology.node_index), 0
    for size in range(1, 7):
        share = size * (12 - size) / 66
        for side in map(set, itertools.combinations(nodes, size)):
            links = sum((link.a in side) != (link.b in side) for link in topology.links)
            best = max(best, share * erlang_b(4 * links, 20 * share))
    assert best * (1 - 1e-9) <= blocking_floor(topology, 20, "dedicated") < 3 * best


def test_a_target_that_it_never_reaches_bounds_no_load():
    assert Floor(load_topology("sndlib/germany50"), Protection.SHARED, None).load_at(0.999) == math.inf


def test_it_does_not_dip_where_a_wide_cut_overtakes_the_narrow_ones():
    floor = Floor(load_topology("nsfnet16", wavelengths=4), Protection.SHARED, None)
    values = [floor.blocking(load / 2) for load in range(18, 32)]
    assert values == sorted(values)
