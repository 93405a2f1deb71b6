"""The plant, against a reference that traces every receiver from scratch."""

import random

import pytest

from tests.support.networks import random_network
from twinpath_agents import Changes, CrossConnect, DeviceTable
from twinpath_agents.plant.meter import Meter
from twinpath_agents.plant.optics import Optics


def chain(delay=0.0, select=0.0, switch=0.0, attached="ABC"):
    """Connection 1 runs A-B-C on wavelength 0."""
    optics = Optics([("AB", "A", "B", delay), ("BC", "B", "C", 3 * delay)], select, switch)
    for node in attached:
        optics.attach(node, DeviceTable())
    for node, join in zip("ABC", JOINS, strict=True):
        if node in attached:
            apply(optics, node, connect=[join], select=[] if join.other_link else [join])
    optics.advance(10)
    return optics


JOINS = CrossConnect(1, 0, "AB"), CrossConnect(1, 0, "AB", "BC"), CrossConnect(1, 0, "BC")


def apply(optics, node, **changes):
    results = []
    optics.apply(node, Changes(**changes), results.append)
    return results


def test_an_outage_runs_from_the_first_receivers_loss_to_the_last_ones_light():
    optics = chain(delay=0.002)
    optics.set_cut("AB", True)
    optics.advance(11)
    assert optics.meter.readings(11)[1].ongoing and optics.nodes["A"].dark_links == {"AB"}
    optics.set_cut("AB", False)
    optics.advance(12)
    (outage,) = optics.meter.outages.after(0)
    assert (outage.start, outage.seconds, outage.cause) == (pytest.approx(10.001), pytest.approx(1.006), "cut of AB")


def test_a_change_is_answered_when_it_has_taken_effect_and_a_clash_is_refused():
    optics = chain(switch=2)
    results = apply(optics, "B", disconnect=[JOINS[1]])
    optics.advance(11.9)
    assert not results and not optics.meter.readings(11.9)[1].ongoing
    optics.advance(12)
    assert results == [None] and optics.meter.readings(12)[1].ongoing
    results = (
        apply(optics, "A", connect=[CrossConnect(2, 0, "AB")]),
        apply(optics, "A", connect=[CrossConnect(2, 0, "XY")]),
    )
    optics.advance(14)
    assert "in use on AB" in str(results[0][0]) and "has no link XY" in str(results[1][0])


def test_a_read_waits_for_a_selector_that_is_moving():
    optics, other, tables = chain(select=1), CrossConnect(1, 1, "AB"), []
    apply(optics, "A", connect=[other], select=[other])
    optics.read("A", tables.append)
    optics.advance(10.9)
    assert not tables
    optics.advance(11.1)
    assert tables[0].selectors == {1: other}


def test_a_third_end_with_a_connections_number_does_not_darken_it():
    meter = Meter()
    meter.watch(1)
    for node, signal in (("A", 1), ("C", 1), ("D", None)):
        meter.receive(1, node, signal, "disconnection at D", 0)
    assert not meter.readings(1)[1].ongoing


def test_a_release_is_no_outage_and_anothers_signal_is_no_light():
    optics = chain()
    apply(optics, "B", disconnect=[JOINS[1]], connect=[CrossConnect(2, 0, "BC")])
    assert optics.meter.misconnected.keys() == {(1, "C")} and optics.meter.readings(10)[1].ongoing
    optics = chain()
    apply(optics, "B", release=[1], disconnect=[JOINS[1]])
    optics.advance(11)
    assert not optics.meter.outages.count and not optics.meter.readings(11)


def test_light_through_a_node_that_is_not_attached_is_not_metered_until_it_is():
    optics = chain(delay=0.002, attached="AC")
    assert not optics.meter.readings(10)
    optics.attach("B", DeviceTable([JOINS[1]]))
    assert optics.meter.readings(10)[1].count == 0


def signal_at(optics, topology, cut, node, join):
    """Walk back from a receiver to the transmitter that it is joined to."""
    link = join.link
    for _ in range(2 * len(topology.links)):
        fibre = topology.link(link)
        node = fibre.b if node == fibre.a else fibre.a
        found = optics.nodes[node].table.by_channel.get((link, join.wavelength))
        if link in cut or not found:
            return None
        if found.other_link is None:
            return found.connection
        link = found.other_link if found.link == link else found.link
    return None


@pytest.mark.parametrize("seed", range(40))
def test_after_any_changes_each_receiver_has_what_a_trace_finds(seed):
    rng = random.Random(seed)
    topology, delay, cut, lit = random_network(rng), rng.choice([0, 0.001]), set(), 0
    optics = Optics([(link.id, link.a, link.b, delay * rng.random()) for link in topology.links], 0, 0)
    nodes = [node for node, links in topology.ports.items() if links]
    for node in nodes:
        optics.attach(node, DeviceTable())
    for step in range(600):
        node = rng.choice(nodes)
        links, joins = topology.ports[node], list(optics.nodes[node].table.by_channel.values())
        if rng.random() < 0.05:
            link = rng.choice(sorted(cut) or links)
            cut ^= {link}
            optics.set_cut(link, link in cut)
        elif joins and rng.random() < 0.25:
            apply(optics, node, disconnect=[rng.choice(joins)])
        else:
            apply(
                optics,
                node,
                connect=[CrossConnect(rng.randint(1, 9), 0, rng.choice(links), rng.choice([None, *links]))],
            )
        optics.advance(optics.now + (1 if step % 10 == 0 else 0.0003))
        for name in nodes if step % 10 == 0 else ():
            for join in (each for each in optics.nodes[name].table.by_channel.values() if each.other_link is None):
                expected = signal_at(optics, topology, cut, name, join)
                assert optics.nodes[name].incoming.get((join.link, 0)) == expected
                lit += expected is not None
    assert lit, "no receiver was ever lit, so the comparison showed little"


def test_a_connection_that_one_end_released_and_set_up_again_is_metered():
    optics = chain()
    apply(optics, "A", release=[1])
    apply(optics, "A", select=[JOINS[0]])
    assert not optics.meter.readings(11)[1].ongoing


def test_a_connection_that_only_a_transit_node_released_is_metered_when_it_is_set_up_again():
    optics = chain()
    apply(optics, "B", release=[1])
    apply(optics, "A", disconnect=[JOINS[0]], connect=[JOINS[0]], select=[JOINS[0]])
    assert not optics.meter.readings(11)[1].ongoing


def test_an_end_that_is_lit_stays_lit_while_the_other_has_light_from_a_node_that_is_not_attached():
    optics = Optics([("AB", "A", "B", 0), ("BC", "B", "C", 0), ("AC", "A", "C", 0)], 0, 0)
    direct = CrossConnect(1, 0, "AC")
    optics.attach("A", DeviceTable([direct], {1: direct}))
    optics.attach("C", DeviceTable([direct, JOINS[2]], {1: JOINS[2]}))
    apply(optics, "C", select=[direct])
    assert not optics.meter.readings(1)[1].ongoing
