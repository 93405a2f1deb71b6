import asyncio
import signal

import pytest

from tests.support.networks import network
from tests.support.processes import ANY_PORTS, need, run_json, write_topology
from tests.support.standby_chaos import standby_chaos
from twinpath import Demand
from twinpath_controller.lab import chaos
from twinpath_controller.lab.chaos import PROBLEMS
from twinpath_controller.lab.testbed import LabSettings, running


@pytest.mark.parametrize("broker", [None, "mosquitto"])
def test_a_short_run_of_chaos_loses_nothing(tmp_path, broker):
    if broker:
        need(broker)
    topology = write_topology(network("AB BC CD DE EF FA AD BE CF"), tmp_path / "net.json")
    (summary,) = run_json(
        "lab", topology, "--chaos", "--faults=12", *ANY_PORTS, *([f"--broker={broker}"] if broker else [])
    )
    assert summary["faults"] == 12 and set(summary["faults_by"]) == {
        "cut",
        "agent",
        "controller",
        "broker",
        "plant",
        "freeze",
    }
    assert summary["offered"] - summary["blocked"] > 50
    assert not any(summary[name] for name in PROBLEMS), summary


async def test_a_short_run_on_postgresql_with_a_standby_loses_nothing_and_has_one_writer(postgres):
    summary = await standby_chaos(postgres, network("AB BC CD DE EF FA AD BE CF"), 10, 1, nodes_per_process=3)
    assert {"controller", "standby", "hang", "database"} < set(summary["faults_by"]) and summary["takeovers"] > 0
    assert summary["offered"] > 50 and not any(summary[name] for name in PROBLEMS), summary


async def test_a_node_that_stays_offline_fails_a_run(monkeypatch):
    monkeypatch.setattr(chaos, "KINDS", {"cut": 1})
    monkeypatch.setattr(chaos, "ONLINE_SECONDS", 1)
    async with running(LabSettings(network("AB BC CA CD"), ANY_PORTS)) as testbed, testbed.client() as client:
        testbed.agents["D"].may_restart.clear()
        testbed.agents["D"].send_signal(signal.SIGKILL)
        while not (await client.status()).offline_nodes:
            await asyncio.sleep(0.02)
        summary = await chaos.chaos_run(
            testbed, Demand("", ""), 2, 1, 1, lambda *_: testbed.agents["D"].may_restart.set()
        )
    assert summary["late_returns"] == 1
