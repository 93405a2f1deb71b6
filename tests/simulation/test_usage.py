"""`simulate --out`, and `dimension`."""

import csv
import itertools
import json
from collections import Counter

import pytest
from matplotlib.figure import Figure

from tests.planning.test_floor import erlang_b
from tests.support.cases import cases
from tests.support.networks import network
from tests.support.processes import write_topology
from twinpath import Demand, InputError
from twinpath_controller import dimension, load_topology, simulate


def rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def test_the_tables_agree_with_a_replay_of_the_log(twinpath, tmp_path):
    requests = cases(4000, quick=1000)
    flags = "simulate", "nsfnet16", "--load=24", f"--requests={requests}", "--warmup=0", "--json"
    (plain,), (result,) = twinpath(*flags), twinpath(*flags, "--out", tmp_path / "compiled")
    twinpath(*flags, "--out", tmp_path / "logged", "--log", tmp_path / "log")
    assert plain.items() < result.items() and (tmp_path / "compiled" / "map.png").read_bytes().startswith(b"\x89PNG")
    links, pairs = (rows(tmp_path / "compiled" / name) for name in ("links.csv", "pairs.csv"))
    assert (links, pairs) == tuple(rows(tmp_path / "logged" / name) for name in ("links.csv", "pairs.csv"))

    events = list(map(json.loads, (tmp_path / "log").read_text().splitlines()))
    held, last, lit, reserved = {}, events[0]["time"], Counter(), 0
    for event in events:
        assert event["time"] >= last
        lit.update(
            {
                link: (event["time"] - last) * n
                for link, n in Counter(link for each in held.values() for link in each["working"]["links"]).items()
            }
        )
        channels = {
            (link, each[leg]["wavelength"])
            for each in held.values()
            for leg in ("working", "backup")
            for link in each[leg]["links"]
        }
        reserved, last = reserved + (event["time"] - last) * len(channels), event["time"]
        if event["event"] == "release":
            del held[event["id"]]
        elif event["event"] == "admit":
            held[event["id"]] = dict(event)
            for move in event["moved"]:
                held[move["id"]]["backup"] = move["backup"]
    span, blocks, admitted = (
        last - events[0]["time"],
        [e for e in events if e["event"] == "block"],
        [e for e in events if e["event"] == "admit"],
    )
    assert [float(row["working"]) for row in links] == pytest.approx(
        [lit[row["link"]] / span for row in links], rel=0.1
    )
    assert result["utilisation"] == pytest.approx(reserved / span / 200, rel=0.01)
    assert result["backup_share"] == pytest.approx(1 - lit.total() / reserved, rel=0.02)
    assert result["backup_km"] == pytest.approx(sum(each["backup"]["km"] for each in admitted) / len(admitted))
    assert +Counter({row["link"]: int(row["blocked"]) for row in links}) == Counter(
        link for each in blocks for link in each["bottleneck"]
    )
    by_pair = Counter({frozenset((row["source"], row["destination"])): int(row["blocked"]) for row in pairs})
    assert +by_pair == Counter(frozenset((each["source"], each["destination"])) for each in blocks)
    assert len(blocks) > cases(50)
    assert sum(int(row["offered"]) for row in pairs) == requests


def test_a_trace_is_weighed_by_time_and_names_stay_text(twinpath, tmp_path):
    (tmp_path / "net.csv").write_text("source,destination\n=1+1,$x$\n")
    (tmp_path / "trace.csv").write_text("time,source,destination,holding\n0,=1+1,$x$,25\n100,=1+1,$x$,1\n")
    flags = "--trace", tmp_path / "trace.csv", "--wavelengths=1", "--protection=none", "--out", tmp_path
    assert twinpath("simulate", tmp_path / "net.csv", *flags, "--json")[0]["utilisation"] == pytest.approx(
        0.25, abs=1e-4
    )
    assert rows(tmp_path / "pairs.csv")[0]["source"] == "'=1+1" and simulate(network("AB"), 1, 10).usage is None
    assert "cannot write to" in twinpath("simulate", "nsfnet16", "--out", tmp_path / "net.csv", status=2)


@pytest.mark.parametrize("load", [0.005, 5, 41])
def test_on_two_fibres_the_wavelengths_are_erlang_bs_servers(load):
    most = cases(1_000_000)
    found = dimension(network("AB ABx"), load, 0.01, template=Demand("", "", "dedicated"), max_requests=most)
    assert found.wavelengths == found.floor_wavelengths == next(n for n in range(99) if erlang_b(n, load) <= 0.01)
    assert found.ci95[0] / 1.1 < erlang_b(found.wavelengths, load) < 1.1 * found.ci95[1] and set(found.bottleneck) == {
        "AB",
        "ABx",
    }


def test_it_names_the_links_that_run_out_and_one_fewer_fails(twinpath, tmp_path):
    source = write_topology(network("AB BC CA DE EF FD CD AF"), tmp_path / "net.json")
    flags = "dimension", source, f"--max-requests={cases(1_000_000, quick=10_000)}"
    (found,) = twinpath(*flags, "--load=20", "--target-blocking=2%", "--protection=dedicated", "--json")
    blocking = [
        simulate(
            load_topology(source, wavelengths=found["wavelengths"] - fewer),
            20,
            cases(100_000),
            template=Demand("", "", "dedicated"),
            seed=2,
        ).blocking
        for fewer in (0, 1)
    ]
    assert blocking[0] < 0.02 < blocking[1] and set(found["bottleneck"][:2]) == {"CD", "AF"}
    assert "run out first" in twinpath(*flags, "--load=3", "--precision=0.3")
    assert "--load" in twinpath("dimension", source, status=2)


def test_what_no_wavelength_can_cure_is_refused_with_its_cause():
    with pytest.raises(InputError, match="no_disjoint_route"):
        dimension(network("AB BC CA CD"), 1)


def test_an_early_burst_of_blocking_does_not_rule_a_count_out():
    found = dimension(network("AB"), 5, template=Demand("", "", "none"), seed=12)
    assert found.wavelengths == 11 and found.blocking_with_one_fewer == pytest.approx(erlang_b(10, 5), rel=0.15)


def test_every_name_on_the_map_of_germany50_is_clear_of_the_others(twinpath, tmp_path, monkeypatch):
    panels, save = [], Figure.savefig

    def measure(figure, *arguments, **settings):
        save(figure, *arguments, **settings)
        panels.extend([text.get_window_extent() for text in panel.texts] for panel in figure.axes if panel.texts)

    monkeypatch.setattr(Figure, "savefig", measure)
    twinpath("simulate", "sndlib/germany50", "--wavelengths=4", "--load=40", "--requests=300", "--out", tmp_path)
    assert [len(names) for names in panels] == [50, 50]
    assert not any(one.overlaps(other) for names in panels for one, other in itertools.combinations(names, 2))
