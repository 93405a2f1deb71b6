import json
import re

import pytest

from tests.support.cases import cases
from tests.support.processes import run
from tests.support.reference import Reference
from twinpath import Demand, Lightpath
from twinpath_common.commands.output import bound_text
from twinpath_controller import load_topology
from twinpath_controller.cli.commands import build


def test_show_counts_each_network_and_goes_on_after_a_bad_one(twinpath):
    nsfnet, abilene = twinpath("topology", "show", "nsfnet16", "sndlib/abilene", "--json")
    assert (nsfnet["name"], nsfnet["nodes"], nsfnet["links"], nsfnet["bridges"], nsfnet["warnings"]) == (
        "nsfnet16",
        16,
        25,
        [],
        [],
    )
    assert abilene["bridges"] == ["ATLAM5-ATLAng"] and abilene["cut_nodes"] == ["ATLAng"]
    assert "bridge" in twinpath("topology", "show", "sndlib/abilene")
    assert twinpath("topology", "show", "nope", "nsfnet14", "nada", status=2).count("no such file") == 2


def test_an_export_loads_as_the_same_network(twinpath, tmp_path):
    (tmp_path / "copy.json").write_text(twinpath("topology", "export", "nsfnet16", "--wavelengths=40"))
    assert load_topology(tmp_path / "copy.json") == load_topology("nsfnet16", wavelengths=40)
    assert twinpath("topology", "export", tmp_path / "copy.json", "--json") == [
        json.loads((tmp_path / "copy.json").read_text())
    ]


def test_route_answers_each_pair_on_the_empty_network(twinpath, tmp_path):
    (tmp_path / "pairs.csv").write_text("source,destination\nATLAng,WASHng\nATLAng,WASHng\nATLAM5,WASHng\n")
    first, again, blocked = twinpath("route", "sndlib/abilene", "--pairs", tmp_path / "pairs.csv", "--json")
    assert first == again and (first["outcome"], first["reason"], first["proven"]) == ("routed", None, True)
    units = {"km": 899.49, "latency_ms": 4.49745, "frequency_thz": 191.35, "gsnr_db": None}
    assert first["working"] == {"nodes": ["ATLAng", "WASHng"], "links": ["ATLAng-WASHng"], "wavelength": 0} | units
    assert (blocked["outcome"], blocked["reason"], blocked["working"]) == ("blocked", "no_disjoint_route", None)


def test_flags_may_come_between_the_names(twinpath):
    assert "routed" in twinpath("route", "nsfnet16", "--protection", "none", "AB", "--seed=3", "XY")


def test_the_log_replays_to_a_sound_network_and_the_same_counts(twinpath, tmp_path):
    requests = cases(700, quick=150)
    flags = ("simulate", "nsfnet16", "--load=22", f"--requests={requests}", "--warmup=100", "--json")
    (logged,), (compiled,) = twinpath(*flags, "--log", tmp_path / "log"), twinpath(*flags)
    assert logged == compiled
    topology, held, decisions = load_topology("nsfnet16"), {}, []

    def path(found):
        return Lightpath(tuple(found["nodes"]), tuple(found["links"]), found["wavelength"])

    for event in map(json.loads, (tmp_path / "log").read_text().splitlines()):
        if event["event"] == "release":
            del held[event["id"]]
            continue
        decisions.append(event)
        if event["event"] == "admit":
            for moved in event["moved"]:
                held[moved["id"]] = (*held[moved["id"]][:2], path(moved["backup"]))
            held[event["id"]] = (
                Demand(event["source"], event["destination"], "shared"),
                path(event["working"]),
                path(event["backup"]),
            )
            Reference(topology, held.values()).assert_sound()
    assert len(decisions) == 100 + requests
    assert logged["blocked"] == sum(event["event"] == "block" for event in decisions[100:]) > 0
    assert logged["backups_moved"] == sum(len(event.get("moved", ())) for event in decisions[100:]) > 0
    assert logged["ci95"][0] < logged["blocking"] == logged["blocked"] / requests < logged["ci95"][1]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("route nsfnet16 Seatle XY", "did you mean 'Seattle'"),
        ("route nsfnet16 XY XY", "both 'XY'"),
        ("route nsfnet16 XY", "SOURCE and a DESTINATION"),
        ("route nsfnet16 AB XY --algorithm routefirst", "did you mean 'route-first'"),
        ("route nsfnet16 AB XY --same-wavelength", "is for route-first"),
        ("route nsfnet16 AB XY --avoid-node AB", "an end of the connection"),
        ("route nsfnet16 AB XY --protecton none", "did you mean '--protection'"),
        ("route nsfnet16 AB XY --wavelengths 2000", "1 to 1,024"),
        ("route sndlib/france N01 N02 --reach 5", "needs the length of every link"),
        ("simulate nsfnet16 --load 0", "positive number of Erlang"),
        ("simulate nsfnet16 --load nan", "finite number"),
        ("simulate nsfnet16 --requests 0", "at least 1"),
        ("simulate nsfnet16 --avoid-node AB", "end at a node that is to be avoided"),
        ("simulate nsfnet16 --log /no/such/folder/log", "cannot write the log"),
        ("serve nsfnet16", "--broker"),
        ("lab --broker http://127.0.0.1", "mqtt://"),
        ("lab --prefix a/#", "topic prefix"),
        ("frobnicate", "unknown command 'frobnicate'"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(twinpath, arguments, cause):
    error = twinpath(*arguments.split(), status=2)
    assert cause in error.splitlines()[-1] and "Traceback" not in error


def test_the_named_networks_are_listed(twinpath):
    names = [entry["name"] for entry in twinpath("topology", "list", "--json")]
    assert {"nsfnet16", "sndlib/germany50", "topozoo/Abilene"} <= set(names)
    assert twinpath("topology", "list").splitlines() == names


def test_the_matrix_of_another_network_is_called_that(twinpath):
    assert "another network" in twinpath("simulate", "nsfnet16", "--matrix=sndlib/germany50", status=2)


def test_an_upper_bound_is_never_rounded_down():
    assert [bound_text(each) for each in (0.00231, 0.002, 9.91e-6, 1.0)] == ["0.0024", "0.002", "1e-05", "1"]


def test_the_help_lists_every_command_under_one_task():
    text = run("--help").stdout
    listed = re.findall(r"^  ([a-z]+)  ", text.partition("plan and compare")[2], re.MULTILINE)
    assert sorted(listed) == sorted({name.split()[0] for name in build().commands}) and "\ncommands:" not in text
