"""One plan can move several connections at once, and then do something more."""

import pytest

from tests.support.networks import network
from tests.support.virtual import VirtualNetwork
from twinpath import Lightpath
from twinpath_controller.control.plans.executor import Outcome, Plan


@pytest.fixture
def crowded():
    """The only route from P to Q needs both AB and BC. One plan moves their connections to detours, and then asks."""
    net = VirtualNetwork(network("PA AB BC CQ AX XB BY YC", 1), timing={"switch": 0.05, "select": 0.005})
    records = [net.state.connections.by_id[net.connect(*ends, "none")] for ends in ("AB", "BC")]
    detours = Lightpath(tuple("AXB"), ("AX", "XB"), 0), Lightpath(tuple("BYC"), ("BY", "YC"), 0)
    changes = [record.change(record.layout.moving_to(path)) for record, path in zip(records, detours, strict=True)]
    tickets, wanted = [], {"source": "P", "destination": "Q", "protection": "none", "avoid_nodes": ("X", "Y")}
    assert net.answer(net.request(**wanted)).reason
    plan = Plan(changes, then=lambda: tickets.append(net.request(**wanted)))
    assert net.state.executor.carry_out(plan) is Outcome.APPLIED
    return net, records, tickets


def test_the_connections_move_together_and_the_follow_up_gets_their_old_channels(crowded):
    net, records, tickets = crowded
    net.run_until(lambda: all(record.layout.is_switching for record in records), 0.06)
    assert not tickets
    net.run(1)
    (ticket,) = tickets
    assert net.light(ticket.answer.connection.id) == ("PA", "AB", "BC", "CQ") and not net.audit().faults
    assert [net.light(record.id) for record in records] == [("AX", "XB"), ("BY", "YC")]
    assert all(outage.seconds < 0.011 for record in records for outage in net.outages(record.id))


def test_the_follow_up_waits_for_the_slowest_move(crowded):
    net, records, tickets = crowded
    net.deaf.add("Y")
    net.run(0.5)
    assert net.light(records[0].id) == ("AX", "XB") and not tickets
    net.deaf.clear()
    net.run(2)
    assert tickets[0].answer.connection


def test_a_cut_cancels_one_move_and_the_follow_up_still_comes(crowded):
    net, records, tickets = crowded
    net.run(0.01)
    net.cut("BY")
    net.run(1)
    assert [net.light(record.id) for record in records] == [("AX", "XB"), ("BC",)] and not net.outages(records[1].id)
    assert tickets[0].answer.reason and not net.audit().faults
