"""Branches of the agents that ordinary runs do not reach."""

import pytest

from tests.support.networks import network
from tests.support.processes import AGENT, run, write_topology
from twinpath_agents.node.memory_device import MemoryDevice
from twinpath_agents.node.protocol import NodeAgent

GARBAGE = b"\xff\x01garbage"


def test_a_garbled_presence_or_list_of_cuts_is_dropped():
    agent = NodeAgent(1, can_switch=False, keeps_table=False)
    agent.on_presence(GARBAGE)
    assert agent.dropped == 1 and not agent.report_due and not MemoryDevice("A").take_fibres(GARBAGE)


def test_a_controller_site_needs_a_route_to_every_node(tmp_path):
    source = write_topology(network("AB CD", AB={"km": 1}, CD={"km": 1}), tmp_path / "net.json")
    flags = "--controller-site=A", "--listen=127.0.0.1:0", f"--state-dir={tmp_path}"
    assert "has none to 'C'" in run("plant", source, *flags, command=AGENT, status=2).stderr


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--requests=5", "--holding=1"], "--holding applies only"),
        (["--requests=5", "--avoid-link=Nowhere"], "Nowhere"),
    ],
)
def test_the_traffic_client_stops_at_a_mistake(lab, flags, cause):
    assert cause in run("traffic", f"--controller={lab.address}", *flags, command=AGENT, status=2).stderr
