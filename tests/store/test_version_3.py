"""A store of version 3 must open in every later release, on either database.

Each fixture has connections with named ports, a cut, and the outcomes of two request ids. `connections.json` is what the
controller that wrote it reported.
"""

import pytest

from tests.support.release import opened_fixture
from twinpath import Demand


@pytest.mark.parametrize("name", ["store_v3", "store_v3_postgres"])
def test_a_version_3_store_opens_whole(tmp_path, broker, request, name):
    with opened_fixture(name, tmp_path, broker, request) as client:
        assert "AB failed" in str(client.get("both").history)
        blocked = client.connect(Demand("A", "D"), source_port="SRG1-PP1", request_id="blocked once")
        assert blocked.repeated and blocked.reason == "port_in_use"
        assert client.connect(Demand("B", "C"), source_port="entrée 2").reason == "port_in_use"
