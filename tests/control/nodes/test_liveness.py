"""Agents and the broker fail."""

from tests.support.networks import network, ring, three_ways
from tests.support.scenes import kinds, never_dark
from tests.support.virtual import VirtualNetwork
from twinpath.v1.agent_pb2 import Command, Report
from twinpath_controller.control.tickets import Release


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
    net.run_until(lambda: not net.state.nodes.offline)
    assert not net.agents["B"].table.by_channel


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


def test_everything_converges_after_a_broker_restart_and_lost_repeated_and_late_messages(start):
    net = start(three_ways())
    x = net.connect("A", "Z")
    net.broker.stop()
    net.cut("AZ")
    net.run(10)
    assert net.view(x).state == "degraded"
    net.loss, net.repeats, net.jitter = 0.3, 0.3, 0.05
    net.broker.start()
    tickets = [net.request("B", "D") for _ in range(3)]
    net.run_until(lambda: net.light(x) and all(ticket.answer for ticket in tickets))
    net.loss = net.repeats = net.jitter = 0
    net.run(3)


def test_garbled_unknown_outdated_and_overreaching_messages_are_counted_and_dropped(start):
    net = start(ring())
    x = net.connect("C", "D")
    never_dark(net, x)
    epoch, honest = net.state.nodes.epoch, net.agents["A"].report()
    honest.dark_links.append("CD")
    topics = net.broker.topics
    net.inject(topics.report("A"), honest)
    net.inject(topics.report("A"), b"\xff\x01garbage")
    net.inject(topics.report("Q"), honest)
    net.inject(topics.report("A"), Report(boot=honest.boot, session=1, number=1, epoch=epoch - 1, dark_links=["AB"]))
    net.inject(topics.report("A"), Report(boot=2**60, session=1, number=1, epoch=epoch + 1))
    net.inject(topics.command("C"), Command(epoch=epoch - 1, sequence=99, full=True))
    net.run(2)
    assert set(net.state.liveness.dropped.values()) == {1} and not net.state.links.down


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


def test_two_agents_with_one_name_are_called_that_once_and_the_newer_is_heard(start):
    net = start(ring())
    older = net.agents["A"]
    net.start_agent("A")
    for _ in range(10):
        net.inject(net.broker.topics.report("A"), older.report())
        net.run(1)
    assert net.warnings == ["two agents run as the node A, and only the newer is heard; stop one"]
    assert net.connect("A", "B")


def test_an_agent_for_a_node_that_does_not_exist_is_logged_once(start):
    net = start(ring())
    for _ in range(3):
        net.inject(net.broker.topics.report("Dd"), net.agents["D"].report())
    net.settle()
    assert sum("nodes/Dd/report', and the topology has no such node" in line for line in net.log) == 1
    assert net.state.liveness.dropped["unknown_node"] == 3


def test_a_command_that_is_sent_just_after_a_stall_is_sent_again_as_soon_as_any_other(start):
    net = start(three_ways())
    net.crash_at = "frozen after commit"
    leading, ticket = net.leading, net.request("A", "Z", "none")
    net.run(2.5)
    assert leading.is_frozen
    net.deaf.add("A")
    leading.thaw()
    net.run(0.1)
    net.deaf.clear()
    net.run(0.4)
    assert ticket.answer and ticket.answer.connection


def test_a_release_that_a_failing_device_did_not_carry_out_is_made_when_it_works_again():
    net = VirtualNetwork(three_ways(), timing={"latency": 0.002})
    first, second = (net.connect("A", "Z", "none") for _ in range(2))
    net.submit(Release(first))
    net.run_until(lambda: net.agents["A"].sync.calls)
    net.plant.fail_device("A")
    net.settle()
    net.release(second)
    net.plant.restore_device("A")
    net.settle()
    assert not net.plant.optics.nodes["A"].table.selectors, "the transceiver is left on"
