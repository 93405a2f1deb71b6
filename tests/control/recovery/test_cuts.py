"""Fibres, ducts and nodes fail."""

import pytest

from tests.support.networks import network, ring, three_ways
from tests.support.scenes import both, kinds, never_dark, sharers
from twinpath_controller.control.tickets import Release


@both
def test_on_a_ring_a_cut_leaves_it_lit_on_the_backup_and_degraded(start, protection):
    net = start(ring())
    x = net.connect("A", "B", protection)
    net.cut("AB")
    net.settle()
    assert (net.view(x).state, net.view(x).active, net.light(x)) == ("degraded", "backup", ("DA", "CD", "BC"))
    net.repair("AB")
    net.settle()
    assert (net.view(x).state, net.view(x).active) == ("up", "backup")
    never_dark(net, x)
    net.run(2)
    assert (net.view(x).state, net.view(x).active, net.light(x)) == ("up", "working", ("AB",))


@both
@pytest.mark.parametrize("delay", [0, 0.001, 0.002, 0.003])
@pytest.mark.parametrize(("links", "light"), [("AZ AB BZ AC CD DZ", ("AC", "CD", "DZ")), ("AZ AB BZ", None)])
def test_the_backup_is_cut_too_before_the_switchover_is_acknowledged(start, protection, delay, links, light):
    net = start(network(links))
    x = net.connect("A", "Z", protection)
    net.cut("AZ")
    net.run(delay)
    net.cut("BZ")
    net.settle()
    assert (net.light(x), net.view(x).state) == (light, "degraded" if light else "down")
    down = set()
    for event in net.events:
        down |= {event.subject} if event.kind == "link_down" else set()
        if event.connection and event.connection.active:
            assert down.isdisjoint(getattr(event.connection, event.connection.active).links)


@both
def test_a_backup_that_is_cut_and_repaired_leaves_no_stale_reason(start, protection):
    net = start(ring())
    before = net.view(x := net.connect("A", "B", protection))
    net.cut("CD")
    net.settle()
    assert net.view(x).state == "degraded" and "CD" in net.view(x).state_reason
    net.repair("CD")
    net.settle()
    assert net.view(x) == before


@both
@pytest.mark.parametrize("delay", [0.001, 0.002, 0.003, 0.004])
def test_a_release_in_the_middle_of_a_switchover_leaves_nothing(start, protection, delay):
    net = start(three_ways())
    x = net.connect("A", "Z", protection)
    net.cut("AZ")
    net.run(delay)
    assert net.release(x) is True
    assert net.audit()[:4] == ([], 0, 0, 0)


def test_a_shared_channel_is_held_until_its_last_backup_goes(start):
    net, first, second = sharers(start)
    net.release(first)
    assert net.state.router.map.holders("XY")
    again = net.connect("A", "B")
    tickets = [net.submit(Release(each)) for each in (again, second)]
    assert [net.answer(ticket) for ticket in tickets] == [True, True]
    assert net.state.router.map.channels_in_use == 0


def test_a_failed_search_for_a_better_backup_keeps_the_old_one(start):
    net = start(ring())
    before = net.view(x := net.connect("A", "B"))
    net.set_drained("CD")
    net.settle()
    assert net.view(x) == before._replace(state_reason="its backup is on CD, which is drained") and before.state == "up"


@pytest.mark.parametrize(("extra", "state"), [((), "degraded"), (("CDx",), "up")])
def test_when_a_shared_channel_is_put_to_use_the_other_backup_is_replaced_or_missed(start, extra, state):
    net, first, second = sharers(start, *extra)
    net.cut("AB")
    net.settle()
    assert "XY" in net.light(first) and net.view(second).state == state
    assert f"{first} took a shared channel" in str(net.state.connections.by_id[second].status.history)


def test_the_other_never_takes_the_channel_in_use_and_comes_back_with_a_repair(start):
    net, first, second = sharers(start)
    net.cut("AB")
    net.settle()
    never_dark(net, first)
    net.cut("CD")
    net.settle()
    assert (net.view(second).state, net.view(second).active) == ("down", None)
    net.repair("AB")
    net.run(2.2)
    assert (net.light(first), net.light(second)) == (("AB",), ("CX", "XY", "YD"))


@pytest.mark.parametrize("order", [("AB", "CD"), ("CD", "AB")])
def test_when_two_want_one_channel_at_once_the_older_wins(start, order):
    net, first, second = sharers(start)
    for link in order:
        net.cut(link)
    net.settle()
    assert net.light(first) and not net.light(second)


@both
def test_a_flapping_fibre_causes_one_switchover_and_one_reversion(start, protection):
    net = start(three_ways())
    x = net.connect("A", "Z", protection)
    for _ in range(40):
        net.cut("AZ")
        net.run(0.05)
        net.repair("AZ")
        net.run(0.05)
    assert "AZ" not in net.view(net.connect("A", "Z", "none")).working.links
    net.run(1.8)
    assert net.view(x).active == "backup"
    net.run(0.5)
    assert (kinds(net).count("switched"), kinds(net).count("reverted"), net.light(x)) == (1, 1, ("AZ",))
    assert kinds(net).count("link_down") == 2


def test_a_link_is_down_until_both_ends_report_light(start):
    net = start(ring())
    x = net.connect("A", "B")
    net.cut("AB", seen_by="A")
    net.settle()
    assert net.view(x).active == "backup"
    net.cut("AB")
    net.settle()
    net.repair("AB", seen_by="A")
    net.run(3)
    assert net.state.links.down == {"AB"}
    net.repair("AB")
    net.settle()
    assert not net.state.links.down


@pytest.mark.parametrize("gap", [0, 0.001, 0.002, 0.1])
def test_a_duct_whose_reports_come_apart_darkens_nothing_protected(start, gap):
    duct = {"risks": ("duct",)}
    net = start(network("AB CD AC BD AX CX XY YB YD", 4, AB=duct, CD=duct))
    ids = [net.connect(*ends) for ends in ("AB", "CD", "AB", "CD")]
    net.cut("AB", "CD", seen_by="AB")
    net.run(gap)
    net.show_fibres("CD")
    net.settle()
    assert all(map(net.light, ids)) and "restored" not in kinds(net)


@pytest.mark.parametrize("order", ["MABCD", "ABCDM", "CDMBA"])
def test_when_a_node_fails_node_disjoint_connections_stay_lit_and_its_own_go_down(start, order):
    net = start(network("AM MB CM MD AX XY YB CX YD AC", 3))
    through = [net.connect(*ends, node_disjoint=True) for ends in ("AB", "CD")]
    ending = net.connect("M", "B")
    net.cut("AM", "MB", "CM", "MD", seen_by=order[0])
    for node in order[1:]:
        net.run(0.004)
        net.show_fibres(node)
    net.settle()
    assert all(map(net.light, through)) and net.view(ending).state == "down"


@both
def test_after_a_switchover_it_is_protected_again_and_survives_a_second_cut(start, protection):
    net = start(three_ways())
    before = net.view(x := net.connect("A", "Z", protection))
    net.cut("AZ")
    net.settle()
    assert net.view(x).state == "up"
    net.cut("AB")
    net.settle()
    assert net.light(x) == ("AC", "CD", "DZ") and kinds(net).count("switched") == 2
    never_dark(net, x)
    net.repair("AZ", "AB")
    net.run(2.2)
    assert (net.view(x).working, net.view(x).state, net.view(x).home) == (before.working, "up", None)


def test_a_connection_that_is_down_is_restored_when_another_is_released(start):
    net = start(network("AZ AB BZ", 1))
    x, other = net.connect("A", "Z", "none"), net.connect("A", "B", "none")
    net.cut("AZ")
    net.settle()
    assert net.view(x).state == "down"
    net.release(other)
    net.settle()
    assert (net.light(x), net.view(x).state) == (("AB", "BZ"), "up")


def test_by_choice_traffic_never_goes_back(start):
    net = start(ring(), wait_to_restore=None)
    x = net.connect("A", "B")
    net.cut("AB")
    net.settle()
    net.repair("AB")
    net.run(30)
    assert (net.view(x).state, net.view(x).active, net.view(x).working.links) == ("up", "backup", ("AB",))


def test_the_second_ends_report_of_darkness_outlasts_a_restart(start):
    net = start(ring())
    net.cut("AB", seen_by=["A"])
    net.settle()
    net.show_fibres(["B"])
    net.settle()
    assert [each.dark_at for each in net.disk.read().links] == [("A", "B")]
