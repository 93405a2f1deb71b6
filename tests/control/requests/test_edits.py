"""Explicit routes, updates and manual switches."""

import pytest

from tests.support.networks import network, ring, three_ways, trap
from tests.support.scenes import both, never_dark, sharers
from tests.support.virtual import VirtualNetwork
from twinpath import ConflictError, Demand, InputError, NotFoundError, Protection, UnavailableError
from twinpath_controller.control.tickets import Create, Switch, Update
from twinpath_controller.routing.explicit import ExplicitRoute


def explicit(net, working="", backup="", wavelength=None, protection="dedicated", ends="AZ", **constraints):
    route = ExplicitRoute(tuple(working.split()), tuple(backup.split()), wavelength)
    return net.answer(net.submit(Create(Demand(*ends, Protection(protection), False, **constraints), explicit=route)))


def legs(connection):
    return [path and ("".join(path.nodes), path.wavelength) for path in (connection.working, connection.backup)]


@both
@pytest.mark.parametrize(
    ("given", "found"),
    [
        (("A C D Z", "A B Z", 5), [("ACDZ", 5), ("ABZ", 5)]),
        (("AB BZ",), [("ABZ", 0), ("AZ", 0)]),
        (("", "A Z"), [("ABZ", 0), ("AZ", 0)]),
        (("", "", 7), [("AZ", 7), ("ABZ", 7)]),
    ],
)
def test_what_an_explicit_route_does_not_give_is_found(start, protection, given, found):
    net = start(three_ways())
    made = explicit(net, *given, protection=protection).connection
    assert made.state == "up" and legs(made) == found and net.light(made.id) == made.working.links


def test_a_backup_takes_another_wavelength_if_it_must_and_parallel_fibres_are_chosen_between(start):
    net = start(network("AZ AZ2", 2, AZ2={"wavelengths": (0,)}))
    made = explicit(net, "A Z", "A Z", 1).connection
    assert (made.working[1:], made.backup[1:]) == ((("AZ",), 1), (("AZ2",), 0))


def test_an_explicit_route_that_is_taken_or_out_of_service_is_blocked_and_says_why(start):
    net = start(three_ways())
    explicit(net, "A B Z", wavelength=3, protection="none")
    net.cut("CD")
    net.set_drained("AZ")
    net.settle()
    answers = [explicit(net, route, wavelength=3, protection="none") for route in ("A B Z", "A C D Z", "A Z")]
    assert [(each.reason, each.description) for each in answers] == [
        ("no_continuous_wavelength", "the working lightpath cannot have wavelength 3 from end to end (AB)"),
        ("no_route", "CD is out of service"),
        ("link_drained", "AZ is drained"),
    ]
    assert len(net.views()) == 1


@pytest.mark.parametrize(
    ("given", "more", "cause"),
    [
        (("A D Z",), {}, "no link joins A and D"),
        (("Z A",), {}, "must run from A to Z"),
        (("AB CD",), {}, "has reached B, and CD does not start there"),
        (("A B A Z",), {}, "passes A twice"),
        (("A Q Z",), {}, "unknown node 'Q'"),
        (("AB BQ",), {}, "unknown link 'BQ'"),
        (("A Z", "AZ"), {}, "share the link AZ"),
        (("A Z", "A B Z"), {"protection": "none"}, "cannot be given a backup"),
        (("A B Z",), {"avoid_nodes": ("B",)}, "uses B, which is to be avoided"),
        (("", "", 8), {}, "0 to 7"),
    ],
)
def test_an_explicit_route_that_could_never_do_is_refused(given, more, cause):
    net = VirtualNetwork(three_ways())
    error = explicit(net, *given, **more)
    assert isinstance(error, InputError) and cause in str(error) and not net.state.router.map.channels_in_use


@pytest.mark.parametrize("before", list(Protection))
@pytest.mark.parametrize("after", list(Protection))
def test_protection_changes_with_no_outage_and_then_works(start, before, after):
    net = start(ring(), timing={"select": 0.005})
    x = net.connect("A", "B", before)
    assert net.update(x, protection=after).connection
    net.settle()
    view = net.view(x)
    assert (view.state, view.demand.protection, bool(view.backup)) == (
        "up",
        after,
        after != "none",
    ) and not net.outages(x)
    assert net.audit().cross_connects == (6 if after == "dedicated" else 2)
    net.cut("AB")
    net.settle()
    assert net.light(x) == ("DA", "CD", "BC")


def test_an_update_that_cannot_be_met_changes_nothing(start):
    net = start(network("AB BC CA", 1))
    x, _ = net.connect("A", "B", "none"), net.connect("A", "C", "none")
    net.settle()
    before = net.state.connections.by_id[x].stored()
    assert net.update(x, {"k": "v"}, protection="shared", holding_seconds=1).reason == "no_continuous_wavelength"
    assert net.update(x, {"k": "v"}, avoid_links=("AB",)).reason == "no_continuous_wavelength"
    assert isinstance(net.update(x, {"k": "v"}, avoid_nodes=("A",)), InputError)
    assert isinstance(net.update(x, {str(n): "" for n in range(33)}, pinned=True), InputError)
    net.disk.full = True
    assert isinstance(net.update(x, {"k": "v"}, pinned=True, holding_seconds=1), UnavailableError)
    net.disk.full = False
    net.run(2)
    assert net.state.connections.by_id[x].stored() == before == net.disk.read().connections[0]


@both
def test_a_new_constraint_moves_only_what_breaks_it(start, protection):
    net = start(three_ways(), timing={"select": 0.005})
    x = net.connect("A", "Z", protection)
    net.update(x, avoid_nodes=("B",))
    net.settle()
    assert legs(net.view(x)) == [("AZ", 0), ("ACDZ", 0)] and not net.outages(x)
    net.update(x, avoid_nodes=(), avoid_links=("AZ",))
    net.run(0.5)
    assert net.view(x).state == "up" and {name for name, _ in legs(net.view(x))} == {"ABZ", "ACDZ"}
    assert [outage.cause.split()[0] for outage in net.outages(x)] == ["selector"]


@pytest.mark.parametrize("pinned", [False, True])
def test_protecting_a_connection_in_a_trap_moves_it_unless_it_is_pinned(start, pinned):
    net = start(trap())
    never_dark(net, x := net.connect("S", "T", "none", pinned=pinned))
    answer = net.update(x, protection="dedicated")
    net.settle()
    assert net.view(x).state == "up" and bool(answer.reason) == pinned == (net.light(x) == ("SA", "AB", "BT"))


def test_relaxing_a_constraint_brings_a_dark_connection_back(start):
    net = start(ring())
    x = net.connect("A", "B", "none", avoid_nodes=("C",))
    net.cut("AB")
    net.settle()
    assert net.view(x).state == "down" and net.update(x, avoid_nodes=()).connection
    net.settle()
    assert net.light(x)


def test_the_holding_time_is_lengthened_shortened_and_cleared(start):
    net = start(ring())
    longer, shorter, cleared = (net.connect("A", "B", holding=seconds) for seconds in (1, 100, 1))
    for name, seconds in ((longer, 3), (shorter, 0.5), (cleared, None)):
        net.update(name, holding_seconds=seconds)
    net.run(2)
    assert [view.id for view in net.views()] == [longer, cleared]
    net.run(2)
    assert [view.id for view in net.views()] == [cleared]


@both
def test_a_switch_stays_and_can_be_made_again(start, protection):
    net = start(ring(), wait_to_restore=0)
    before = net.view(x := net.connect("A", "B", protection))
    never_dark(net, x)
    for active in ("backup", "working"):
        net.switch(x)
        net.run(3)
        assert net.view(x) == before._replace(active=active) and net.light(x) == getattr(before, active).links


def test_a_switch_onto_a_shared_channel_finds_its_sharer_another_backup(start):
    net, first, second = sharers(start, "CE", "ED")
    assert net.switch(first).moved == (second,)
    net.settle()
    assert "XY" in net.light(first) and (net.view(second).state, net.view(second).backup.nodes) == ("up", tuple("CED"))


def test_a_switch_with_nowhere_to_go_is_refused(start):
    net = start(ring())
    bare, hurt = net.connect("A", "B", "none"), net.connect("A", "B", "dedicated")
    net.cut("CD")
    net.settle()
    assert "no other lightpath" in str(net.switch(bare)) and "crosses CD, which is down" in str(net.switch(hurt))
    assert isinstance(net.switch("nothing"), NotFoundError)


@pytest.mark.parametrize("moment", ["before commit", "after commit", 0.0015, 0.004, 1])
@pytest.mark.parametrize("request_", [Switch("c1", "r"), Update("c1", {"avoid_links": ("AZ",)}, {"k": "v"}, "r")])
def test_an_edit_that_is_retried_across_a_crash_is_made_once(start, moment, request_):
    net = start(three_ways())
    never_dark(net, x := net.connect("A", "Z", "dedicated"))
    net.crash_at = moment if isinstance(moment, str) else None
    net.submit(request_)
    net.run(0.01 if net.crash_at else moment)
    net.kill_controller()
    net.start_controller()
    assert net.answer(net.submit(request_)).connection
    net.run(1)
    assert net.answer(net.submit(request_)).repeated and isinstance(
        net.update(x, request_id="r", pinned=True), ConflictError
    )
    view = net.view(x)
    assert view.state == "up" and net.light(x) != ("AZ",) and view.labels == getattr(request_, "labels", {})
    assert view.active == ("backup" if isinstance(request_, Switch) else "working")
