"""The SDK's types stay tuples of their released length, and lose nothing that they have gained since."""

import copy
import json
import pickle

import pytest

from twinpath import (
    Admission,
    BlockReason,
    Connection,
    Demand,
    Event,
    EventKind,
    HistoryEntry,
    Lightpath,
    LinkStatus,
    Outages,
    Route,
    State,
)


def having(value, **extras):
    vars(value).update(extras)
    return value


PATH = having(Lightpath(("A", "B"), ("AB",), 3), km=80.0, latency_ms=0.4, frequency_thz=193.1, gsnr_db=21.5)
DEMAND = Demand("A", "B", avoid_links=("x",), min_gsnr_db=12.0)
CONNECTION = having(
    Connection(
        "c1", DEMAND, State.UP, active="working", working=PATH, history=(HistoryEntry(1.0, State.UP, "set up"),)
    ),
    labels={"team": "red"},
    number=7,
    controller_outages=Outages(1, 0.05, 0.05),
)
WHY = {"description": "the links are full", "bottleneck": ("AB",)}
BLOCKED = having(Admission(reason=BlockReason.NO_CONTINUOUS_WAVELENGTH), **WHY)
ROUTE = having(Route(reason=BlockReason.NO_CONTINUOUS_WAVELENGTH), **WHY)
EXTENDED = [(PATH, 3), (DEMAND, 8), (CONNECTION, 12), (BLOCKED, 5), (ROUTE, 5)]


@pytest.mark.parametrize(("value", "length"), EXTENDED)
@pytest.mark.parametrize(
    "duplicate",
    [
        lambda value: value._replace(),
        lambda value: type(value)(**value._asdict()),
        lambda value: pickle.loads(pickle.dumps(value)),
        copy.copy,
        copy.deepcopy,
    ],
)
def test_a_copy_loses_nothing(value, length, duplicate):
    same = duplicate(value)
    assert (type(same), same, vars(same), len(same)) == (type(value), value, vars(value), length)


def test_replace_changes_fields_and_extras_and_leaves_the_original():
    changed = CONNECTION._replace(labels={"team": "blue"}, state=State.DOWN)
    assert (changed.labels, changed.state, changed.number) == ({"team": "blue"}, "down", 7)
    assert CONNECTION.labels == {"team": "red"} and PATH._replace(wavelength=4).km == 80
    assert DEMAND._replace(min_gsnr_db=None) == Demand("A", "B", avoid_links=("x",)) != DEMAND
    with pytest.raises((ValueError, TypeError), match="colour"):
        PATH._replace(colour="red")


def test_a_plain_value_has_the_released_keys_and_can_be_pickled():
    assert (
        list(Lightpath(*PATH)._asdict()) == list(Lightpath._fields) and "min_gsnr_db" not in Demand("A", "B")._asdict()
    )
    plain = Connection("c1", Demand("A", "B"), State.DOWN)
    assert json.loads(json.dumps(plain._asdict()))["labels"] == {}
    assert pickle.loads(pickle.dumps(plain._replace(labels=plain.labels))).labels == {}


@pytest.mark.parametrize(
    "value",
    [
        *(value for value, _ in EXTENDED),
        Admission(CONNECTION, moved=("c2",)),
        Route(PATH, PATH),
        Event(1, 2.0, EventKind.CONNECTION_CREATED, "c1", "set up", CONNECTION),
        CONNECTION.history[0],
        CONNECTION.controller_outages,
        LinkStatus("AB", "A", "B", 80.0, "up", False, {"free": 8}),
    ],
)
def test_to_dict_gives_plain_json_values(value):
    assert repr(json.loads(json.dumps(value.to_dict()))) == repr(value.to_dict())
