import pytest

from twinpath.v1.agent_pb2 import Command, Fibres
from twinpath_agents import CrossConnect, Light
from twinpath_agents.node.memory_device import MemoryDevice
from twinpath_agents.node.protocol import NodeAgent
from twinpath_agents.node.table import Table
from twinpath_common.changes import CONNECT, DISCONNECT, SELECT, pack, unpack

PORTS = ["east", "west", "north"]
EAST, WEST = CrossConnect(8, 1, "east"), CrossConnect(8, 1, "west")
PAIR = [(CONNECT, 8, 1, 1, 0), (CONNECT, 8, 1, 2, 0), (SELECT, 8, 1, 1, 0)]
GROUP = [(SELECT, 8, 1, 1, 0), (SELECT, 8, 1, 2, 0)]


def command(sequence, *changes, epoch=5, group=(), **fields):
    message = Command(epoch=epoch, sequence=sequence, **fields)
    pack(changes, message.changes)
    pack(group, message.protection)
    return message.SerializeToString()


class Node:
    """An agent and a device that does at once what it is told, unless it is `slow` to change cross-connects."""

    def __init__(self, device=None):
        self.agent, self.device, self.slow, self.unfinished = NodeAgent(1, True, True), device or Table(), False, []
        self.selects = 0
        self.agent.begin_session()
        self.see()

    def send(self, payload):
        self.agent.on_command(payload)
        return self.work()

    def see(self, *receivers):
        self.agent.on_light(Light([], list(receivers)))
        return self.work()

    def work(self):
        while calls := self.agent.take_calls():
            for call in calls:
                self.unfinished.append(call) if self.slow and call.changes and call.changes.connect else self.finish(
                    call
                )
        return self.agent.report() if self.agent.report_due else None

    def finish(self, call):
        if call.changes:
            self.device.apply(call.changes)
            self.selects += len(call.changes.select)
        self.agent.on_return(call, None if call.changes else self.device.read())


@pytest.fixture
def node():
    node = Node()
    node.send(command(1, (CONNECT, 7, 0, 1, 2), full=True, ports=PORTS))
    return node


@pytest.fixture
def protected(node):
    """Connection 8 is lit on both its lightpaths, and is taken from the east."""
    node.send(command(2, *PAIR, group=GROUP))
    node.see((EAST, True), (WEST, True))
    return node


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
def test_a_change_that_clashes_is_refused(node, change):
    report = node.send(command(2, change))
    assert report.refusal and report.sequence == 1
    assert node.device.read().cross_connects == [CrossConnect(7, 0, "east", "west")]


def test_commands_are_applied_in_order_and_an_audit_reads_the_device(node):
    node.device.connect(CrossConnect(99, 5, "north"))
    report = node.send(command(2, (DISCONNECT, 7, 0, 2, 1), (CONNECT, 8, 0, 1, 0), (SELECT, 8, 0, 1, 0), audit=3))
    assert (report.epoch, report.sequence, report.audit) == (5, 2, 3)
    assert list(unpack(report.table)) == [(CONNECT, 99, 5, 3, 0), (CONNECT, 8, 0, 1, 0), (SELECT, 8, 0, 1, 0)]


def test_a_repeat_is_acknowledged_and_not_applied(node):
    add = command(2, (CONNECT, 8, 1, 1, 0))
    first, again = node.send(add), node.send(add)
    assert (again.sequence, again.out_of_step) == (2, False) and again.number > first.number


@pytest.mark.parametrize("trouble", [command(3), command(2, (CONNECT, 8, 0, 1, 3)), command(2, epoch=6)])
def test_a_gap_or_a_clash_stops_it_until_it_gets_a_whole_table(node, trouble):
    assert node.send(trouble).out_of_step
    assert node.send(command(2, (CONNECT, 9, 1, 1, 2))).sequence == 1
    report = node.send(command(4, (CONNECT, 9, 1, 1, 2), epoch=6, full=True, ports=["east", "west"]))
    assert (report.sequence, report.out_of_step, set(node.device.by_channel)) == (4, False, {("east", 1), ("west", 1)})


def test_garbled_messages_and_old_epochs_are_counted_and_dropped(node):
    lopsided = Command(epoch=5, sequence=2, changes={"actions": [CONNECT]}).SerializeToString()
    for payload in (b"\xff\xff", b"", lopsided, command(9, epoch=4, full=True)):
        assert node.send(payload) is None
    assert (node.agent.report().dropped, len(node.device.by_channel)) == (4, 2)


async def test_a_device_in_memory_has_the_latest_state_of_its_fibres():
    device = MemoryDevice("A")
    assert device.take_fibres(Fibres(version=2, cut_links=["east"]).SerializeToString())
    assert not device.take_fibres(Fibres(version=1).SerializeToString())
    assert (await anext(device.light())).dark_links == ["east"]


def test_on_loss_of_light_it_switches_says_so_and_does_not_go_back(protected):
    assert list(unpack(protected.see((EAST, False)).switched)) == [(SELECT, 8, 1, 2, 0)]
    protected.see((EAST, True))
    protected.send(command(3, *PAIR, group=GROUP, full=True, ports=PORTS))
    assert (protected.device.selectors[8], protected.selects) == (WEST, 2)
    assert not protected.send(command(4, (SELECT, 8, 1, 1, 0))).switched.actions
    assert protected.device.selectors[8] == EAST


def test_it_refuses_a_move_to_a_dark_lightpath_and_with_both_dark_takes_the_first_to_return(protected):
    protected.see((WEST, False))
    report = protected.send(command(3, (SELECT, 8, 1, 2, 0)))
    assert (report.sequence, list(unpack(report.switched))) == (3, [(SELECT, 8, 1, 1, 0)])
    protected.see((EAST, False))
    assert protected.selects == 1
    protected.see((WEST, True))
    assert protected.device.selectors[8] == WEST


def test_it_does_not_switch_to_a_lightpath_that_is_locked_out(protected):
    protected.send(command(3, group=GROUP[:1]))
    protected.see((EAST, False))
    assert protected.device.selectors[8] == EAST
    protected.send(command(4, group=GROUP))
    assert protected.device.selectors[8] == WEST


def test_a_backup_that_is_lit_first_is_no_reason_to_switch(node):
    node.send(command(2, *PAIR, group=GROUP))
    node.see((EAST, False), (WEST, True))
    assert node.device.selectors[8] == EAST


@pytest.mark.parametrize("arrives", [True, False])
def test_a_move_waits_a_little_for_the_light_of_a_new_lightpath(protected, arrives):
    north = CrossConnect(8, 1, "north")
    protected.send(command(3, (CONNECT, 8, 1, 3, 0), group=[*GROUP, (SELECT, 8, 1, 3, 0)]))
    assert protected.send(command(4, (SELECT, 8, 1, 3, 0))) is None
    for _ in range(0 if arrives else 2):
        protected.agent.switch.tick()
    report = protected.see((north, arrives))
    assert (report.sequence, bool(report.switched.actions)) == (4, not arrives)
    assert protected.device.selectors[8] == (north if arrives else EAST)


def test_a_restarted_agent_leaves_a_selector_where_it_finds_it(protected):
    protected.see((EAST, False))
    protected.see((EAST, True))
    again = Node(protected.device)
    again.see((EAST, True), (WEST, True))
    report = again.send(command(3, *PAIR, group=GROUP, full=True, ports=PORTS, connections=[8]))
    assert (again.selects, list(unpack(report.switched))) == (0, [(SELECT, 8, 1, 2, 0)])


def test_a_switchover_does_not_wait_for_a_slow_cross_connect_and_the_acknowledgement_does(protected):
    protected.slow = True
    assert protected.send(command(3, (CONNECT, 9, 2, 1, 2))) is None
    report = protected.see((EAST, False))
    assert (protected.device.selectors[8], report.sequence, report.received_sequence) == (WEST, 2, 3)
    protected.finish(protected.unfinished.pop())
    assert protected.work().sequence == 3
