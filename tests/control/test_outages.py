"""Agents, the broker, the disk and the controller itself fail."""

import pytest

from tests.support.networks import network, ring, three_ways
from tests.support.scenes import kinds, never_dark
from tests.support.virtual import CONTROLLER
from twinpath import UnavailableError
from twinpath.v1.agent_pb2 import Command, Report
from twinpath_controller.control.requests import Release


def test_a_cut_while_both_its_agents_are_offline_is_acted_on_when_they_return(start):
    net = start(network("AB BC CZ AD DE EF FZ"))
    x = net.connect("A", "Z")
    for node in "BC":
        net.disconnect(node)
    net.settle()
    assert net.view(x).state == "up" and net.light(x)
    net.cut("BC")
    net.run(1)
    for node in "BC":
        net.reconnect(node)
    net.settle()
    assert net.view(x).active == "backup" and net.light(x)


def test_a_set_up_that_a_transit_agent_never_acknowledges_is_made_on_another_route(start):
    net = start(three_ways())
    net.deaf.add("B")
    answer = net.answer(net.request("A", "Z", "dedicated"))
    assert answer.connection.backup.nodes == tuple("ACDZ") and kinds(net).count("created") == 1
    assert net.answer(net.request("A", "B")).reason == "node_offline"
    net.deaf.clear()
    net.run_until(lambda: not net.control.fabric.offline)
    assert not net.agents["B"].table.joins


@pytest.mark.parametrize("delay", [0, 0.0005, 0.001, 0.002])
def test_an_audit_and_a_resync_during_a_set_up_spare_its_cross_connects(start, delay):
    net = start(three_ways())
    ticket = net.request("A", "Z", "dedicated")
    net.run(0.0001 + delay)
    net.control.resend_tables("ABZ")
    findings = net.audit()
    assert (findings.faults, findings.cross_connects) == ([], 5)
    assert net.light(net.answer(ticket).connection.id)


def test_an_agent_that_comes_back_empty_is_refilled_and_until_then_nothing_is_clean(start):
    net = start(ring())
    x = net.connect("A", "C", "dedicated")
    transit = net.view(x).working.nodes[1]
    net.disconnect(transit)
    assert [fault.kind for fault in net.audit().faults] == ["no_answer"]
    net.deaf.add(transit)
    net.start_agent(transit)
    net.settle()
    assert net.view(x).state == "down" and net.audit().faults
    net.deaf.clear()
    net.run_until(lambda: net.view(x).state == "up")


def test_a_connection_whose_end_is_offline_is_lit_but_not_called_protected(start):
    net = start(ring())
    x = net.connect("A", "B", "dedicated")
    net.disconnect("A", will=False)
    net.run(6)
    assert (net.view(x).state, net.light(x)) == ("degraded", ("AB",))
    net.reconnect("A")
    net.run_until(lambda: net.view(x).state == "up")


def test_a_shared_backup_through_a_node_that_stays_offline_is_replaced(start):
    net = start(three_ways())
    x = net.connect("A", "Z")
    net.disconnect("B")
    net.settle()
    assert net.view(x).state == "degraded"
    net.run(5)
    assert (net.view(x).state, net.view(x).backup.nodes) == ("up", tuple("ACDZ"))
    net.reconnect("B")


@pytest.mark.parametrize("moment", ["before commit", "after commit", 0.0005, 0.0015, 0.01])
def test_the_controller_dies_at_any_point_of_a_set_up(start, moment):
    net = start(three_ways())
    old = net.view(net.connect("A", "Z", "dedicated"))
    never_dark(net, old.id)
    net.crash_at = moment if isinstance(moment, str) else None
    ticket = net.request("B", "D", "dedicated", request_id="r")
    net.run(0.01 if net.crash_at else moment)
    net.kill_controller()
    net.start_controller()
    net.settle()
    assert len(net.views()) == (1 if moment == "before commit" else 2) and net.view(old.id) == old
    answer = net.answer(net.submit(ticket.request))
    assert (answer.repeated, answer.connection.state, len(net.views())) == (moment != "before commit", "up", 2)


def test_a_restart_keeps_a_switchover_and_acts_on_a_cut_that_it_missed(start):
    net = start(three_ways())
    x = net.connect("A", "Z")
    net.cut("AZ")
    net.settle()
    before = net.view(x)
    never_dark(net, x)
    net.kill_controller()
    net.start_controller()
    net.run(3)
    assert net.view(x) == before
    net.after_turn = lambda: None
    net.kill_controller()
    net.cut("BZ")
    net.settle()
    net.start_controller()
    net.settle()
    assert net.light(x) == ("AC", "CD", "DZ")


def test_everything_converges_after_a_broker_restart_and_lost_repeated_and_late_messages(start):
    net = start(three_ways())
    x = net.connect("A", "Z")
    net.stop_broker()
    net.cut("AZ")
    net.run(10)
    assert net.view(x).state == "degraded"
    net.loss, net.repeats, net.jitter = 0.3, 0.3, 0.05
    net.start_broker()
    tickets = [net.request("B", "D") for _ in range(3)]
    net.run_until(lambda: net.light(x) and all(ticket.answer for ticket in tickets))
    net.loss = net.repeats = net.jitter = 0
    net.run(3)


def test_with_a_full_disk_requests_fail_and_switchovers_still_happen(start):
    net = start(three_ways())
    x = net.connect("A", "Z", "dedicated")
    net.disk.full = True
    never_dark(net, x)
    tickets = [net.request("A", "Z", request_id="r"), net.submit(Release(x))]
    assert all(isinstance(net.answer(ticket), UnavailableError) for ticket in tickets)
    assert [view.id for view in net.views()] == [x] and net.view(x).state == "up"
    net.after_turn = lambda: None
    net.cut("AZ")
    net.settle()
    assert net.light(x) == ("AB", "BZ")
    net.disk.full = False
    net.run(1.1)
    assert net.disk.read().connections[0].layout.carrier.links == ("AB", "BZ")
    assert not net.answer(net.request("A", "Z", request_id="r")).repeated


def test_garbled_unknown_outdated_and_overreaching_messages_are_counted_and_dropped(start):
    net = start(ring())
    x = net.connect("C", "D")
    never_dark(net, x)
    epoch, honest = net.control.fabric.epoch, net.agents["A"].report()
    honest.dark_links.append("CD")
    net.inject(CONTROLLER, "A", honest)
    net.inject(CONTROLLER, "A", b"\xff\x01garbage")
    net.inject(CONTROLLER, "Q", honest)
    net.inject(CONTROLLER, "A", Report(boot=honest.boot, session=1, number=1, epoch=epoch - 1, dark_links=["AB"]))
    net.inject(CONTROLLER, "A", Report(boot=2**60, session=1, number=1, epoch=epoch + 1))
    net.inject("C", "on_command", Command(epoch=epoch - 1, sequence=99, full=True))
    net.run(1)
    assert set(net.control.roll_call.dropped.values()) == {1} and not net.control.links.down


def test_a_set_up_does_not_wait_for_an_agent_that_restarts_and_dies_again(start):
    net = start(network("AB BZ AC CD DZ"))
    net.deaf.add("Z")
    ticket = net.request("A", "Z", "none")
    net.run(0.01)
    for change in (net.disconnect, net.deaf.add, net.start_agent, net.disconnect):
        change("B")
        net.run(0.01)
    net.deaf.clear()
    assert net.answer(ticket).connection.working.nodes == tuple("ACDZ")
    net.reconnect("B")


def test_an_empty_table_is_noticed_even_if_the_agents_will_is_heard_first(start):
    net = start(network("AB BC"))
    x = net.connect("A", "C", "none")
    net.kill_controller()
    net.deaf.add("B")
    net.start_agent("B")
    net.settle()
    net.disconnect("B")
    net.start_controller()
    net.run(0.01)
    net.reconnect("B")
    net.run(4)
    assert net.view(x).state == "down"
    net.deaf.clear()
    net.run_until(lambda: net.view(x).state == "up")


def never_falsely_lit(net, x):
    """From now on, fail if the connection reads lit while the agents' tables give it no light."""

    def check():
        assert net.view(x).state == "down" or net.light(x)

    net.after_turn = check


@pytest.mark.parametrize(("protection", "restarted"), [("none", "B"), ("shared", "A")], ids=["transit", "end"])
def test_an_agent_known_only_by_its_will_confirms_nothing_to_a_restarted_controller(start, protection, restarted):
    net = start(network("AB BZ AC CD DZ"))
    x = net.connect("A", "Z", protection)
    net.run(2)
    net.kill_controller()
    net.start_agent(restarted)
    net.settle()
    net.disconnect(restarted)
    never_falsely_lit(net, x)
    net.start_controller()
    net.run(10)
    assert net.view(x).state_reason == f"its lightpath is not confirmed by {restarted}, which is offline"
    net.reconnect(restarted)
    net.run_until(lambda: net.view(x).state == "up")


def test_an_empty_table_that_the_last_controller_had_not_stored_is_not_trusted(start):
    net = start(network("AB"))
    x = net.connect("A", "B", "none")
    net.run_until(lambda: net.disk.read().connections[0].confirmed)
    net.deaf.add("B")
    net.start_agent("B")
    net.run_until(lambda: net.view(x).state == "down")
    net.kill_controller()
    assert net.disk.read().connections[0].confirmed
    never_falsely_lit(net, x)
    net.disconnect("B")
    net.start_controller()
    net.run(1)
    net.deaf.clear()
    net.reconnect("B")
    net.run_until(lambda: net.view(x).state == "up")


def test_a_lightpath_taken_down_while_the_disk_was_full_is_not_trusted_after_a_restart(start):
    net = start(network("AB"))
    x = net.connect("A", "B", "none")
    net.run(2)
    net.disk.full = True
    net.cut("AB")
    net.settle()
    net.kill_controller()
    net.disk.full = False
    net.repair("AB")
    net.settle()
    never_falsely_lit(net, x)
    net.start_controller()
    net.run_until(lambda: net.view(x).state == "up")


def test_a_restart_leaves_the_light_alone_where_an_agent_is_offline(start):
    net = start(network("AB BZ AC CD DZ"))
    x = net.connect("A", "Z", "none")
    net.run(2)
    net.disconnect("B")
    net.kill_controller()
    net.start_controller()
    net.run(10)
    assert (net.view(x).state, net.light(x)) == ("down", ("AB", "BZ"))
    net.reconnect("B")
    net.run_until(lambda: net.view(x).state == "up")
