"""Files as people in the field keep them. Each is read rightly, or a warning or a refusal names the doubt."""

import json
import sys
from pathlib import Path

import networkx as nx
import openpyxl
import pytest

from twinpath import Demand, InputError
from twinpath_common.files.matrix import read_matrix
from twinpath_common.files.trace import read_trace
from twinpath_common.files.workbook import read_workbook
from twinpath_controller import Planner, load_topology

SAMPLES = Path(__file__).with_name("samples")


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "file").write_text(text)
        return str(tmp_path / "file")

    return save


def size(topology):
    return len(topology.nodes), len(topology.links), sum(link.km or 0 for link in topology.links)


def reason(source):
    return Planner(load_topology(source)).route(Demand("A", "D", "dedicated")).reason


@pytest.mark.parametrize(
    "name", ["control.csv", "brackets.csv", "spaces.csv", "case.csv", "other_key.json", "columns.csv"]
)
def test_both_paths_are_never_put_in_one_duct(name):
    assert reason(SAMPLES / f"srlg_{name}") == "no_risk_disjoint_route"


@pytest.mark.parametrize(
    "cell",
    ["(11, 12)", "{12,11}", "['11', '12']", "[11 12]", "11|12", "11/12", "11 + 12", "11 and 12", "12.0", "c(11, 12)"],
)
def test_risks_in_any_usual_notation(saved, cell):
    assert reason(saved(f'a,b,SRLGs\nA,B,"{cell}"\nA,C,12\nB,D,\nC,D,')) == "no_risk_disjoint_route"


def test_a_placeholder_is_no_risk_group(saved):
    assert not reason(SAMPLES / "srlg_placeholder.csv")
    assert not load_topology(saved("a,b,risk\nA,B,-\nA,C,N/A\nB,D,None\nC,D,[]")).risk_groups


def test_show_lists_the_risk_groups(twinpath):
    (shown,) = twinpath("topology", "show", SAMPLES / "edges.xlsx", "--json")
    assert len(shown["risk_groups"]) == 3 and shown["risk_groups"]["duct-7"] == ["Bern-Basel", "Basel-Chur"]
    assert "duct-7" in twinpath("topology", "show", SAMPLES / "edges.xlsx")


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("one_mirror_missing.csv", (4, 4, 400)),
        ("nl_both_ways_undeclared.json", (3, 3, 300)),
        ("distance_named.csv", (4, 4, 1_000)),
        ("distance_matrix.txt", (4, 4, 1_000)),
        ("header_spanish.csv", (3, 3, 720)),
        ("header_site.csv", (3, 3, 720)),
        ("header_site2.csv", (3, 3, 0)),
        ("gnpy_links_sheet.csv", (3, 3, 720)),
        ("edges.xlsx", (4, 4, 3_301.5)),
        ("src_dst.json", (3, 3, 600)),
        ("nx_default.edgelist", (3, 3, 600)),
        ("space_header.txt", (3, 3, 295)),
        ("unit_cells.csv", (3, 3, 295)),
    ],
)
def test_nodes_links_and_km(name, expected):
    assert size(load_topology(SAMPLES / name)) == pytest.approx(expected)


def test_a_workbook_keeps_its_rows_and_columns_in_place_and_a_stray_cell_is_named(tmp_path):
    book = openpyxl.Workbook()
    for row in ([], [None, "source", "destination", "km"], [None, "A", "B", 5], [], [None, "B", "C", 7]):
        book.active.append(row)
    book.create_sheet("empty")
    book.save(path := tmp_path / "links.xlsx")
    assert size(load_topology(path)) == (3, 2, 12)
    book.active["D100000"] = 1
    book.save(path)
    assert read_workbook(path.read_bytes(), print) == {
        "Sheet": "\n,source,destination,km\n,A,B,5\n\n,B,C,7\n" + "\n" * 99_994 + ",,,1\n"
    }
    with pytest.raises(InputError, match="line 100000"):
        load_topology(path)


def test_a_length_under_another_name_is_read_or_named():
    assert size(load_topology(SAMPLES / "nl_len_unknown.json"))[2] == 1_800
    with pytest.raises(InputError, match="'km'"):
        load_topology(SAMPLES / "native_length.json")


def test_an_attribute_that_might_be_a_length_or_a_risk_is_named(saved):
    graph = nx.Graph([("A", "B", {"strecke": 5, "cable_group": "x"})])
    (warning,) = load_topology(saved(json.dumps(nx.node_link_data(graph, edges="links")))).warnings[:1]
    assert "'strecke'" in warning and "'cable_group'" in warning


def test_a_list_that_might_start_with_counts_is_refused():
    with pytest.raises(InputError, match=r"could be counts .* or a list .* put counts on a line each"):
        load_topology(SAMPLES / "plain_pairs_ambig2.txt")


def test_parallel_fibres_pair_by_nearest_length():
    assert sorted(link.km for link in load_topology(SAMPLES / "gnpy_parallel.json").links) == [41, 301]


def test_a_flag_settles_the_directions(twinpath, saved):
    source = saved("a,b\nA,B\nB,A\nB,C\nC,D\nD,A")
    assert "--directed" in load_topology(source).warnings[0]
    counts = [
        twinpath("topology", "show", source, flag, "--json")[0]["links"] for flag in ("--directed", "--undirected")
    ]
    assert counts == [4, 5]


@pytest.mark.parametrize(
    "text",
    [
        "0 5 7\n5 0 9\n7 9 0",
        "3\n0 5 7\n5 0 9\n7 9 0",
        "X;Y;Z\nX;0;5;7\nY;5;0;9\nZ;7;9;0",
        ",X,Y,Z\nX,-,5,7\nY,,-,9\nZ,,,-",
        ", X, Y, Z\nX, 0, 5, 7\nY, 5, 0, 9\nZ, 7, 9, 0",
        "0, 5, 7\n5, 0, 9\n7, 9, 0",
        "0 | 5 | 7\n5 | 0 | 9\n7 | 9 | 0",
        "Von;Nach;Länge\nX;Y;5\nX;Z;7\nY;Z;9",
        "起点,终点,距离\nX,Y,5\nX,Z,7\nY,Z,9",
        "X Y {'length': 5}\nX Z {'length': 7}\nY Z {'length': 9}",
    ],
)
def test_one_triangle_in_many_forms(saved, text):
    assert size(load_topology(saved(text))) == (3, 3, 21)


def test_a_mistyped_cell_does_not_turn_a_matrix_into_a_list(saved):
    with pytest.raises(InputError, match="line 2: the distance '#REF!' is not a number"):
        load_topology(saved(",X,Y,Z\nX,#REF!,5,7\nY,5,0,9\nZ,7,9,0"))


@pytest.mark.skipif(sys.version_info >= (3, 13), reason="GNPy needs Python 3.11 or 3.12")
def test_gnpys_workbook_is_the_network_that_gnpy_makes_of_it(saved):
    from gnpy.tools import convert

    workbook = Path(convert.__file__).parents[1] / "example-data" / "meshTopologyExampleV2.xls"
    theirs = load_topology(saved(json.dumps(convert.xls_to_json_data(workbook))))
    assert size(load_topology(workbook)) == pytest.approx(size(theirs))


@pytest.mark.parametrize(
    ("name", "network", "pairs", "total"),
    [
        ("matrix_bare.csv", "ring4.txt", 12, 24),
        ("matrix_r.csv", "swiss4.json", 12, 15),
        ("matrix_totals.csv", "swiss4.json", 12, 15),
    ],
)
def test_traffic_matrices(name, network, pairs, total):
    weights = read_matrix(str(SAMPLES / name), list(load_topology(SAMPLES / network).node_index), None, print)[2]
    assert (len(weights), sum(weights)) == (pairs, pytest.approx(total))


def test_net2plans_demands():
    assert read_matrix(str(SAMPLES / "matrix_net2plan.n2p"), list("1234"), None, print)[:2] == ((0,), (1,))


def test_spreadsheet_dates_are_read_only_where_the_order_of_day_and_month_shows(saved):
    first, second = next(read_trace(str(SAMPLES / "trace_excel_dates.csv"), list("1234"), None, print).chunks())[0]
    assert second - first == 12 * 86_400
    with pytest.raises(InputError, match="ISO 8601"):
        read_trace(saved("time,source,destination,holding\n3/1/2024,1,2,5\n3/2/2024,1,2,5"), list("12"), None, print)


def test_numbered_nodes_may_have_a_decimal_point(saved):
    assert read_matrix(saved("source,destination,weight\n1.0,2.0,5"), list("12"), None, print)[:3] == ((0,), (1,), (5,))


def test_no_control_character_reaches_the_terminal(twinpath):
    error = twinpath("topology", "show", SAMPLES / "gnpy_escape_uid.json", status=2)
    assert "\x1b" not in error and "\\x1b" in error


def test_deeply_nested_settings_get_one_line(twinpath, saved):
    error = twinpath("topology", "show", "nsfnet16", "--config", saved(f"a = {'[' * 5_000}{']' * 5_000}"), status=2)
    assert "nested too deeply" in error and error.count("\n") == 1
