"""Recovery does whatever a new request would have done. Drained links are its last resort."""

import random

import pytest

from tests.support.networks import network
from tests.support.scenes import loaded, never_dark
from twinpath import Demand, Protection
from twinpath_controller.control.tickets import Compute, Create, Release

DEAR = {"cost": 2}


def crowded():
    return network("AB AX XB PQ PA XQ PY YQ", 1, PY={"cost": 5}, YQ={"cost": 5})


def with_a_drain():
    return network("AB AC CB AD DB", AD=DEAR, DB=DEAR)


def trap():
    return network("ST SA AB BT SC CB AD DT", SC=DEAR, CB=DEAR, AD=DEAR, DT=DEAR)


@pytest.mark.parametrize("protection", ["dedicated", "shared"])
def test_a_restoration_moves_an_idle_backup(start, protection):
    net = start(crowded())
    x, other = net.connect("A", "B", "none"), net.connect("P", "Q", protection)
    assert net.view(other).backup.nodes == tuple("PAXQ")
    never_dark(net, other)
    net.cut("AB")
    net.settle()
    assert (net.view(x).state, net.light(x)) == ("up", ("AX", "XB"))
    assert (net.view(other).state, net.view(other).backup.nodes) == ("up", tuple("PYQ"))


def test_a_backup_that_an_end_has_switched_to_is_not_moved_for_a_restoration(start):
    net = start(crowded())
    x, other = net.connect("A", "B", "none"), net.connect("P", "Q", "dedicated")
    net.cut("AB", "PQ")
    net.settle()
    assert net.light(other) and len(net.outages(other)) <= 1
    assert net.view(x).state == "down" or net.light(other) == ("PY", "YQ")


def test_a_pinned_backup_is_not_moved_for_a_restoration(start):
    net = start(crowded())
    x, other = net.connect("A", "B", "none"), net.view(net.connect("P", "Q", "dedicated", pinned=True))
    net.cut("AB")
    net.settle()
    assert net.view(x).state == "down" and net.view(other.id) == other


def test_a_dark_connection_gets_freed_channels_before_a_new_request(start):
    net = start(network("AB AX XB", 1))
    x, blocker = net.connect("A", "B", "none"), net.connect("A", "X", "none")
    net.cut("AB")
    net.settle()
    tickets = [net.submit(Release(blocker)), net.submit(Create(Demand("A", "X", Protection.NONE, False)))]
    net.settle()
    assert tickets[1].answer.reason and net.light(x) == ("AX", "XB")


def test_even_a_pinned_connection_gets_a_backup_by_moving_others(start):
    net = start(network("AB AC CB AX XB PQ PA XQ PY YQ", 1, AX=DEAR, PY={"cost": 5}, YQ={"cost": 5}))
    x = net.connect("A", "B", "dedicated", pinned=True)
    other = net.connect("P", "Q", "dedicated")
    assert net.view(other).backup.nodes == tuple("PAXQ")
    never_dark(net, x, other)
    net.cut("AC")
    net.settle()
    assert [(each.state, each.backup.nodes) for each in net.views()] == [("up", tuple("AXB")), ("up", tuple("PYQ"))]


@pytest.mark.parametrize("protection", ["none", "dedicated", "shared"])
def test_a_drained_link_is_the_last_resort_for_light_and_is_left_when_it_can_be(start, protection):
    net = start(with_a_drain(), wait_to_restore=None)
    x = net.connect("A", "B", protection)
    net.set_drained("AC")
    net.settle()
    net.cut("AB", "AD")
    net.settle()
    assert net.light(x) == ("AC", "CB") and "its traffic is on AC, which is drained" in net.view(x).state_reason
    never_dark(net, x)
    net.repair("AD")
    net.run(0.5)
    assert net.light(x) == ("AD", "DB") and net.view(x).state == "up"
    net.repair("AB")
    net.run(0.5)
    assert (net.view(x).state, net.view(x).state_reason) == ("up", "")


def test_a_drained_link_is_the_last_resort_for_protection(start):
    net = start(with_a_drain())
    net.set_drained("AC")
    x = net.connect("A", "B", "dedicated")
    net.cut("AD")
    net.settle()
    assert net.view(x)[2:4] == ("up", "its backup is on AC, which is drained")


@pytest.mark.parametrize("protection", ["dedicated", "shared"])
@pytest.mark.parametrize("pinned", [False, True])
def test_a_connection_leaves_a_trap_unless_it_is_pinned(start, protection, pinned):
    net = start(trap())
    x = net.connect("S", "T", protection, pinned=pinned)
    net.cut("ST")
    net.run_until(lambda: net.light(x) == ("SA", "AB", "BT"))
    never_dark(net, x)
    net.run(0.5)
    view = net.view(x)
    if pinned:
        assert (view.state, net.light(x)) == ("degraded", ("SA", "AB", "BT"))
    else:
        assert view.state == "up" and {view.working.nodes, view.backup.nodes} == {tuple("SCBT"), tuple("SADT")}
    net.repair("ST")
    net.run(3)
    assert (net.view(x).state, net.light(x)) == ("up", ("ST",))


def test_a_block_that_a_drain_causes_names_the_drain(start):
    km = {name: {"km": length} for name, length in (("AB", 100), ("AC", 400), ("CB", 400))}
    net = start(network("AB AC CB", **km))
    net.set_drained("AB")
    answer = net.answer(net.request("A", "B", "none", reach_km=500))
    assert (answer.reason, answer.description) == ("link_drained", "AB is drained")
    assert net.answer(net.request("A", "B", "none", reach_km=50)).reason == "out_of_reach"


@pytest.mark.parametrize("seed", range(12))
def test_on_a_full_nsfnet16_no_cut_leaves_what_a_new_request_would_get(seed):
    net, _ = loaded(seed, 40)
    net.cut(random.Random(seed).choice(list(net.topology.link_index)))
    net.run(2)
    assert not net.audit().faults
    for view in net.views():
        assert view.state == "up" or net.answer(net.submit(Compute(view.demand))).reason, view


def test_moves_of_a_backup_do_not_push_a_cut_out_of_the_history(start):
    net = start(network("AB AC CB AD DB AE EB"), wait_to_restore=None)
    x = net.connect("A", "B", "dedicated")
    net.cut("AB")
    net.settle()
    for _ in range(40):
        net.set_drained(link := net.view(x).working.links[0])
        net.settle()
        net.set_drained(link, False)
    history = [entry.description for entry in net.control.queries.connection(x).history]
    assert len(history) <= 32 and history[0] == "set up" and "switched to backup" in str(history[:3])
    net.run(2)
    net.kill_controller()
    net.start_controller()
    assert "AB failed" in str(net.control.queries.connection(x).history)
