"""Programs written against a release keep working: its own agents and SDK run here against today's controller."""

import json
import re
import sys
from pathlib import Path

import pytest

from tests.support.processes import AGENT, ROOT, TWINPATH, Controller, agents, await_agents, eventually, run, run_json
from tests.support.release import RELEASES, released_file, released_surface
from twinpath import Client, Demand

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


def test_released_drivers_and_agents_work_in_one_network_with_new_ones(tmp_path, broker, square, released):
    """A has the released agent, B the released example driver under today's agent, and C today's example."""
    (tmp_path / "old_driver.py").write_bytes(released_file(RELEASES[-1], "examples/file_device.py"))
    old, new = "--device=old_driver.py:FileDevice", f"--device={ROOT}/examples/file_device.py:FileDevice"
    has_drivers = "--device" in run("node", "-h", command=AGENT, env=released).stdout
    with (
        agents(tmp_path, "A", broker.url, *[old] * has_drivers, cwd=tmp_path, env=released),
        agents(tmp_path, "B", broker.url, old, cwd=tmp_path),
        agents(tmp_path, "C", broker.url, new, "--journal-dir=journals", cwd=tmp_path),
        agents(tmp_path, "D", broker.url),
        Controller(tmp_path, square, broker.url, "--wait-to-restore=0.1") as controller,
        Client(controller.address) as client,
    ):
        await_agents(client)
        demands = Demand("A", "B", "dedicated"), Demand("A", "B")
        made = [client.connect(each, source_port=each.protection, destination_port=each.protection) for each in demands]
        marker = tmp_path / "roadm-B" / "dark" / "AB"
        for active in ("backup", "working"):
            marker.touch() if active == "backup" else marker.unlink()
            eventually(lambda active=active: {client.get(each).active for each in made} == {active})
            assert not client.audit().faults
    checks = run_json("check-device", "old_driver.py:FileDevice", "E", "EA", "EB", command=AGENT, cwd=tmp_path)
    assert all(each["passed"] for each in checks)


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
