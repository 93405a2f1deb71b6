"""Programs written against a release keep working: its own agents and SDK run here against today's controller."""

import json
import re
import sys
from pathlib import Path

import pytest

from tests.support.processes import AGENT, ROOT, TWINPATH, Controller, agents, eventually, run, run_json
from tests.support.release import RELEASES, released_surface

SCRIPT = Path(__file__).with_name("released_sdk_user.py")
FIELDS = """
import json, twinpath, twinpath_agents, twinpath_controller
packages = [each for each in (twinpath, twinpath_agents, twinpath_controller) if hasattr(each, "__all__")]
public = {f"{package.__name__}.{name}": getattr(package, name) for package in packages for name in package.__all__}
print(json.dumps({name: kind._fields for name, kind in public.items() if hasattr(kind, "_fields")}))
"""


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


def test_a_released_named_tuple_still_unpacks(released):
    """The release is asked for its fields, since a constructor may take arguments that are no part of the tuple."""
    old, new = (json.loads(run("-c", FIELDS, command=[sys.executable], env=env).stdout) for env in (released, {}))
    assert {"Lightpath", "Demand", "Connection", "Admission", "Event", "HistoryEntry", "Route"} <= {
        name.partition(".")[2] for name in old
    }
    assert {name: new.get(name) for name in old} == old


@pytest.mark.parametrize("release", RELEASES)
def test_nothing_of_the_released_surface_is_lost(release):
    """Each released line is still listed, with its words in their order. New words may stand among them."""

    def words(line):
        return re.findall(r"[^\s(){},=]+", line)

    today = [words(line) for line in Path(__file__).with_name("public_surface.txt").read_text().splitlines()]
    for line in released_surface(release):
        old = words(line)
        candidates = (iter(new) for new in today if new[0] == old[0])
        assert any(all(word in rest for word in old) for rest in candidates), line
