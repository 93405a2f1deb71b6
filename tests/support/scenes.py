"""What the scenarios on a virtual network have in common."""

import random

import pytest

from tests.support.networks import network
from tests.support.reference import random_demand
from tests.support.virtual import VirtualNetwork
from twinpath_controller import load_topology
from twinpath_controller.control.tickets import Create

both = pytest.mark.parametrize("protection", ["dedicated", "shared"])


def kinds(net, since=0):
    return [event.kind.removeprefix("connection_") for event in net.events[since:]]


def never_dark(net, *ids):
    """From now on, fail if one of these loses its light for even one turn."""

    def check():
        assert all(net.light(each) for each in ids if each in net.state.connections.by_id)

    net.after_turn = check


def sharers(start, *extra):
    """Two connections, A to B and C to D, whose backups share the one channel between X and Y."""
    net = start(network(" ".join(["AB CD AX CX XY YB YD", *extra]), 1, **{link: {"cost": 9} for link in extra}))
    first, second = net.connect("A", "B"), net.connect("C", "D")
    assert "XY" in net.view(first).backup.links and "XY" in net.view(second).backup.links
    return net, first, second


def loaded(seed, requests=25, protections=("none", "dedicated", "shared", "shared")):
    net, rng = VirtualNetwork(load_topology("nsfnet16")), random.Random(seed)
    tickets = [net.submit(Create(random_demand(rng, net.topology, False, protections))) for _ in range(requests)]
    net.run_until(lambda: all(ticket.answer for ticket in tickets))
    return net, rng
