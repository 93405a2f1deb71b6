"""An argument of the wrong shape does what was meant, or raises an `InputError` that says why."""

import pytest

from twinpath import Demand, InputError
from twinpath_controller import Planner, load_topology

PAIR = Demand("Seattle", "Houston")


def test_a_string_is_one_name_and_a_list_is_several(lab):
    client = lab.client
    around = PAIR._replace(avoid_nodes="San-Diego", avoid_links="Ithaca-XY")
    made = client.connect(around).connection
    assert (made.demand.avoid_nodes, made.demand.avoid_links) == (("San-Diego",), ("Ithaca-XY",))
    assert Planner(load_topology("nsfnet16")).connect(around).connection.demand == made.demand
    events = client.watch(kinds="link_down")
    assert list(client.cut(["Ithaca-XY", "Palo-Alto-Seattle"]).links) == ["Ithaca-XY", "Palo-Alto-Seattle"]
    assert next(events).kind == "link_down"
    assert tuple(client.predict(made.working).links) == made.working.links
    assert "Ithaca-XY" in client.repair(nodes="XY").links
    assert list(client.drain(client.links()[:2]).links) == [each.id for each in client.links() if each.drained]


def test_a_connection_stands_for_its_id(lab):
    client = lab.client
    (admission,) = client.connect_many(PAIR)
    assert client.get(admission).id == client.update(admission.connection, pinned=True).connection.id
    assert client.release_many(admission.connection) == [True]
    with client.hold(PAIR, labels={"k": "v"}, wavelength=4) as held:
        assert client.connections(labels={"k": "v"}) == [held] and held.working.wavelength == 4


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda c: c.connect(("Seattle", "Houston")), "must be a Demand"),
        (lambda c: c.connect(Demand(["Seattle"], "Houston")), "the source must be a string"),
        (lambda c: c.connect(Demand("Seattle", "Houston", ["shared"])), "unknown protection"),
        (lambda c: c.connect(PAIR._replace(node_disjoint="link")), "True or False"),
        (lambda c: c.connect(PAIR._replace(reach_km="500")), "reach_km must be a number"),
        (lambda c: c.connect(PAIR._replace(avoid_nodes=[5])), "a name or a list of names"),
        (lambda c: c.connect(PAIR, id=7), "id must be a string"),
        (lambda c: c.connect(PAIR, labels="team=video"), "a dictionary"),
        (lambda c: c.connect(PAIR, labels={"rank": 1}), "the label 'rank' must be a string"),
        (lambda c: c.connect(PAIR, labels={"a=b": "c"}), "without ="),
        (lambda c: c.connect(PAIR, wavelength=-1), "counted from 0"),
        (lambda c: c.connect(PAIR, holding_seconds="5"), "must be a number"),
        (lambda c: c.release(c.connect(PAIR._replace(reach_km=1))), r"was blocked \(out_of_reach\)"),
        (lambda c: c.release(["a", "b"]), "id must be a string"),
        (lambda c: c.get(""), "needs a connection id"),
        (lambda c: c.watch(kinds="link_dwon"), "did you mean 'link_down'"),
        (lambda c: c.connections(state="broken"), "unknown state"),
        (lambda c: c.update("x", source="AB"), "cannot change 'source'"),
        (lambda c: c.update("x", protection=None), 'use "none"'),
        (lambda c: c.update("x"), "name something to change"),
        (lambda c: c.drain(), "name a link or a node"),
        (lambda c: c.cut("\ud800"), "valid Unicode"),
    ],
)
def test_anything_else_is_an_input_error(lab, call, cause):
    with pytest.raises(InputError, match=cause):
        call(lab.client)
    assert not lab.client.connections()
