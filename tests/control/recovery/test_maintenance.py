"""Pinned backups, drains that overlap, and the hold-off time."""

import pytest

from tests.support.networks import network
from tests.support.virtual import VirtualNetwork
from twinpath_controller.control.queries import Filter

MESH = network("AB AC CB AD DE EB", 2)


def restart(net):
    net.leading.kill()
    net.start_controller()
    net.run(1)


@pytest.mark.parametrize("protection", ["dedicated", "shared"])
@pytest.mark.parametrize("with_restart", [False, True])
def test_a_pinned_connection_gets_its_own_backup_again(protection, with_restart):
    net = VirtualNetwork(MESH)
    given = net.view(net.connect("A", "B", protection, id="x", pinned=True)).backup
    net.set_drained("DE")
    net.cut("AC")
    net.settle()
    assert net.view("x").backup.links == ("AD", "DE", "EB")
    if with_restart:
        restart(net)
    net.repair("AC")
    net.run(3)
    assert (net.view("x").backup, net.view("x").state_reason, net.outages("x")) == (given, "", [])
    net.set_drained("DE", False)
    net.set_drained("AC")
    net.run(3)
    assert net.view("x").backup == given, "it is pinned again"


def test_a_pinned_connection_waits_until_its_own_backup_is_free_and_its_stopgap_leaves_a_drained_link():
    net = VirtualNetwork(network("AB AC CB AD DB AE EB", 1, AE={"cost": 2}, AD={"cost": 1.5}))
    given = net.view(net.connect("A", "B", "dedicated", id="x", pinned=True)).backup
    net.cut("AC")
    net.settle()
    net.connect("C", "B", "none", id="other")
    net.repair("AC")
    net.set_drained("AD")
    net.run(5)
    assert net.view("x").backup.links == ("AE", "EB")
    net.release("other")
    net.settle()
    assert net.view("x").backup == given


def test_an_operators_switch_is_not_undone_for_a_pinned_connection():
    net = VirtualNetwork(MESH)
    net.connect("A", "B", id="x", pinned=True)
    net.switch("x")
    net.run(5)
    assert net.view("x").active == "backup" and not net.state.scheduler.pending


@pytest.mark.parametrize("with_restart", [False, True])
def test_a_link_stays_drained_while_another_drain_covers_it(with_restart):
    net = VirtualNetwork(MESH)
    net.control.set_drained(["AC"], True, ["A", "D", "E"])
    net.settle()
    if with_restart:
        restart(net)
    net.control.set_drained([], False, ["A", "D", "A"])
    assert net.state.links.drained == {"AC", "DE", "EB"}
    net.control.set_drained(["DE"], False)
    assert net.state.links.drained == {"AC", "EB"}


def test_a_list_of_a_link_has_the_connection_whose_home_it_is():
    net = VirtualNetwork(network("AB AC CB AD DE EB", 1), wait_to_restore=300)
    net.connect("A", "B", id="x")
    net.cut("AB")
    net.settle()
    net.repair("AB")
    net.settle()
    assert [each.id for each in net.control.queries.connections_after(0, Filter(links=frozenset(["AB"])))[0]] == ["x"]


@pytest.mark.parametrize("protection", ["dedicated", "shared", "none"])
@pytest.mark.parametrize("devices", ["plant", "blind"])
def test_a_blink_that_is_shorter_than_the_hold_off_time_moves_nothing(protection, devices):
    net = VirtualNetwork(MESH, devices=devices, timing={"switch": 0.2, "select": 0.005}, hold_off=0.05)
    net.connect("A", "B", protection, id="x")
    calls = len(net.plant.calls)
    for _ in range(3):
        net.cut("AB")
        net.run(0.02)
        assert net.view("x").state == "down"
        net.repair("AB")
        net.run(0.02)
    net.run(5)
    assert net.plant.calls[calls:] == [] and net.view("x").state == "up"
    assert [each.seconds for each in net.outages("x")] == [pytest.approx(0.02)] * 3


@pytest.mark.parametrize(("protection", "has_broker"), [("dedicated", False), ("shared", True)])
def test_a_cut_is_recovered_after_one_hold_off_time(protection, has_broker):
    net = VirtualNetwork(MESH, hold_off=0.13)
    net.connect("A", "B", protection, id="x")
    if not has_broker:
        net.broker.stop()
    net.cut("AB")
    net.run(1)
    assert [each.seconds for each in net.outages("x")] == [pytest.approx(0.13, abs=0.003)]
