"""A store of version 3 must open in every later release, on either database.

Each fixture has connections with named ports, a cut, and the outcomes of two request ids. `connections.json` is what the
controller that wrote it reported.
"""

import shutil
from pathlib import Path

import pytest

from tests.support.processes import Controller, agents, await_agents
from tests.support.release import reported_connections, without_new_keys
from twinpath import Client, Demand
from twinpath_controller import load_topology


@pytest.mark.parametrize("name", ["store_v3", "store_v3_postgres"])
def test_a_version_3_store_opens_whole(tmp_path, broker, request, name):
    fixture, flags = Path(__file__).with_name(name), ["--ack-timeout=30"]
    shutil.copytree(fixture, tmp_path / "state")
    if (dump := fixture / "store.sql").exists():
        (postgres := request.getfixturevalue("postgres")).query(dump.read_text(encoding="utf-8"))
        flags += postgres.flags()
    expected, topology = reported_connections(fixture), load_topology(fixture / "topology.json")
    with (
        agents(tmp_path, topology.node_index, broker.url),
        Controller(tmp_path, topology, broker.url, *flags) as controller,
        Client(controller.address) as client,
    ):
        await_agents(client)
        assert not client.audit().faults and "AB failed" in str(client.get("both").history)
        assert without_new_keys([each.to_dict() for each in client.connections()], expected) == expected
        blocked = client.connect(Demand("A", "D"), source_port="SRG1-PP1", request_id="blocked once")
        assert blocked.repeated and blocked.reason == "port_in_use"
        assert client.connect(Demand("B", "C"), source_port="entrée 2").reason == "port_in_use"
