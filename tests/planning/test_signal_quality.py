"""Signal quality, against GNPy's own propagation along whole routes."""

import copy
import dataclasses
import itertools
import json
import random
import sys
from pathlib import Path

import networkx as nx
import pytest

from tests.support.networks import network
from tests.support.processes import run
from twinpath import Demand
from twinpath_controller import Planner, Routing, load_topology, qualify
from twinpath_controller.planning.signal_quality import design, gnpy_document

pytestmark = pytest.mark.skipif(sys.version_info >= (3, 13), reason="GNPy needs Python 3.11 or 3.12")


def example(name):
    import gnpy

    return Path(gnpy.__file__).with_name("example-data") / name


def propagated(designed, nodes):
    """GNPy's worst channel, in the worse direction, through these ROADMs."""
    from gnpy.core.elements import Roadm, Transceiver
    from gnpy.topology.request import propagate

    graph, library, request = designed
    roadms = {each.uid: each for each in graph if isinstance(each, Roadm)}

    def one_way(names):
        path = [next(each for each in graph[roadms[names[0]]] if isinstance(each, Transceiver))]
        for a, b in itertools.pairwise(names):
            between = nx.subgraph_view(
                graph, filter_node=lambda each, ends=(a, b): each.uid in ends or not isinstance(each, Roadm)
            )
            path += nx.shortest_path(between, roadms[a], roadms[b])[:-1]
        path += [roadms[names[-1]], next(each for each in graph[roadms[names[-1]]] if isinstance(each, Transceiver))]
        propagate(path := copy.deepcopy(path), request, library)
        return path[-1].snr_01nm.min()

    return min(one_way(nodes), one_way(nodes[::-1]))


@pytest.mark.parametrize("name", ["nsfnet16", "CORONET_CONUS_Topology.json"])
def test_routes_agree_with_gnpys_own_propagation(tmp_path, name):
    source = example(name) if name.endswith(".json") else name
    (tmp_path / "net.json").write_text(run("topology", "qualify", source).stdout)
    planner, rng = Planner(topology := load_topology(tmp_path / "net.json")), random.Random(1)
    designed, found = design(load_topology(source), gnpy_document(source, None), None), []
    for _ in range(8):
        route = planner.route(Demand(*rng.sample(list(topology.node_index), 2), "dedicated"))
        for path in (route.working, route.backup):
            found.append(path.gsnr_db)
            assert path.gsnr_db == pytest.approx(propagated(designed, path.nodes), abs=0.05)
    assert max(found) - min(found) > 4


def test_parallel_fibres_get_their_own_and_the_equipment_counts(tmp_path):
    links = network("AB ABx ABy", AB={"km": 900}, ABx={"km": 80}, ABy={"km": 0})
    usual = qualify(links)
    assert usual.links[0].gsnr_db < usual.links[1].gsnr_db - 3 < usual.links[2].gsnr_db
    library = json.loads(example("eqpt_config.json").read_text())
    library["SI"][0] |= {"baud_rate": 64e9, "spacing": 75e9, "tx_osnr": 25}
    (tmp_path / "equipment.json").write_text(json.dumps(library))
    other = qualify(links, tmp_path / "equipment.json")
    assert (
        (other.baud_gbd, usual.baud_gbd) == (64, 32) and other.terminal_osnr_db < 25 and "75 GHz" in other.warnings[0]
    )
    assert Planner(usual, Routing("exact")).route(
        Demand("A", "B", min_gsnr_db=usual.links[0].gsnr_db)
    ).backup.links != ("AB",)


def test_a_raman_span_is_propagated_and_gnpys_settings_are_restored(tmp_path):
    from gnpy.core.parameters import SimParams

    document = json.loads(example("raman_edfa_example_network.json").read_text())
    for element in document["elements"]:
        element["type"] = element["type"].replace("Transceiver", "Roadm")
    document["elements"].append({"uid": "booster", "type": "Edfa", "operational": {"delta_p": 0}})
    document["connections"][0]["to_node"] = "booster"
    document["connections"].append({"from_node": "booster", "to_node": "Span1"})
    (tmp_path / "net.json").write_text(json.dumps(document))
    assert qualify(tmp_path / "net.json").links[0].gsnr_db == pytest.approx(28.3, abs=0.3)
    assert not SimParams().raman_params.flag


def test_what_gnpy_cannot_use_is_one_plain_error(twinpath, tmp_path):
    (tmp_path / "bare.csv").write_text("source,destination\nA,B\n")
    assert "needs the length" in twinpath("topology", "qualify", tmp_path / "bare.csv", status=2)
    for text in ("", "{}", "[1", '{"Edfa": 3}'):
        (tmp_path / "equipment.json").write_text(text)
        error = twinpath("topology", "qualify", "nsfnet16", "--equipment", tmp_path / "equipment.json", status=2)
        assert "equipment.json: GNPy cannot read it" in error and len(error.splitlines()) == 1
    (tmp_path / "net.json").write_text(example("CORONET_CONUS_Topology.json").read_text().replace("SSMF", "mine"))
    assert "another --equipment" in twinpath("topology", "qualify", tmp_path / "net.json", status=2)


def test_channels_outside_the_equipments_band_get_a_warning():
    links = network("AB", AB={"km": 100})
    assert not qualify(links).warnings
    assert "channels outside" in qualify(dataclasses.replace(links, first_thz=186.0)).warnings[0]
