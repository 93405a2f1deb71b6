import csv
import json
import signal
import sys

import distributed
import psutil
import pytest

from tests.support.cases import cases
from tests.support.dask_cluster import dask_cluster
from tests.support.networks import network
from tests.support.processes import TWINPATH, Process, eventually, free_port, run, run_json
from twinpath import Demand, Protection
from twinpath_controller import Routing
from twinpath_controller.simulation.experiment import Method, Point, Series, find_capacity
from twinpath_controller.study.claims import judge_claims

SMALL = ("study", "--algorithm=route-first,wavelength-scan", "--load=1,6:10:4", "--max-requests=40000")


@pytest.fixture(scope="module")
def small(tmp_path_factory, _kernels):
    folder = tmp_path_factory.mktemp("study")
    return folder, run_json(*SMALL, "--out", folder)[0]


def test_a_study_writes_tables_a_plot_and_verdicts(small):
    folder, document = small
    assert json.loads((folder / "study.json").read_text()) == document
    with (folder / "study.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 12 and [float(row["high"]) for row in rows] == [point["high"] for point in document["points"]]
    assert {row["blocking"] for row in rows if row["load"] == "1.0"} == {""}
    assert any(point["precise"] and point["offered"] < 40_000 for point in document["points"]) or all(
        p["offered"] == 40_000 for p in document["points"]
    )
    assert (folder / "study.png").read_bytes().startswith(b"\x89PNG") and (
        folder / "study.pdf"
    ).read_bytes().startswith(b"%PDF")
    assert [claim["verdict"] for claim in document["claims"]] == ["holds", "holds", "does not hold"]


def test_a_sweep_of_wavelengths_has_the_floor_and_judges_no_claim_unless_asked(twinpath, tmp_path):
    flags = *SMALL[:2], "--load=30", "--wavelengths=4,8", "--max-requests=5000", "--out", tmp_path
    (document,) = twinpath(*flags, "--json")
    with (tmp_path / "study.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["wavelengths"] for row in rows] == 4 * ["4"] + 4 * ["8"] and not document["claims"]
    assert all(0 < float(row["floor"]) < float(row["low"]) for row in rows)
    assert all(
        0 < each["backup_share"] < 1 > each["utilisation"] and each["working_km"] > 1000 for each in document["points"]
    )
    claims = twinpath(*flags, "--claims", "--json")[0]["claims"]
    assert [claim["claim"].rpartition(", with ")[2] for claim in claims] == 3 * ["4 wavelengths"] + 3 * [
        "8 wavelengths"
    ]
    assert [claim["verdict"] for claim in claims[::3]] == ["holds", "holds"]
    assert [claim["verdict"] for claim in claims[2::3]] == ["undecided", "undecided"], "30 Erlang is no low load"


def test_the_load_at_a_target_is_erlang_bs_within_its_interval():
    covered, runs = 0, cases(20, quick=3)
    for seed in range(runs):
        method = Method(network("AB ABx"), Demand("", ""), None, seed, 0.95, 0.1, 10**6, None)
        found = find_capacity(method, Series(Routing("exact"), Protection.DEDICATED, 8), 0.01)
        covered += found.low < 3.1276 < found.high  # Erlang B gives 1% for 8 servers at this load.
        assert found.high < 1.1 * found.low
    assert covered >= cases(18, quick=2)


def test_a_point_is_what_simulate_gives_for_the_same_seed(small, twinpath):
    point = small[1]["points"][2]
    flags = f"--algorithm={point['algorithm']}", f"--protection={point['protection']}", f"--load={point['load']}"
    (alone,) = twinpath("simulate", "nsfnet16", *flags, f"--requests={point['offered']}", "--json")
    assert (alone["blocked"], alone["ci95"]) == (point["blocked"], [point["low"], point["high"]])


def test_an_interrupted_study_resumes_to_the_same_result(twinpath, tmp_path):
    flags = ("study", "--algorithm=two-step", "--protection=shared", "--load=3:8", "--max-requests=150000", "--out")
    journal = tmp_path / "cut" / "journal.jsonl"
    with Process([*TWINPATH, *flags, tmp_path / "cut"], tmp_path / "log") as study:
        eventually(lambda: journal.exists() and len(journal.read_text().splitlines()) > 1, 120)
        workers = psutil.Process(study.popen.pid).children()
        assert study.stop(signal.SIGINT) == 130
    assert not psutil.wait_procs(workers, timeout=10)[1] or all(
        each.status() == psutil.STATUS_ZOMBIE for each in workers if each.is_running()
    )
    done = journal.read_text()
    assert len(done.splitlines()) < 7
    journal.write_text(done + '{"job": "cut sho')
    resumed = run(*flags, tmp_path / "cut", "--json")
    assert (
        "resuming" in resumed.stderr and json.loads(resumed.stdout) == twinpath(*flags, tmp_path / "whole", "--json")[0]
    )
    assert journal.read_text().startswith(done) and len(journal.read_text().splitlines()) == 8


def test_a_folder_with_another_study_is_not_overwritten(small):
    before = (small[0] / "study.json").read_bytes()
    assert "another seed" in run(*SMALL, "--seed=2", "--out", small[0], status=2).stderr
    assert (small[0] / "study.json").read_bytes() == before


def test_a_dask_cluster_gives_identical_results(small, tmp_path):
    with dask_cluster(tmp_path, workers=2) as address:
        assert run_json(*SMALL, "--scheduler", address, "--out", tmp_path / "out") == [small[1]]


def test_it_chooses_loads_for_a_network_and_finds_the_load_at_a_target(twinpath, tmp_path):
    flags = (
        "study",
        "sndlib/polska",
        "--algorithm=route-first,rearrange",
        "--protection=dedicated",
        "--max-requests=8000",
    )
    (sweep,) = twinpath(*flags, "--out", tmp_path, "--json")
    assert 14 <= len(sweep["points"]) <= 32 and 0.05 < max(point["blocking"] or 0 for point in sweep["points"]) < 0.4
    (search,) = twinpath(*flags, "--target-blocking=2%", "--out", tmp_path, "--json")
    theirs, ours = search["capacities"]
    assert theirs["high"] < ours["low"] and (tmp_path / "capacity.csv").exists()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--load=10:1", "a range is"),
        ("--precision=5", "a fraction"),
        ("--protection=sharde", "did you mean 'shared'"),
        ("--algorithm=exact --same-wavelength", "is for route-first"),
        ("--target-blocking=1e-6", "--max-requests of at least"),
    ],
)
def test_bad_settings_are_refused(twinpath, tmp_path, flags, cause):
    assert cause in twinpath("study", "--out", tmp_path, *flags.split(), status=2)


@pytest.mark.parametrize(("route_first", "verdict"), [(0.001, "holds"), (0.0021, "does not hold")])
def test_the_verdict_on_low_load_follows_the_lowest_load_that_tells(route_first, verdict):
    rates = {
        ("route-first", 1): route_first,
        ("wavelength-scan", 1): 0.002,
        ("route-first", 9): 0.2,
        ("wavelength-scan", 9): 0.1,
    }
    points = [
        Point(name, protection, load, 1, 1, rate * factor, 0.9 * rate * factor, 1.1 * rate * factor, True, 0, 0)
        for (name, load), rate in rates.items()
        for protection, factor in (("dedicated", 1), ("shared", 0.1))
    ]
    assert [claim.verdict for claim in judge_claims(points)] == ["holds", "holds", verdict]


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM])
def test_a_lost_scheduler_is_one_plain_error(tmp_path, how):
    address, dask = f"tcp://127.0.0.1:{free_port()}", [sys.executable, "-m", "dask"]
    local = ["--no-dashboard", "--dashboard-address=127.0.0.1:0"]
    endless = [
        "study",
        "nsfnet16",
        "--load=8,9,10,11",
        "--precision=0.0001",
        "--max-requests=1e9",
        f"--out={tmp_path / 'out'}",
    ]
    worker = [*dask, "worker", address, "--host=127.0.0.1", "--no-nanny", "--nthreads=1", *local]
    cluster = [
        Process(each, tmp_path / f"{each[3]}.log", cwd=tmp_path)
        for each in ([*dask, "scheduler", "--host", address, *local], worker)
    ]
    try:
        with Process([*TWINPATH, *endless, f"--scheduler={address}"], tmp_path / "study.log") as study:
            with distributed.Client(address, timeout=60, set_as_default=False) as observer:
                eventually(lambda: any(observer.processing().values()), 120)
            cluster[0].stop(how)
            assert study.popen.wait(120) == 1
    finally:
        for process in cluster:
            process.stop(signal.SIGKILL)
    (line,) = [line for line in study.log.read_text().splitlines() if not line.startswith(("compiling", "points"))]
    assert f"lost the Dask scheduler at {address}" in line and "run the same command again" in line


def test_a_sweep_of_wavelengths_can_be_extended(twinpath, tmp_path):
    flags = "study", "--algorithm=route-first", "--protection=shared", "--load=6", "--max-requests=3000", "--out"
    twinpath(*flags, tmp_path / "grown", "--wavelengths=2,4")
    grown, whole = (twinpath(*flags, tmp_path / name, "--wavelengths=2,4,8", "--json") for name in ("grown", "whole"))
    assert grown == whole and len((tmp_path / "grown" / "journal.jsonl").read_text().splitlines()) == 4
