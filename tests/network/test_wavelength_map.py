import itertools
import math

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

from tests.support.cases import cases
from tests.support.networks import network
from tests.support.reference import Reference, channels
from twinpath import Demand, Lightpath, Protection
from twinpath_controller.network.wavelength_map import RefusedError, WavelengthMap
from twinpath_controller.routing.options import Routing
from twinpath_controller.routing.router import Router

WAVELENGTHS = (0, 63, 64, 95)
LINKS = "AB BC CD DE EA AC BD ABx"
DETAILS = {link: {"wavelengths": WAVELENGTHS, "km": 10} for link in LINKS.split()}
DETAILS["AB"]["risks"] = DETAILS["CD"]["risks"] = ("duct",)
DETAILS["BD"]["wavelengths"] = (63, 95)
TOPOLOGY = network(LINKS, 96, **DETAILS)

demands = st.builds(
    lambda ends, protection, node_disjoint: Demand(*ends, protection, node_disjoint),
    st.sampled_from(list(itertools.permutations("ABCDE", 2))),
    st.sampled_from([Protection.SHARED, Protection.SHARED, Protection.DEDICATED, Protection.NONE]),
    st.booleans(),
)


class MapMachine(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.map = WavelengthMap(TOPOLOGY)
        self.router = Router(self.map, Routing("rearrange"))
        self.held = {}

    def reference(self):
        return Reference(TOPOLOGY, self.held.values())

    @rule(demand=demands, data=st.data())
    def hold_any_pair(self, demand, data):
        """The map takes a pair exactly when the rules allow it."""
        routes = st.sampled_from(list(self.reference().routes(demand)))
        paths = st.builds(lambda route, each: route._replace(wavelength=each), routes, st.sampled_from(WAVELENGTHS))
        working, backup = data.draw(paths), None if demand.protection == "none" else data.draw(paths)
        if self.reference().cost(demand, working, backup) < math.inf:
            self.held[self.map.hold(demand, working, backup)] = demand, working, backup
        else:
            with pytest.raises(RefusedError):
                self.map.hold(demand, working, backup)

    @rule(several=st.lists(demands, min_size=1, max_size=4))
    def admit(self, several):
        for demand in several:
            decision, slot = self.router.admit(demand)
            for moved, backup in decision.moved:
                self.held[moved] = (*self.held[moved][:2], backup)
            if slot:
                self.held[slot] = demand, decision.working, decision.backup

    @precondition(lambda self: self.held)
    @rule(data=st.data())
    def release(self, data):
        slot = data.draw(st.sampled_from(sorted(self.held)))
        self.map.release(slot)
        del self.held[slot]

    @invariant()
    def no_channel_is_promised_twice_and_any_cut_is_survived(self):
        self.reference().assert_sound()
        self.reference().assert_survives_any_cut()

    @invariant()
    def the_masks_say_what_is_held(self):
        expected = {"working": set(), "dedicated": set(), "shared": set(), "none": set()}
        for slot, (demand, working, backup) in self.held.items():
            assert self.map.lightpaths(slot) == (working, backup)
            expected["working"] |= channels(working)
            expected[demand.protection] |= channels(backup)
        for use in ("working", "dedicated", "shared"):
            found = np.argwhere(self.map.uses()[use])
            assert {(TOPOLOGY.links[link].id, wavelength) for link, wavelength in found} == expected[use]

    def teardown(self):
        for slot in self.held:
            self.map.release(slot)
        assert (len(self.map), self.map.channels_in_use, self.map.channels.hops_used) == (0, 0, 0)
        assert (self.map.uses()["free"] == WavelengthMap(TOPOLOGY).uses()["free"]).all()
        assert not self.map.channels.holder.any()


TestMap = MapMachine.TestCase
TestMap.settings = settings(max_examples=cases(60), stateful_step_count=30)


def path(nodes, wavelength=0):
    links = (a + b if a + b in TOPOLOGY.link_index else b + a for a, b in itertools.pairwise(nodes))
    return Lightpath(tuple(nodes), tuple(links), wavelength)


@pytest.mark.parametrize(
    ("demand", "working", "backup", "why"),
    [
        (Demand("A", "C"), path("AC"), path("AC", 63), "share a risk"),
        (Demand("A", "C"), path("ABC"), path("AEDC"), "share a risk"),
        (Demand("A", "C"), path("AC"), None, "needs a backup"),
        (Demand("A", "C", "none"), path("AC"), path("ABC"), "has none"),
        (Demand("A", "C"), path("AB"), path("AC"), "not a loop-free walk"),
        (Demand("A", "D"), path("ABCAE"), path("ACD"), "not a loop-free walk"),
        (Demand("A", "C"), path("AC", 1), path("ABC"), "not installed"),
        (Demand("A", "C"), path("AC", 96), path("ABC"), "not installed"),
        (Demand("A", "C", avoid_nodes=("B",)), path("AC"), path("ABC"), "to be avoided"),
        (Demand("A", "C", reach_km=15), path("AC"), path("ABC"), "longer than the reach"),
    ],
)
def test_a_refusal_names_the_rule_and_changes_nothing(demand, working, backup, why):
    wavelength_map = WavelengthMap(TOPOLOGY)
    with pytest.raises(RefusedError, match=why):
        wavelength_map.hold(demand, working, backup)
    assert wavelength_map.channels_in_use == 0


def test_a_slot_cannot_be_released_twice():
    wavelength_map = WavelengthMap(TOPOLOGY)
    slot = wavelength_map.hold(Demand("A", "C"), path("AC"), path("ABC"))
    wavelength_map.release(slot)
    with pytest.raises(RefusedError):
        wavelength_map.release(slot)


def test_the_map_grows_to_fill_1024_wavelengths():
    router = Router(WavelengthMap(network("AB BC CA", 1024)), Routing("route-first"))
    slots = [router.admit(Demand("A", "B", "none"))[1] for _ in range(2049)]
    assert all(slots[:2048]) and not slots[2048]
    assert router.map.channels_in_use == 3 * 1024
