"""The grid, and a lightpath's units."""

import copy
import dataclasses
import json
import pickle

import pytest

from tests.support.networks import network
from tests.support.processes import write_topology
from twinpath import Demand, InputError
from twinpath_controller import Planner, load_topology


@pytest.mark.parametrize(
    ("settings", "last"),
    [
        ({"wavelengths": 96}, 196.1),
        ({"wavelengths": 97}, None),
        ({"wavelengths": 48, "grid_ghz": 100}, 196.1),
        ({"wavelengths": 2, "grid_ghz": 75}, 191.45),
        ({"wavelengths": 200, "first_thz": 186.1}, 196.05),
        ({"wavelengths": 2, "first_thz": 150}, None),
    ],
)
def test_the_last_wavelengths_frequency(tmp_path, settings, last):
    links = network("AB", 1_024, AB={"wavelengths": (settings["wavelengths"] - 1,)})
    topology = load_topology(write_topology(dataclasses.replace(links, **settings), tmp_path / "net.json"))
    path = Planner(topology).route(Demand("A", "B", "none")).working
    assert (path.frequency_thz, path.km, path.latency_ms, path.gsnr_db) == (last, None, None, None)


@pytest.mark.parametrize(
    "settings",
    [
        {"grid_ghz": 40},
        {"grid_ghz": 0},
        {"first_thz": 193.123},
        {"first_thz": 1550},
        {"baud_gbd": 32e9},
        {"terminal_osnr_db": "high"},
    ],
)
def test_a_grid_that_is_not_the_itus_is_refused(tmp_path, settings):
    (tmp_path / "net.json").write_text(json.dumps({"links": [{"a": "A", "b": "B"}], **settings}))
    with pytest.raises(InputError, match=next(iter(settings))):
        load_topology(tmp_path / "net.json")


def test_a_file_with_keys_of_its_own_that_are_near_the_new_ones_still_opens(tmp_path):
    (tmp_path / "net.json").write_text(json.dumps({"grid": "mine", "links": [{"a": "A", "b": "B", "gsnr": 3}]}))
    assert "'grid', 'gsnr'" in load_topology(tmp_path / "net.json").warnings[0]


def test_a_least_gsnr_needs_every_links(twinpath):
    assert "topology qualify" in twinpath("route", "nsfnet16", "AB", "XY", "--min-gsnr=0", status=2)


def test_a_demand_keeps_its_length_and_its_least_gsnr():
    demand = Demand("A", "B", min_gsnr_db=13)
    assert len(demand) == 8 and demand != Demand("A", "B") == tuple(demand) and len({demand, Demand("A", "B")}) == 2
    for same in (
        pickle.loads(pickle.dumps(demand)),
        copy.deepcopy(demand),
        Demand(**demand._asdict()),
        eval(repr(demand)),
        demand._replace(pinned=False),
    ):
        assert same == demand
