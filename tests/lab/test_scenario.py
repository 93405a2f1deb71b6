import csv
import itertools
import json
import os
import signal
import sys

import pytest

from tests.support.processes import ANY_PORTS, ROOT, Lab, eventually, run, run_json, write_topology
from twinpath import Demand

SCENARIOS = ROOT / "examples" / "scenarios"


def read_results(folder):
    with (folder / "outages.csv").open(newline="") as file:
        outages = list(csv.DictReader(file))
    assert all((folder / name).read_bytes().startswith(b"\x89PNG") for name in ("timeline.png", "outages.png"))
    return outages, [json.loads(line) for line in (folder / "events.jsonl").read_text().splitlines()]


def last_lightpaths(events):
    """Each connection as it was at the end, or at its release."""
    fields = "state", "active", "working", "backup"
    return {each["subject"]: [each["connection"][key] for key in fields] for each in events if each.get("connection")}


def play(tmp_path, topology, scenario, *flags):
    """Play a scenario with real processes. A virtual lab must end with the same connections on the same lightpaths."""
    ends = []
    for name, kind in (("virtual", ["--virtual"]), ("out", ["--nodes-per-process=4", *ANY_PORTS])):
        (summary,) = run_json("lab", topology, f"--scenario={scenario}", f"--out={tmp_path / name}", *kind, *flags)
        assert (summary["audit_faults"], summary["failed_steps"]) == (0, 0)
        outages, events = read_results(tmp_path / name)
        ends.append(last_lightpaths(events))
    assert ends[0] == ends[1] and len(ends[0]) >= 3
    return summary, outages


def test_on_a_ring_the_outages_match_a_sum_done_by_hand(tmp_path):
    timing = "--fibre-delay", "--select-time=0.03", "--switch-time=0.1", "--controller-site=D"
    _, outages = play(tmp_path, SCENARIOS / "ring.csv", SCENARIOS / "ring.txt", *timing)
    for kind, by_hand in (("dedicated", 40), ("shared", 170), ("none", 170)):
        measured = [float(row["ms"]) for row in outages if row["protection"] == kind and row["cause"] == "cut of BC"]
        # The processes' own time comes on top, and depends on the machine, so the outage benchmark bounds that.
        assert len(measured) == 3 and min(measured) >= by_hand - 2, (kind, measured)


def test_one_cut_writes_its_outages_events_and_timeline(tmp_path):
    _, outages = play(tmp_path, "nsfnet16", SCENARIOS / "one_cut.txt")
    assert list(outages[0]) == ["connection", "protection", "start", "ms", "cause", "ended_by"]
    own = {(row["connection"], row["protection"], row["cause"], int(float(row["start"]))) for row in outages}
    cause = "cut of Urbana-Champaign-Seattle"
    assert own >= {("video", "dedicated", cause, 2), ("data", "shared", cause, 2), ("bulk", "none", cause, 2)}
    kinds = {each["kind"] for each in read_results(tmp_path / "out")[1]}
    assert {"step", "link_down", "connection_switched", "connection_reverted"} <= kinds


def test_a_run_starts_its_clock_only_when_its_traffic_client_has_started(tmp_path, square):
    (tmp_path / "sitecustomize.py").write_text("import sys, time\ntime.sleep(6 * ('traffic' in sys.orig_argv))")
    source, flags = write_topology(square, tmp_path / "net.json"), ("--duration=4", "--load=4", "--holding=1")
    done = run("lab", source, *flags, "--nodes-per-process=4", "--json", *ANY_PORTS, env={"PYTHONPATH": str(tmp_path)})
    assert json.loads(done.stdout).get("offered", 0) > 5


def test_the_demo_has_no_misconnection_in_service(tmp_path):
    timing = "--fibre-delay", "--select-time=0.005", "--switch-time=0.05", "--controller-site=Urbana-Champaign"
    assert play(tmp_path, "nsfnet16", SCENARIOS / "demo.txt", *timing)[0]["misconnections_in_service"] == 0


@pytest.mark.parametrize(
    "kind", [["--duration=6", "--cuts=4", "--holding=1"], ["--requests=300", "--cuts=2"], ["--chaos", "--faults=2"]]
)
def test_every_kind_of_run_writes_its_results(tmp_path, square, kind):
    source = write_topology(square, tmp_path / "net.json")
    (summary,) = run_json("lab", source, *kind, "--load=4", "--nodes-per-process=4", "--out", tmp_path, *ANY_PORTS)
    outages, events = read_results(tmp_path)
    assert json.loads((tmp_path / "summary.json").read_text()) == summary and summary["offered"] > 5
    assert len(outages) == sum(each["count"] + each["others"] for each in summary["outage_ms"].values())
    assert {"step", "connection_created"} <= {each["kind"] for each in events}


def test_a_lab_that_runs_until_it_is_stopped_writes_its_results_then(tmp_path, square):
    with Lab(tmp_path, square, "--load=0", f"--out={tmp_path / 'out'}") as lab:
        lab.client.cut(lab.client.connect(Demand("A", "C"), id="x").connection.working.links)
    assert [row["connection"] for row in read_results(tmp_path / "out")[0]] == ["x"]


@pytest.mark.parametrize(("second", "wakes"), [("pause", 9), ("kill", 15.9)])
def test_both_controllers_can_be_stopped_and_resumed_with_no_false_takeover(tmp_path, square, postgres, second, wakes):
    """After a kill, the first leader wakes while the second is starting, and for a moment still says that it leads."""
    script = (
        f"0 connect A C\n1 pause controller\n7 {second} controller\n{wakes} resume controller\n16 resume controller"
    )
    (tmp_path / "script").write_text(f"{script}\n{wakes + 8} end")
    flags = "--scenario", tmp_path / "script", "--standby", *postgres.flags(), "--nodes-per-process=4", *ANY_PORTS
    done = run("lab", write_topology(square, tmp_path / "net.json"), *flags, f"--state-dir={tmp_path}")
    logs = [(tmp_path / "logs" / f"{name}.log").read_text().splitlines() for name in ("controller", "controller-2")]
    terms = sorted((json.loads(line)["time"], who) for who in (0, 1) for line in logs[who] if '"leading, with' in line)
    takeovers = sum(before[1] != after[1] for before, after in itertools.pairwise(terms))
    assert done.stderr.count("has taken over") == takeovers and "clean" in done.stdout
    assert takeovers in ((1,) if second == "pause" else (1, 2))  # The first may lock the store before the second is up.


def test_a_plant_that_is_told_to_stop_is_reported_by_its_exit_status(tmp_path, square):
    with Lab(tmp_path, square, "--load=0") as lab:
        os.kill(lab.facts["pids"]["plant"], signal.SIGTERM)
        eventually(lambda: "the plant stopped: it exited with status 0" in lab.log.read_text())


def test_in_a_double_failure_the_wait_for_the_repair_is_an_outage(tmp_path):
    _, outages = play(tmp_path, "nsfnet16", SCENARIOS / "double_failure.txt")
    spans = [(row["connection"], start := float(row["start"]), start + float(row["ms"]) / 1000) for row in outages]
    assert sorted(name for name, start, end in spans if 3 <= start < 4.5 <= end) == ["bulk", "data", "video"], spans


def test_in_a_controller_crash_only_the_dedicated_connection_does_not_wait(tmp_path):
    _, outages = play(tmp_path, "nsfnet16", SCENARIOS / "controller_crash.txt")
    ends = {row["connection"]: float(row["start"]) + float(row["ms"]) / 1000 for row in outages}
    assert len(outages) == 3 and ends["video"] < 4 < min(ends["data"], ends["bulk"])


def test_the_figure_of_outage_against_length_can_be_made_again(tmp_path):
    _, outages = play(tmp_path, "nsfnet16", SCENARIOS / "outage_by_length.txt", "--metric=km", "--fibre-delay")
    assert len({row["connection"] for row in outages}) == 30
    run(ROOT / "examples" / "plot_outage_by_length.py", tmp_path / "out", command=[sys.executable])
    assert (tmp_path / "out" / "outage_by_length.png").read_bytes().startswith(b"\x89PNG")


def test_names_stay_text_and_a_step_that_fails_is_reported(tmp_path, square):
    script = "0 connect A C --id '=$x$ #1' # a comment\n1 cut AC\n1.5 release '=$x$ #1'\n2 show c99\n2 end"
    (tmp_path / "script").write_text(script)
    source = write_topology(square, tmp_path / "net.json")
    done = run("lab", source, "--scenario", tmp_path / "script", "--out", tmp_path, *ANY_PORTS, status=1)
    assert "line 4, show" in done.stderr and "FAILED: 1 of 5" in done.stdout
    assert (tmp_path / "outages.csv").read_text().splitlines()[1].startswith("'=$x$ #1,shared,")


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("# nothing", "it has no steps"),
        ("soon end", "line 1: a step starts with its time"),
        ("5 status\n4 end", "line 2: its time, 4 s, is before"),
        ("1 end\n2 status", "after the end"),
        ("1", "no command"),
        ("1 conect AB XY", "did you mean 'connect'"),
        ("1 lab", "cannot 'lab'"),
        ("1 connect Seatle XY", "did you mean 'Seattle'"),
        ("1 connect AB XY --protect shared", "unknown flag --protect"),
        ("1 connect AB 'XY", "no closing quotation"),
        ("1 cut Ithaca-X", "did you mean 'Ithaca-XY'"),
        ("1 connect AB XY --id video\n2 release vidoe", "did you mean 'video'"),
        ("1 connect AB XY --id x\n2 release x\n3 release x", "line 3: unknown connection"),
        ("1 connect AB XY --id x --dry-run\n2 show x", "line 2: unknown connection"),
        ("1 connect AB XY --id x\n2 connect AB Ithaca --id x", "in use for another pair"),
        ("1 connect AB XY --id 'x\x01'", "cannot be printed"),
        ("1,000 end", "can be read in two ways"),
        ("1 end now", "nothing may follow"),
        ("1 list -hh", "has no place in a scenario"),
        ("1 status --controller=127.0.0.1:1", "has no place in a scenario"),
        ("1 kill controler", "did you mean 'controller'"),
        ("1 pause node Nowhere", "unknown node"),
        ("1 resume broker", "has not been paused"),
        ("1 pause broker\n2 pause broker\n3 resume broker\n4 resume broker", "line 4: the broker has not been"),
    ],
)
def test_the_whole_script_is_checked_before_anything_starts(tmp_path, twinpath, script, cause):
    (tmp_path / "script").write_text(script)
    error = twinpath("lab", "--scenario", tmp_path / "script", "--state-dir", tmp_path / "state", status=2)
    assert cause in error and not (tmp_path / "state").exists()


def test_a_trace_plays_once_to_its_last_departure(tmp_path, square):
    (tmp_path / "trace.csv").write_text("time,source,destination,holding\n1,A,B,8\n1.5,C,D,0.5\n")
    with Lab(tmp_path, square, f"--trace={tmp_path / 'trace.csv'}") as lab:
        eventually(lambda: "the trace has ended: 2 offered" in lab.log.read_text())
        events = lab.client.watch(after=0, kinds=["connection_created", "connection_released"])
        seen = [next(events) for _ in range(4)]
        assert [each.connection.demand.source for each in seen] == ["A", "C", "C", "A"]
        assert seen[3].time - seen[1].time > 6 and lab.client.status().routed_count == 2
