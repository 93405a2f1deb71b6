"""An operator moves traffic: `update` with explicit routes, and `reroute`."""

import pytest

from tests.support.networks import network, ring, three_ways
from tests.support.scenes import both, never_dark
from twinpath import ConflictError, InputError, Protection
from twinpath_controller.control.tickets import Reroute, Update
from twinpath_controller.routing.explicit import ExplicitRoute


def give(net, name, working="", backup="", wavelength=None, request_id="", **changes):
    explicit = ExplicitRoute(tuple(working), tuple(backup), wavelength)
    answer = net.answer(net.submit(Update(name, changes, {}, request_id, explicit)))
    net.settle()
    return answer


def reroute(net, name):
    answer = net.answer(net.submit(Reroute(name)))
    net.settle()
    return answer.rerouted


def legs(net, name):
    view = net.view(name)
    assert view.state == "up" and net.light(name) == view.working.links
    return [path and "".join(path.nodes) for path in (view.working, view.backup)]


@both
@pytest.mark.parametrize("wavelengths", [1, 8])
@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (("ACDZ", "ABZ"), ["ACDZ", "ABZ"]),
        (("ABZ", "AZ"), ["ABZ", "AZ"]),
        (("", "ACDZ"), ["AZ", "ACDZ"]),
        (("", "AZ"), ["ABZ", "AZ"]),
        (("AZ",), ["AZ", "ABZ"]),
    ],
)
def test_an_update_moves_a_connection_onto_the_routes_given(start, protection, wavelengths, given, expected):
    net = start(three_ways(wavelengths))
    never_dark(net, name := net.connect("A", "Z", protection))
    assert not give(net, name, *given).reason
    assert legs(net, name) == expected
    assert bool(net.outages(name)) <= (expected[0] != "AZ")


def test_an_update_changes_the_wavelength_and_the_protection_at_once_even_of_a_pinned_connection(start):
    net = start(three_ways())
    name = net.connect("A", "Z", "none", pinned=True)
    give(net, name, wavelength=5, protection=Protection.DEDICATED)
    assert legs(net, name) == ["AZ", "ABZ"] and net.view(name).working.wavelength == 5


def test_a_route_that_is_taken_or_invalid_changes_nothing(start):
    net = start(three_ways(1))
    name, _ = net.connect("A", "Z", "none"), net.connect("A", "B", "none")
    before, answer = net.views(), give(net, name, "ABZ")
    assert (answer.reason, answer.bottleneck) == ("no_continuous_wavelength", ("AB",))
    assert isinstance(error := give(net, name, "ABC"), InputError) and "no link joins B and C" in str(error)
    assert net.views() == before


def test_a_route_that_needs_the_connections_own_channels_says_so(start):
    net = start(network("AB BC BD DC"))
    answer = give(net, net.connect("A", "C", "none"), "ABDC", wavelength=0)
    assert answer.reason and answer.description.startswith("its own traffic is on channels that it would need")


def test_a_request_id_belongs_to_its_route(start):
    net = start(three_ways())
    name = net.connect("A", "Z", "none")
    give(net, name, "ABZ", request_id="r")
    assert give(net, name, "ABZ", request_id="r").repeated
    assert isinstance(give(net, name, "ACDZ", request_id="r"), ConflictError)


@pytest.mark.parametrize("protection", list(Protection))
@pytest.mark.parametrize("wavelengths", [1, 8])
@pytest.mark.parametrize("link", ["AZ", "AB"])
def test_reroute_undoes_a_drain_and_then_has_nothing_to_do(start, protection, wavelengths, link):
    net = start(three_ways(wavelengths))
    never_dark(net, name := net.connect("A", "Z", protection))
    before = legs(net, name)
    net.set_drained(link)
    net.settle()
    reroute(net, name)
    drained = legs(net, name)
    assert not any(link in leg for leg in filter(None, drained))
    net.set_drained(link, False)
    assert reroute(net, name) == ((name,) if drained != before else ())
    assert legs(net, name) == before and not reroute(net, name)


def test_reroute_leaves_a_pinned_connection_and_one_that_is_down(start):
    net = start(ring())
    pinned, down = net.connect("A", "B", "none", pinned=True), net.connect("C", "D", "none", avoid_links=("AB",))
    give(net, pinned, "ADCB")
    assert not reroute(net, pinned) and legs(net, pinned) == ["ADCB", None]
    net.release(pinned)
    net.cut("CD")
    net.settle()
    assert not reroute(net, down) and net.view(down).state == "down"
