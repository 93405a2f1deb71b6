"""Leadership decisions in virtual time, in orders of events that are hard to stage with real processes."""

import pytest

from tests.support.networks import ring
from tests.support.virtual import VirtualNetwork
from tests.support.virtual_store import Disk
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
    assert not net.leading and "is behind" in standby.store_error and net.disk.commits == older["commits"]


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
    assert net.disk.lineage.position.epoch == 2**40 + 1 and logged(net, "taking an epoch above")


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
