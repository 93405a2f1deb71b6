"""Switchovers have priority over other work, and nothing is lost by that."""

import pytest

from tests.support.networks import network, ring
from tests.support.scenes import kinds, sharers
from tests.support.virtual import VirtualNetwork
from twinpath import Demand, Protection, TwinpathError
from twinpath_controller.control.steps import Progress, Solve
from twinpath_controller.control.tickets import Create, Release, Ticket, Update
from twinpath_controller.routing.options import QUICK_BUDGET, Routing


@pytest.mark.parametrize("confirmed", [True, False])
def test_other_work_waits_for_a_switchover_but_not_for_ever(start, confirmed):
    net = start(network("AZ AB BZ PQ"))
    switching = net.connect("A", "Z")
    net.deaf = set() if confirmed else {"B"}
    net.cut("AZ")
    net.run_until(lambda: net.has_priority)
    cut_at, other = net.now, net.request("P", "Q", "none")
    net.run_until(lambda: net.agents["P"].table.by_channel)
    assert (net.view(switching).state != "down") == confirmed
    assert net.now - cut_at < 0.01 if confirmed else 0.2 <= net.now - cut_at < 0.3
    assert net.answer(other).connection
    net.deaf = set()
    net.run(1)


def test_only_the_nodes_that_switch_hear_anything_until_they_have(start):
    net = start(network("AZ AB BZ ZP PQ QA"))
    net.connect("A", "Z", "dedicated")
    net.deaf = {"A"}
    net.cut("AZ")
    spoiled = net.request("P", "Q", "dedicated")  # Its backup crosses the cut, so it is rolled back.
    net.run_until(lambda: net.has_priority)
    net.run(0.05)
    assert spoiled.attempts == 1 and net.agents["P"].table.by_channel
    net.deaf = set()
    assert net.answer(spoiled).connection


def test_a_set_up_that_ends_during_a_switchover_is_stored_as_confirmed_and_leaves_a_drained_link(start):
    net = start(network("AB AC CB DE DF FE DG GE"))
    net.connect("A", "B", "dedicated")
    ticket = net.request("D", "E", "dedicated")
    net.step(net.now + 1)
    net.cut("AB")
    net.set_drained("DE")
    made = net.answer(ticket).connection
    net.run(2)
    assert "DE" in made.working.links and "DE" not in net.light(made.id)
    assert all(stored.confirmed and stored.history for stored in net.disk.read().connections)


def test_a_node_that_must_switch_and_has_missed_a_command_gets_its_table_at_once(start):
    net = start(network("AB AC CB"))
    switching = net.connect("A", "B", "dedicated")
    net.run(1)
    net.deaf = {"A"}
    net.request("A", "C", "none")
    net.step(net.now + 1)
    net.deaf = set()
    net.cut("AB")
    net.run_until(lambda: net.light(switching), 0.01)
    assert net.light(switching) == ("AC", "CB")


def test_a_backup_that_was_taken_never_reads_up_even_if_the_controller_dies_before_storing_that(start):
    net, first, second = sharers(start)
    net.run(2)
    net.deaf = {"X"}
    net.cut("AB")
    net.run_until(lambda: net.has_priority)
    assert net.view(second).state == "degraded"
    assert {each.id: bool(each.layout.backup) for each in net.disk.read().connections} == {first: False, second: True}
    net.kill_controller()
    net.deaf = set()
    net.start_controller()
    net.settle()
    assert "XY" in net.light(first) and (net.view(second).state, net.view(second).backup) == ("degraded", None)
    assert not any(each.layout.backup for each in net.disk.read().connections)


def test_a_backup_that_was_taken_is_stored_as_lost_before_another_is_laid_on_its_channels(start):
    net = start(network("AB CD AX CX XY YB YD XP PY XQ QY XR RY", 1, XY={"cost": 5}))
    _, second = (net.connect(*ends, avoid_nodes=("P", "Q", "R")) for ends in ("AB", "CD"))
    net.cut("XR")
    net.settle()
    third = net.connect("X", "Y", "dedicated")
    net.repair("XR")
    net.run(2)
    net.deaf = {"X"}
    net.cut("AB")
    net.run_until(lambda: net.has_priority)
    net.cut("AX", "XP", "XQ")  # The taker leaves XY, so the store no longer shows what displaced the second.
    net.run_until(lambda: net.view(third).backup and net.view(third).backup.links == ("XY",), 0.05)
    assert net.has_priority
    net.kill_controller()
    net.deaf = set()
    net.start_controller()
    net.settle()
    assert (net.view(third).state, net.view(second).state) == ("up", "degraded")


def interrupted(net, *requests, client=None):
    """Decide a batch, and have a failure reported before it is stored, so that it is undone."""
    tickets = [Ticket(request, client or object()) for request in requests]
    for ticket in tickets:
        net.control.submit([ticket])
    for _ in tickets:
        assert net.control.step(net.now) in (Progress.DECIDED, Progress.BUSY)
    net.control._inputs.failure_pending = True
    return tickets


def report_cut(net, link):
    """Cut a link whose first end's report has already arrived."""
    net.cut(link)
    report = net.agents[link[0]].report()
    report.dark_links.append(link)
    net.control.receive_report(link[0], report)


def create(ends, name, **more):
    return Create(Demand(*ends, Protection.DEDICATED, False), name, f"create {name}", **more)


def test_a_batch_that_is_interrupted_is_carried_out_once_and_in_order_after_the_switchover(start):
    net = start(network("AB AC CB PQ PR RQ", 1))
    net.connect("A", "B", "dedicated")
    old = net.connect("P", "Q", "dedicated")
    told = len(net.events)
    release, new, blocked = interrupted(net, Release(old), create("PQ", "new"), create("PQ", "late"))
    report_cut(net, "AB")
    net.step(net.now)
    assert net.view(old).state == "up" and "new" not in net.state.connections.by_id
    assert net.answer(release) is True
    assert net.answer(new).connection.state == "up" and not new.answer.repeated and net.answer(blocked).reason
    news = [kind for kind in kinds(net, told) if kind != "changed"]
    assert news == ["link_down", "switched", "released", "request_blocked", "created"]


def test_a_release_that_was_interrupted_follows_the_set_up_that_the_failure_rolled_back(start):
    net = start(network("AB AC CB AD DB"))
    net.deaf = {"C", "D"}
    first = net.submit(create("AB", "x"))
    net.run(0.01)
    repeat, release = interrupted(net, create("AB", "x"), Release("x"))
    report_cut(net, "AB")
    net.deaf = set()
    assert net.answer(release) is True and first.attempts == 1
    assert net.answer(repeat).repeated and not net.answer(first).repeated
    assert not net.state.connections.by_id


def test_a_set_up_that_was_interrupted_ends_with_its_stream(start):
    net = start(ring())
    scoped, other = interrupted(net, create("AB", "scoped", stream=7), create("AB", "other"))
    net.control.end_stream(object(), 7)
    assert isinstance(net.answer(scoped), TwinpathError) and net.answer(other).connection
    assert [view.id for view in net.views()] == ["other"]


def test_a_release_that_was_interrupted_does_not_overtake_its_set_up_when_their_stream_breaks(start):
    net, release = start(ring()), Release("x", request_id="release x")
    broken = interrupted(net, create("AB", "x", stream=7), release, client="the first stream")
    net.control.end_stream(object(), 7)
    assert all(isinstance(net.answer(ticket), TwinpathError) for ticket in broken)
    made, released = net.submit(create("AB", "x", stream=8)), net.submit(release)
    assert net.answer(made).connection and net.answer(released) is True and not net.views()


def test_a_job_gets_a_turn_at_once_and_a_heartbeat_gets_none():
    net, turns = VirtualNetwork(ring()), []
    net.run(0.01)
    net.after_turn = lambda: turns.append(net.now)
    net.report("A")
    net.run(0.005)
    assert not turns
    net.control.between_turns(lambda: None)
    net.run(0.005)
    assert len(turns) == 1


@pytest.mark.parametrize("ends", ["PQ", "QP"])
def test_a_request_for_a_slow_algorithm_does_not_overtake_a_release_that_a_failure_undoes(ends):
    net = VirtualNetwork(network("AB AC CB PQ PR RQ"), Routing("rearrange", budget=QUICK_BUDGET + 1))
    demand = Demand("P", "Q", Protection.DEDICATED, False)
    net.answer(net.submit(Create(demand, "x")))
    release, again = Ticket(Release("x"), "client"), Ticket(Create(Demand(*ends, *demand[2:]), "x"), "client")
    (controller,) = net.controllers
    carry_out = controller._carry_out

    def fail_during_the_search(leader, step):
        carry_out(leader, step)
        leader.control._inputs.failure_pending |= isinstance(step, Solve)

    controller._carry_out = fail_during_the_search
    net.control.submit([release, again])
    assert net.answer(release) is True and not net.answer(again).repeated
    assert net.view("x").demand.source == ends[0] and net.light("x")


def test_an_update_that_is_undone_leaves_no_wait_for_its_ends_behind():
    net = VirtualNetwork(network("AB BZ PQ", 1))
    x = net.connect("A", "Z", "none")
    net.deaf.add("Z")
    net.cut("AB")
    net.run(0.3)
    (update,) = interrupted(net, Update(x, {"avoid_links": ("AB",)}))  # It gives up the home that Z may still be on.
    net.deaf.clear()
    assert net.answer(update).connection and net.connect("P", "Q", "none")
