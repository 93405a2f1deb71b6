"""Branches of the control core that ordinary scenarios do not reach."""

import dataclasses

import pytest

from tests.support.networks import network, ring, three_ways
from tests.support.virtual import VirtualNetwork
from twinpath import Demand, InputError, Protection, UnavailableError
from twinpath.v1.agent_pb2 import Command
from twinpath_controller import Link
from twinpath_controller.control.batches import MAX_SOLVER_ATTEMPTS
from twinpath_controller.control.connections import table
from twinpath_controller.control.tickets import Create, StoppingError
from twinpath_controller.network.wavelength_map import RefusedError
from twinpath_controller.planning.what_if import predict
from twinpath_controller.routing.options import Routing

SLOW = Routing("examples.most_used:route")


def test_a_generated_id_skips_one_that_a_client_has_chosen():
    net = VirtualNetwork(ring())
    assert [net.connect("A", "B", id="c2"), net.connect("A", "B")] == ["c2", "c3"]


def test_a_controller_that_is_stopping_refuses_the_requests_that_it_has_not_started():
    net = VirtualNetwork(ring())
    ticket = net.request("A", "B")
    net.control.stop()
    assert isinstance(net.answer(ticket), StoppingError) and not net.views()


def test_the_labels_of_a_request_are_part_of_what_its_id_stands_for():
    net, demand = VirtualNetwork(ring()), Demand("A", "B", Protection.NONE, False)
    answers = [net.answer(net.submit(Create(demand, "", "once", labels={"team": team}))) for team in "aab"]
    assert answers[1].repeated and "a different request" in str(answers[2])


def test_a_request_whose_stream_ends_while_the_solver_runs_makes_nothing():
    net = VirtualNetwork(ring(), SLOW)
    net.request("A", "B")
    net.run(0.005)
    net.control.end_stream(None, None)
    net.settle()
    assert not net.views()


def test_a_request_fails_if_the_network_changes_under_the_solver_every_time():
    net = VirtualNetwork(network("AB ABx"), SLOW)
    net.solver_seconds, ticket = [0.1], net.request("A", "B", "none")
    net.set_drained("ABx")
    for attempt in range(MAX_SOLVER_ATTEMPTS):
        net.run_until(lambda attempt=attempt: ticket.attempts == attempt and net.control._batches.solving)
        for link in ("AB", "ABx"):
            net.set_drained(link, link not in net.state.links.drained)
    assert isinstance(net.answer(ticket), UnavailableError) and "kept changing" in str(ticket.answer)


def test_a_what_if_under_a_slow_algorithm_recovers_with_exact():
    net = VirtualNetwork(three_ways(), SLOW)
    net.connect("A", "Z", "none")
    net.disconnect("C")
    net.settle()
    queries = net.control.queries
    (impact,) = predict(net.topology, SLOW, queries.service(), queries.copy_connections(), {"AZ"})
    assert impact.connection.working.links == ("AB", "BZ")


def test_a_command_that_an_agent_refuses_is_logged_and_its_table_is_sent():
    net = VirtualNetwork(ring())
    epoch, sequence = net.agents["A"].received
    unknown_action = {"actions": [9], "connections": [1], "wavelengths": [0], "ports_a": [1], "ports_b": [0]}
    net.inject(net.broker.topics.command("A"), Command(epoch=epoch, sequence=sequence + 1, changes=unknown_action))
    net.settle()
    assert "A refused a command ('there is no action 9')" in str(net.warnings) and net.connect("A", "B")


def test_an_audit_names_a_reservation_for_no_connection_and_a_dark_fibre_that_it_was_not_told_of():
    net = VirtualNetwork(ring())
    view = net.view(net.connect("A", "B", "none"))
    net.state.router.map.hold(
        Demand("C", "D", Protection.NONE), view.working._replace(nodes=("C", "D"), links=("CD",)), None
    )
    audit = net.start_audit()
    net.step(net.now)
    net.cut("AB")
    assert {fault.kind for fault in net.audit(audit).faults} == {"wrong_reservation", "dark_fibre"}
    assert not audit.is_conclusive


def test_an_update_gives_up_a_home_that_breaks_it_and_holds_for_a_dark_connection():
    net = VirtualNetwork(three_ways(), wait_to_restore=60)
    x = net.connect("A", "Z")
    net.cut("AZ")
    net.settle()
    assert net.view(x).home and not net.update(x, avoid_links=("AZ",)).connection.home
    net.cut("AB", "AC")
    net.settle()
    assert net.update(x, avoid_links=("AZ", "AB")).connection.state == "down"
    net.repair("AZ", "AB", "AC")
    net.run(3)
    assert net.light(x) == ("AC", "CD", "DZ")


@pytest.mark.parametrize(
    ("edited", "cause"),
    [
        (network("AB BC", 1), "there are now only 1"),
        (network("AB BC", 2, AB={"wavelengths": (0,)}), "no longer carries it"),
    ],
)
def test_a_start_is_refused_if_a_wavelength_that_carries_traffic_has_gone(edited, cause):
    net = VirtualNetwork(network("AB BC", 2))
    for _ in range(2):
        net.connect("A", "B", "none")
    net.kill_controller()
    with pytest.raises(InputError, match=cause):
        VirtualNetwork(edited, disk=net.disk)


def test_a_store_with_two_connections_on_one_channel_is_refused_by_name():
    first, second = (VirtualNetwork(ring()) for _ in range(2))
    first.connect("A", "B", "none", id="x")
    second.connect("C", "D", "none")
    second.connect("A", "B", "none", id="y")
    first.kill_controller()
    first.disk.rows["y"] = second.disk.rows["y"]
    with pytest.raises(RefusedError, match="connection 'y'"):
        first.start_controller()


def test_a_lockout_for_a_recovery_ends_when_that_connection_is_released():
    net = VirtualNetwork(network("AM MN NZ AQ QZ AR RS ST TZ QP PZ", 1, AQ={"cost": 2}, QZ={"cost": 2}, RS={"cost": 9}))
    kept = net.connect("A", "Z", "dedicated", avoid_nodes=("P",))
    hit = net.connect("Q", "Z", "none", avoid_nodes=("A",))
    net.deaf.add("A")
    net.cut("QP")
    net.run(0.3)
    assert net.view(kept).state_reason == "its backup is being moved" and net.release(hit)
    net.deaf.clear()
    net.run(2)
    assert (net.view(kept).state, net.view(kept).backup.links) == ("up", ("AQ", "QZ"))


def test_a_store_that_does_not_describe_its_links_is_refused_if_one_in_use_now_joins_other_nodes():
    net = VirtualNetwork(network("AB BC"))
    net.connect("A", "B", "none")
    net.kill_controller()
    net.disk.facts = net.disk.facts._replace(fibres=())  # As in version 1.
    edited = dataclasses.replace(net.topology, links=(Link("AB", "A", "C"), Link("BC", "B", "C")))
    with pytest.raises(InputError, match="which now joins other nodes"):
        VirtualNetwork(edited, disk=net.disk)


def test_an_audit_that_is_ended_before_it_starts_asks_no_node():
    net = VirtualNetwork(ring())
    net.control.end_audit(audit := net.start_audit())
    net.settle()
    assert not audit.number and not audit.tables


def test_holding_times_and_released_connections_are_forgotten_and_the_present_ones_still_count(monkeypatch):
    monkeypatch.setattr(table, "KEPT_RELEASED", 10)
    net = VirtualNetwork(ring())
    kept = net.connect("A", "B", holding=5)
    for _ in range(120):
        last = net.view(net.connect("C", "D", "none", holding=100))
        net.release(last.id)
    protections = [net.control.queries.protection_of(number) for number in (2, last.number)]
    assert protections == [None, "none"] and len(net.state.connections.expiries._heap) < 100 and net.view(kept)
    net.run(5)
    assert not net.views()


def test_no_one_waits_for_a_change_to_a_connection_that_is_gone_or_has_an_offline_end():
    net = VirtualNetwork(three_ways())
    x = net.connect("A", "Z")
    net.deaf.add("A")
    net.switch(x)
    assert net.control.queries.is_changing(x) and not net.control.queries.is_changing("gone")
    net.disconnect("A")
    net.settle()
    assert not net.control.queries.is_changing(x)


def test_a_pair_is_not_restored_elsewhere_while_one_of_its_lightpaths_is_only_damped():
    net = VirtualNetwork(three_ways(), wait_to_restore=60)
    x = net.connect("A", "Z", "dedicated")
    for _ in range(4):
        net.cut("AB", "AC")
        net.run(0.01)
        net.repair("AB")
        net.run(0.01)
    net.repair("AC")
    net.cut("AZ")
    net.run(3)
    assert net.light(x) == ("AB", "BZ") and [outage.cause for outage in net.outages(x)] in ([], ["cut of AZ"])


def test_a_switchover_takes_a_shared_channel_that_a_move_had_reserved_for_its_next_backup():
    net = VirtualNetwork(network("AB AX XY YB CD CE ED CX YD", 1, CE={"cost": 9}), wait_to_restore=60)
    hit = net.connect("A", "B")
    moving = net.connect("C", "D", "none")
    net.deaf.add("E")
    net.update(moving, protection="shared", avoid_links=("CD",))
    record = net.state.connections.by_id[moving]
    planned = record.layout.move.backup
    net.cut("AB")
    net.settle()
    assert "XY" in planned.links and "XY" in net.light(hit) and record.layout.move.backup is None
    net.deaf.clear()
    net.run(2)
    assert net.light(moving) == ("CE", "ED") and not net.audit().faults
