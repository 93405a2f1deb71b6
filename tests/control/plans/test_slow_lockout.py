"""An end node does not confirm a lockout. Only the requests that must keep their order wait for it."""

import pytest

from tests.support.networks import network
from tests.support.virtual import VirtualNetwork
from twinpath import Demand, Protection
from twinpath_controller.control.tickets import Compute, Create, Release, Ticket
from twinpath_controller.routing.options import QUICK_BUDGET, Routing

CROWDED = network("AM MN NZ AQ QZ AR RS ST TZ UV VW", 1, AQ={"cost": 2}, QZ={"cost": 2}, RS={"cost": 9})


def create(ends, name, **more):
    return Create(Demand(*ends, Protection.NONE, False, **more), name)


def submit(net, request, client=None):
    net.control.submit([ticket := Ticket(request, client)])
    return ticket


@pytest.fixture(params=["rearrange", Routing("rearrange", budget=QUICK_BUDGET + 1)], ids=["in the core", "apart"])
def stuck(request):
    """A set-up from Q to Z must move the backup of a connection from A to Z onto A-R-S-T-Z, and A does not answer."""
    net = VirtualNetwork(CROWDED, request.param)
    net.connect("A", "Z", "dedicated")
    net.connect("U", "V", "none", id="elsewhere")
    net.deaf.add("A")
    waiting = submit(net, create("QZ", "waiting", avoid_nodes=("A",)), "its stream")
    net.run(0.02)
    yield net, waiting
    assert waiting.answer is None
    net.deaf.clear()
    assert net.answer(waiting).moved == ("c1",) and not net.audit().faults
    net.settle()
    assert net.view("c1").state == "up" and not net.state.executor.lockouts.held


def test_dry_runs_releases_and_set_ups_elsewhere_do_not_wait(stuck):
    net, _ = stuck
    requests = Compute(Demand("R", "S", Protection.NONE, False)), Release("elsewhere"), create("UW", "new")
    tickets = [submit(net, request) for request in requests]
    net.run(0.2)
    assert tickets[0].answer.connection and tickets[1].answer is True and tickets[2].answer.connection


def test_a_later_set_up_does_not_take_a_channel_that_the_waiting_one_needs(stuck):
    net, _ = stuck
    later, after_that = submit(net, create("RS", "later")), submit(net, create("VW", "after that"))
    net.run(0.5)
    assert later.answer is None and after_that.answer.connection


def test_requests_on_the_same_stream_or_for_the_same_connection_keep_their_order(stuck):
    net, _ = stuck
    tickets = submit(net, Release("elsewhere"), "its stream"), submit(net, create("VW", "waiting"))
    net.run(0.5)
    assert [ticket.answer for ticket in tickets] == [None, None]
