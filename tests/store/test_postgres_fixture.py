"""A store that the release 5abe366 wrote on PostgreSQL must open in every later release.

store_v2_postgres/ has the store's dump, and the connections and histories that the release reported from it. The store
has labels, a manual switch, an update, a pinned route, a cut, a drain, and the outcomes of several request ids. One
more link, BD, is drained and avoided, but has been removed from the topology.
"""

import dataclasses
import json
import shutil
from pathlib import Path

import pytest

from tests.support.processes import Controller, agents, await_agents
from tests.support.release import reported_connections, without_new_keys
from twinpath import Client, Demand
from twinpath_controller import Link, load_topology

FIXTURE = Path(__file__).with_name("store_v2_postgres")
CONNECTIONS = reported_connections(FIXTURE)
HISTORIES = json.loads((FIXTURE / "histories.json").read_text())


@pytest.fixture
def store(postgres, tmp_path):
    """The flags of a controller that opens the released store."""
    postgres.query((FIXTURE / "store.sql").read_text(encoding="utf-8"))
    (tmp_path / "state").mkdir()
    shutil.copy(FIXTURE / "plant.json", tmp_path / "state")
    return [*postgres.flags(), "--ack-timeout=30"]


def test_a_released_postgresql_store_opens_whole_and_takes_new_commits(tmp_path, broker, store):
    topology = load_topology(FIXTURE / "topology.json")
    with (
        agents(tmp_path, topology.node_index, broker.url),
        Controller(tmp_path, topology, broker.url, *store) as controller,
        Client(controller.address) as client,
    ):
        await_agents(client)
        assert not client.audit().faults
        found = [each.to_dict() for each in client.connections()]
        assert without_new_keys(found, CONNECTIONS) == CONNECTIONS
        for name, expected in HISTORIES.items():
            history = [[entry.state, entry.description] for entry in client.get(name).history]
            assert history[: len(expected)] == expected
        status = client.status()
        assert (list(status.down_links), list(status.drained_links)) == (["AB"], ["AE"])

        assert client.connect(Demand("A", "C", "shared"), id="switched", request_id="connect once").repeated
        assert client.switch("switched", request_id="switch once").repeated
        changes = {"protection": "shared", "node_disjoint": True, "labels": {"tier": "1"}}
        assert client.update("updated", request_id="update once", **changes).repeated
        gone = client.connect(Demand("A", "D"), id="gone", request_id="released since")
        assert gone.repeated and gone.connection.state == "released"
        blocked = client.connect(Demand("A", "B", avoid_nodes=["C"]), request_id="blocked once")
        assert blocked.repeated and blocked.reason == "link_drained"

        # The connection that was released had the number 6, which must not be issued again.
        assert client.connect(Demand("A", "D", "none"), id="new", source_port="P1").connection.number == 7
        controller.restart()
        assert client.get("new").source_port == "P1"
        assert [each.id for each in client.connections()] == [*HISTORIES, "new"]


def test_a_released_postgresql_store_remembers_a_link_that_is_absent_from_its_topology(tmp_path, broker, store):
    topology = load_topology(FIXTURE / "topology.json")
    topology = dataclasses.replace(topology, links=(*topology.links, Link("back", "B", "D")))
    with (
        agents(tmp_path, topology.node_index, broker.url),
        Controller(tmp_path, topology, broker.url, *store) as controller,
        Client(controller.address) as client,
    ):
        assert set(client.status().drained_links) == {"AE", "back"}
        assert client.get("labelled").demand.avoid_links == ("back",)
