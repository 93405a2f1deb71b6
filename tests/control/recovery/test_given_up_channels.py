"""Channels that a connection has given up carry no other light while a silent node could pass it to a receiver."""

import pytest

from tests.support.networks import network
from tests.support.virtual import VirtualNetwork


@pytest.mark.parametrize("left", ["the old lightpath of a move", "home"])
def test_channels_that_a_silent_end_may_still_be_on_are_not_given_to_another_connection(left):
    net = VirtualNetwork(network("AZ AB BZ", 1), wait_to_restore=0)
    if left == "home":
        x = net.connect("A", "Z", "none", avoid_links=("AZ",))
        net.deaf.add("Z")
        net.cut("AB")
        net.run(0.05)
        net.update(x, avoid_links=("AZ", "AB"))  # That gives up its home.
    else:
        x = net.connect("A", "Z", "none")
        net.cut("AZ")
        net.run(0.1)
        net.deaf.add("Z")
        for act, link in ((net.repair, "AZ"), (net.cut, "AB"), (net.cut, "AZ")):
            act(link)
            net.run(0.05)
    other = net.request("B", "Z", "none")
    net.run(0.5)
    assert not net.plant.optics.meter.misconnected
    net.deaf.clear()
    assert net.answer(other).connection and net.view(x).state == "down"


def test_a_silent_transit_node_cannot_pass_a_new_connections_light_to_a_restored_one():
    """The restored lightpath ends on BZ, as the old backup did. Until B hears of that, it still feeds BZ from XB."""
    net = VirtualNetwork(network("AZ AX XB BZ AB", 1, AB={"cost": 9}))
    x = net.connect("A", "Z", "dedicated")
    net.deaf.add("B")
    net.cut("AZ", "AX")
    net.run(0.3)
    other = net.request("X", "B", "none")
    net.run(0.3)
    assert not net.plant.optics.meter.misconnected
    net.deaf.clear()
    assert net.answer(other).connection and net.light(x) == ("AB", "BZ")


def test_a_backup_is_not_moved_onto_the_old_channels_of_a_dark_connection_before_its_end_has_left_them():
    net = VirtualNetwork(network("AB BZ BZx BQ QZ AQ", 1, AQ={"cost": 9}), devices="memory")
    x = net.connect("A", "Z", "none", avoid_links=("BZx", "BQ"))
    y = net.connect("B", "Z", "dedicated", avoid_nodes=("A",))
    net.deaf.add("Z")
    net.cut("AB")
    net.run(0.3)
    assert not net.plant.optics.meter.misconnected
    net.deaf.clear()
    net.run(2)
    assert net.light(x) == ("AQ", "QZ") and net.view(y).backup.links == ("BZ",)
