"""Leadership decisions in virtual time, in orders of events that are hard to stage with real processes."""

import pytest

from tests.support.faulty.store import Disk
from tests.support.networks import ring
from tests.support.virtual import VirtualNetwork
from twinpath.v1.agent_pb2 import Command, Report


@pytest.fixture(params=[0, 1.5], ids=["file lock", "lease"])
def pair(request):
    net = VirtualNetwork(ring(), disk=Disk(request.param), standby=True)
    net.run(1)
    return net


def logged(net, text):
    return [line for line in net.log if text in line]


def test_a_leader_stops_when_an_agent_comes_back_with_a_commit_that_no_one_else_saw(pair):
    net, (leader, standby) = pair, pair.controllers
    older = net.disk.backup()
    net.broker.cut(standby, silently=False)
    standby.freeze()
    late = net.view(net.connect("A", "B", "none"))
    for node in "AB":
        net.disconnect(node)
    leader.kill()
    net.disk.restore(older)
    net.broker.mend(standby)
    standby.thaw()
    net.run_until(lambda: net.leading is standby)
    net.reconnect("A")
    net.run(0.1)
    commits = net.disk.commits
    net.reconnect("B")
    net.cut("CD")
    net.run(5)
    assert "is behind" in standby.store.error and net.disk.commits == commits and net.disk.holder is None
    assert standby.is_alive and net.light_of(late) and not net.plant.outages


def test_a_standby_hears_the_agents_before_it_takes_over(pair):
    net, (leader, standby) = pair, pair.controllers
    older = net.disk.backup()
    net.broker.cut(standby, silently=False)
    standby.freeze()
    net.connect("A", "B", "none")
    leader.kill()
    net.disk.restore(older)
    net.broker.mend(standby)
    standby.thaw()
    net.run(5)
    assert not net.leading and "is behind" in standby.store_error and net.disk.commits == older[-1]


def test_a_fresh_start_lists_what_it_takes_down_and_what_it_moves_back():
    net = VirtualNetwork(ring())
    moved, spared = net.connect("A", "B", "none"), net.connect("B", "C", "none")
    older = net.disk.backup()
    net.set_drained("AB")
    net.settle()
    late = net.view(net.connect("C", "D", "none"))
    net.kill_controller()
    net.disk.restore(older)
    net.start_controller()
    net.run(1)
    assert logged(net, "going back") == [
        f"going back to an older store puts connection {moved!r} back on the lightpaths that were stored",
        f"going back to an older store takes down connection number {late.number}, between C and D, which the store lacks",
    ]
    assert not net.outages(spared) and net.view(net.connect("C", "D")).number > late.number


def test_an_ordinary_restart_lists_nothing():
    net = VirtualNetwork(ring())
    net.release(net.connect("A", "B"))
    net.connect("A", "C")
    net.kill_controller()
    net.start_controller()
    net.run(2)
    assert not logged(net, "going back")


def test_a_fresh_start_takes_an_epoch_above_that_of_an_agent_which_comes_late():
    """The last controller's clock was ahead, and its store has been lost."""
    net = VirtualNetwork(ring())
    net.kill_controller()
    net.inject(net.broker.topics.command("A"), Command(epoch=2**40, sequence=1, full=True))
    net.settle()
    net.disconnect("A")
    net.start_controller()
    net.run(1)
    net.reconnect("A")
    net.run_until(lambda: not net.state.nodes.offline, 3)
    assert net.disk.lineage.position.epoch == 2**40 + 1 and logged(net, "taking a higher epoch")


@pytest.mark.parametrize("commit", [None, {"epoch": 2**40, "number": 1}])
def test_one_false_report_stops_neither_controller_for_long(pair, commit):
    net, terms = pair, pair.terms
    net.inject(net.broker.topics.report("A"), Report(boot=2**60, session=1, number=1, epoch=2**40, commit=commit))
    net.run(3)
    assert net.connect("A", "B") and net.terms == terms and net.controllers[1].is_ready


def test_garbled_messages_between_controllers_change_nothing(pair):
    net, terms = pair, pair.terms
    for topic in (net.broker.topics.presence, net.broker.topics.probe):
        for payload in (b"\xff\x01garbage", b"leader", b"leader 1 2 x", b"leader %d 1 1" % 2**70):
            net.inject(topic, payload)
    net.run(1)
    assert net.connect("A", "B") and net.terms == terms and net.controllers[1].is_ready


def test_a_standby_whose_broker_falls_silent_is_not_ready_and_does_not_take_over(pair):
    net, (leader, standby) = pair, pair.controllers
    net.broker.cut(standby, silently=True)
    net.run(3)
    leader.kill()
    net.run(3)
    assert "has fallen silent" in standby.broker_error and not net.leading
    net.broker.mend(standby)
    net.run_until(lambda: net.leading is standby, 2)


def test_a_broker_that_drops_the_leaders_messages_is_named_once():
    net = VirtualNetwork(ring())
    net.loss = 1
    net.broker.stop()
    net.broker.start()
    net.run(20)
    assert len(logged(net, "the broker drops what is sent to twinpath/controller")) == 1


def test_tables_that_are_suspected_wrongly_still_arrive():
    net = VirtualNetwork(ring())
    net.connect("A", "C")
    for _ in range(6):  # Each restart comes while the tables are on their way.
        net.broker.stop()
        net.broker.start()
        net.run(0.0025)
    assert net.leading.leader._limit.is_suspect(min(net.broker.sizes.values()))
    net.run_until(lambda: not net.state.nodes.offline, 0.1)
    assert not net.leading.leader._limit.is_suspect(max(net.broker.sizes.values()))


def test_a_backup_that_has_been_tried_on_another_network_is_still_refused(pair):
    net, scratch = pair, Disk(pair.disk.lease)
    net.connect("A", "B")
    scratch.restore(net.disk.backup())
    trial = VirtualNetwork(ring(), disk=scratch)
    trial.kill_controller()
    trial.now += 60  # Its epoch is then later than the live network's.
    trial.start_controller()
    trial.run(2)
    late = net.view(net.connect("C", "D"))
    net.disk.restore(scratch.backup())
    net.run(5)
    assert all("is behind" in (each.store_error or each.store.error) for each in net.controllers)
    assert net.light_of(late) and not net.plant.outages and net.disk.commits == scratch.commits


@pytest.mark.parametrize("starts", ["before the broker", "after it"])
def test_a_controller_on_an_older_store_waits_for_a_leader_that_is_slow_to_rejoin_a_restarted_broker(starts):
    net, older = VirtualNetwork(ring()), Disk()
    leader = net.leading
    older.restore(net.disk.backup())
    late = net.view(net.connect("C", "D"))
    net.broker.stop()
    net.broker.cut(leader, silently=False)
    if starts == "before the broker":
        second = net.launch_controller(older, standby=True)
        net.run(2)
    net.broker.start()
    if starts == "after it":
        second = net.launch_controller(older, standby=True)
    net.run(2)
    net.broker.mend(leader)
    net.run(3)
    assert (
        leader.leader.holds_lock and "is behind" in second.store_error and net.light_of(late) and not net.plant.outages
    )


def test_a_leader_that_follows_a_fresh_start_takes_down_nothing_that_the_fresh_start_did_not_hear_of(pair):
    net, older = pair, pair.disk.backup()
    late = net.view(net.connect("C", "D"))
    for controller in net.controllers:
        controller.kill()
    for node in "BCD":
        net.disconnect(node)
    net.start_agent("A")
    net.disk.restore(older)
    fresh, standby = net.start_controller(), net.start_controller()
    net.run(3)
    fresh.kill()
    net.run_until(lambda: net.leading is standby)
    for node in "BCD":
        net.reconnect(node)
    net.run(3)
    assert "is behind" in standby.store.error and net.light_of(late)


def test_a_standby_waits_while_a_restore_has_loaded_only_some_of_the_connections(pair):
    net = pair
    kept = net.view(net.connect("A", "B"))
    net.kill_controller()
    row = net.disk.rows.pop(kept.id)
    net.run(3)
    assert not net.leading and logged(net, "a restore may still be under way")
    net.disk.rows[kept.id] = row
    net.run(3)
    assert net.view(kept.id).state == "up" and not net.plant.outages


def test_a_leader_knows_that_its_broker_has_fallen_silent_even_with_no_agents():
    net = VirtualNetwork(ring())
    for node in "ABCD":
        net.disconnect(node)
    for _ in range(20):
        net.run(0.3)
        assert net.leading.leader.is_connected
    net.broker.cut(net.leading, silently=True)
    net.run(2.6)
    assert not net.leading.leader.is_connected


def test_a_leader_whose_lease_has_run_out_asks_no_node_for_its_table():
    net = VirtualNetwork(ring(), disk=Disk(1.5))
    older = net.disk.backup()
    net.connect("A", "B")
    net.disconnect("A")
    net.kill_controller()
    net.disk.restore(older)
    leader = net.start_controller()
    net.run(0.5)
    net.reconnect("A")
    leader.freeze()
    net.run(2)
    has_lease = []
    net.broker.on_command = lambda sender: has_lease.append(net.now - sender.store.answered_at < 1.5)
    leader.thaw()
    net.run(2)
    assert has_lease and all(has_lease)


def go_back_without(net, older, absent):
    for controller in net.controllers:
        controller.kill()
    for node in absent:
        net.disconnect(node)
    net.disk.restore(older)
    return net.start_controller(), net.start_controller()


def test_a_connection_is_listed_before_it_is_taken_down_though_some_node_is_away(pair):
    net, older = pair, pair.disk.backup()
    late = net.view(net.connect("A", "B", "none"))
    go_back_without(net, older, "D")
    net.run_until(lambda: not net.light_of(late))
    net.run(0.01)
    assert logged(net, "takes down connection number 1, between A and B")


def test_a_later_leader_lists_what_a_fresh_start_gave_up_and_could_not_reach(pair):
    net, older = pair, pair.disk.backup()
    net.connect("C", "D", "none")
    net.connect("A", "B", "none")
    fresh, standby = go_back_without(net, older, "CD")
    net.run(4)
    fresh.kill()
    net.run_until(lambda: net.leading is standby)
    for node in "CD":
        net.reconnect(node)
    net.run(1)
    assert logged(net, "takes down connection number 1, between C and D")


def test_a_lost_connection_is_not_taken_for_a_new_one_with_its_number(pair):
    net, older = pair, pair.disk.backup()
    net.connect("C", "D", "none")
    for node in "AB":
        net.start_agent(node)
    go_back_without(net, older, "CD")
    net.run(4)
    assert net.view(net.connect("A", "B", "none")).number == 1
    go_back_without(net, net.disk.backup(), "")
    net.run(4)
    for node in "CD":
        net.reconnect(node)
    net.run(1)
    assert logged(net, "takes down connection number 1, between C and D") and not logged(net, "puts connection")


@pytest.mark.parametrize("silently", [False, True])
@pytest.mark.parametrize("disk_is_full", [False, True])
def test_a_thawed_leader_does_not_go_on_from_a_store_that_has_gone_back_to_before_its_successor(disk_is_full, silently):
    net = VirtualNetwork(ring(), disk=Disk(1.5), standby=True)
    net.run(1)
    (first, second), older, terms = net.controllers, net.disk.backup(), net.terms
    first.freeze()
    net.broker.cut(first, silently)
    net.disk.full = disk_is_full
    net.run_until(lambda: net.leading is second)
    late = None if disk_is_full else net.view(net.connect("A", "B", "none"))
    net.run(1)
    second.kill()
    net.disk.restore(older)
    net.disk.full, commits = False, net.disk.commits
    first.thaw()
    net.run(4)
    net.broker.mend(first)
    net.run(5)
    assert not logged(net, "still leads")
    if late:
        assert net.disk.commits == commits and "is behind" in first.store.error and net.light_of(late)
    else:  # No commit is lost, so it takes over anew.
        assert net.leading is first and net.terms == terms + 2
