"""A reading accounts for the whole file: what is written comes back the same, or is refused with the reason."""

import contextlib
import itertools
import random
from collections import Counter
from pathlib import Path

import networkx as nx
import pytest

from tests.support.cases import cases
from tests.support.processes import run
from twinpath import InputError
from twinpath_common.files.matrix import read_matrix
from twinpath_common.files.pairs import read_pairs
from twinpath_common.files.trace import read_trace
from twinpath_controller import load_topology

SAMPLES = Path(__file__).parents[1] / "topology" / "samples"
NAMINGS = {
    "from 0": lambda count: [str(each) for each in range(count)],
    "from 1": lambda count: [str(each + 1) for each in range(count)],
    "tens": lambda count: [str(10 * each + 10) for each in range(count)],
    "letters": lambda count: list("ABCDEFGHIJ"[:count]),
    "cities": lambda count: ["Bern", "Basel", "Chur", "Genf", "Thun", "Biel", "Zug", "Sion", "Olten", "Baden"][:count],
}


def lists(rows, value):
    """Yield each form of a list: its name, its rows, and whether it has the values."""
    bare = [row[:2] for row in rows]
    yield "header", [["source", "destination", value], *rows], True
    yield "header, no values", [["source", "destination"], *bare], False
    yield "title and header", [["Survey"], ["from", "to", value], *rows], True
    yield "numbered rows", [["id", "source", "destination"], *([n + 1, *row] for n, row in enumerate(bare))], False
    yield "no header", rows, True
    yield "no header, no values", bare, False


def squares(nodes, values, delimiter):
    body = [[values.get((a, b), 0) for b in nodes] for a in nodes]
    headed = [[node, *row] for node, row in zip(nodes, body, strict=True)]
    yield "labels on both sides", [["node" if delimiter == " " else "", *nodes], *headed], True
    yield "no corner", [nodes, *headed], True
    yield "labels on top", [nodes, *body], True
    yield "labels at the side", headed, True
    yield "no labels", body, True
    yield "a count and no labels", [[len(nodes)], *body], True


def triangles(nodes, values, delimiter):
    body = [[values.get(frozenset((a, b)), 0) for b in nodes] for a in nodes]
    top = ["node" if delimiter == " " else "", *nodes]
    for half, rows in (
        ("lower", [row[: at + 1] for at, row in enumerate(body)]),
        ("upper", [row[at:] for at, row in enumerate(body)]),
    ):
        yield f"{half} triangle, no labels", rows, True
        yield f"{half} triangle", [top, *([node, *row] for node, row in zip(nodes, rows, strict=True))], True


def random_files(seed, forms):
    """Yield the nodes, the pairs with their values, and a file's form, rows and text."""
    rng = random.Random(seed)
    for _ in range(cases(400, quick=150)):
        nodes = rng.choice(list(NAMINGS.values()))(rng.randint(3, 10))
        graph = nx.random_labeled_tree(len(nodes), seed=rng.randrange(10**6))
        graph.add_edges_from(rng.sample(range(len(nodes)), 2) for _ in range(rng.choice([0, 1, 3, 9])))
        most, pairs = rng.choice([9, 900]), sorted(tuple(sorted(edge)) for edge in graph.edges)
        if rng.random() < 0.5:
            pairs = [pair[:: rng.choice([1, -1])] for pair in rng.sample(pairs, len(pairs))]
        rows, delimiter = [[nodes[a], nodes[b], rng.randint(2, most)] for a, b in pairs], rng.choice(", ;\t")
        for form, cells, has_values in forms(nodes, rows, delimiter):
            yield nodes, rows, form, has_values, "".join(delimiter.join(map(str, row)) + "\n" for row in cells)


def check_refusals(refused, tried):
    """Only a few small files fit two readings, and never one with our header."""
    assert not any("header" in form and "no header" not in form for form in refused), refused
    assert all(refused[form] < 0.08 * tried[form] for form in tried), refused


def test_random_networks_come_back_the_same_or_are_refused(tmp_path):
    def forms(nodes, rows, delimiter):
        yield from lists(rows, "km")
        yield from squares(nodes, {ends: row[2] for row in rows for ends in itertools.permutations(row[:2])}, delimiter)
        yield from triangles(nodes, {frozenset(row[:2]): row[2] for row in rows}, delimiter)
        yield "header and totals", [["source", "destination", "km"], *rows, ["Total", len(rows), 9_000]], True
        if delimiter == " ":
            yield "header in a comment", [["#", "source", "destination", "km"], *rows], True
        if "10" not in nodes[:1]:
            for counts in ([[len(nodes)], [len(rows)]], [[len(nodes), len(rows)]]):
                yield f"counts on {len(counts)} lines", [*counts, *rows], True
                yield f"counts on {len(counts)} lines, no values", [*counts, *(row[:2] for row in rows)], False

    path, refused, tried = tmp_path / "network", Counter(), Counter()
    for nodes, rows, form, has_values, text in random_files(1, forms):
        path.write_text(text)
        tried[form] += 1
        name = {node: str(at + 1) if "no labels" in form else node for at, node in enumerate(nodes)}
        try:
            found = Counter((frozenset((link.a, link.b)), link.km) for link in load_topology(path).links)
        except InputError as error:
            assert "it could be" in str(error), (form, text)
            refused[form] += 1
        else:
            assert found == {(frozenset((name[a], name[b])), km if has_values else None): 1 for a, b, km in rows}, text
    # A network with about as many links as nodes can always be taken for one with the link between its two counts.
    assert refused.pop("counts on 1 lines, no values", 0) < 0.7 * tried["counts on 1 lines, no values"]
    check_refusals(refused, tried)


def test_random_demands_come_back_the_same_or_are_refused(tmp_path):
    def forms(nodes, rows, delimiter):
        yield from lists(rows, "weight")
        for first in (1, 0.0) if len(rows) > 2 else ():
            yield f"rows numbered from {first}, no header", [[first + n, *row] for n, row in enumerate(rows)], True
        yield from squares(nodes, {(a, b): weight for a, b, weight in rows}, delimiter)

    path, refused, tried = tmp_path / "demands", Counter(), Counter()
    for nodes, rows, form, has_values, text in random_files(2, forms):
        path.write_text(text)
        tried[form] += 1
        if not has_values:
            assert [pair[:2] for pair in read_pairs(str(path), nodes, None, print)] == [tuple(row[:2]) for row in rows]
        try:
            matrix = read_matrix(str(path), nodes, None, print)
        except InputError as error:
            assert "it could be" in str(error), (form, text)
            refused[form] += 1
        else:
            found = {(nodes[a], nodes[b]): weight for a, b, weight in zip(*matrix[:3], strict=True)}
            assert found == {(a, b): weight if has_values else 1 for a, b, weight in rows}, (nodes, text)
    check_refusals(refused, tried)


def test_random_pairs_with_numbered_rows_and_no_header_come_back_the_same_or_are_refused(tmp_path):
    def forms(nodes, rows, delimiter):
        for first in (0, 1) if len(rows) > 2 else ():
            yield "numbered rows", [[first + n, *row[:2]] for n, row in enumerate(rows)], False

    path, read = tmp_path / "demands", 0
    for nodes, rows, _, _, text in random_files(4, forms):
        path.write_text(text)
        pairs, warnings = [tuple(row[:2]) for row in rows], []
        assert [pair[:2] for pair in read_pairs(str(path), nodes, None, warnings.append)] == pairs, text
        assert "first column was taken to number the rows" in warnings[0]
        try:
            matrix = read_matrix(str(path), nodes, None, print)
        except InputError as error:
            assert "it could be" in str(error), text
        else:
            found = {(nodes[a], nodes[b]): weight for a, b, weight in zip(*matrix[:3], strict=True)}
            assert found == dict.fromkeys(pairs, 1), (nodes, text)
            read += 1
    assert read > cases(500, quick=180)


def test_a_first_column_that_may_be_sources_or_row_numbers(tmp_path):
    def read(text):
        (path := tmp_path / "demands").write_text(text)
        return list(zip(*read_matrix(str(path), "01234567", None, print)[:3], strict=True))

    assert read("1,1,4\n2,2,5\n3,3,7\n4,6,1\n5,4,7\n") == [(1, 4, 1), (2, 5, 1), (3, 7, 1), (4, 7, 1), (6, 1, 1)]
    assert read("1,2,5\n2,3,70\n3,4,1\n") == [(1, 2, 5), (2, 3, 70), (3, 4, 1)]
    with pytest.raises(InputError, match="or a list of demands with numbered rows; give a list the header"):
        read("1,2,5\n2,3,7\n3,4,1\n")


@pytest.mark.parametrize(
    ("nodes", "text", "entries"),
    [("0123", "0,1,3,3\n1,0,1,2\n2,1,0,1\n3,2,1,0\n", 12), ("123", "0,3,3\n1,0,3\n2,2,0\n", 6)],
)
def test_a_square_table_whose_first_column_counts_is_still_a_square_table(tmp_path, nodes, text, entries):
    (path := tmp_path / "demands").write_text(text)
    assert len(read_matrix(str(path), nodes, None, print).weight) == entries


def test_links_with_numbered_rows_and_no_header_are_never_taken_for_a_square_table_in_silence(tmp_path):
    def forms(nodes, rows, delimiter):
        yield "numbered rows", [[n + 1, *row] for n, row in enumerate(rows)], True

    path, read = tmp_path / "list", 0
    for *_, text in random_files(3, forms):
        path.write_text(text)
        with contextlib.suppress(InputError):
            assert "it is a matrix with no names" in " ".join(load_topology(path).warnings), text
            read += 1
    assert read < cases(40, quick=15)


def test_a_table_with_numbers_for_labels_and_traffic_on_its_diagonal_is_read_and_named(tmp_path):
    (path := tmp_path / "demands").write_text("4,3,1,2\n5,1,2,7\n3,5,4,7\n5,6,5,9\n5,6,9,5\n")
    matrix = read_matrix(str(path), "12345", None, (warnings := []).append)
    assert len(matrix.weight) == 12 and (matrix.source[-1], matrix.destination[-1], matrix.weight[-1]) == (3, 2, 1)
    assert "was read as a table of 4 by 4 with labels" in warnings[0]


def test_weights_that_count_the_rows_are_named(tmp_path):
    def weights(header):
        (path := tmp_path / "demands").write_text(f"{header},Source,Destination\n1,A,B\n2,B,C\n3,A,C\n")
        return sorted(read_matrix(str(path), "ABC", None, (warnings := []).append).weight), " ".join(warnings)

    assert weights("weight") == ([1, 2, 3], "")
    assert weights("Demand ID")[0] == [1, 1, 1]
    assert "'Demand #' was taken as the traffic, but it could also number the rows" in weights("Demand #")[1]


@pytest.mark.parametrize(
    ("name", "expected", "warning"),
    [
        ("numbered_links.csv", (7, 9, 0), ""),
        ("markdown_table.md", (3, 3, 0), ""),
        ("tab_header_space_rows.txt", (4, 4, 305), ""),
        ("total_row.csv", (3, 3, 545), "row of totals"),
    ],
)
def test_lists_of_links(name, expected, warning):
    topology = load_topology(SAMPLES / name)
    assert (len(topology.nodes), len(topology.links), sum(link.km or 0 for link in topology.links)) == expected
    assert warning in " ".join(topology.warnings)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("nested_edges.json", "no format that Twinpath knows"),
        ("sections.txt", "no format that Twinpath knows"),
        ("commented.json", "JSON takes no comments"),
    ],
)
def test_an_unknown_format_is_called_that(name, cause):
    with pytest.raises(InputError, match=cause):
        load_topology(SAMPLES / name)


def test_rows_that_look_like_data_are_named_or_refused(tmp_path):
    (path := tmp_path / "links").write_text("Bern,Thun,30\nsource,destination,km\nBern,Basel,95\n")
    assert "line 1 looks like data" in load_topology(path).warnings[0]
    path.write_text("1 2\n1 3 4 4\n0 5 7\n5 0 9\n7 9 0\n")
    with pytest.raises(InputError, match="lines 1, 2 look like data"):
        load_topology(path)
    path.write_text("source,destination,risk\nBern,Basel,#REF!\n")
    with pytest.raises(InputError, match="the cell C2 holds the error #REF!"):
        load_topology(path)


@pytest.mark.parametrize(
    ("name", "network", "weights", "warning"),
    [
        ("demands_no_header.txt", "six.csv", [1] * 7, "each row counts as 1"),
        ("demands_header.csv", "six.csv", [1] * 6, "each row counts as 1"),
        ("bare_matrix.txt", "six.csv", {("1", "3"): 9, ("4", "6"): 2}, "in the order 1, 2, 3, 4"),
        ("matrix_id_only.csv", "swiss.csv", [1] * 3, "'id'"),
        ("square_notes.csv", "swiss.csv", [1, 2, 3, 4, 5, 6], "'note'"),
    ],
)
def test_demands(name, network, weights, warning):
    nodes, warnings = list(load_topology(SAMPLES / network).node_index), []
    matrix = read_matrix(str(SAMPLES / name), nodes, None, warnings.append)
    found = {(nodes[a], nodes[b]): weight for a, b, weight in zip(*matrix[:3], strict=True)}
    assert (found if isinstance(weights, dict) else list(found.values())) == weights and warning in " ".join(warnings)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("1 2 100,5\n2 3 200,5\n1 3 299,0\n", "no header"),
        ("1;2;100,5\n2;3;200,5\n1;3;299,0\n", "no header"),
        ("1,2.0,100\n2,3.0,200\n3,1.0,300\n", "'2.0' was taken to be the node '2'"),
        (",1,2,3,Total\n1,0,100,300,400\n2,100,0,200,300\n3,300,200,0,500\nTotal,400,300,500,1200\n", "totals"),
    ],
)
def test_a_triangle_of_numbered_nodes(tmp_path, text, warning):
    (path := tmp_path / "links").write_text(text)
    topology = load_topology(path)
    assert (sorted(topology.node_index), sum(link.km for link in topology.links)) == (["1", "2", "3"], 600)
    assert warning in " ".join(topology.warnings)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0 1 5\n1 2 7\n2 3 8\n1 3 9\n", "line 1: unknown node '0'"),
        ("source,destination,2025,2030\n1,2,10,20\n", "'2025' could hold the traffic, but so could '2030'"),
        ("4 3\n1 2 5\n1 3 6\n2 4 7\n", "line 1 looks like data, .* from line 2;"),
    ],
)
def test_a_refusal_of_demands_names_the_cause(tmp_path, text, cause):
    (path := tmp_path / "demands").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_matrix(str(path), list("1234"), None, print)


def test_a_distance_chart_lacks_one_row_and_one_column(tmp_path):
    (path := tmp_path / "chart").write_text(",B,C,D\nA,100,0,400\nB,,200,0\nC,,,300\n")
    links = {link.a + link.b: link.km for link in load_topology(path).links}
    assert links == {"AB": 100, "AD": 400, "BC": 200, "CD": 300}


def test_a_column_that_may_be_weights_or_row_numbers_is_refused(tmp_path):
    (path := tmp_path / "demands").write_text("source,destination,x\nA,B,1\nB,C,2\nC,A,3\n")
    with pytest.raises(InputError, match="name it weight, or id"):
        read_matrix(str(path), list("ABC"), None, print)


def test_pairs_and_traces_name_the_columns_that_they_ignore(tmp_path):
    nodes, warnings = list(load_topology(SAMPLES / "swiss.csv").node_index), []
    pairs = read_pairs(str(SAMPLES / "pairs_other_columns.csv"), nodes, None, warnings.append)
    assert [pair[2] for pair in pairs] == ["dedicated", "none"] and "'count'" in warnings[0]
    assert len(read_pairs(str(SAMPLES / "pairs_no_header.txt"), nodes, None, print)) == 2
    (path := tmp_path / "trace").write_text("time,source,destination,holding,Gbit/s\n0,Bern,Chur,1,400\n")
    read_trace(str(path), nodes, None, warnings.append)
    assert "'Gbit/s'" in warnings[1]
    with pytest.raises(InputError, match="ISO 8601"):
        read_trace(str(SAMPLES / "trace_month.csv"), nodes, None, print)


def test_names_in_any_script_are_drawn_exported_and_read_back(twinpath, tmp_path):
    network = SAMPLES / "scripts.csv"
    warnings = run("simulate", network, "--requests=300", "--load=5", "--out", tmp_path).stderr
    assert warnings.count("font") <= 1 and "Glyph" not in warnings and not set("القاهرة") & set(warnings)
    routes = twinpath("route", network, "--pairs", tmp_path / "pairs.csv", "--json")
    assert "=1+1" in {route[end] for route in routes for end in ("source", "destination")}
    assert "=1+1" in load_topology(tmp_path / "links.csv").node_index
    assert "東京" in twinpath("topology", "export", network)
