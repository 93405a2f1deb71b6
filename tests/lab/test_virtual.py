"""The lab in virtual time."""

import asyncio
import csv
import json
import math
import socket

import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

from tests.support.cases import cases
from tests.support.networks import network
from tests.support.processes import ROOT, run, run_json
from twinpath import Demand, InputError, Protection
from twinpath_common.plant.layout import Timing, layout_of
from twinpath_controller import Routing, load_topology, simulate, virtual_lab
from twinpath_controller.cli.lab_flags import REAL_ONLY
from twinpath_controller.control.policy import Policy
from twinpath_controller.lab.virtual.controller import ControllerSettings
from twinpath_controller.lab.virtual.stage import VirtualStage
from twinpath_controller.server.validation import Validator

SCENARIOS = ROOT / "examples" / "scenarios"
TIMING = {"fibre_delay": True, "select_time": 0.005, "switch_time": 0.05, "controller_site": "Urbana-Champaign"}
RING_TIMING = {"fibre_delay": True, "select_time": 0.03, "switch_time": 0.1, "controller_site": "D"}
MESH = network("AB AC CB AD DE EB")
THREE = "".join(f"0 connect A B --id {kind} --protection {kind}\n" for kind in ("dedicated", "shared", "none"))


@pytest.fixture(scope="module")
def nsfnet():
    return load_topology("nsfnet16")


def play(script, **options):
    result = virtual_lab(MESH, scenario=script, **{"select_time": 0.005, "switch_time": 0.05, **options})
    assert (result.summary["failed_steps"], result.summary["audit_faults"]) == (0, 0), result.output
    return result


def ends(result):
    """When each connection got its light back after a cut."""
    return {each.connection: each.start + each.seconds for each in result.outages if each.kind == "cut"}


@pytest.mark.parametrize("control_time", [0, 0.002])
def test_the_rings_outages_are_the_sums_by_hand(control_time):
    ring = load_topology(SCENARIOS / "ring.csv")
    result = virtual_lab(ring, scenario=SCENARIOS / "ring.txt", control_time=control_time, **RING_TIMING)
    # A switchover takes one turn. A restoration takes one more, and the nodes need none.
    by_hand = {"dedicated": 0.04, "shared": 0.17 + control_time, "none": 0.17 + 2 * control_time}
    assert len(result.outages) == 9
    for outage in result.outages:
        assert by_hand[outage.protection] <= outage.seconds < by_hand[outage.protection] + 0.0001 + control_time, outage


def test_one_seed_gives_the_same_bytes_in_any_process_and_another_seed_does_not(tmp_path):
    def files(name, seed, hash_seed):
        flags = (
            "--duration=40",
            "--cuts=8",
            "--load=14",
            "--holding=3",
            "--switch-time=0.05",
            "--fibre-delay",
            "--standby",
        )
        done = run(
            "lab", "--virtual", *flags, f"--seed={seed}", "--out", tmp_path / name, env={"PYTHONHASHSEED": hash_seed}
        )
        return {"stdout": done.stdout} | {path.name: path.read_bytes() for path in (tmp_path / name).iterdir()}

    first, again, other = files("first", 3, "1"), files("again", 3, "2"), files("other", 4, "1")
    plots = {f"{name}.{kind}" for name in ("outages", "timeline") for kind in ("png", "pdf")}
    assert first.keys() == {"stdout", "summary.json", "outages.csv", "events.jsonl", *plots}
    assert first == again and all(first[name] != other[name] for name in first)


def test_without_cuts_it_blocks_what_the_simulator_does_and_uses_no_network(nsfnet, monkeypatch):
    for name in ("bind", "connect"):
        monkeypatch.setattr(socket.socket, name, lambda *_: pytest.fail("it used a socket"))
    summary = virtual_lab(nsfnet, duration=cases(30, quick=8), load=25, holding=1, seed=2).summary
    assert summary["blocked"] == simulate(nsfnet, 25, summary["offered"], warmup=0, seed=2).blocked > cases(10)


def test_random_cuts_are_even_and_every_outage_is_in_the_summary_with_its_connection(nsfnet, tmp_path):
    cuts = cases(60, quick=12)
    result = virtual_lab(nsfnet, duration=cuts, cuts=cuts, load=14, holding=0.5, out=tmp_path, **TIMING)
    events = [json.loads(line) for line in (tmp_path / "events.jsonl").read_text().splitlines()]
    steps = [(each["seconds"], *each["description"].split()) for each in events if each["kind"] == "step"]
    assert [step[1] for step in steps] == ["cut", "repair"] * cuts + ["end"]
    assert len({step[2:] for step in steps}) > cuts / 4
    assert [step[0] for step in steps[:-1:2]] == pytest.approx(
        [1.5 + (1 - 1.5 / cuts) * place for place in range(cuts)]
    )
    assert [each["seconds"] for each in events] == sorted(each["seconds"] for each in events)
    with (tmp_path / "outages.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    shared, created = result.summary["outage_ms"]["shared"], {each.get("subject") for each in events}
    assert len(rows) == len(result.outages) == shared["count"] + shared["others"] > cases(50)
    assert all(row["connection"] in created and row["protection"] == "shared" for row in rows)
    assert shared["ended_by_release"] == sum(row["ended_by"] == "release" and "cut" in row["cause"] for row in rows) > 0
    assert json.loads((tmp_path / "summary.json").read_text()) == result.summary


@pytest.mark.parametrize("protection", ["none", "dedicated", "shared"])
def test_no_connection_in_service_receives_anothers_signal(nsfnet, protection):
    template = Demand("", "", protection)
    size = {"duration": cases(40, quick=10), "cuts": cases(10, quick=4)}
    summary = virtual_lab(nsfnet, **size, load=25, holding=1, template=template, **TIMING).summary
    assert (
        summary["misconnections"] > cases(10, quick=0)
        and summary["misconnections_in_service"] == summary["audit_faults"] == 0
    )


def test_an_outage_that_is_going_on_is_not_given_as_one_that_has_ended(twinpath, tmp_path):
    (tmp_path / "script").write_text("0 connect AB XY --id x\n1 cut --node XY\n2 light\n3 end")
    flags = "lab", "--virtual", "--scenario", tmp_path / "script", "--out", tmp_path
    printed = twinpath(*flags)
    figures = json.loads((tmp_path / "summary.json").read_text())["outage_ms"]["shared"]
    assert [figures[key] for key in ("count", "ongoing", "ongoing_max", "max")] == [1, 1, 2000, None]
    assert printed.count("still dark") == 2 and (tmp_path / "outages.csv").read_text().strip().endswith(",")


def test_every_command_of_a_scenario_works():
    steps = (
        "list",
        "status",
        "links",
        "audit",
        "cut AB --dry-run",
        "switch dedicated",
        "update none --protection shared",
    )
    steps += "drain AB", "undrain AB", "connect A B --dry-run", "show none", "light", "release shared"
    result = play(THREE + "".join(f"{time} {step}\n" for time, step in enumerate(steps, 1)))
    for text in (
        "3 up, 0 degraded",
        "0 faults: 3 of 3",
        "cutting AB would change 3",
        "drained AB: 3 connections moved",
    ):
        assert text in result.output
    assert [(each.id, each.demand.protection) for each in result.connections] == [
        ("dedicated",) * 2,
        ("none", "shared"),
    ]


@pytest.mark.parametrize(("fault", "state"), [("", "up\n"), ("0.5 fault transmitter A DA\n", "degraded")])
def test_an_update_is_answered_when_its_light_has_come_or_has_failed_to(fault, state):
    script = f"0 connect A B --id x --protection none\n{fault}1 update x --protection dedicated\n3 end"
    result = virtual_lab(load_topology(SCENARIOS / "ring.csv"), scenario=script, **RING_TIMING)
    assert f"x: A to B, dedicated, {state}" in result.output


@pytest.mark.parametrize("verb", ["kill", "pause"])
@pytest.mark.parametrize("seconds", [2, 12])
@pytest.mark.parametrize("process", ["controller", "broker", "node C"])
def test_only_the_dedicated_connection_does_not_wait_for_a_process(verb, seconds, process):
    script = THREE + f"1 {verb} {process}\n1.01 cut AB\n{1 + seconds} resume {process}\n20 end"
    back = ends(play(script))
    assert back["dedicated"] == pytest.approx(1.015, abs=0.0001) and back["shared"] < 4 + seconds
    if process != "node C":
        assert min(back["shared"], back["none"]) > 1 + seconds


@pytest.mark.parametrize("verb", ["kill", "pause"])
def test_a_plant_that_is_stopped_comes_back_with_its_light_and_takes_no_cut_meanwhile(verb):
    result = virtual_lab(
        MESH, scenario=THREE + f"1 {verb} plant\n2 cut AB\n15 resume plant\n19 cut AB", switch_time=0.05
    )
    assert (result.summary["failed_steps"], result.summary["audit_faults"]) == (1, 0)
    assert ends(result)["shared"] == pytest.approx(19.05, abs=0.001)


@pytest.mark.parametrize(
    ("verb", "lease", "least", "most"), [("kill", None, 0.05, 0.2), ("pause", 1.5, 1.2, 1.8), ("pause", None, 5, 5.5)]
)
def test_a_standby_takes_over_as_its_store_allows(verb, lease, least, most):
    result = play(THREE + f"1 {verb} controller\n1 cut AB\n6 resume controller\n9 status", standby=True, lease=lease)
    assert least < ends(result)["shared"] - 1 < most


def test_two_paused_controllers_can_both_be_resumed(caplog):
    script = "1 pause controller\n5 pause controller\n6 cut AB\n7 resume controller\n9 resume controller\n12 end"
    with caplog.at_level("INFO"):
        assert 7 < ends(play(THREE + script, standby=True, lease=1.5))["shared"] < 9
    assert caplog.text.count("has taken over") == 1


def test_a_slow_algorithm_and_a_notebooks_event_loop_are_no_obstacle(nsfnet):
    async def cell():
        routing, progress = Routing("examples.most_used:route"), []
        result = virtual_lab(
            nsfnet, duration=5, cuts=1, holding=1, routing=routing, on_progress=lambda *now: progress.append(now)
        )
        return result.summary, progress

    summary, progress = asyncio.run(cell())
    assert summary["offered"] > 20 and progress[:2] == [(1, 5), (2, 5)]


@pytest.mark.parametrize("name", REAL_ONLY)
def test_a_flag_that_means_nothing_in_virtual_time_is_refused_by_name(twinpath, name):
    flag = "--" + name.replace("_", "-")
    assert f"{flag} means nothing" in twinpath("lab", "--virtual", flag if name == "chaos" else f"{flag}=1", status=2)


def test_a_setting_for_real_labs_does_not_stop_a_virtual_one():
    (summary,) = run_json("lab", "--virtual", "--duration=1", env={"TWINPATH_BROKER": "mqtt://127.0.0.1:1"})
    assert summary["audit_faults"] == 0


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--virtual"], "needs --scenario FILE or --duration"),
        (["--duration=5", "--control-time=0.1"], "add --virtual"),
        (["--duration=5", "--requests=9"], "a kind of run of its own"),
        (["--duration=5", "--cuts=500"], "has room for 37 cuts"),
        (["--virtual", "--duration=5", "--controller-site=Oslo"], "unknown node"),
    ],
)
def test_a_run_that_cannot_be_made_is_refused(twinpath, flags, cause):
    assert cause in twinpath("lab", *flags, status=2)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"duration": math.nan},
        {"duration": 1, "switch_time": -1},
        {"scenario": "1 end\n", "cuts": 1},
        {"duration": "9"},
        {"duration": 9, "cuts": 1.5},
    ],
)
def test_the_function_checks_its_arguments(options):
    with pytest.raises(InputError):
        virtual_lab(MESH, **options)


def test_an_outage_under_way_when_the_plant_is_killed_is_kept_and_said_to_be_incomplete(twinpath, tmp_path):
    (tmp_path / "script").write_text("0 connect AB XY\n1 cut --node XY\n3 kill plant\n9 end")
    assert "incomplete" in twinpath("lab", "--virtual", "--scenario", tmp_path / "script", "--out", tmp_path)
    assert json.loads((tmp_path / "summary.json").read_text())["outage_ms"]["shared"]["ongoing_max"] == 2000


def test_the_same_requests_are_offered_however_long_the_lab_takes_to_settle():
    scripts = "1 list\n20 end", "19.9 kill controller\n20 end"
    offered = [play(script, load=10, holding=1).summary["offered"] for script in scripts]
    assert offered[0] == offered[1] > 150


def test_a_run_in_which_every_request_fails_has_failed(tmp_path):
    (tmp_path / "broken.py").write_text("def route(view, demand):\n    raise ValueError('a bug')\n")
    done = run("lab", "--virtual", "--duration=5", f"--algorithm={tmp_path / 'broken.py'}:route", status=1)
    assert "no request was answered" in done.stdout and "a bug" in done.stderr


def test_a_cut_does_not_count_a_connection_that_is_released_during_the_recovery():
    async def cut():
        async with stage.client() as client:
            for holding in (0.3, 60):
                await client.connect(Demand("A", "B"), holding_seconds=holding)
            return await client.cut("AB")

    settings, validator = ControllerSettings(MESH, Routing(), Policy()), Validator(MESH, Protection.SHARED, False)
    stage = VirtualStage(settings, validator, layout_of(MESH, Timing(switch_time=0.12)), 0, 1)
    done = stage.run(cut)
    assert done.impact_count == len(done.impacts) == 1


def test_a_foreign_wavelength_must_be_one_of_the_networks(caplog):
    assert virtual_lab(MESH, scenario="0 fault foreign AB 99\n1 end").summary["failed_steps"] == 1
    assert "the network has no wavelength 99" in caplog.text


def test_a_scenario_can_limit_ports_kill_a_laser_and_take_a_channel():
    script = """
        0 fault foreign AB 0 1
        0.5 connect A B --id x --source-port P1
        1 connect A C
        2 fault transmitter A AB
        4 fault transmitter A --clear
        4.5 links
        15 end
    """
    result = play(script, add_drop_ports=1)
    (made,), causes = result.connections, result.summary["outage_ms"]["shared"]["others_by_cause"]
    assert (made.home.wavelength, made.backup.links, made.active, made.source_port) == (2, ("AC", "CB"), "backup", "P1")
    assert "blocked (device_refused): the device at A refused: it has 1 add/drop port" in result.output
    assert (
        causes["transmitter"]["count"] == 1 and 1_000 < causes["transmitter"]["max"] < 1_200 and "0, 1" in result.output
    )


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("cut Urbana-Champaign-Pittsburgh", "cut of Urbana-Champaign-Pittsburgh"),
        ("fault transmitter Seattle", "transmitter at Seattle"),
        ("switch v", "selector at"),
    ],
)
def test_a_switchover_that_is_ahead_of_the_loss_of_light_is_counted_under_the_failure(nsfnet, fault, cause):
    scenario = f"0 connect Seattle Princeton --id v --protection dedicated\n2 {fault}\n4 end"
    outages = virtual_lab(nsfnet, scenario=scenario, fibre_delay=True, select_time=0.005, switch_time=0.05).outages
    assert outages and all(each.cause.startswith(cause) for each in outages)


def test_the_timeline_labels_the_longest_of_close_outages_and_its_caption_has_the_hold_off(
    nsfnet, tmp_path, monkeypatch
):
    texts = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: texts.extend(figure.findobj(Text)))
    scenario = "0 connect Seattle Princeton --id v\n2 switch v\n2.3 fault transmitter Seattle\n8 end"
    virtual_lab(nsfnet, scenario=scenario, hold_off=0.1, out=tmp_path, **TIMING)
    shown = " ".join(" ".join(each.get_text().split()) for each in texts)
    assert "over 5." in shown and "fault transmitter Seattle" in shown and "a hold-off time of 100 ms" in shown
