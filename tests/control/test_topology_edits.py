"""The controller restarts with an edited topology, and nothing that was stored is lost or inherited."""

import dataclasses

import pytest

from tests.support.networks import network
from tests.support.virtual import VirtualNetwork
from twinpath import InputError
from twinpath_controller import Link, Node, Topology

DEAR = {"cost": 2}
THREE = network("AB AC CB AD DB", AD=DEAR, DB=DEAR)


def restarted(net, topology, cut=()):
    """The same store under new agents, as after a restart of the whole lab."""
    net.run(2)
    net.kill_controller()
    after = VirtualNetwork(topology, disk=net.disk, cut=cut)
    after.run(1)
    assert not after.audit().faults
    return after


def edited(topology, **links):
    """Each link is given a new id, other new fields, or None to remove it."""

    def edit(link):
        change = links.get(link.id, {})
        return change is not None and dataclasses.replace(
            link, **({"id": change} if isinstance(change, str) else change)
        )

    return dataclasses.replace(topology, links=tuple(filter(None, map(edit, topology.links))))


def parallel(*links):
    """Parallel fibres from A to B, each as its id and length, beside a dear way round by C."""
    fibres = [Link(name, "A", "B", km=km) for name, km in links]
    return Topology("t", tuple(map(Node, "ABC")), (*fibres, Link("AC", "A", "C", 9, 1), Link("CB", "C", "B", 9, 1)))


@pytest.mark.parametrize("protection", ["none", "dedicated", "shared"])
def test_a_link_that_was_only_home_may_go(protection):
    net = VirtualNetwork(THREE)
    x = net.connect("A", "B", protection)
    net.cut("AB")
    view = restarted(net, edited(THREE, AB=None)).view(x)
    assert (view.state, view.home) == ("up", None)


@pytest.mark.parametrize("protection", ["dedicated", "shared"])
def test_a_link_that_had_only_a_backup_may_go_and_one_with_traffic_may_not(protection):
    net = VirtualNetwork(THREE)
    x = net.connect("A", "B", protection)
    with pytest.raises(InputError, match="connection 'c1': it uses the link 'AB', which is gone"):
        restarted(net, edited(THREE, AB=None))
    view = restarted(net, edited(THREE, AC=None)).view(x)
    assert (view.state, view.backup.nodes) == ("up", tuple("ADB"))


def test_a_link_under_a_dark_connection_may_go():
    net = VirtualNetwork(topology := network("AB AC CB"))
    x = net.connect("A", "B", "dedicated")
    net.cut("AB", "AC")
    assert restarted(net, edited(topology, AB=None)).light(x) == ("AC", "CB")


def test_traffic_constraints_and_drains_follow_a_renamed_fibre():
    net = VirtualNetwork(THREE)
    x = net.connect("A", "B", "none", avoid_links=("AC",))
    net.set_drained("AD")
    for names in ({"AB": "one", "AC": "two", "AD": "three"}, {"AB": "AC", "AC": "AD", "AD": "AB"}):
        net = restarted(net, edited(THREE, **names))
        assert net.light(x) == (names["AB"],) and net.view(x).demand.avoid_links == (names["AC"],)
        assert net.state.links.drained == {names["AD"]}


def test_a_link_may_be_absent_for_a_while():
    net = VirtualNetwork(THREE)
    x = net.connect("A", "B", "none", avoid_links=("AC",), avoid_nodes=("D",))
    net.set_drained("DB")
    small = Topology("t", (Node("A"), Node("B")), THREE.links[:1])
    net = restarted(restarted(net, small), small)
    assert "the link 'AC' is not in the topology, and a connection avoids it" in str(net.warnings)
    assert not net.state.links.drained
    net = restarted(net, edited(THREE, AC="new"))
    assert net.view(x).demand[4:6] == (("new",), ("D",)) and net.state.links.drained == {"DB"}


@pytest.mark.parametrize("lengths", [(10, 20), (10, 10)], ids=["told by length", "told by its traffic"])
def test_the_survivor_of_two_unnamed_parallel_links_inherits_nothing(lengths):
    net = VirtualNetwork(parallel(("A-B", lengths[0]), ("A-B#2", lengths[1])))
    x = net.connect("A", "B", "none", avoid_links=("A-B",))
    net.set_drained("A-B")
    net.cut("A-B")
    net = restarted(net, parallel(("A-B", lengths[1])))
    assert net.light(x) == ("A-B",) and not net.state.links.drained and not net.state.links.down
    assert net.view(x).demand.avoid_links == ("A-B (absent)",)


def test_unnamed_parallel_links_may_change_places():
    net = VirtualNetwork(parallel(("A-B", 10), ("A-B#2", 20)))
    net.set_drained("A-B")
    assert restarted(net, parallel(("A-B", 20), ("A-B#2", 10))).state.links.drained == {"A-B#2"}


@pytest.mark.parametrize("after", [[("A-B", 10)], [("x", 10), ("y", 10)], [("x", 10), ("A-B", 10)]])
def test_where_it_is_unclear_which_fibre_is_meant_the_start_is_refused(after):
    net = VirtualNetwork(parallel(("A-B", 10), ("A-B#2", 10)))
    restarted(VirtualNetwork(net.topology), parallel(*after))  # It does not matter while nothing names them.
    net.set_drained("A-B")
    with pytest.raises(InputError, match=r"unclear whether the link 'A-B' is now .*, and it is drained"):
        restarted(net, parallel(*after))
    for step in ([("A-B", 10), ("y", 10)], [("x", 10), ("y", 10)]):
        net = restarted(net, parallel(*step))
    assert net.state.links.drained == {"x"}


KM = {name: {"km": 100} for name in ("AB", "AC", "CB", "AD", "DB")}
DUCT = {"risks": ("duct",)}


@pytest.mark.parametrize("protection", ["dedicated", "shared"])
@pytest.mark.parametrize(
    ("edit", "reason", "pair"),
    [
        ({"AB": DUCT, "AC": DUCT}, "shares the risk group duct", {"AB", "ADB"}),
        ({"AC": {"km": 900}}, "is 1000 km long, and the reach is 500 km", {"AB", "ADB"}),
        ({"AB": {"km": 900}}, "its lightpath is 900 km long, and the reach is 500 km", {"ACB", "ADB"}),
    ],
)
def test_a_new_risk_or_length_degrades_a_connection_until_a_pair_fits(protection, edit, reason, pair):
    topology = edited(THREE, **KM)
    net = VirtualNetwork(topology)
    x = net.connect("A", "B", protection, reach_km=500)
    net = restarted(net, edited(topology, **edit), cut=["AD"])
    assert net.light(x) and net.view(x).state == "degraded"
    assert reason in str(net.control.queries.connection(x).history) + str([each.connection for each in net.events])
    net.repair("AD")
    net.run(1)
    view = net.view(x)
    assert view.state == "up" and {"".join(path.nodes) for path in (view.working, view.backup)} == pair


def test_backups_that_a_new_risk_forbids_to_share_are_parted():
    topology = network("AB CD AX CX XY YB YD", 2)
    net = VirtualNetwork(topology)
    ids = net.connect("A", "B"), net.connect("C", "D")
    assert len({net.view(each).backup.wavelength for each in ids}) == 1
    net = restarted(net, edited(topology, AB=DUCT, CD=DUCT))
    assert {(net.view(each).state, net.view(each).backup.wavelength) for each in ids} == {("up", 0), ("up", 1)}
