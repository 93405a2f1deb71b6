import pytest

from tests.support.networks import network
from tests.support.processes import ANY_PORTS, need, run_json, write_topology
from tests.support.standby_chaos import PROBLEMS, standby_chaos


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
    assert [
        summary[name]
        for name in (
            "lost_connections",
            "leaked_connections",
            "leaked_channels",
            "darkened_connections",
            "audit_faults",
        )
    ] == [0] * 5


async def test_a_short_run_on_postgresql_with_a_standby_loses_nothing_and_has_one_writer(postgres):
    summary = await standby_chaos(postgres, network("AB BC CD DE EF FA AD BE CF"), 10, 1, nodes_per_process=3)
    assert {"controller", "standby", "hang", "database"} < set(summary["faults_by"]) and summary["takeovers"] > 0
    assert summary["offered"] > 50 and [summary[name] for name in PROBLEMS] == [0] * 5
