import itertools
from collections import Counter

import numpy as np
import pytest

from tests.support.processes import AGENT, run_json
from twinpath import InputError
from twinpath_common.files.matrix import read_matrix
from twinpath_common.files.trace import read_trace
from twinpath_common.workload import Matrix, Poisson

NODES = ["A", "B", "Zürich"]
EXPECTED = Matrix((0, 0, 2), (1, 2, 1), (1.5, 2000.0, 3.0))


@pytest.fixture
def read(tmp_path):
    def read(reader, text, encoding="utf-8"):
        (tmp_path / "file").write_bytes(text.encode(encoding))
        read.warnings = []
        return reader(str(tmp_path / "file"), NODES, None, read.warnings.append)

    return read


def test_poisson_traffic_has_its_rate_and_holding_time_and_uniform_pairs():
    chunks = list(itertools.islice(Poisson(4, 20, seed=1).chunks(), 20))
    arrival, departure, source, destination, _ = map(np.concatenate, zip(*chunks, strict=True))
    gaps, holdings = np.diff(arrival), departure - arrival
    assert (gaps.mean(), gaps.std(), holdings.mean(), holdings.std()) == pytest.approx((0.05, 0.05, 1, 1), rel=0.02)
    pairs = Counter(zip(source.tolist(), destination.tolist(), strict=True))
    assert set(pairs) == set(itertools.permutations(range(4), 2))
    assert list(pairs.values()) == pytest.approx([len(source) / 12] * 12, rel=0.04)


def test_a_matrix_sets_how_often_each_pair_asks():
    chunk = next(Poisson(3, 5, 1, Matrix((0, 2), (1, 0), (1, 3))).chunks())
    pairs = Counter(zip(chunk.source.tolist(), chunk.destination.tolist(), strict=True))
    assert set(pairs) == {(0, 1), (2, 0)} and pairs[2, 0] / pairs[0, 1] == pytest.approx(3, rel=0.1)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "source,destination,weight\nA,B,1.5\nA,Zürich,2000\nZürich,B,3\n",
        "Traffic, May\r\n\r\nFrom;To;Gbit/s\r\na;b;1,5\r\n;;\r\nA;ZÜRICH;2.000\r\nZürich;B;1\r\nZürich;B;2\r\n",
        ",A,B,Zürich\nA,0,1.5,2000\nB,,,\nZürich,-,3,0\n",
        "from/to\tA\tB\tZürich\nA\t0\t1,5\t2 000\nZürich\t0\t3\n",
        "?SNDlib\nDEMANDS (\n D1 ( A B ) 1 1.50 UNLIMITED\n D2 ( A Zürich ) 1 2000 UNLIMITED # big\n"
        " D3 ( Zürich B ) 1 3 1\n)\n",
        "<network><demands>"
        + "".join(
            f"<demand><source>{a}</source><target>{b}</target><demandValue>{value}</demandValue></demand>"
            for a, b, value in (("A", "B", 1.5), ("A", "Zürich", 2000), ("Zürich", "B", "3.000"))
        )
        + "</demands></network>",
    ],
    ids=["list", "spreadsheet", "square", "tabs", "sndlib", "xml"],
)
def test_a_matrix_reads_the_same_however_it_was_saved(read, text, encoding):
    assert read(read_matrix, text, encoding) == EXPECTED
    assert bool(read.warnings) == (encoding == "cp1252")


@pytest.mark.parametrize(
    ("reader", "text", "cause"),
    [
        (
            read_matrix,
            "source,destination,weight\nA,Zurich,1\n",
            "line 2: unknown node 'Zurich'; did you mean 'Zürich'",
        ),
        (read_matrix, "source,destination,weight\nA,B,-1\n", "line 2: .* is negative"),
        (read_matrix, "source,destination,weight\nA,B,lots\n", "line 2: the weight 'lots' is not a number"),
        (read_matrix, "source;destination;weight\nA;B;1.234\n", "line 2: the weight '1.234' is ambiguous"),
        (read_matrix, "source,destination,weight\nA,B,1,5\n", "line 2: it has 4 cells"),
        (read_matrix, "source,destination,weight\nA,B,0\n", "no traffic"),
        (read_matrix, "hello\n", "neither a header"),
        (read_trace, "time,source,destination\n1,A,B\n", "needs a column named holding"),
        (read_trace, "time,source,destination,holding\n1,A,B,-2\n", "line 2: the request leaves before it arrives"),
        (read_trace, "time,source,destination,holding\n1,A,A,2\n", "line 2: the source and the destination"),
        (read_trace, "time,source,destination,holding\n,A,B,2\n", "line 2: the time is missing"),
    ],
)
def test_a_wrong_file_names_the_line_and_the_cause(read, reader, text, cause):
    with pytest.raises(InputError, match=f"file: .*{cause}"):
        read(reader, text)


def test_a_trace_is_sorted_and_takes_dates_and_departures(read):
    text = "Start;From;To;End\n2026-01-01T00:00:10;B;A;\n2026-01-01 00:00:00;A;Zürich;2026-01-01T00:00:04\n"
    arrival, departure, source, destination, _ = read(read_trace, text).requests
    assert ((departure - arrival).tolist(), arrival[1] - arrival[0]) == ([4, np.inf], 10)
    assert (source.tolist(), destination.tolist()) == ([0, 1], [2, 0])


def test_a_trace_and_a_matrix_drive_the_simulator_and_the_traffic_client_alike(lab, twinpath, tmp_path):
    rows = [f"{number / 10},AB,Seattle,{number % 7 / 2}" for number in range(300)]
    (tmp_path / "trace.csv").write_text("\n".join(["time,source,destination,holding", *rows]))
    for flags in ([f"--trace={tmp_path / 'trace.csv'}"], ["--matrix=sndlib/nobel-us", "--load=25", "--requests=500"]):
        (offline,) = twinpath("simulate", "nsfnet16", "--warmup=0", *flags, "--json")
        (live,) = run_json("traffic", f"--controller={lab.address}", *flags, command=AGENT)
        assert (live["offered"], live["blocked"]) == (offline["offered"], offline["blocked"]) and live["blocked"]
