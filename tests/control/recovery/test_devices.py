"""Devices that refuse changes, are slow or fail, lasers that die, foreign channels and named ports."""

from itertools import pairwise

import pytest

from tests.support.networks import network, three_ways
from tests.support.scenes import both, kinds
from tests.support.virtual import VirtualNetwork
from twinpath import Protection
from twinpath_agents.node.protocol import NodeAgent
from twinpath_controller.control.tickets import Release

any_device = pytest.mark.parametrize("devices", ["plant", "blind"])


def mesh(wavelengths=4, **options):
    return VirtualNetwork(network("AB AC CB AD DE EB", wavelengths), poll_seconds=1.0, **options)


def tries(net, node, since=0):
    """When a node's device was asked for a cross-connect. The parts of one call count once."""
    return sorted({round(when, 1) for when, at, changes in net.plant.calls[since:] if at == node and changes.connect})


def is_well(net):
    return not net.state.nodes.offline and not net.audit().faults


@any_device
@pytest.mark.parametrize("node", "ACB")
def test_a_refused_set_up_is_blocked_in_the_devices_words_and_leaves_nothing_behind(devices, node):
    net = mesh(devices=devices)
    net.plant.set_refusing(node, "connect")
    answer = net.answer(net.request("A", "B", "dedicated"))
    assert (answer.reason, answer.description) == (
        "device_refused",
        f"the device at {node} refused: it will not connect",
    )
    net.run(5)
    assert len(tries(net, node)) == 1 and is_well(net) and net.audit().cross_connects == 0


@pytest.mark.parametrize("overlaps", [False, True])
def test_only_the_refused_connection_of_a_batch_is_blocked(overlaps):
    net = mesh(timing={"switch": 0.03}, overlaps=overlaps)
    net.plant.set_ports("A", 2)
    tickets = [net.request(*ends, "none") for ends in ("AB", "CB", "AC", "AD", "DE")]
    assert [net.answer(each).reason for each in tickets] == [None, None, None, "device_refused", None]
    assert all(net.light(view.id) for view in net.views()) and is_well(net)


@any_device
def test_with_one_transponder_a_reversion_is_refused_and_the_next_cut_is_still_recovered(devices):
    net = mesh(devices=devices, wait_to_restore=0.1)
    net.plant.set_ports("A", 1)
    net.connect("A", "B", id="x")
    net.cut("AB")
    net.settle()
    net.repair("AB")
    calls, outages = len(net.plant.calls), len(net.outages("x"))
    net.run(40)
    view, times = net.view("x"), tries(net, "A", calls)
    assert (view.state, net.light("x"), len(net.outages("x"))) == ("up", ("AC", "CB"), outages) and is_well(net)
    assert view.state_reason == "it cannot revert: the device at A refused: it has 1 add/drop port, and none is free"
    assert [round(b - a) for a, b in pairwise(times)] == [1, 2, 4, 8, 16]
    assert sum("refused" in warning for warning in net.warnings) == 1
    net.cut("AC")
    net.settle()
    assert net.light("x") and net.view("x").state != "down"


def test_a_refused_reversion_is_tried_again_as_soon_as_a_port_is_freed():
    net = mesh(wait_to_restore=0.1)
    net.plant.set_ports("A", 2)
    net.connect("A", "B", id="x")
    net.connect("A", "D", "none", id="other")
    net.cut("AB")
    net.settle()
    net.repair("AB")
    net.run(20)
    net.release("other")
    net.run(0.5)
    assert net.light("x") == ("AB",) and (net.view("x").state, net.view("x").state_reason) == ("up", "")


@any_device
def test_a_switchover_that_a_transit_node_refuses_goes_around_that_node(devices):
    net = mesh(devices=devices)
    net.connect("A", "B", id="x")
    net.connect("C", "B", "none", id="other")
    net.plant.set_refusing("C", "connect")
    net.cut("AB")
    net.settle()
    assert net.light("x") == ("AD", "DE", "EB") and not net.outages("other") and is_well(net)


@both
@any_device
@pytest.mark.parametrize("kind", ["connect", "select"])
def test_a_connection_whose_end_refuses_every_switchover_is_down_says_why_and_comes_back(protection, devices, kind):
    net = mesh(devices=devices)
    net.connect("A", "B", protection, id="x", avoid_nodes=("D",))
    net.plant.set_refusing("B", kind)
    net.cut("AB", *["AC"] * (protection == "dedicated" and kind == "connect"))
    net.run(0.2)
    net.repair(*{"AC"} & net.cut_links)
    net.run(10)
    if not net.light("x"):  # A dedicated connection whose ends can switch needs no new cross-connect.
        assert net.view("x").state == "down" and f"B refused: it will not {kind}" in net.view("x").state_reason
    assert len(net.plant.refusals) < 20 and not net.state.nodes.offline
    net.plant.refusing.clear()
    net.run(10)
    assert net.light("x") == ("AC", "CB") and is_well(net)


@any_device
def test_a_move_that_one_selector_refuses_is_undone(devices):
    net = mesh(devices=devices)
    net.connect("A", "B", "dedicated", id="x")
    net.plant.set_refusing("B", "select")
    net.switch("x")
    net.run(0.5)
    assert net.light("x") == net.trace(net.view("x").number, "B", "A") == ("AB",) and is_well(net)


def test_a_whole_table_that_no_longer_fits_a_device_gives_its_ports_to_the_oldest_traffic():
    net = mesh(devices="memory")
    names = [net.connect("A", "B", protection) for protection in ("dedicated", "none", "none")]
    net.plant.set_ports("A", 2)
    net.start_agent("A")
    net.run(0.5)
    assert [net.view(each).state for each in names] == ["degraded", "up", "down"] and is_well(net)
    assert all("none is free" in net.view(each).state_reason for each in names[::2])


@pytest.mark.parametrize("kind", ["disconnect", "release"])
def test_what_a_device_refuses_to_remove_is_routed_around_and_removed_later(kind):
    net = mesh(wavelengths=1)
    net.connect("A", "B", "none", id="old")
    net.plant.set_refusing("B", kind)
    assert net.release("old") is True
    assert net.light(net.connect("A", "B", "none")) == (("AC", "CB") if kind == "disconnect" else ("AB",))
    net.run(20)
    assert len(net.plant.refusals) < 15 and not net.state.nodes.offline
    net.plant.refusing.clear()
    net.run(20)
    assert is_well(net) and list(net.plant.optics.nodes["B"].table.selectors) == [2] and not net.state.links.foreign


def test_a_request_that_needs_a_refused_reroute_is_blocked_for_that():
    net = VirtualNetwork(network("AB AC CB BD", 1), "defragment")
    net.plant.set_ports("A", 1)
    net.connect("A", "B", "none", id="old")
    answer = net.answer(net.request("A", "D", "none", avoid_nodes=("C",)))
    assert answer.reason == "device_refused" and answer.description.startswith("old would have to move, and the device")
    assert not net.outages("old") and len(net.plant.refusals) == 1


@pytest.mark.parametrize("every_receiver", [False, True])
@pytest.mark.parametrize("protection", list(Protection))
def test_a_connection_leaves_a_dead_laser_for_another_lightpath_and_returns_when_it_works(protection, every_receiver):
    net = mesh()
    if every_receiver:
        net.plant.sense_every_receiver()
    net.connect("A", "B", protection, id="x")
    net.plant.set_transmitter("A", "AB")
    net.run(0.01)
    assert net.view("x").state == ("degraded" if protection == "dedicated" else "down")
    net.run(1.5)
    outages = len(net.outages("x"))
    assert net.light("x") == ("AC", "CB")
    net.run(30)
    assert net.light("x") == ("AC", "CB") and len(net.outages("x")) == outages
    assert net.view("x").state_reason == "it cannot revert: the receiver at B had no light"
    net.plant.set_transmitter("A", dead=False)
    net.run(10)
    assert net.light("x") == ("AB",) and (net.view("x").state, net.view("x").state_reason) == ("up", "")


@pytest.mark.parametrize("protection", list(Protection))
def test_with_every_laser_dead_a_connection_stays_down_does_not_thrash_and_lights_up_with_them(protection):
    net = mesh()
    net.connect("A", "B", protection, id="x")
    net.plant.set_transmitter("A")
    told, calls = len(net.events), len(net.plant.calls)
    net.run(120)
    assert {event.connection.state for event in net.events[told:]} == {"down"}
    assert "receiver at B" in net.view("x").state_reason
    assert 2 <= len(tries(net, "A", calls)) <= 3 * 5, "A has three links, and the pauses leave time for five rounds"
    net.plant.set_transmitter("A", dead=False)
    net.run(0.05)
    assert net.light("x") and net.view("x").state != "down"


def test_a_set_up_is_answered_when_its_light_has_come_or_as_down_when_it_does_not():
    net = mesh(timing={"delay": 0.1})
    net.plant.sense_every_receiver()
    assert net.light(net.connect("A", "B", "none"))
    net.plant.set_transmitter("C")
    made = net.answer(net.request("C", "B", "none")).connection
    assert (made.state, made.state_reason) == ("down", "its lightpath has no light at the receiver at B")


def test_a_lost_report_of_light_is_not_taken_for_a_dead_laser():
    net = mesh(timing={"delay": 0.1})
    net.plant.sense_every_receiver()
    ticket = net.request("A", "B", "none")
    net.run(0.05)
    net.loss = 1
    net.run(1.2)
    net.loss = 0
    assert net.answer(ticket).connection.state == "up" and not net.state.connections.setbacks.pauses


@any_device
def test_foreign_channels_are_routed_around_from_when_they_appear_until_they_go(devices):
    net = mesh(wavelengths=1, devices=devices)
    net.connect("A", "B", id="x")
    assert net.plant.set_foreign("AC", 0)
    net.run(2)
    assert (net.view("x").state, net.view("x").backup.links) == ("up", ("AD", "DE", "EB"))
    assert net.answer(net.request("A", "C", "none")).reason == "no_continuous_wavelength"
    net.start_agent("A")
    net.kill_controller()
    net.start_controller()
    net.run(2)
    assert net.control.queries.channel_counts()["foreign"] == [0, 1, 0, 0, 0, 0] and is_well(net)
    net.plant.set_foreign("AC", 0, False)
    net.run(2)
    assert net.light(net.connect("A", "C", "none")) == ("AC",) and not net.agent_log


def test_a_set_up_that_meets_a_channel_which_was_taken_since_the_last_poll_is_routed_again():
    net = mesh(devices="blind")
    net.plant.set_foreign("AB", 0)
    assert net.view(net.connect("A", "B", "none")).working.wavelength == 1 and net.plant.refusals


def test_a_home_that_has_become_foreign_is_given_up():
    net = mesh(wait_to_restore=0.1)
    net.connect("A", "B", id="x")
    net.cut("AB")
    net.settle()
    net.plant.set_foreign("AB", 0)
    net.repair("AB")
    net.run(1)
    view = net.view("x")
    assert (view.state, view.home, net.light("x")) == ("up", None, ("AC", "CB")) and not net.plant.refusals


def test_a_port_serves_one_connection_is_stored_and_comes_with_every_change():
    net = mesh(timing={"switch": 0.03})
    net.connect("A", "B", id="x", ports={"A": "P1", "B": "P2"})
    net.kill_controller()
    net.start_controller()
    net.start_agent("A")
    answer = net.answer(net.request("C", "A", ports={"A": "P1"}))
    assert (answer.reason, answer.description) == ("port_in_use", "the port 'P1' at A is in use by x")
    assert (net.view("x").source_port, net.view("x").destination_port) == ("P1", "P2")
    net.cut("AB")
    net.settle()
    net.submit(Release("x"))
    net.run(0.001)
    net.connect("D", "A", "none", ports={"A": "P1", "D": "P1"})
    *of_x, (made_at, of_next) = [(when, changes) for when, node, changes in net.plant.calls if node == "A"]
    assert [changes.ports for _, changes in of_x] == [{1: "P1"}] * 3 and of_next.ports == {2: "P1"}
    assert made_at >= of_x[-1][0] + 0.03, "the port was given out before it was free"


@any_device
def test_a_move_that_a_selector_refuses_is_undone_and_not_tried_again(devices):
    net = mesh(devices=devices, wait_to_restore=0.1)
    net.connect("A", "B", "dedicated", id="x")
    net.plant.set_refusing("A", "select")
    net.switch("x")
    net.run(0.5)
    outages = len(net.outages("x"))
    net.run(20)
    net.plant.set_refusing("A", None)
    net.run(70)
    assert (net.light("x"), net.view("x").active, len(net.outages("x"))) == (("AB",), "working", outages)
    assert net.view("x").state == "up"


@pytest.mark.parametrize("node", "AC")
def test_cross_connects_that_a_device_has_lost_are_made_again(node):
    net = mesh(devices="blind")
    net.connect("A", "B", "none", id="x", avoid_links=["AB"])
    net.plant.wipe(node)
    net.run(0.01)
    assert not net.light("x")
    net.run(2)
    assert net.light("x") == ("AC", "CB") and is_well(net) and ["has lost" in line for line in net.agent_log] == [True]


def test_a_drain_that_a_device_refuses_gives_the_devices_words():
    net = mesh()
    net.plant.set_ports("A", 1)
    net.connect("A", "B", id="x")
    progress = net.set_drained("AB", True)
    net.run(0.5)
    assert [each.description for each in progress.outcome()[1]] == [
        "the device at A refused: it has 1 add/drop port, and none is free"
    ]


@pytest.mark.parametrize(("overlaps", "seconds"), [(False, 4), (True, 2.5)])
def test_a_switch_that_takes_two_seconds_gets_no_whole_table_and_is_never_offline(monkeypatch, overlaps, seconds):
    net, tables = VirtualNetwork(three_ways(), timing={"switch": 2}, overlaps=overlaps), []
    replace = NodeAgent._replace_table
    monkeypatch.setattr(NodeAgent, "_replace_table", lambda *arguments: tables.append(replace(*arguments)))
    started, first = net.now, net.request("A", "Z")
    net.run(0.5)
    x = net.answer(net.request("A", "Z")).connection.id
    assert seconds <= net.now - started < seconds + 0.1 and first.answer.connection
    net.cut("AZ")
    net.run(5)
    assert 2 < net.outages(x)[0].seconds < 2.01 and not tables and "agent_down" not in kinds(net)
    assert not net.audit().faults and not net.refusals


def test_a_failed_device_is_reported_and_nothing_through_it_is_acknowledged_or_moved():
    net = VirtualNetwork(three_ways(), timing={"select": 0.005})
    x = net.connect("A", "Z", "none", avoid_links=("AZ",))
    net.plant.fail_device("B")
    y = net.answer(net.request("A", "Z", "none", avoid_links=("AZ",))).connection
    net.run(10)
    assert y.working.nodes == tuple("ACDZ") and (net.view(x).state, net.light(x)) == ("down", ("AB", "BZ"))
    assert [each.description for each in net.events if each.kind == "agent_down"] == [
        "its device has failed: it is unplugged"
    ]
    net.plant.restore_device("B")
    net.run_until(lambda: net.view(x).state == "up")
    assert not net.outages(x)
    assert not net.audit().faults and not net.refusals


def test_commands_that_wait_for_an_audit_of_a_slow_switch_are_not_sent_again(monkeypatch):
    net, tables = VirtualNetwork(three_ways(), timing={"switch": 2}), []
    x = net.connect("A", "Z")
    monkeypatch.setattr(NodeAgent, "_replace_table", lambda *arguments: tables.append(arguments))
    for _ in range(2):
        net.request("A", "B", "none")
        net.run(0.1)
    audit = net.start_audit()
    net.run(0.1)
    net.cut("AZ")
    net.run(15)
    assert net.light(x) and not tables and "agent_down" not in kinds(net) and audit.is_complete
    net.control.end_audit(audit)
    assert not net.audit().faults and not net.refusals
