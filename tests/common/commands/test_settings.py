import json
import sys

import pytest

from tests.support.processes import run
from twinpath_agents import cli as agent_cli
from twinpath_controller.cli import commands

SIMULATE = ("simulate", "nsfnet16", "--json")


@pytest.fixture
def config(tmp_path):
    def config(text, encoding="utf-8"):
        (tmp_path / "twinpath.toml").write_bytes(text.encode(encoding))
        return f"--config={tmp_path / 'twinpath.toml'}"

    return config


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_flag_beats_a_variable_which_beats_a_table_which_beats_the_top(twinpath, config, monkeypatch, encoding):
    def offered(*flags):
        return twinpath(*SIMULATE, *flags)[0]["offered"]

    assert offered(config('Requests = 10\r\nbroker = "mqtt://127.0.0.1"\r\n[lab]\r\nrequests = 99', encoding)) == 10
    file = config("requests = 10\n[simulate]\nrequests = 20", encoding)
    assert offered(file) == 20
    monkeypatch.setenv("TWINPATH_REQUESTS", "30")
    assert (offered(file), offered(file, "--requests", "40")) == (30, 40)


def test_switches_and_lists_can_be_set(twinpath, config, monkeypatch):
    monkeypatch.setenv("TWINPATH_JSON", "yes")
    route = json.loads(
        twinpath("route", "nsfnet16", "AB", "XY", config('protection = "NONE"\navoid_node = ["Seattle", "Ithaca"]'))
    )
    assert route["backup"] is None and not {"Seattle", "Ithaca"} & set(route["working"]["nodes"])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("reqests = 5", "unknown key 'reqests'; did you mean 'requests'"),
        ("[simulate]\ncuts = 5", "unknown key 'cuts' in [simulate]"),
        ("[simulat]\nload = 5", "did you mean 'simulate'"),
        ('load = "lots"', "load: 'lots' is not a number"),
        ("load = 1,5", "line 1"),
        ('protection = "double"', "one of none, dedicated, shared"),
        ('pinned = "perhaps"', "true or false"),
        ('token = "hunter2"', "with token-file"),
    ],
)
def test_a_wrong_file_is_refused(twinpath, config, text, cause):
    error = twinpath(*SIMULATE, config(text), status=2)
    assert "twinpath.toml" in error and cause in error and "hunter2" not in error


def test_a_wrong_variable_is_named(twinpath, monkeypatch):
    monkeypatch.setenv("TWINPATH_SEED", "-3")
    assert "TWINPATH_SEED" in twinpath(*SIMULATE, status=2)


def test_logs_and_errors_can_be_json(tmp_path):
    (tmp_path / "net.csv").write_text("a,b\nA,B\nC,D")
    lines = run("route", tmp_path / "net.csv", "A", "Q", "--log-format=json", status=2).stderr.splitlines()
    assert [(entry["level"], "pieces" in entry["message"]) for entry in map(json.loads, lines)] == [
        ("warning", True),
        ("error", False),
    ]


@pytest.mark.parametrize(
    ("arguments", "status", "more"),
    [(["--help"], 0, {"grpc", "asyncio"}), (["status", "--controller=127.0.0.1:1"], 1, set())],
)
def test_quick_commands_load_nothing_slow(arguments, status, more):
    """The benchmarks measure how long they take."""
    imports = run(
        "-X", "importtime", "-m", "twinpath_controller", *arguments, command=[sys.executable], status=status
    ).stderr
    loaded = {line.rpartition("|")[2].strip() for line in imports.splitlines()}
    assert "argparse" in loaded and not loaded & {
        "numpy",
        "numba",
        "networkx",
        "matplotlib",
        "aiohttp",
        "aiomqtt",
        "rich",
        *more,
    }


def test_every_flag_and_argument_has_help_that_is_more_than_its_default():
    for program in (commands.build(), agent_cli.build()):
        for name, parser in program.commands.items():
            assert parser.format_help()
            for action in parser._actions:
                assert action.help and not action.help.startswith(("default", "of ", "its ")), (name, action.dest)


def test_a_studys_folder_is_not_taken_by_simulate(twinpath, config, tmp_path):
    twinpath(*SIMULATE, "--requests=10", config(f"out = '{tmp_path / 'study'}'"))
    assert not (tmp_path / "study").exists() and "ignored" not in twinpath.stderr
    twinpath(*SIMULATE, "--requests=10", config(f"[simulate]\nout = '{tmp_path / 'study'}'"))
    assert not (tmp_path / "study").exists() and "out in [simulate] is ignored" in twinpath.stderr
