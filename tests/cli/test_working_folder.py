"""No file in the working folder shadows a module in a process that Twinpath starts, yet plug-ins load from there."""

import sys
from pathlib import Path

import pytest

from tests.support.processes import (
    ANY_PORTS,
    ROOT,
    TWINPATH,
    Process,
    agents,
    await_agents,
    run,
    run_json,
    write_topology,
)
from twinpath import Client, Demand

COMMANDS = {"console script": [Path(sys.executable).with_name("twinpath")], "python -m": TWINPATH}
# The last two need not be installed: numba tries to import them, and does without.
SHADOWS = ("signal", "socket", "random", "numpy", "coverage", "colorama")
PLUG_IN = """
import os, sys
import beside_at_load

def route(view, demand):
    import beside_at_call
    assert os.getcwd() not in map(os.path.abspath, sys.path) and not os.environ.get("PYTHONSAFEPATH")
    return beside_at_call.route(view, demand)
"""


@pytest.fixture(params=COMMANDS)
def command(request):
    return COMMANDS[request.param]


@pytest.fixture
def folder(tmp_path, square):
    """A working folder with a network, plug-ins, and files that end any process that imports them."""
    (folder := tmp_path / "work").mkdir()
    for name in SHADOWS:
        (folder / f"{name}.py").write_text(f"open('imported', 'a').write('{name} ')\nraise SystemExit('{name}.py')")
    for name in ("mine", "sched"):
        (folder / f"{name}.py").write_text(PLUG_IN)
    (folder / "beside_at_load.py").touch()
    (folder / "beside_at_call.py").write_text((ROOT / "examples" / "most_used.py").read_text())
    write_topology(square, folder / "net.json")
    yield folder
    assert not (folder / "imported").exists(), (folder / "imported").read_text()


def test_a_controllers_helpers_run_a_what_if_and_a_plug_in(tmp_path, broker, folder, command):
    serve = [*command, "serve", "net.json", f"--broker={broker.url}", "--state-dir=state", "--json", *ANY_PORTS]
    with (
        agents(tmp_path, "ABCD", broker.url),
        Process([*serve, "--algorithm=mine.py:route"], tmp_path / "controller.log", cwd=folder) as controller,
        Client(controller.read_json()["controller"], timeout=200) as client,
    ):
        await_agents(client)
        connection = client.connect(Demand("A", "C"), id="x").connection
        assert [impact.connection.id for impact in client.predict(*connection.working.links).impacts] == ["x"]


def test_a_studys_workers_run_a_plug_in(folder, command):
    flags = ["--algorithm=mine:route", "--protection=shared", "--load=4", "--max-requests=50", "--warmup=0"]
    (study,) = run_json("study", "net.json", *flags, command=command, cwd=folder)
    assert [point["algorithm"] for point in study["points"]] == ["mine:route"]


def test_a_labs_children_run_a_plug_in(folder, command):
    flags = ["--algorithm=mine:route", "--requests=20", "--nodes-per-process=4", *ANY_PORTS]
    (summary,) = run_json("lab", "net.json", *flags, command=command, cwd=folder)
    assert (summary["offered"], summary["failed"]) == (20, 0)


def test_a_plug_in_may_have_the_name_of_an_installed_module(folder):
    (route,) = run_json("route", "net.json", "A", "C", "--algorithm=sched:route", cwd=folder)
    assert route["outcome"] == "routed"


def test_an_error_in_a_plug_in_is_placed_in_its_file(folder):
    (folder / "beside_at_load.py").unlink()
    for name in ("mine", "mine.py"):
        error = run("route", "net.json", "A", "C", f"--algorithm={name}:route", cwd=folder, status=2).stderr
        assert "ModuleNotFoundError at mine.py, line 3" in error
