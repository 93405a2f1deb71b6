"""The controller and its disk fail."""

import pytest

from tests.support.faulty.store import Disk
from tests.support.networks import network, three_ways
from tests.support.scenes import never_dark
from twinpath import UnavailableError
from twinpath_controller.control.tickets import Release
from twinpath_controller.routing.options import QUICK_BUDGET, Routing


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


def test_a_cut_that_is_heard_of_before_the_other_agents_does_not_hold_back_their_tables(start):
    net = start(three_ways())
    x = net.connect("A", "Z")
    net.kill_controller()
    net.cut("AZ")
    for node in "BCD":
        net.disconnect(node, will=False)
    net.start_controller()
    net.run(0.01)
    for node in "BCD":
        net.reconnect(node)
    net.run(net.policy.switchover_priority / 5)
    assert net.light(x) == ("AB", "BZ")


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
    assert net.disk.read().connections[0].layout.active.links == ("AB", "BZ")
    assert not net.answer(net.request("A", "Z", request_id="r")).repeated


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


@pytest.mark.parametrize("retried", [False, True])
@pytest.mark.parametrize("lost", ["commit lost", "answer lost"])
def test_a_request_in_doubt_gets_no_answer_while_writes_are_refused_and_is_then_carried_out_once(start, lost, retried):
    net = start(three_ways(), disk=Disk(lease=1.5))
    net.disk.goes_at, tickets = lost, [net.request("A", "Z", request_id="in doubt")]
    net.run_until(lambda: net.disk.away)
    net.disk.full = True
    net.disk.start()
    net.run(1)
    tickets += [net.request("A", "Z", request_id="in doubt")] if retried else []
    assert "disk is full" in str(net.answer(net.request("C", "D")))
    net.run(5)
    assert not any(ticket.answer for ticket in tickets) and len(net.disk.rows) == (lost == "answer lost")
    net.disk.full = False
    assert [*{net.answer(ticket).connection.id for ticket in tickets}] == list(net.disk.rows)
    net.kill_controller()
    net.start_controller()
    assert net.answer(net.request("A", "Z", request_id="in doubt")).repeated and len(net.views()) == 1


def test_a_release_does_not_overtake_its_set_up_while_that_waits_for_a_full_disk(start):
    net = start(three_ways())
    net.deaf.add("B")
    made = net.request("A", "Z", "dedicated", id="x")
    net.run(0.01)
    net.disk.full = True
    net.disconnect("B")  # The set-up is rolled back, and its second try cannot be stored.
    net.run(0.1)
    net.disk.full = False
    assert net.answer(net.submit(Release("x", allow_missing=True))) is True and made.answer and not net.views()
    net.deaf.clear()
    net.reconnect("B")


def test_a_solver_that_fails_a_second_try_does_not_say_so_while_the_store_still_holds_the_first(start):
    net = start(three_ways(), algorithm=Routing("rearrange", budget=QUICK_BUDGET + 1))
    net.deaf.add("B")
    made = net.request("A", "Z", "dedicated", id="x")
    net.run(0.1)
    net.disk.full, net.solver_seconds = True, [10]
    net.disconnect("B")
    net.run(5)
    assert "x" in net.disk.rows and not made.answer
    net.disk.full = False
    assert "time limit" in str(net.answer(made)) and not net.disk.rows
    net.deaf.clear()
    net.reconnect("B")


@pytest.mark.parametrize("is_full", [False, True])
def test_a_repeated_set_up_does_not_overtake_a_release_that_is_in_doubt(start, is_full):
    net = start(three_ways(), disk=Disk(lease=1.5))
    net.connect("A", "Z", id="x", request_id="make")
    net.disk.goes_at, release = "answer lost", net.submit(Release("x"))
    net.run(0.1)
    repeat = net.request("A", "Z", id="x", request_id="make")
    net.run(0.1)
    net.disk.full = is_full
    net.disk.start()
    net.run(2)
    net.disk.full = False
    assert net.answer(repeat).connection.state == "released" and net.answer(release) is True


def test_a_set_up_that_is_given_up_is_not_answered_until_the_store_says_so_too(start):
    net = start(three_ways())
    net.deaf.add("B")
    made = net.request("A", "Z", "dedicated", id="x", request_id="make")
    net.run(0.01)
    net.submit(Release("x"))
    net.run(0.01)
    net.disk.full = True
    net.disconnect("B")
    net.run(2)
    assert not made.answer
    net.disk.full = False
    assert net.answer(made).reason == net.disk.requests[-1].outcome == "node_offline"
    net.deaf.clear()
    net.reconnect("B")
