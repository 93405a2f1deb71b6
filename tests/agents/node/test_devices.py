"""Users' own drivers: the example, the conformance checks, and devices that are slow, fail or hang."""

import dataclasses

import pytest

from tests.support.processes import AGENT, ROOT, Controller, agents, await_agents, eventually, run, run_json
from twinpath import Client, Demand

EXAMPLE = f"{ROOT}/examples/file_device.py:FileDevice"
DRIVERS = """
import asyncio, pathlib
from examples.file_device import FileDevice

class Moody(FileDevice):
    async def apply(self, changes):
        mood = pathlib.Path("mood").read_text()
        if mood == "fail":
            raise OSError("the switch is on fire")
        await asyncio.sleep({"": 0, "slow": 7, "hang": 999}[mood])
        await super().apply(changes)

    async def read(self):
        with open("reads", "a") as file:
            file.write("r")
        return await super().read()

class Tuned(FileDevice):
    async def apply(self, changes):
        await super().apply(changes)
        for join in changes.connect:
            (self.folder / "frequency").write_text(str(self.grid.frequency_thz(join.wavelength)))

class Forgetful(FileDevice):
    async def apply(self, changes):
        changes.disconnect = []
        await super().apply(changes)

class OneAtATime(FileDevice):
    switch_seconds, lock = 0.6, asyncio.Lock()
    async def apply(self, changes):
        async with self.lock:
            await super().apply(changes)

class NotADevice:
    pass
"""


@pytest.fixture
def options(tmp_path):
    (tmp_path / "drivers.py").write_text(DRIVERS)
    (tmp_path / "mood").write_text("")
    return {"cwd": tmp_path, "env": {"PYTHONPATH": str(ROOT)}}


def test_the_example_conforms(options):
    checks = run_json("check-device", EXAMPLE, "A", "AB", "AC", command=AGENT, **options)
    assert len(checks) == 9 and all(each["passed"] for each in checks)


@pytest.mark.parametrize(
    ("driver", "status", "cause"),
    [
        ("Forgetful", 1, "FAILED  one call disconnects"),
        ("OneAtATime", 1, "FAILED  a selector does not wait"),
        ("NotADevice", 2, "not a subclass of twinpath_agents.Device"),
        ("Missing", 2, "has no Class 'Missing'"),
    ],
)
def test_a_driver_that_does_not_conform_is_told_why(options, driver, status, cause):
    done = run("check-device", f"drivers:{driver}", "A", "AB", "AC", command=AGENT, status=status, **options)
    assert cause in done.stdout + done.stderr


@pytest.fixture
def driven(tmp_path, broker, square, options, request):
    """Node B has a user's driver, and the others have none."""
    flags = "--device=drivers:Moody", f"--device-timeout={getattr(request, 'param', 30)}"
    with agents(tmp_path, "B", broker.url, *flags, **options), agents(tmp_path, "ACD", broker.url):
        with Controller(tmp_path, square, broker.url) as controller, Client(controller.address) as client:
            await_agents(client)
            yield client


def test_a_users_driver_carries_a_connection_and_reports_a_cut(tmp_path, driven):
    made = driven.connect(Demand("A", "B", "dedicated")).connection
    (tmp_path / "roadm-B" / "dark" / "AB").touch()
    eventually(lambda: driven.get(made.id).active == "backup" and not driven.audit().faults)
    assert '"BC"' in (tmp_path / "roadm-B" / "table.json").read_text()


def test_a_device_that_is_slower_than_every_timeout_stays_online_and_gets_no_whole_table(tmp_path, driven):
    (tmp_path / "mood").write_text("slow")
    before, reads = driven.status().last_sequence, (tmp_path / "reads").read_text()
    assert driven.connect(Demand("A", "B", "none")).connection.working.links == ("AB",)
    assert driven.status().last_sequence == before + 1 and (tmp_path / "reads").read_text() == reads + "r"


@pytest.mark.parametrize("driven", [1], indirect=True)
@pytest.mark.parametrize(("mood", "cause"), [("fail", "the switch is on fire"), ("hang", "did not answer within 1 s")])
def test_a_device_that_fails_or_hangs_is_reported_and_never_acknowledged(tmp_path, driven, mood, cause):
    kept = driven.connect(Demand("B", "C", "none")).connection
    events = driven.watch(kinds=["agent_down"])
    (tmp_path / "mood").write_text(mood)
    assert driven.connect(Demand("A", "B", "none")).reason
    assert cause in next(events).description
    (tmp_path / "mood").write_text("")
    eventually(lambda: driven.connections() == [kept] and not driven.audit().faults)


def test_a_device_is_told_the_grid(tmp_path, broker, square, options):
    with (
        agents(tmp_path, "ABCD", broker.url, "--device=drivers.py:Tuned", **options),
        Controller(tmp_path, dataclasses.replace(square, grid_ghz=100), broker.url) as controller,
        Client(controller.address) as client,
    ):
        await_agents(client)
        made = client.connect(Demand("A", "B", "none"), wavelength=3).connection
        assert float((tmp_path / "roadm-B" / "frequency").read_text()) == made.working.frequency_thz == 191.7
