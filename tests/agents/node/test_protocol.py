import pytest

from twinpath.v1.agent_pb2 import Command, Fibres
from twinpath_agents.node.protocol import NodeAgent
from twinpath_agents.node.table import ClashError, Table
from twinpath_common.changes import CONNECT, DISCONNECT, SELECT, pack, unpack


def command(sequence, *changes, epoch=5, **fields):
    message = Command(epoch=epoch, sequence=sequence, **fields)
    pack(changes, message.changes)
    return message.SerializeToString()


@pytest.fixture
def agent():
    agent = NodeAgent(boot=1)
    agent.begin_session()
    agent.on_command(command(1, (CONNECT, 7, 0, 1, 2), full=True, ports=["east", "west", "north"]))
    return agent


@pytest.mark.parametrize(
    "change",
    [
        (CONNECT, 8, 0, 2, 3),
        (CONNECT, 8, 0, 3, 1),
        (CONNECT, 8, 0, 1, 0),
        (CONNECT, 8, 1, 4, 0),
        (CONNECT, 8, 1, 3, 3),
        (CONNECT, 8, 1, 0, 3),
        (DISCONNECT, 8, 0, 1, 2),
        (SELECT, 7, 0, 1, 2),
        (99, 7, 0, 1, 2),
    ],
)
def test_a_table_refuses_a_clash(change):
    table = Table("abc")
    table.apply([(CONNECT, 7, 0, 1, 2)])
    with pytest.raises(ClashError):
        table.apply([change])
    assert table.joins == {(1, 0): (7, 2), (2, 0): (7, 1)}


def test_commands_are_applied_in_order_and_acknowledged(agent):
    report = agent.on_command(
        command(2, (DISCONNECT, 7, 0, 2, 1), (CONNECT, 8, 0, 1, 0), (SELECT, 8, 0, 1, 0), audit=3)
    )
    assert (report.epoch, report.sequence, report.audit) == (5, 2, 3)
    assert list(unpack(report.table)) == [(CONNECT, 8, 0, 1, 0), (SELECT, 8, 0, 1, 0)]


def test_a_repeat_is_acknowledged_and_not_applied(agent):
    add = command(2, (CONNECT, 8, 1, 1, 0))
    first, again = agent.on_command(add), agent.on_command(add)
    assert (again.sequence, again.out_of_step) == (2, False) and again.number > first.number


@pytest.mark.parametrize("trouble", [command(3), command(2, (CONNECT, 8, 0, 1, 3)), command(2, epoch=6)])
def test_a_gap_or_a_clash_stops_it_until_it_gets_a_whole_table(agent, trouble):
    assert agent.on_command(trouble).out_of_step
    assert agent.on_command(command(2, (CONNECT, 9, 1, 1, 2))).sequence == 1
    healed = agent.on_command(command(4, (CONNECT, 9, 1, 1, 2), epoch=6, full=True, ports=["east", "west"]))
    assert (healed.sequence, healed.out_of_step, set(agent.table.joins)) == (4, False, {(1, 1), (2, 1)})


def test_garbled_messages_and_old_epochs_are_counted_and_dropped(agent):
    lopsided = Command(epoch=5, sequence=2, changes={"actions": [CONNECT]}).SerializeToString()
    for payload in (b"\xff\xff", b"", lopsided, command(9, epoch=4, full=True)):
        assert agent.on_command(payload) is None
    assert (agent.report().dropped, len(agent.table.joins)) == (4, 2)


def test_it_reports_the_latest_state_of_its_fibres(agent):
    assert agent.on_fibres(Fibres(version=2, cut_links=["east"]).SerializeToString()).dark_links == ["east"]
    agent.on_fibres(Fibres(version=1).SerializeToString())
    assert agent.report().dark_links == ["east"]
