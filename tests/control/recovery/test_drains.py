"""Links are drained."""

import pytest

from tests.support.networks import ring, three_ways
from tests.support.scenes import loaded
from tests.support.virtual import VirtualNetwork


def drained(net, link):
    def check():
        assert all(net.light(view.id) for view in net.views()), "a move broke before it made"

    net.after_turn = check
    progress = net.set_drained(link)
    net.run(0.0001)
    net.run_until(lambda: not progress.is_moving())
    assert not net.audit().faults
    return progress.outcome()


@pytest.mark.parametrize("seed", range(6))
def test_a_drain_never_darkens_anything_and_accounts_for_every_connection(seed):
    net, rng = loaded(seed, 14)

    def on(link):
        return {view.id for view in net.views() for path in (view.working, view.backup) if path and link in path.links}

    link = max(
        (link for link in net.topology.link_index if not {"AB", "XY", "Lincoln", "Atlanta"} & set(link.split("-"))),
        key=lambda link: (len(on(link)), rng.random()),
    )
    before = on(link)
    moved, stuck = drained(net, link)
    assert moved and {each.connection_id for each in stuck} == on(link) == before - set(moved)
    assert not any(each.carries_traffic for each in stuck)
    net.cut(link)
    net.settle()


def test_a_drain_lists_what_could_not_move_and_an_undrain_opens_the_link():
    net = VirtualNetwork(ring())
    free, pinned = net.connect("A", "B"), net.connect("A", "B", pinned=True)
    moved, stuck = drained(net, "AB")
    assert moved == [] and sorted(stuck) == [
        (free, False, "no other disjoint lightpath is free"),
        (pinned, True, "it is pinned"),
    ]
    assert net.view(free).state == "up" and "AB" not in net.light(free)
    assert net.answer(net.request("A", "B")).reason == "link_drained"
    net.set_drained("AB", False)
    assert net.answer(net.request("A", "B")).connection


def test_a_drain_outlasts_a_restart():
    net = VirtualNetwork(three_ways())
    drained(net, "AZ")
    net.kill_controller()
    net.start_controller()
    assert net.view(net.connect("A", "Z")).working.nodes == tuple("ABZ")


def test_ends_that_sense_no_light_move_only_once_the_new_lightpaths_light_has_arrived():
    net = VirtualNetwork(three_ways(1), devices="blind", timing={"delay": 0.01})
    x, other = net.connect("A", "Z", "none"), net.connect("A", "Z", "none")
    net.run(0.2)
    net.release(other)
    net.set_drained("AZ")
    net.run(1)
    assert net.light(x) == ("AB", "BZ") and not net.outages(x) and not net.plant.optics.meter.misconnection_count
