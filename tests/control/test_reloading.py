"""Reloads of the topology, on the virtual network. tests/server/test_reload.py has the real processes."""

import dataclasses

import pytest

from tests.support.networks import network
from tests.support.reloading import reload, reloading
from tests.support.virtual import VirtualNetwork
from twinpath import TwinpathError
from twinpath_common.plant.layout import Timing
from twinpath_controller import Link

SQUARE = "AB BC CD DA"


def change(net, links, wavelengths=2, **details):
    return reload(net, network(links, wavelengths, **details), Timing())


def told(net, since):
    return [(event.kind, event.subject) for event in net.events[since:]]


@pytest.mark.parametrize("devices", ["plant", "blind", "memory"])
def test_a_new_link_and_wavelength_carry_traffic_and_nothing_else_changes(devices):
    net = VirtualNetwork(network(SQUARE, 1), devices=devices)
    net.connect("A", "B", "dedicated", id="x")
    assert net.answer(net.request("A", "C", "none")).reason
    views, events, calls = net.views(), len(net.events), len(net.plant.calls)
    done = change(net, "AC " + SQUARE)
    assert (done.added, done.removed, done.changed, done.connection_ids) == (["AC"], [], [], [])
    assert (net.views(), told(net, events), net.plant.calls[calls:]) == (views, [("topology_reloaded", "test")], [])
    assert net.events[events].sequence == net.events[events - 1].sequence + 1
    net.connect("A", "C", "dedicated", id="y")
    assert (net.light("y"), net.view("y").backup.wavelength) == (("AC",), 1) and not net.audit().faults
    net.cut("AB")
    net.settle()
    assert net.light("x") == ("DA", "CD", "BC")


def test_a_backup_on_a_link_that_has_gone_is_replaced_and_the_traffic_stays_lit():
    net = VirtualNetwork(network("AB AC CB AD DE EB", 2))
    net.connect("A", "B", "dedicated", id="x")
    done = change(net, "AB AD DE EB")
    net.settle()
    assert (done.removed, done.removed_nodes, done.connection_ids) == (["AC", "CB"], ["C"], ["x"])
    assert net.view("x").backup.links == ("AD", "DE", "EB") and not net.outages("x") and not net.audit().faults
    change(net, "AB AC CB AD DE EB")
    net.run(2)
    assert net.view(net.connect("A", "C", id="y")).state == "up", (
        "its agent has run all along, and must be obeyed again"
    )


@pytest.mark.parametrize(
    ("topology", "cause"),
    [
        (network("BC CD DA AC", 2), "it uses the link 'AB', which is gone"),
        (network("AC CD DA", 2), "unknown node 'B'"),
        (network(SQUARE, 2, AB={"wavelengths": (1,)}), "no longer carries it"),
        (network("ABx BC CD DA", 2), "the link 'AB' would become 'ABx'"),
        (dataclasses.replace(network(SQUARE, 2), grid_ghz=100), "the grid would change"),
    ],
)
def test_a_reload_that_would_darken_traffic_changes_nothing(topology, cause):
    net = VirtualNetwork(network(SQUARE, 2))
    net.connect("A", "B", id="x")
    before, events = net.control.topology, len(net.events)
    with pytest.raises(TwinpathError, match=cause):
        reload(net, topology, Timing())
    assert (net.control.topology, told(net, events)) == (before, [])
    assert net.view(net.connect("C", "D")).state == "up"


def test_a_drain_a_cut_and_a_constraint_follow_a_renamed_link_and_a_new_link_at_a_drained_node_is_drained():
    net = VirtualNetwork(network("AB AC CB AD DB DE", 2))
    net.connect("A", "B", id="x", avoid_links=["DB"])
    net.control.set_drained([], True, ["D"])
    net.cut("DB")
    net.settle()
    done = change(net, "AB AC CB AD DBx DE CD")
    net.run(2)
    service = net.control.queries.service()
    assert (done.changed, service.down_links, net.view("x").demand.avoid_links) == (["DBx"], {"DBx"}, ("DBx",))
    assert service.drained_links == {"AD", "DBx", "DE", "CD"}


def test_requests_wait_for_a_reload_and_one_for_a_node_that_has_gone_gets_an_error():
    net, outcome = VirtualNetwork(network("AB BC CA CD", 2)), []
    steps = reloading(net, network("AB BC CA", 2), outcome)
    next(steps)
    tickets = net.request("A", "D", "none"), net.request("A", "B")
    for _ in steps:
        net.run(0.001)
    net.settle()
    assert outcome and "unknown node 'D'" in str(tickets[0].answer) and tickets[1].answer.connection.state == "up"


def test_a_cut_while_the_new_parts_are_built_is_recovered_and_the_reload_is_not_applied():
    net, outcome = VirtualNetwork(network(SQUARE, 2)), []
    net.connect("A", "B", id="x")
    steps = reloading(net, network(SQUARE, 3), outcome)
    next(steps)
    net.cut("AB")
    net.settle()
    assert net.light("x") == ("DA", "CD", "BC")
    for _ in steps:
        net.run(0.001)
    assert not outcome and net.view("x").active == "backup"


def test_a_dark_receiver_and_a_foreign_channel_are_not_forgotten_for_a_moment():
    net = VirtualNetwork(network(SQUARE, 2))
    net.connect("A", "B", "none", id="x")
    net.plant.set_foreign("CD", 0, True)
    net.plant.set_transmitter("A")
    net.run(4)
    events = len(net.events)
    net.after_turn = lambda: net.control.queries.service().foreign_channels == {("CD", 0)} or pytest.fail()
    change(net, "BD DA CD BC AB")
    net.run(0.5)
    assert net.view("x").state == "down" and all(
        e.connection.state == "down" for e in net.events[events + 1 :] if e.connection
    )


def test_a_standby_takes_over_with_the_reloaded_topology():
    net = VirtualNetwork(network(SQUARE, 2), standby=True)
    net.run(3)
    change(net, SQUARE + " AC")
    net.connect("A", "C", id="x")
    net.leading.kill()
    net.run(3)
    assert (
        Link("AC", "A", "C") in net.control.topology.links and net.light("x") == ("AC",) and net.view("x").state == "up"
    )
