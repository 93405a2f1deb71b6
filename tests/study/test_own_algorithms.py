"""Studies of a researcher's own algorithm: results are reused only for the same code, and each point starts afresh."""

import csv
import json
import os

import pytest

from tests.support.dask_cluster import dask_cluster
from tests.support.processes import run

FLAGS = "study", "--protection=none", "--max-requests=1000"
ALGORITHM = """
from pathlib import Path
import helper

def route(view, demand, k=None, table=None):
    from lazily import LIMIT
    helper.calls += 1
    for links in view.routes(k or helper.K) if helper.calls < 1000 or helper.calls % 9 else ():
        free = view.free_on(links)
        if free and min(free) < (int(Path("model/limit.txt").read_text()) if table else LIMIT):
            return view.lightpath(links, min(free)), None
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "own").mkdir()
    (tmp_path / "own" / "mine.py").write_text(ALGORITHM)
    (tmp_path / "own" / "helper.py").write_text("K, calls = 1, 0\n")
    (tmp_path / "own" / "lazily.py").write_text("LIMIT = 8\n")
    monkeypatch.chdir(tmp_path)
    return tmp_path / "own"


@pytest.fixture(params=["one worker", "many", "dask"])
def workers(request, folder):
    if request.param == "dask":
        with dask_cluster(folder, workers=1) as address:
            yield f"--scheduler={address}"
    else:
        yield "--workers=1" if request.param == "one worker" else "--workers=2"


def edit(path, old, new):
    """The size and the time stay, so that Python would take its cached bytecode for current."""
    before = path.stat()
    path.write_text(path.read_text().replace(old, new))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def blocked(twinpath, *flags):
    return {point["load"]: point["blocked"] for point in twinpath(*FLAGS, *flags, "--json")[0]["points"]}


def test_results_are_reused_only_for_the_same_code_and_each_point_starts_afresh(twinpath, folder, workers):
    flags = f"--algorithm={folder}/mine.py:route", workers
    first = blocked(twinpath, *flags, "--load=30,35,40", "--out=a")
    assert blocked(twinpath, *flags, "--load=40", "--out=b") == {40: first[40]}
    journal = (folder.parent / "a" / "journal.jsonl").read_text()
    assert blocked(twinpath, *flags, "--load=30,35,40", "--out=a") == first
    assert (folder.parent / "a" / "journal.jsonl").read_text() == journal

    edit(folder / "helper.py", "1", "5")
    second = blocked(twinpath, *flags, "--load=40", "--out=a")
    edit(folder / "lazily.py", "8", "4")
    third = blocked(twinpath, *flags, "--load=40", "--out=a")
    assert second[40] < first[40] < third[40]
    (alone,) = twinpath("simulate", "nsfnet16", FLAGS[1], flags[0], "--load=40", "--requests=1000", "--json")
    assert alone["blocked"] == third[40]


@pytest.mark.parametrize("table", ["model/limit.txt", "model"])
def test_an_option_and_the_file_or_folder_that_it_names_belong_to_a_result(twinpath, folder, table):
    flags = "--algorithm=own/mine.py:route", "--load=40", "--workers=1", f"--option=table={table}"
    (folder.parent / "model").mkdir()
    (limit := folder.parent / "model" / "limit.txt").write_text("8")
    first, wider = (blocked(twinpath, *flags, f"--option=k={k}")[40] for k in (1, 5))
    limit.write_text("4")
    assert wider < first < blocked(twinpath, *flags, "--option=k=5")[40]


def test_a_study_sweeps_options_and_names_its_curves(twinpath, folder):
    curves = "--algorithm=Mine=own/mine.py:route,ksp-ff", "--option=k=1,3", "--paths=1,2"
    (document,) = twinpath(*FLAGS, *curves, "--load=40", "--out=a", "--json")
    with (folder.parent / "a" / "study.csv").open(newline="") as file:
        rows = {row["algorithm"]: int(row["blocked"]) for row in csv.DictReader(file)}
    assert list(rows) == ["Mine k=1", "Mine k=3", "ksp-ff paths=1", "ksp-ff paths=2"]
    assert rows["Mine k=1"] > rows["Mine k=3"] and rows["ksp-ff paths=1"] > rows["ksp-ff paths=2"]
    assert '"k": 3' in json.dumps(document["algorithms"]["Mine k=3"])
    assert "has an option 'kk'" in run(*FLAGS, curves[0], "--option=kk=1", status=2).stderr


def test_a_worker_with_another_copy_of_the_code_is_an_error(folder):
    (other := folder.parent / "other").mkdir()
    for path in folder.glob("*.py"):
        (other / path.name).write_text(path.read_text().replace("K, calls = 1", "K, calls = 2"))
    with dask_cluster(other, workers=1) as address:
        flags = "--algorithm=mine:route", "--load=40", f"--scheduler={address}"
        assert "another version of the module helper" in run(*FLAGS, *flags, cwd=folder, status=1).stderr
