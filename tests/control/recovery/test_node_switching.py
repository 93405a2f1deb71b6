"""End nodes switch by themselves, and the controller causes no second outage. Selectors take 5 ms, so any move shows."""

import pytest

from tests.support.networks import network, three_ways
from tests.support.scenes import kinds
from tests.support.virtual import VirtualNetwork
from twinpath import EventKind
from twinpath_controller.control.layout import Layout
from twinpath_controller.control.tickets import Release, Update

LONG = "AB BC CZ AD DE EF FZ"
"""A to Z, where the middle link of either route is next to neither end."""
TIMING = {"select": 0.005}


@pytest.fixture
def start():
    made = []

    def start(topology, **options):
        made.append(net := VirtualNetwork(topology, **{"timing": TIMING, **options}))
        return net

    yield start
    for net in made:
        assert not net.audit().faults and not net.refusals


def causes(net, x):
    return [outage.cause for outage in net.outages(x)]


@pytest.mark.parametrize("repaired", [False, True])
@pytest.mark.parametrize("away", ["controller", "broker", "controller and the agent"])
def test_a_dedicated_connection_switches_with_no_controller_and_its_return_changes_nothing(start, away, repaired):
    net = start(network(LONG), wait_to_restore=60)
    x = net.view(net.connect("A", "Z", "dedicated"))
    net.broker.stop() if away == "broker" else net.kill_controller()
    net.cut("BC")
    net.run(0.01)
    assert net.light_of(x) == ("AD", "DE", "EF", "FZ")
    if repaired:
        net.repair("BC")
    if away == "controller and the agent":
        net.start_agent("A")
    net.run(1)
    net.broker.start() if away == "broker" else net.start_controller()
    net.run(3)
    assert causes(net, x.id) == ["cut of BC"] and net.outages(x.id)[0].seconds < 0.006
    assert (net.view(x.id).active, net.view(x.id).state) == ("backup", "up" if repaired else "degraded")


def test_a_stale_reversion_to_a_fibre_that_is_cut_again_is_not_obeyed(start):
    net = start(network(LONG), wait_to_restore=0.5)
    x = net.connect("A", "Z", "dedicated")
    net.cut("BC")
    net.settle()
    net.repair("BC")
    net.run_until(lambda: net.state.connections.by_id[x].layout.is_switching)
    for node in "BC":
        net.disconnect(node, will=False)
    net.cut("BC")
    net.run(2)
    assert causes(net, x) == ["cut of BC"] and "AD" in net.light(x) and net.view(x).active == "backup"
    for node in "BC":
        net.reconnect(node)
    net.settle()


def crowded(start):
    """The backup of x is on A-Q-Z, and must move to A-R-S-Z to make room for a connection from Q to Z."""
    net = start(
        network("AM MN NZ AQ QZ AR RS ST TZ", 1, AQ={"cost": 2}, QZ={"cost": 2}, RS={"cost": 9}), wait_to_restore=None
    )
    x = net.connect("A", "Z", "dedicated")
    assert net.view(x).backup.links == ("AQ", "QZ")
    return net, x


def test_an_end_does_not_switch_to_a_moved_backup_that_a_slow_node_still_feeds_from_the_old_one(start):
    net = start(network("AM MZ AH HP PQ QZ HR RQ", 1, HR={"cost": 2}), ack_timeout=3.0)
    x = net.connect("A", "Z", "dedicated")
    net.deaf.update("HPQ")
    ticket = net.request("P", "Q", "none", avoid_nodes=("H",))
    net.run(0.1)
    assert net.view(x).backup.nodes == tuple("AHRQZ")
    net.cut("AM")
    net.run(0.1)
    net.deaf.remove("P")  # It now sends the new connection's signal to Q, which passes it on to Z.
    net.run(1)
    net.deaf.clear()
    assert net.answer(ticket).connection
    net.settle()
    assert net.light(x) and net.view(x).number not in [each.number for each in net.plant.misconnections]


def test_a_set_up_whose_backup_is_moved_waits_for_the_old_light_and_is_not_rolled_back(start):
    net = start(network("AM MZ AP PQ QZ AR RQ", 1, AR={"cost": 2}), timing={"delay": 0.004})
    first = net.request("A", "Z", "dedicated")
    net.run(0.0005)
    second = net.request("P", "Q", "none", avoid_nodes=("A",))
    assert net.answer(first).connection.backup.nodes == tuple("ARQZ") and net.answer(second).connection
    assert not first.attempts


@pytest.mark.parametrize("backup_moves", [False, True])
def test_an_end_does_not_switch_when_the_light_of_its_channels_last_user_goes_out(start, backup_moves):
    net = start(network("AM BM MZ AP PZ AR RZ", 1, AP={"cost": 2}, AR={"cost": 3}), ack_timeout=3.0)
    old = net.connect("B", "Z", "none")
    net.deaf.update("BM")
    net.submit(Release(old))
    ticket = net.request("A", "Z", "dedicated", id="x")
    net.run(0.005)  # Z receives the old connection's light on the working lightpath.
    if backup_moves:
        net.request("A", "P", "none")
    net.deaf.remove("B")
    net.run_until(lambda: not net.state.nodes.agents["B"].backlog)
    net.run(0.01)
    net.deaf.clear()
    assert net.answer(ticket).connection.backup.nodes == tuple("ARZ" if backup_moves else "APZ")
    net.settle()
    assert (net.view("x").state, net.view("x").active, net.light("x")) == ("up", "working", ("AM", "MZ"))
    net.broker.stop()
    net.cut("AM")
    net.run(0.1)
    assert net.light("x") == net.view("x").backup.links
    net.broker.start()
    net.run(5)


def test_ends_that_go_back_to_a_lightpath_that_an_update_avoids_are_moved_off_it_make_before_break(start):
    topology = network("AZ AB BZ AC CZ", 1, AC={"cost": 2})
    net = start(topology, timing={"select": 0.005, "switch": 0.03})
    x = net.connect("A", "Z", "none")
    net.submit(Update(x, {"avoid_links": ("AZ",)}))
    net.run_until(lambda: net.state.connections.by_id[x].layout.is_switching)
    net.run(0.004)
    net.cut("AB")
    net.run(1)
    assert (net.view(x).state, net.light(x)) == ("up", ("AC", "CZ"))
    assert max(outage.seconds for outage in net.outages(x)) < 0.011  # The selectors move there and back.


def test_the_ends_may_switch_to_a_moved_backup_as_soon_as_it_reads_up(start):
    net = start(network("AM MZ AP PQ QZ AR RQ", 1, AR={"cost": 2}))
    x = net.connect("A", "Z", "dedicated")
    net.request("P", "Q", "none", avoid_nodes=("A",))
    net.run_until(lambda: "R" in net.view(x).backup.nodes and net.view(x).state == "up")
    net.broker.stop()
    net.cut("AM")
    net.run(0.1)
    assert net.light(x) == ("AR", "RQ", "QZ")
    net.broker.start()
    net.run(5)


def test_ends_that_switch_during_a_slow_set_up_are_followed_at_once_and_not_at_their_next_heartbeat(start):
    net = start(network(LONG), ack_timeout=3.0)
    net.deaf.add("B")
    ticket = net.request("A", "Z", "dedicated", id="x")
    net.run(0.3)
    net.deaf.clear()
    net.answer(ticket)
    net.run(0.02)
    assert (net.view("x").state, net.view("x").active, net.light("x")) == ("up", "backup", net.view("x").backup.links)


@pytest.mark.parametrize("heard", [True, False])
@pytest.mark.parametrize("delay", [-0.01, 0, 0.0005])
def test_a_backup_that_an_end_has_switched_to_is_not_moved_from_under_it(start, delay, heard):
    net, x = crowded(start)
    for node in "" if heard else "MN":
        net.disconnect(node, will=False)
    if delay < 0:
        net.loss = 1  # The ends' reports of their switchover are lost.
        net.cut("MN")
        net.run(-delay)
        net.loss = 0
    ticket = net.request("Q", "Z", "none", avoid_nodes=("A",))
    net.run(max(delay, 0))
    net.cut("MN")
    assert net.answer(ticket).reason
    net.run(1)
    assert causes(net, x) == ["cut of MN"] and net.light(x) == ("AQ", "QZ")
    for node in "MN":
        net.reconnect(node)
    net.settle()


@pytest.mark.parametrize("delay", [0.001, 0.002, 0.003, 0.004])
def test_a_cut_while_the_backup_is_being_moved_causes_one_short_outage(start, delay):
    net, x = crowded(start)
    ticket = net.request("Q", "Z", "none", avoid_nodes=("A",))
    net.run(delay)
    net.cut("MN")
    net.answer(ticket)
    net.run(1)
    assert causes(net, x) == ["cut of MN"] and net.outages(x)[0].seconds < 0.02 and net.light(x)


def test_a_backup_is_moved_only_after_a_lockout_and_then_protects_again(start):
    net, x = crowded(start)
    told = len(net.events)
    assert net.answer(net.request("Q", "Z", "none", avoid_nodes=("A",))).moved == (x,)
    states = [(each.connection.state, each.connection.state_reason) for each in net.events[told:] if each.subject == x]
    assert states[0] == ("degraded", "its backup is being moved") and states[-1] == ("up", "")
    view = net.view(x)
    net.broker.stop()
    net.cut("MN")
    net.run(0.01)
    assert net.light_of(view) == ("AR", "RS", "ST", "TZ")
    net.broker.start()
    net.settle()


@pytest.mark.parametrize(("repaired", "light"), [("BC", "AB"), ("DE", "AD")])
def test_with_both_lightpaths_dark_a_repair_of_either_needs_no_controller(start, repaired, light):
    net = start(network(LONG), wait_to_restore=None)
    x = net.connect("A", "Z", "dedicated")
    for link in ("BC", "DE"):
        net.cut(link)
        net.run(1)
    assert net.view(x).state == "down"
    net.broker.stop()
    net.repair(repaired)
    net.run(0.01)
    assert net.light(x)[0] == light
    net.broker.start()
    net.run(1)
    assert net.view(x).state == "degraded" and len(net.outages(x)) == 2
    assert net.control.queries.connection(x).controller_outages.last_seconds > 1


def test_a_flapping_fibre_darkens_it_once_and_its_reversion_once(start):
    net = start(network(LONG))
    x = net.connect("A", "Z", "dedicated")
    for _ in range(20):
        for change in (net.cut, net.repair):
            change("BC")
            net.run(0.05)
    net.run(3)
    assert [cause.split()[0] for cause in causes(net, x)] == ["cut", "selector"] and kinds(net).count("switched") == 1


@pytest.mark.parametrize("other", ["blind", "memory"])
@pytest.mark.parametrize("repaired", [False, True])
def test_an_end_that_cannot_switch_is_switched_by_the_controller_and_the_ends_agree_again(start, other, repaired):
    net = start(network(LONG), devices=dict.fromkeys("ABCDEF", "plant") | {"Z": other}, wait_to_restore=None)
    view = net.view(net.connect("A", "Z", "dedicated"))
    net.kill_controller()
    net.cut("BC")
    net.run(1)
    assert not net.light_of(view)
    if repaired:
        net.repair("BC")
        net.run(1)
        assert net.light_of(view)[0] == "AD" and net.trace(view.number, "Z", "A")[0] == "CZ", "the ends are apart"
    net.start_controller()
    net.run(1)
    assert net.view(view.id).active == "backup" and net.trace(view.number, "Z", "A")[0] == "FZ"


def test_restarts_and_resyncs_darken_nothing(start):
    net = start(three_ways(), timing={"select": 0.005, "switch": 0.05, "delay": 0.003})
    ids = [net.connect("A", "Z", protection) for protection in ("dedicated", "shared", "none")]
    net.kill_controller()
    net.disconnect("Z")
    net.start_controller()
    net.run(4)
    for node in "ZAB":
        net.start_agent(node)
        net.run(0.5)
    net.control.resend_tables("ABCDZ")
    net.run(1)
    assert not net.plant.outages and not net.plant.optics.meter.ongoing(net.now, [1, 2, 3])
    net.plant.restart()
    net.run(2)
    assert [(net.view(x).state, net.light(x)) for x in ids] == [("up", ("AZ",))] * 3 and "switched" not in kinds(net)


@pytest.mark.parametrize("changes", ["BC DE DE", "BC BC DE DE", "BC BC BC BC DE DE", "DE BC DE BC"])
def test_a_controller_that_was_frozen_does_not_act_on_what_has_passed(start, changes):
    net = start(network(f"{LONG} AG GH HI IJ JZ"), wait_to_restore=60)
    view = net.view(net.connect("A", "Z", "dedicated"))
    net.leading.freeze()
    for link in changes.split():
        (net.repair if link in net.cut_links else net.cut)(link)
        net.run(0.3)
    light, outages = net.light_of(view), list(net.plant.outages)
    net.leading.thaw()
    net.run(3)
    assert light and (net.light_of(view), net.plant.outages) == (light, outages)


def test_a_cut_before_the_first_light_has_arrived_needs_no_controller(start):
    net = start(network(LONG), timing={"select": 0.005, "switch": 0.05, "delay": 0.005})
    view = net.view(net.connect("A", "Z", "dedicated"))
    net.kill_controller()
    net.cut("CZ")
    net.run(1.1)
    assert net.light_of(view) == ("AD", "DE", "EF", "FZ")
    net.start_controller()
    net.run(1)


def test_a_set_up_whose_working_lightpath_is_much_slower_than_its_backup_succeeds(start):
    net = start(network(LONG))
    net.deaf.add("B")
    ticket = net.request("A", "Z", "dedicated")
    net.run(1.5)
    net.deaf.clear()
    x = net.answer(ticket).connection
    net.run(4)
    assert x.number == 1 and (net.view(x.id).state, net.light(x.id)) == ("up", ("AB", "BC", "CZ"))


@pytest.mark.parametrize("device", ["plant", "memory"])
def test_an_agent_keeps_nothing_of_a_released_connection(start, device):
    net = start(three_ways(), devices=device)
    net.release(net.connect("A", "Z", "dedicated"))
    net.settle()
    assert not any(agent.sync.table().selectors or agent.switch.lit for agent in net.agents.values())


def test_a_reversion_waits_for_the_light_of_the_old_backup_to_pass(start):
    """Home and the backup that it replaces leave A on the same channel, so A's receiver cannot tell them apart."""
    links = network("AB BC CD DZ CE EF FZ AY YZ", 1, AY={"cost": 5}, CE={"cost": 9})
    net = start(links, timing=TIMING | {"delay": 0.004}, wait_to_restore=0)
    x = net.connect("A", "Z", "dedicated")
    net.run(1)
    net.cut("CD")
    net.run(1)
    assert net.view(x).working.nodes == tuple("ABCEFZ")
    net.repair("CD")
    net.run(2)
    assert net.light(x) == ("AB", "BC", "CD", "DZ") and len(net.outages(x)) == 2


def test_the_old_lightpath_of_a_move_is_kept_while_an_end_is_offline(start):
    net = start(three_ways())
    x = net.connect("A", "Z", "none")
    net.set_drained("AZ")
    net.run_until(lambda: net.state.connections.by_id[x].layout.move)
    net.run(0.0015)
    net.deaf.add("Z")
    net.run_until(lambda: net.state.connections.by_id[x].layout.is_switching)
    net.kill_controller()
    net.disconnect("Z")
    net.start_controller()
    net.run(10)
    assert net.light(x)
    net.deaf.clear()
    net.reconnect("Z")
    net.run(1)
    assert net.light(x) == ("AB", "BZ")


def test_a_move_onto_a_backup_that_was_just_taken_down_waits_for_its_new_light(start):
    net = start(network(LONG), timing={"delay": 0.004})
    x = net.connect("A", "Z", "dedicated")
    net.settle()
    net.update(x, protection="shared")
    net.run(0.002)
    net.switch(x)
    net.run(1)
    assert net.light(x) == ("AD", "DE", "EF", "FZ") and not net.outages(x)


def test_a_home_that_an_end_is_on_is_not_given_up_without_a_lockout(start):
    net = start(three_ways(), wait_to_restore=None)
    record = net.state.connections.by_id[net.connect("A", "Z", "shared")]
    working, backup = record.layout.active, record.layout.backup
    layout = Layout(backup, working, True, working, home_reserved=True)
    assert net.state.connections.apply([record.change(layout, announcement=EventKind.CONNECTION_SWITCHED)])
    net.run(0.0015)
    net.deaf.add("A")
    net.run(0.5)
    assert working in record.cross_connected()
    net.deaf.clear()
    net.run(2)
    assert record.cross_connected() == [backup] and net.light(record.id) == backup.links


def test_a_switchover_does_not_wait_for_a_nodes_other_changes(start):
    """The cut rolls a set-up back, and its take-down has to wait for its cross-connects. The switchover need not."""
    net = start(three_ways(), timing={"switch": 0.05})
    x = net.connect("A", "Z", "shared")
    net.request("A", "Z", "none")
    net.run(0.01)
    net.cut("AZ")
    net.run(1)
    assert [each.seconds for each in net.outages(x)] == [pytest.approx(0.052, abs=0.001)]


@pytest.mark.parametrize("other", ["plant", "blind"])
def test_a_lightpath_is_kept_until_an_end_that_cannot_switch_has_confirmed_that_it_left(start, other):
    net = start(three_ways(), devices=dict.fromkeys("BCD", "plant") | {"A": "blind", "Z": other}, wait_to_restore=None)
    x = net.connect("A", "Z", "dedicated")
    net.deaf.add("A")
    net.cut("AZ")
    net.run(0.02)
    net.repair("AZ")
    net.set_drained("AZ")
    net.run(0.5)
    net.deaf.clear()
    net.run(3)
    assert {cause.split()[0] for cause in causes(net, x)} <= {"cut", "selector"}
    assert net.view(x).state == "up" and "AZ" not in net.view(x).working.links + net.view(x).backup.links
