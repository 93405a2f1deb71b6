"""Mistakes in how a testbed is put together are named, and do not hold up the rest."""

import re

import pytest
from paho.mqtt import subscribe

from tests.support.networks import network
from tests.support.processes import (
    ANY_PORTS,
    TWINPATH,
    Controller,
    Lab,
    Mosquitto,
    Process,
    agents,
    await_agents,
    eventually,
    run,
)
from twinpath import Client, Demand, TwinpathError


def test_a_cut_that_a_lab_left_at_the_broker_is_announced_and_can_be_repaired(tmp_path, square):
    with Mosquitto(tmp_path) as broker:
        with Lab(tmp_path / "lab", square, "--load=0", f"--broker={broker.url}") as lab:
            lab.client.cut("AB", "AC")
            eventually(
                lambda: b"AC" in subscribe.simple("twinpath/plant/A", port=broker.port, hostname="127.0.0.1").payload
            )
        serve = [
            *TWINPATH,
            "serve",
            lab.state / "topology.json",
            f"--broker={broker.url}",
            f"--state-dir={tmp_path / 'new'}",
        ]
        with (
            agents(tmp_path, "ABCD", broker.url),
            Process([*serve, "--json", *ANY_PORTS], tmp_path / "serve.log") as plain,
        ):
            address = plain.read_json()["controller"]
            eventually(lambda: "AC is down because of a simulated cut" in plain.log.read_text())
            with Client(address) as client:
                eventually(lambda: len(client.status().down_links) == 2)
                assert run("repair", "AB", f"--controller={address}").stdout == "repaired AB\n"
                assert list(client.status().down_links) == ["AC"]
                assert list(client.repair(all=True).links) == ["AC"] and not client.status().down_links
                for refused in (client.cut, client.repair):
                    with pytest.raises(TwinpathError, match="--allow-faults"):
                        refused("AB")
                assert client.connect(Demand("A", "B")).connection and not client.audit().faults


@pytest.mark.parametrize("limit", ["max_packet_size", "message_size_limit"])
def test_a_table_that_the_broker_refuses_is_named_and_the_other_nodes_carry_on(tmp_path, limit):
    with (
        Mosquitto(tmp_path, "allow_anonymous true", f"{limit} 1000") as broker,
        agents(tmp_path, "ABCD", broker.url),
        Controller(tmp_path, network("AB BC CD", 200), broker.url) as controller,
        Client(controller.address) as client,
    ):
        await_agents(client)
        for _ in range(150):
            assert client.connect(Demand("A", "B", "none")).connection
        controller.restart()
        eventually(lambda: re.search(r"A .* its table of \d{4} bytes.*" + limit, controller.log.read_text()), 60)
        eventually(lambda: list(client.status().offline_nodes) == ["A", "B"])
        eventually(lambda: client.connect(Demand("C", "D", "none")).connection)
        connections = controller.log.read_text().count("connected to the broker")
        client.release_many(client.connections(node="A")[:100])
        await_agents(client)
        assert controller.log.read_text().count("connected to the broker") == connections and not client.audit().faults
