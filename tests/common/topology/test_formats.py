import csv
import json

import networkx as nx
import pytest

from tests.support.processes import ROOT
from twinpath import InputError
from twinpath_controller import load_topology

SHARED = ROOT.parent / "shared" / "topologies"
EXPECTED = [("Bern", "Zürich", 125.5), ("Bern", "Zürich", 140), ("Genève", "Zürich", 1280)]
POSITIONS = {"Bern": (7.45, 46.95), "Zürich": (8.54, 47.37), "Genève": (6.14, 46.2)}


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8", **options):
        (tmp_path / "network.txt").write_bytes(text.encode(encoding))
        return load_topology(tmp_path / "network.txt", **options)

    return load


def fibres(topology):
    return sorted((*sorted((link.a, link.b)), link.km) for link in topology.links)


def graph(kind=nx.MultiGraph):
    made = kind()
    made.add_weighted_edges_from(EXPECTED, weight="length")
    if made.is_directed():
        made.add_weighted_edges_from([(b, a, km) for a, b, km in reversed(EXPECTED)], weight="length")
    return made


def gnpy():
    elements = [{"uid": name, "type": "Roadm"} for name in POSITIONS] + [{"uid": "trx", "type": "Transceiver"}]
    chains = [["trx", "Bern", "trx"]]
    for index, (a, b, km) in enumerate(EXPECTED + [(b, a, km) for a, b, km in EXPECTED]):
        elements += [
            {"uid": f"first {index}", "type": "Fiber", "params": {"length": 80_000, "length_units": "m"}},
            {"uid": f"amplifier {index}", "type": "Edfa"},
            {"uid": f"second {index}", "type": "RamanFiber", "params": {"length": km - 80, "length_units": "km"}},
        ]
        chains.append([a, f"first {index}", f"amplifier {index}", f"second {index}", b])
    connections = [{"from_node": a, "to_node": b} for chain in chains for a, b in nx.utils.pairwise(chain)]
    return json.dumps({"elements": elements, "connections": connections}, ensure_ascii=False)


def net2plan(extra=""):
    ids = {name: index for index, name in enumerate(POSITIONS)}
    nodes = "".join(f'<node id="{index}" name="{name}" xCoord="{index}0" yCoord="0"/>' for name, index in ids.items())
    ways = EXPECTED + [(b, a, km) for a, b, km in EXPECTED]
    links = "".join(
        f'<link id="{index + 10}" originNodeId="{ids[a]}" destinationNodeId="{ids[b]}" lengthInKm="{km}"/>'
        for index, (a, b, km) in enumerate(ways)
    )
    return f'<?xml version="1.0" encoding="UTF-8"?>\n<network version="6">{nodes}<layer name="WDM">{links}</layer>{extra}</network>'


SAMPLES = {
    "csv": "source,destination,km\nBern,Zürich,125.5\nBern,Zürich,140\nZürich,Genève,1280\n",
    "spreadsheet": 'sep=;\r\nOur fibres;;\r\n;;\r\nFrom;To;Length (km)\r\nBern;Zürich;125,5\r\n\r\n BERN ;"Zürich";140\r\nZürich;Genève;1.280\r\n',
    "tsv": "NODE A\tNODE Z\tDistance [m]\nBern\tZürich\t125500\nBern\tZürich\t140000\nZürich\tGenève\t1280000",
    "mirrored": "a,b,km\n" + "".join(f"{a},{b},{km}\n{b},{a},{km}\n" for a, b, km in EXPECTED),
    "bare": "# links\nBern Zürich 125.5\nBern Zürich 140\nZürich Genève 1280\n",
    "counted": "# a comment\n3\n3\nBern Zürich 125.5\nBern Zürich 140\nZürich Genève 1280\n",
    "gml": "\n".join(nx.generate_gml(graph())),
    "directed gml": "\n".join(nx.generate_gml(graph(nx.MultiDiGraph))),
    "graphml": "\n".join(nx.generate_graphml(graph())),
    "directed graphml": "\n".join(nx.generate_graphml(graph(nx.MultiDiGraph))),
    "node-link": json.dumps(nx.node_link_data(graph(), edges="links"), ensure_ascii=False),
    "directed node-link": json.dumps(nx.node_link_data(graph(nx.MultiDiGraph), edges="edges")),
    "gnpy": gnpy(),
    "net2plan": net2plan(),
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("name", SAMPLES)
def test_each_format_is_told_by_its_content_in_any_encoding(load, name, encoding):
    assert fibres(load(SAMPLES[name], encoding)) == EXPECTED


@pytest.mark.parametrize("kind", [nx.MultiGraph, nx.MultiDiGraph])
def test_a_networkx_graph_loads(kind):
    assert fibres(load_topology(graph(kind))) == EXPECTED
    assert len(load_topology(nx.grid_2d_graph(3, 3), wavelengths=40).links) == 12


def test_a_topology_survives_a_trip_through_networkx():
    original = load_topology("nsfnet16")
    copy = load_topology(original.to_networkx())
    assert copy.nodes == original.nodes and {(each.id, each.km) for each in copy.links} == {
        (each.id, each.km) for each in original.links
    }


def test_another_code_page_is_warned_of_and_can_be_named(load, tmp_path):
    assert "--encoding" in load("from,to\nŁódź,Poznań\n", "cp1250").warnings[0]
    assert list(load_topology(tmp_path / "network.txt", encoding="cp1250").node_index) == ["Łódź", "Poznań"]


def test_the_quirks_of_the_topology_zoo(load):
    topology = load(
        """Creator "yFiles" graph_note "x"
        graph [ Note "the "core", [roughly]
        # and more" label "Zoo"
          node [ id 0 label "None" ] node [ id 1 label "None" Longitude 8.5 Latitude 47.4 x "12" ]
          node [ id 2 label "Krak&#243;w &amp; São Paulo" Longitude 19.9 Latitude 50.1 graphics [ x 3 ] ]
          node [ id 3 ] node [ id 4 label "" Longitude 3 ]
          edge [ source 1 target 2 id "e1" ] edge [ source 2 target 1 id "e1" ] edge [ source 0 target 1 ]
          edge [ source 3 target 3 ] edge [ source 3 target 4 ]
        ]"""
    )
    assert list(topology.node_index) == ["None", "None#2", "Kraków & São Paulo", "3", "4"]
    assert [link.km for link in topology.links] == [pytest.approx(886, abs=2), pytest.approx(886, abs=2), None, None]
    for warning in ("labelled 'None'", "to itself was dropped", "is not known", "2 pieces"):
        assert warning in " ".join(topology.warnings)


@pytest.mark.parametrize(
    ("text", "km"),
    [
        (
            "NODES (\n A ( 7.45 46.95 )\n B ( 8.54 47.37 )\n)\nLINKS (\n L1 ( A B ) 0 0 0 0 ( 1 2 )\n L2 ( B A ) 0 0 0 0 ( )\n)",
            94.7,
        ),
        ("nodes (\n A ( 245 46 )\n B ( 8 470 )\n)\nlinks (\n L1 ( A B ) 0 0 0 0 ( )\n)", None),
        *(
            (
                f'<network><networkStructure><nodes coordinatesType="{kind}">'
                '<node id="A"><coordinates><x>7.45</x><y>46.95</y></coordinates></node>'
                '<node id="B"><coordinates><x>8.54</x><y>47.37</y></coordinates></node></nodes>'
                '<links><link id="L1"><source>A</source><target>B</target></link></links></networkStructure></network>',
                km,
            )
            for kind, km in (("geographical", 94.7), ("pixel", None))
        ),
        (
            '{"nodes": [{"id": 0, "pos": [0.1, 0.2]}, {"id": 1, "pos": [0.5, 0.9]}], "edges": [{"source": 0, "target": 1}]}',
            None,
        ),
        ("graph [ node [ id 0 x 1 y 2 ] node [ id 1 x 3 y 4 ] edge [ source 0 target 1 ] ]", None),
    ],
    ids=range(6),
)
def test_lengths_come_from_coordinates_only_where_those_are_geographic(load, text, km):
    (link,) = load(text).links
    assert link.km == (km and pytest.approx(km, abs=0.1))


def test_risk_groups_and_costs_are_read(load):
    (first, second) = load("id;from;to;weight;SRLG;Owner\nx;A;B;2,5;duct 1|bridge;us\ny;A;B;0;;them").links
    assert (first.id, first.cost, first.risks, first.km, second.cost) == ("x", 2.5, ("duct 1", "bridge"), None, 0)
    topology = load(net2plan('<srg id="7" nodes="" links="10 15"/>'))
    assert [link.risks for link in topology.links] == [("srg-7",), (), ("srg-7",)] and topology.nodes[0].lon is None


def test_numbered_nodes_count_from_0_or_1(load):
    assert list(load("4\n2\n1 2\n2 3\n").node_index) == ["1", "2", "3", "4"]
    assert list(load("3\n2\n0 1 5\n1 2 5\n").node_index) == ["0", "1", "2"]


LAUGHS = (
    '<?xml version="1.0"?>\n<!DOCTYPE g [<!ENTITY a "ha"><!ENTITY b "&a;&a;">]><graphml><graph>&b;</graph></graphml>'
)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (LAUGHS, "line 2: it has the XML entity 'a'"),
        ('<!DOCTYPE g [<!ENTITY a SYSTEM "other.txt">]><graphml>&a;</graphml>', "entities are not expanded"),
        ("<graphml>\n<graph>\n</graphml>", "line 3: it is not valid XML"),
        ("<html/>", "neither GraphML"),
        ('<graphml><graph><node id="a"/>\n<edge source="a" target="b"/></graph></graphml>', "line 2: unknown node 'b'"),
        ("graph [\n node [ id 0 ]\n edge [ source 0 ]\n]", "line 3: the target is missing"),
        ("graph [\n node [ id 0 ]\n node [ id 1", r"line 3: a \[ is never closed"),
        ("NODES (\n A ( 1 2 )\n)\nLINKS (\n L ( A Q ) 0\n)", "line 5: unknown node 'Q'"),
        ("3\n3\n1 2 5\n2 3 5\n", "promises 3 links"),
        ("3\n2\n1 2 5\n2 9 5\n", "line 4: unknown node '9'"),
        ("from,to,km\nA,B,5\nB,,5", "line 3: an end of the link is missing"),
        ("from,to,km\nA,B,far", "line 2: the length 'far' is not a number"),
        ("from,to,km\nA,B,-5", "line 2: a length or a cost cannot be negative"),
        ("from,to,cost\nA,B,2\nB,C,", "line 3: the cost is missing"),
        ('from,to,km\nA,B,"1,200"', "line 2: the length '1,200' is ambiguous"),
        ("from,to,km,length\nA,B,1,2", "both give the km"),
        ("some words\nand nothing else at all", "needs a header such as"),
        (
            '{"elements": [{"uid": "a", "type": "Roadm"}], "connections": [{"from_node": "a", "to_node": "b"}]}',
            "unknown element 'b'",
        ),
        ("destination,km\nA,5\nB,7", "line 1 looks like a header, but"),
        ("PK\x03\x04", "save it as CSV"),
    ],
    ids=range(20),
)
def test_a_wrong_or_ambiguous_file_names_the_place_and_the_cause(load, text, cause):
    with pytest.raises(InputError, match=cause):
        load(text)


def test_a_missing_length_is_never_1(load):
    topology = load("from,to,km\nA,B,5\nB,C,\n")
    assert topology.links[1].km is None and "'B-C' is not known" in topology.warnings[0]
    with pytest.raises(InputError, match="such as 'B-C'"):
        topology.costed_by_length()


@pytest.mark.skipif(not SHARED.exists(), reason="the public sample files are not beside the project")
def test_public_files_have_their_true_counts():
    with (SHARED / "SOURCES.tsv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    found = {row["file"]: load_topology(SHARED / row["file"]) for row in rows}
    assert {name: (len(each.nodes), len(each.links)) for name, each in found.items()} == {
        row["file"]: (int(row["nodes"]), int(row["undirected_links"])) for row in rows
    }
