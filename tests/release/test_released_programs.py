"""Programs written against a release keep working: its own agents and SDK run here against today's controller."""

import json
import re
import sys
from pathlib import Path

import twinpath
import twinpath_controller
from tests.support.processes import AGENT, ROOT, TWINPATH, Controller, agents, eventually, run, run_json
from tests.support.release import released_file

SCRIPT = Path(__file__).with_name("released_sdk_user.py")


def test_released_agents_and_clients_work_with_this_controller(tmp_path, broker, square, released):
    with agents(tmp_path, "ABCD", broker.url, env=released), Controller(tmp_path, square, broker.url) as controller:
        where = f"--controller={controller.address}"
        eventually(lambda: not run_json("status", where, command=TWINPATH, env=released)[0]["offline_nodes"])
        seen = json.loads(run(SCRIPT, controller.address, command=[sys.executable], env=released).stdout)
        (traffic,) = run_json("traffic", where, "--requests=300", "--load=4", command=AGENT, env=released)
    assert not Path(seen.pop("sdk")).is_relative_to(ROOT), "it ran today's SDK"
    assert seen == {
        "route": ["AC"],
        "after the cut": ["up", "backup"],
        "events": ["link_down", "connection_switched", "connection_reverted"],
        "predicted": ["x"],
        "drained": ["x"],
        "mistake": "NotFoundError",
        "faults": 0,
        "left": [],
    }
    assert (traffic["offered"], traffic["failed"]) == (300, 0)


def test_a_released_named_tuple_still_unpacks():
    checked = []
    for line in released_file("tests/public_surface.txt").splitlines():
        if found := re.fullmatch(r"(twinpath|twinpath_controller)\.(\w+)\((.*)\)", line):
            kind = getattr({"twinpath": twinpath, "twinpath_controller": twinpath_controller}[found[1]], found[2])
            if hasattr(kind, "_fields"):
                assert list(kind._fields) == [field.partition("=")[0] for field in found[3].split(", ")]
                checked.append(found[2])
    assert {"Lightpath", "Demand", "Connection", "Admission", "Event", "HistoryEntry", "Route"} <= set(checked)


def test_nothing_of_the_released_surface_is_lost():
    """Each released line is still listed, with its words in their order. New words may stand among them."""

    def words(line):
        return re.findall(r"[^\s(){},=]+", line)

    today = [words(line) for line in Path(__file__).with_name("public_surface.txt").read_text().splitlines()]
    for line in released_file("tests/public_surface.txt").splitlines():
        old = words(line)
        candidates = (iter(new) for new in today if new[0] == old[0])
        assert any(all(word in rest for word in old) for rest in candidates), line
