"""Failures that controllers get wrong, played on a virtual network. Each ends with a clean audit."""

import pytest

from tests.support.networks import network, ring, three_ways
from tests.support.virtual import CONTROLLER, VirtualNetwork
from twinpath import ConflictError, UnavailableError
from twinpath.v1.agent_pb2 import Command, Report
from twinpath_controller.control.requests import Release

both = pytest.mark.parametrize("protection", ["dedicated", "shared"])


@pytest.fixture
def start():
    made = []

    def start(topology, **options):
        made.append(VirtualNetwork(topology, **options))
        return made[-1]

    yield start
    for net in made:
        net.settle()
        assert not net.audit().faults and not net.refusals
        assert all((net.light(view.id) is None) == (view.state == "down") for view in net.views())


def kinds(net, since=0):
    return [event.kind.removeprefix("connection_") for event in net.events[since:]]


def never_dark(net, *ids):
    """From now on, fail if one of these loses its light for even one turn."""

    def check():
        assert all(net.light(each) for each in ids if each in net.control.ledger.circuits)

    net.after_turn = check


def sharers(start, *extra):
    """Two connections, A to B and C to D, whose backups share the one channel between X and Y."""
    net = start(network(" ".join(["AB CD AX CX XY YB YD", *extra]), 1, **{link: {"cost": 9} for link in extra}))
    first, second = net.connect("A", "B"), net.connect("C", "D")
    assert "XY" in net.view(first).backup.links and "XY" in net.view(second).backup.links
    return net, first, second


@both
def test_on_a_ring_a_cut_leaves_it_lit_on_the_backup_and_degraded(start, protection):
    net = start(ring())
    x = net.connect("A", "B", protection)
    net.cut("AB")
    net.settle()
    assert (net.view(x).state, net.view(x).active, net.light(x)) == ("degraded", "backup", ("DA", "CD", "BC"))
    net.repair("AB")
    net.settle()
    assert (net.view(x).state, net.view(x).active) == ("up", "backup")
    never_dark(net, x)
    net.run(2)
    assert (net.view(x).state, net.view(x).active, net.light(x)) == ("up", "working", ("AB",))


@both
@pytest.mark.parametrize("delay", [0, 0.001, 0.002, 0.003])
@pytest.mark.parametrize(("links", "light"), [("AZ AB BZ AC CD DZ", ("AC", "CD", "DZ")), ("AZ AB BZ", None)])
def test_the_backup_is_cut_too_before_the_switchover_is_acknowledged(start, protection, delay, links, light):
    net = start(network(links))
    x = net.connect("A", "Z", protection)
    net.cut("AZ")
    net.run(delay)
    net.cut("BZ")
    net.settle()
    assert (net.light(x), net.view(x).state) == (light, "degraded" if light else "down")
    down = set()
    for event in net.events:
        down |= {event.subject} if event.kind == "link_down" else set()
        if event.connection and event.connection.active:
            assert down.isdisjoint(getattr(event.connection, event.connection.active).links)


@both
def test_a_backup_that_is_cut_and_repaired_leaves_no_stale_reason(start, protection):
    net = start(ring())
    before = net.view(x := net.connect("A", "B", protection))
    net.cut("CD")
    net.settle()
    assert net.view(x).state == "degraded" and "CD" in net.view(x).state_reason
    net.repair("CD")
    net.settle()
    assert net.view(x) == before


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
    net.run_until(lambda: not net.control.fabric.offline)
    assert not net.agents["B"].table.joins


@both
@pytest.mark.parametrize("delay", [0.001, 0.002, 0.003, 0.004])
def test_a_release_in_the_middle_of_a_switchover_leaves_nothing(start, protection, delay):
    net = start(three_ways())
    x = net.connect("A", "Z", protection)
    net.cut("AZ")
    net.run(delay)
    assert net.release(x) is True
    assert net.audit()[:4] == ([], 0, 0, 0)


def test_a_shared_channel_is_held_until_its_last_backup_goes(start):
    net, first, second = sharers(start)
    net.release(first)
    assert net.control.router.map.holders("XY")
    again = net.connect("A", "B")
    tickets = [net.submit(Release(each)) for each in (again, second)]
    assert [net.answer(ticket) for ticket in tickets] == [True, True]
    assert net.control.router.map.channels_in_use == 0


@pytest.mark.parametrize("delay", [0, 0.0005, 0.001, 0.002])
def test_an_audit_and_a_resync_during_a_set_up_spare_its_cross_connects(start, delay):
    net = start(three_ways())
    ticket = net.request("A", "Z", "dedicated")
    net.run(0.0001 + delay)
    net.control.resend_tables("ABZ")
    findings = net.audit()
    assert (findings.faults, findings.cross_connects) == ([], 5)
    assert net.light(net.answer(ticket).connection.id)


def test_a_failed_search_for_a_better_backup_keeps_the_old_one(start):
    net = start(ring())
    before = net.view(x := net.connect("A", "B"))
    net.control.set_drained("CD", True, net.now)
    net.settle()
    assert net.view(x) == before and before.state == "up"


@pytest.mark.parametrize(("extra", "state"), [((), "degraded"), (("CDx",), "up")])
def test_when_a_shared_channel_is_put_to_use_the_other_backup_is_replaced_or_missed(start, extra, state):
    net, first, second = sharers(start, *extra)
    net.cut("AB")
    net.settle()
    assert "XY" in net.light(first) and net.view(second).state == state
    assert f"{first} took a shared channel" in str(net.control.ledger.circuits[second].history)


def test_the_other_never_takes_the_channel_in_use_and_comes_back_with_a_repair(start):
    net, first, second = sharers(start)
    net.cut("AB")
    net.settle()
    never_dark(net, first)
    net.cut("CD")
    net.settle()
    assert (net.view(second).state, net.view(second).active) == ("down", None)
    net.repair("AB")
    net.run(2.2)
    assert (net.light(first), net.light(second)) == (("AB",), ("CX", "XY", "YD"))


@pytest.mark.parametrize("order", [("AB", "CD"), ("CD", "AB")])
def test_when_two_want_one_channel_at_once_the_older_wins(start, order):
    net, first, second = sharers(start)
    for link in order:
        net.cut(link)
    net.settle()
    assert net.light(first) and not net.light(second)


@both
def test_a_flapping_fibre_causes_one_switchover_and_one_reversion(start, protection):
    net = start(three_ways())
    x = net.connect("A", "Z", protection)
    for _ in range(40):
        net.cut("AZ")
        net.run(0.05)
        net.repair("AZ")
        net.run(0.05)
    assert "AZ" not in net.view(net.connect("A", "Z", "none")).working.links
    net.run(1.8)
    assert net.view(x).active == "backup"
    net.run(0.5)
    assert (kinds(net).count("switched"), kinds(net).count("reverted"), net.light(x)) == (1, 1, ("AZ",))
    assert kinds(net).count("link_down") == 2


def test_a_link_is_down_until_both_ends_report_light(start):
    net = start(ring())
    x = net.connect("A", "B")
    net.cut("AB", seen_by="A")
    net.settle()
    assert net.view(x).active == "backup"
    net.cut("AB")
    net.settle()
    net.repair("AB", seen_by="A")
    net.run(3)
    assert net.control.links.down == {"AB"}
    net.repair("AB")
    net.settle()
    assert not net.control.links.down


@pytest.mark.parametrize("gap", [0, 0.001, 0.002, 0.1])
def test_a_duct_whose_reports_come_apart_darkens_nothing_protected(start, gap):
    duct = {"risks": ("duct",)}
    net = start(network("AB CD AC BD AX CX XY YB YD", 4, AB=duct, CD=duct))
    ids = [net.connect(*ends) for ends in ("AB", "CD", "AB", "CD")]
    net.cut("AB", "CD", seen_by="AB")
    net.run(gap)
    net.show_fibres("CD")
    net.settle()
    assert all(map(net.light, ids)) and "restored" not in kinds(net)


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


@pytest.mark.parametrize("moment", ["before commit", "after commit", 0.0005, 0.0015, 0.01])
def test_the_controller_dies_at_any_point_of_a_set_up(start, moment):
    net = start(three_ways())
    old = net.view(net.connect("A", "Z", "dedicated"))
    never_dark(net, old.id)
    net.crash_at = moment if isinstance(moment, str) else None
    ticket = net.request("B", "D", "dedicated", request_id="r")
    net.run(0.01 if net.crash_at else moment)
    net.kill_controller()
    net.start_controller()
    net.settle()
    assert len(net.views()) == (1 if moment == "before commit" else 2) and net.view(old.id) == old
    answer = net.answer(net.submit(ticket.request))
    assert (answer.repeated, answer.connection.state, len(net.views())) == (moment != "before commit", "up", 2)


def test_a_restart_keeps_a_switchover_and_acts_on_a_cut_that_it_missed(start):
    net = start(three_ways())
    x = net.connect("A", "Z")
    net.cut("AZ")
    net.settle()
    before = net.view(x)
    never_dark(net, x)
    net.kill_controller()
    net.start_controller()
    net.run(3)
    assert net.view(x) == before
    net.after_turn = lambda: None
    net.kill_controller()
    net.cut("BZ")
    net.settle()
    net.start_controller()
    net.settle()
    assert net.light(x) == ("AC", "CD", "DZ")


def test_everything_converges_after_a_broker_restart_and_lost_repeated_and_late_messages(start):
    net = start(three_ways())
    x = net.connect("A", "Z")
    net.stop_broker()
    net.cut("AZ")
    net.run(10)
    assert net.view(x).state == "degraded"
    net.loss, net.repeats, net.jitter = 0.3, 0.3, 0.05
    net.start_broker()
    tickets = [net.request("B", "D") for _ in range(3)]
    net.run_until(lambda: net.light(x) and all(ticket.answer for ticket in tickets))
    net.loss = net.repeats = net.jitter = 0
    net.run(3)


def test_a_request_id_gives_the_first_answer_also_after_a_restart(start):
    net = start(ring(1))
    first, blocked = (net.answer(net.request("A", "B", "dedicated", request_id=name)) for name in ("r1", "r2"))
    net.kill_controller()
    net.start_controller()
    assert net.answer(net.request("A", "B", "dedicated", request_id="r1")).connection == first.connection
    assert isinstance(net.answer(net.request("A", "C", "dedicated", request_id="r1")), ConflictError)
    release = Release(first.connection.id, request_id="r3")
    assert [net.answer(net.submit(release)) for _ in range(2)] == [True, True]
    assert net.answer(net.request("A", "B", "dedicated", request_id="r1")).connection.state == "released"
    assert net.answer(net.request("A", "B", "dedicated", request_id="r2")).reason == blocked.reason is not None
    assert not net.views()


def test_a_repeat_that_overtakes_the_first_answer_makes_no_second_connection(start):
    net = start(ring())
    first, again = [net.request("A", "B", request_id="r") for _ in range(2)]
    assert net.answer(again).connection == first.answer.connection and len(net.views()) == 1


def test_old_request_ids_are_forgotten_unless_their_connections_live(start):
    net = start(ring(), remembered_requests=3)
    kept = net.connect("A", "B", request_id="kept")
    for number in range(5):
        net.release(net.connect("A", "C", request_id=f"r{number}"))
    assert net.connect("A", "B", request_id="kept") == kept
    assert not net.answer(net.request("A", "C", request_id="r0")).repeated


def test_streams_and_holding_times_end_connections_across_a_restart(start):
    net = start(ring())
    net.connect("A", "B", stream=1)
    other, timed = net.connect("A", "B", stream=2), net.connect("A", "B", holding=5)
    net.control.end_stream(1, net.now)
    net.run(1)
    assert [view.id for view in net.views()] == [other, timed]
    net.kill_controller()
    net.start_controller()
    net.run(1)
    assert [view.id for view in net.views()] == [timed]
    net.run(3.1)
    assert not net.views() and not net.disk.rows


def test_with_a_full_disk_requests_fail_and_switchovers_still_happen(start):
    net = start(three_ways())
    x = net.connect("A", "Z", "dedicated")
    net.disk.full = True
    never_dark(net, x)
    tickets = [net.request("A", "Z", request_id="r"), net.submit(Release(x))]
    assert all(isinstance(net.answer(ticket), UnavailableError) for ticket in tickets)
    assert [view.id for view in net.views()] == [x] and net.view(x).state == "up"
    net.after_turn = lambda: None
    net.cut("AZ")
    net.settle()
    assert net.light(x) == ("AB", "BZ")
    net.disk.full = False
    net.run(1.1)
    assert net.disk.read().connections[0].layout.carrier.links == ("AB", "BZ")
    assert not net.answer(net.request("A", "Z", request_id="r")).repeated


def test_garbled_unknown_outdated_and_overreaching_messages_are_counted_and_dropped(start):
    net = start(ring())
    x = net.connect("C", "D")
    never_dark(net, x)
    epoch, honest = net.control.fabric.epoch, net.agents["A"].report()
    honest.dark_links.append("CD")
    net.inject(CONTROLLER, "A", honest)
    net.inject(CONTROLLER, "A", b"\xff\x01garbage")
    net.inject(CONTROLLER, "Q", honest)
    net.inject(CONTROLLER, "A", Report(boot=honest.boot, session=1, number=1, epoch=epoch - 1, dark_links=["AB"]))
    net.inject(CONTROLLER, "A", Report(boot=2**60, session=1, number=1, epoch=epoch + 1))
    net.inject("C", "on_command", Command(epoch=epoch - 1, sequence=99, full=True))
    net.run(1)
    assert set(net.control.roll_call.dropped.values()) == {1} and not net.control.links.down


@pytest.mark.parametrize("order", ["MABCD", "ABCDM", "CDMBA"])
def test_when_a_node_fails_node_disjoint_connections_stay_lit_and_its_own_go_down(start, order):
    net = start(network("AM MB CM MD AX XY YB CX YD AC", 3))
    through = [net.connect(*ends, node_disjoint=True) for ends in ("AB", "CD")]
    ending = net.connect("M", "B")
    net.cut("AM", "MB", "CM", "MD", seen_by=order[0])
    for node in order[1:]:
        net.run(0.004)
        net.show_fibres(node)
    net.settle()
    assert all(map(net.light, through)) and net.view(ending).state == "down"


@both
def test_after_a_switchover_it_is_protected_again_and_survives_a_second_cut(start, protection):
    net = start(three_ways())
    before = net.view(x := net.connect("A", "Z", protection))
    net.cut("AZ")
    net.settle()
    assert net.view(x).state == "up"
    net.cut("AB")
    net.settle()
    assert net.light(x) == ("AC", "CD", "DZ") and kinds(net).count("switched") == 2
    never_dark(net, x)
    net.repair("AZ", "AB")
    net.run(2.2)
    assert (net.view(x).working, net.view(x).state, net.view(x).home) == (before.working, "up", None)


def test_a_connection_that_is_down_is_restored_when_another_is_released(start):
    net = start(network("AZ AB BZ", 1))
    x, other = net.connect("A", "Z", "none"), net.connect("A", "B", "none")
    net.cut("AZ")
    net.settle()
    assert net.view(x).state == "down"
    net.release(other)
    net.settle()
    assert (net.light(x), net.view(x).state) == (("AB", "BZ"), "up")


def test_by_choice_traffic_never_goes_back(start):
    net = start(ring(), wait_to_restore=None)
    x = net.connect("A", "B")
    net.cut("AB")
    net.settle()
    net.repair("AB")
    net.run(30)
    assert (net.view(x).state, net.view(x).active, net.view(x).working.links) == ("up", "backup", ("AB",))


def test_the_history_is_bounded(start):
    net = start(ring(), wait_to_restore=0)
    x = net.connect("A", "B")
    for _ in range(10):
        for change in (net.cut, net.repair):
            change("AB")
            net.run(3)
    history = net.control.ledger.circuits[x].history
    assert len(history) == 16 and history[-1].state == "up"


def test_a_replayed_stream_does_nothing_again_even_where_a_request_was_refused(start):
    net = start(ring())
    net.connect("A", "B", id="y")
    tickets = [
        net.submit(Release("x", request_id="1")),
        net.request("A", "B", id="x", request_id="2"),
        net.request("A", "B", id="y", request_id="3"),
        net.request("A", "C", id="y", request_id="4"),
        net.submit(Release("y", request_id="5")),
    ]
    first = [type(net.answer(ticket)) for ticket in tickets]
    again = [type(net.answer(net.submit(ticket.request))) for ticket in tickets]
    assert again == first and [view.id for view in net.views()] == ["x"]


def test_a_repeat_on_a_new_stream_takes_the_connection_with_it(start):
    net = start(ring())
    x, again = (net.connect("A", "B", request_id="r", stream=stream) for stream in (1, 2))
    net.control.end_stream(1, net.now)
    net.settle()
    assert [view.id for view in net.views()] == [x] == [again]
    net.control.end_stream(2, net.now)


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


def test_an_empty_table_is_noticed_even_if_the_agents_will_is_heard_first(start):
    net = start(network("AB BC"))
    x = net.connect("A", "C", "none")
    net.kill_controller()
    net.deaf.add("B")
    net.start_agent("B")
    net.settle()
    net.disconnect("B")
    net.start_controller()
    net.run(0.01)
    net.reconnect("B")
    net.run(4)
    assert net.view(x).state == "down"
    net.deaf.clear()
    net.run_until(lambda: net.view(x).state == "up")
