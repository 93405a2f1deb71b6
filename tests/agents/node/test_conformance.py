"""`check-device`, on drivers that conform and on drivers that do not."""

import asyncio
import json
import pickle
import signal

import pytest

from tests.support.processes import AGENT, ROOT, Process, eventually, free_port, run, run_json, write_topology
from tests.support.testbeds import SQUARE
from twinpath_agents import CrossConnect
from twinpath_agents.node.conformance import check_conformance
from twinpath_agents.node.plant_device import PlantDevice
from twinpath_agents.node.table import Table
from twinpath_common.plant.client import PlantAddress, PlantClient
from twinpath_common.plant.messages import SetForeign, SetTransmitters

DRIVERS, EXAMPLE = f"{ROOT}/tests/support/drivers.py", f"{ROOT}/examples/file_device.py:FileDevice"


@pytest.fixture
def roadm(tmp_path):
    (folder := tmp_path / "roadm-A").mkdir()
    return folder


def check(roadm, driver, *flags, status=0):
    return run(
        "check-device", f"{DRIVERS}:{driver}", "A", "AB", "AC", *flags, command=AGENT, status=status, cwd=roadm.parent
    )


def held(roadm):
    table = pickle.loads((roadm / "table").read_bytes())
    return [*table.by_channel, *table.selectors]


def test_the_example_conforms_with_its_port_map_and_leaves_a_foreign_channel_alone(tmp_path):
    (tmp_path / "roadm-Seattle").mkdir()
    (table := tmp_path / "roadm-Seattle" / "table.json").write_text(before := '[[191.4, "DEG1", "SRG1-PP1"]]')
    flags = "Seattle", "Seattle-AB", "Palo-Alto-Seattle", f"--device-config={ROOT}/examples/file_device.toml"
    checks = run_json("check-device", EXAMPLE, *flags, "--port=SRG1-PP2", command=AGENT, cwd=tmp_path)
    assert len(checks) == 10 and all(each["passed"] and not each["skipped"] for each in checks)
    wrong = run("check-device", EXAMPLE, *flags, "--port=SRG9", command=AGENT, cwd=tmp_path, status=1)
    assert "it has no add/drop port 'SRG9'" in wrong.stdout
    taken = run("check-device", EXAMPLE, *flags, "--wavelength=1", command=AGENT, cwd=tmp_path, status=1)
    assert "wavelength 1 is in use" in taken.stdout and table.read_text() == before


def test_a_driver_is_called_as_an_agent_calls_it(roadm):
    (config := roadm / "options.json").write_text('{"password": "secret", "port": 22, "host": "a"}')
    check(roadm, "Sensing", f"--device-config={config}", "--device-option=host=b=c")
    first, light, read, *_, last = map(json.loads, (roadm / "calls").read_text().splitlines())
    assert first == ["start", {"password": "secret", "port": 22, "host": "b=c"}] and last == ["close"]
    assert [light, read] == [[name, [191.35, 50], ["AB", "AC"]] for name in ("light", "read")]


@pytest.mark.parametrize(
    ("driver", "cause"),
    [
        ("Forgetful", "FAILED  one call disconnects"),
        ("OneAtATime", "FAILED  a selector does not wait"),
        ("CannotSelect", "OSError at drivers.py, line"),
        ("RefusesLate", "it refused (too late), and so must change nothing"),
    ],
)
def test_a_driver_that_fails_half_way_is_told_why_and_nothing_is_left_behind(roadm, driver, cause):
    assert cause in check(roadm, driver, status=1).stdout and not held(roadm)


def test_an_interrupted_check_leaves_nothing_behind(roadm):
    command = [*AGENT, "check-device", f"{DRIVERS}:OneAtATime", "A", "AB", "AC"]
    with Process(command, roadm / "log", cwd=roadm.parent) as process:
        eventually((roadm / "table").exists)
        assert process.stop(signal.SIGINT) == 130 and not held(roadm)


def test_a_driver_that_claims_to_sense_receivers_and_reports_none_fails_if_it_has_one(roadm):
    assert "skipped light() reports the receivers" in check(roadm, "Silent").stdout
    (table := Table()).connect(CrossConnect(7, 5, "AB"))
    (roadm / "table").write_bytes(pickle.dumps(table))
    assert "it reports no receiver, and has one for wavelength 5" in check(roadm, "Silent", status=1).stdout


@pytest.mark.parametrize(
    ("driver", "flag", "cause"),
    [
        ("NotADevice", "--json", "not a subclass of twinpath_agents.Device"),
        ("Missing", "--json", "has no Class 'Missing'"),
        ("Roadm", "--device-option=host", "KEY=VALUE"),
        ("Roadm", "--device-config=roadm-A/options", "options: it is not valid TOML"),
    ],
)
def test_what_cannot_be_loaded_is_named_and_no_secret_is_shown(roadm, driver, flag, cause):
    (roadm / "options").write_text("password = hunter2")
    error = check(roadm, driver, flag, status=2).stderr
    assert cause in error and "hunter2" not in error


async def test_the_plants_device_conforms_with_one_port_a_foreign_channel_and_a_dead_transmitter(tmp_path):
    source, address, results = write_topology(SQUARE, tmp_path / "net.json"), f"127.0.0.1:{free_port()}", []
    with Process(
        [*AGENT, "plant", source, f"--listen={address}", "--add-drop-ports=1", "--json"], tmp_path / "log"
    ) as plant:
        await asyncio.to_thread(plant.read_json)
        async with PlantClient(PlantAddress(address)) as client:
            await client.set_device_fault(SetForeign(True, ["AB"], [1]))
            await client.set_device_fault(SetTransmitters(True, "A"))
        for wavelength in (0, 1):
            await check_conformance(
                PlantDevice("A", PlantAddress(address)), ["AB", "AC"], wavelength, None, 5, results.append
            )
    assert [each.problem for each in results if each.problem] == ["wavelength 1 is in use; choose another --wavelength"]
    assert "refused a second lightpath: it has 1 add/drop port" in results[4].skipped
