"""The links that a blocked request names, against every cut of small random networks."""

import dataclasses
import itertools
import math
from collections import Counter

import pytest

from tests.support.cases import cases
from tests.support.loaded import loaded_decisions
from tests.support.networks import network
from tests.support.reference import Reference
from twinpath import Demand
from twinpath_controller import Planner, Routing


def full_cuts(reference, demand):
    """The full links of each cut that leaves too few others."""
    links = [
        each
        for each in reference.topology.links
        if each.id not in demand.avoid_links and {each.a, each.b}.isdisjoint(demand.avoid_nodes)
    ]
    free = {each.id for each in links if any(reference.is_free(each.id, w) for w in reference.installed(each.id))}
    shared = {link for (link, _), users in reference.users.items() if users[0][0] == "shared" == demand.protection}
    others = set(reference.topology.node_index) - set(demand[:2])
    for side in itertools.chain.from_iterable(itertools.combinations(others, n) for n in range(len(others) + 1)):
        cut = {each.id for each in links if len({each.a, each.b} & {demand.source, *side}) == 1}
        if not cut & free:
            yield cut
        elif demand.protection != "none" and len(cut & (free | shared)) < 2:
            yield cut - free - shared


def relieved(reference, links):
    """The same network, with every wavelength free on these links."""
    widened = tuple(
        dataclasses.replace(each, wavelengths=None) if each.id in links else each for each in reference.topology.links
    )
    other = Reference(dataclasses.replace(reference.topology, links=widened), reference.held)
    other.users = {channel: users for channel, users in other.users.items() if channel[0] not in links}
    return other


@pytest.mark.parametrize("algorithm", ["exact", "rearrange", "route-first"])
def test_it_is_a_full_cut_if_there_is_one_and_otherwise_enough_to_make_room(algorithm):
    seen = Counter()
    for reference, demand, route in loaded_decisions(Routing(algorithm), cases(60, quick=15), seed=3):
        assert bool(route.bottleneck) == (route.reason == "no_continuous_wavelength")
        if route.bottleneck:
            cuts = list(full_cuts(reference, demand))
            seen[bool(cuts)] += 1
            assert ("full" in route.description) == bool(cuts) and route.bottleneck[0] in route.description
            if cuts:
                assert set(route.bottleneck) in cuts
            else:
                assert relieved(reference, route.bottleneck).optimum(demand) < math.inf
    assert seen[True] > cases(30) and seen[False] > cases(10)


def test_of_two_full_cuts_it_names_the_smaller():
    planner = Planner(network("AB ABx BC", 1), Routing("exact"))
    for ends in ("AB", "AC"):
        planner.connect(Demand(*ends, "none"))
    assert planner.connect(Demand("A", "C", "none")).bottleneck == ("BC",)
