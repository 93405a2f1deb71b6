import json

import networkx as nx
import pytest

from twinpath import InputError
from twinpath_common.topology.formats import native
from twinpath_common.topology.named import known_names
from twinpath_controller import load_topology
from twinpath_controller.network.weak_spots import find_weak_spots


@pytest.fixture
def load(tmp_path):
    def load(document, **options):
        path = tmp_path / "net.json"
        path.write_text(document if isinstance(document, str) else json.dumps(document))
        return load_topology(path, **options)

    return load


def links(*pairs, **details):
    return {"links": [{"a": a, "b": b, **details} for a, b in pairs]}


def test_nsfnet16_is_nsfnet14_with_two_more_nodes():
    small, large = load_topology("nsfnet14"), load_topology("nsfnet16")
    assert [(len(each.nodes), len(each.links)) for each in (small, large)] == [(14, 21), (16, 25)]
    graph = large.to_networkx()
    assert (set(graph["AB"]), set(graph["XY"])) == ({"Seattle", "Salt-Lake-City"}, {"Ithaca", "Princeton"})
    assert {link.cost for link in large.links} == {1} and not large.unmeasured
    assert nx.edge_connectivity(nx.Graph(graph)) == 2


def test_every_sndlib_and_zoo_network_loads_and_survives_export(load):
    names = [name for name in known_names() if name.startswith(("sndlib/", "topozoo/"))]
    assert len(names) > 220
    for name in names:
        topology = load_topology(name)
        assert load(native.write(topology)) == topology


def test_positions_on_a_canvas_give_no_lengths():
    with pytest.raises(InputError, match="routing by km needs the length of every link"):
        load_topology("sndlib/france", metric="km")


def test_only_the_ends_of_links_are_required(load):
    topology = load(links("AB", "BA", "AB"))
    assert [link.id for link in topology.links] == ["A-B", "B-A", "A-B#2"]
    assert (topology.name, topology.wavelengths, topology.links[0].cost, topology.links[0].km) == ("net", 8, 1, None)


def test_the_flag_beats_the_files_wavelength_count(load):
    document = {"wavelengths": 40, **links("AB")}
    assert (load(document).wavelengths, load(document, wavelengths=96).wavelengths) == (40, 96)


def test_the_km_metric_makes_length_the_cost(load):
    assert load(links("AB", km=120, cost=3), metric="km").links[0].cost == 120


def test_pieces_loops_and_strange_keys_load_with_warnings(load):
    topology = load({"comment": "hello", **links("AB", "CD", "CC")})
    assert len(topology.links) == 2
    for expected in ("2 pieces", "to itself was dropped", "'comment'"):
        assert any(expected in warning for warning in topology.warnings)


def test_parallel_fibres_are_no_bridge(load):
    weak = find_weak_spots(load(links("AB", "AB", "BC", "CD", "DE", "EC")))
    assert weak == (["B-C"], ["B", "C"])


@pytest.mark.parametrize(
    ("document", "cause"),
    [
        ("", "it is empty"),
        ('{"links": [\n{"a": "A",}]}', "line 2: it is not valid JSON"),
        ('{"links": [], "links": [1]}', "appears twice"),
        ({"links": []}, "no links"),
        ({"links": [{"a": "A"}]}, r"links\[0\]: b is missing"),
        ({"version": 2, **links("AB")}, "version 2"),
        (links("AB", cost=-1), "link 'A-B': cost must be a number from 0"),
        (links("AB", cost="cheap"), "cost must be a number"),
        (links("AB", km=float("nan")), "km must be a number"),
        (links("AB", wavelengths=[8]), "lists wavelength 8"),
        (links("AB", risk=["duct"]), "unknown key 'risk'; did you mean 'risks'"),
        (links("AB", risks="duct"), "risks must be a list"),
        (links("AB", "BC", id="x"), "'x' appears twice"),
        (links(("A\x1b[2J", "B")), "control character"),
        ({"nodes": [{"id": "A"}, {"id": "A"}], **links("AB")}, "'A' appears twice"),
        ({"nodes": [{"id": "A", "lon": 200, "lat": 0}], **links("AB")}, "a position is"),
        ({"wavelengths": 1025, **links("AB")}, "1 to 1,024 wavelengths"),
        (links(*((f"n{n}", f"n{n + 1}") for n in range(5001))), "the limit is 5,000"),
        (links(*["AB"] * 20_001), "the limit is 20,000"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_a_bad_file_is_refused_with_its_name_and_the_cause(load, document, cause):
    with pytest.raises(InputError, match=f"net.json: .*{cause}"):
        load(document)


def test_a_file_past_the_limit_is_refused(tmp_path):
    with (tmp_path / "large.json").open("wb") as file:
        file.truncate(64 * 2**20 + 1)
    with pytest.raises(InputError, match="limit of 64 MB"):
        load_topology(tmp_path / "large.json")


def test_a_mistyped_name_gets_a_suggestion():
    with pytest.raises(InputError, match="did you mean 'sndlib/germany50'"):
        load_topology("germany50")
