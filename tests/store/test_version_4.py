"""A store of version 4 must open in every later release, on either database.

In each fixture a reload has added the link BD, the node C and the link CD are drained, and a cut of AC has given a pinned
connection a stopgap. `connections.json` is what the controller that wrote it reported.
"""

import shutil

import pytest

from tests.support.networks import network
from tests.support.processes import eventually, write_topology
from tests.support.release import STORES, opened_fixture
from twinpath_controller import load_topology
from twinpath_controller.control.core import newest_topology
from twinpath_controller.store.location import store_at


@pytest.mark.parametrize("name", ["store_v4", "store_v4_postgres"])
def test_a_version_4_store_opens_whole(tmp_path, broker, request, name):
    with opened_fixture(name, tmp_path, broker, request) as client:
        assert [each.link for each in client.undrain(nodes="C").still_drained] == ["CD"]
        assert client.get("pinned").backup.nodes == ("A", "D", "B")
        client.repair("AC")
        eventually(lambda: client.get("pinned").backup.nodes == ("A", "C", "B"))


async def test_it_has_the_topology_for_a_standby_that_has_the_older_one(tmp_path):
    shutil.copytree(STORES / "store_v4", tmp_path / "state")
    reloaded = (await store_at(tmp_path / "state", 10).read()).reloaded
    assert newest_topology(
        load_topology(write_topology(network("AB BC CD DA AC", 4), tmp_path / "old.json")), reloaded
    ) == load_topology(STORES / "store_v4" / "topology.json")
