"""Traffic with several kinds of protection, wherever traffic is made."""

import csv
import json
from collections import Counter

import pytest

from tests.support.processes import ANY_PORTS, ROOT, run, run_json
from twinpath import Demand, InputError
from twinpath_controller import load_topology, simulate

MIX = "--mix=dedicated=1,shared=3,none=1"
RING = ROOT / "examples" / "scenarios" / "ring.csv"


def counts(result):
    return {name: (each["offered"], each["blocked"]) for name, each in result["by_protection"].items()}


def requests(**settings):
    result = simulate(load_topology("nsfnet16"), 25, 3000, warmup=0, on_event=(events := []).append, **settings)
    return result, [each for each in events if each["event"] != "release"]


def test_a_mix_gives_the_same_requests_other_protections_and_counts_each_class():
    (_, plain), (result, mixed) = requests(), requests(mix={"dedicated": 1, "shared": 3, "none": 1})
    assert (
        len({tuple((each["time"], each["source"], each["destination"]) for each in run) for run in (plain, mixed)}) == 1
    )
    offered = Counter(each["protection"] for each in mixed)
    blocked = Counter(each["protection"] for each in mixed if each["event"] == "block")
    assert offered == pytest.approx({"dedicated": 600, "shared": 1800, "none": 600}, rel=0.12)
    for name, each in result.by_protection.items():
        assert (each["offered"], each["blocked"]) == (offered[name], blocked[name])
        assert each["ci95"][0] <= each["blocking"] == blocked[name] / offered[name] < each["ci95"][1]
    assert all(bool(each["backup"]) == (each["protection"] != "none") for each in mixed if each["event"] == "admit")
    assert result.by_protection["none"]["blocking"] < result.by_protection["dedicated"]["blocking"]


def test_a_mix_of_one_kind_decides_as_that_protection_does():
    assert requests(mix={"dedicated": 2})[1] == requests(template=Demand("", "", "dedicated"))[1]


@pytest.mark.parametrize(
    "kind",
    [("--virtual", "--duration=80", "--holding=1"), ("--requests=300", "--nodes-per-process=4", *ANY_PORTS)],
    ids=["virtual", "real"],
)
def test_a_lab_blocks_as_many_of_each_class_as_the_simulator(twinpath, kind):
    flags = RING, "--wavelengths=4", MIX, "--load=4", "--json"
    (live,) = twinpath("lab", *flags, *kind)
    (offline,) = twinpath("simulate", *flags, "--warmup=0", f"--requests={live['offered']}")
    assert counts(live) == counts(offline) and counts(live)["dedicated"][1] > 3
    assert all(len(each["ci95"]) == 2 for each in live["by_protection"].values())


def test_a_study_has_each_class_with_its_interval(twinpath, tmp_path):
    flags = MIX, "--algorithm=two-step", "--load=25"
    (document,) = run_json("study", *flags, "--max-requests=3000", "--out", tmp_path)
    (point,) = document["points"]
    (alone,) = twinpath("simulate", "nsfnet16", *flags, f"--requests={point['offered']}", "--json")
    assert point["protection"] == "mixed" and point["by_protection"] == alone["by_protection"]
    with (tmp_path / "study.csv").open(newline="") as file:
        (row,) = csv.DictReader(file)
    assert float(row["dedicated_high"]) == alone["by_protection"]["dedicated"]["ci95"][1]


def test_a_mix_needs_more_wavelengths_than_its_cheapest_class_and_fewer_than_its_dearest(twinpath):
    flags = "dimension", RING, "--load=12", "--target-blocking=5%", "--algorithm=two-step", "--json"
    kinds = "--protection=none", "--mix=none=1,dedicated=1", "--protection=dedicated"
    none, mixed, dedicated = (twinpath(*flags, kind)[0] for kind in kinds)
    assert none["wavelengths"] < mixed["wavelengths"] < dedicated["wavelengths"]
    assert "dedicated" in json.dumps(mixed) and "by_protection" in json.dumps(mixed)


@pytest.mark.parametrize(
    ("flag", "text"),
    [
        ("--trace", "time,source,destination,holding,protection\n0,A,B,1,none\n2,A,C,1,Dedicated\n4,B,C,1,\n"),
        ("--matrix", "source,destination,erlang,protection\nA,B,1,none\nA,C,1,Dedicated\nB,C,1,\n"),
    ],
)
def test_a_protection_column_gives_each_row_its_own(twinpath, tmp_path, flag, text):
    (tmp_path / "rows.csv").write_text(text)
    flags = flag, tmp_path / "rows.csv", "--json"
    (live,) = twinpath("lab", RING, "--virtual", "--duration=20", "--holding=1", *flags)
    same = "--warmup=0", f"--requests={live['offered']}"
    (offline,) = twinpath("simulate", RING, *flags, *same, "--log", tmp_path / "log")
    events = [each for each in map(json.loads, (tmp_path / "log").read_text().splitlines()) if "source" in each]
    found = {("".join(sorted(each["source"] + each["destination"])), each["protection"]) for each in events}
    assert found == {("AB", "none"), ("AC", "dedicated"), ("BC", "shared")}
    assert counts(live) == counts(offline)
    (tmp_path / "rows.csv").write_text(text.replace("Dedicated", "gold"))
    error = run("simulate", RING, *flags, status=2).stderr
    assert "'gold'" in error and "3" in error


def test_a_pairs_file_gives_each_pair_its_own_protection(twinpath, tmp_path):
    (tmp_path / "pairs.csv").write_text("source,destination,protection\nA,B,none\nA,C,dedicated\n")
    routes = twinpath("route", RING, "--pairs", tmp_path / "pairs.csv", "--json")
    assert [bool(each["backup"]) for each in routes] == [False, True]


@pytest.mark.parametrize("mix", [{"gold": 1}, {"shared": -1}, {"shared": 0}, {"none": float("nan"), "shared": 1}])
def test_a_mix_that_makes_no_sense_is_refused(mix):
    with pytest.raises(InputError, match=r"mix|protection"):
        requests(mix=mix)
