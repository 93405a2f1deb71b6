"""`reload`, with real processes. tests/control/test_reloading.py has the rules."""

import json
import os
import signal
import urllib.request

import pytest

from tests.support.networks import network
from tests.support.processes import Controller, Lab, agents, await_agents, eventually, plant, run, write_topology
from twinpath import AccessError, Client, Demand

SQUARE = "AB BC CD DA"


def edit(path, links, wavelengths=2):
    write_topology(network(links, wavelengths), path)


def test_a_lab_gains_and_loses_links_and_nodes_with_no_outage_and_its_standby_follows(tmp_path):
    with Lab(tmp_path, network(SQUARE, 1), "--load=0", "--standby") as lab:
        client, file = lab.client, tmp_path / "network.json"
        made = client.connect(Demand("A", "B", "dedicated"), id="scoped", stream_scoped=True).connection
        events = client.watch()
        edit(file, SQUARE + " AC CE EA")
        (said,) = lab.cli("reload", "--dry-run")
        assert (said["added"], said["added_nodes"], client.status().link_count) == (["AC", "CE", "EA"], ["E"], 4)
        assert lab.cli("reload") == [said | {"dry_run": False}]
        assert [(each.kind, each.subject) for each in (next(events), next(events))] == [
            ("topology_reloaded", "test"),
            ("agent_up", "E"),
        ]
        assert client.connect(Demand("E", "C", "dedicated"), id="new").connection.state == "up"
        assert client.get("scoped").stream_scoped and client.light()[made.number].count == 0
        assert len(json.load(urllib.request.urlopen(f"{lab.console}/console/api/network"))["nodes"]) == 5

        edit(file, SQUARE + " AC")
        refusal = run("reload", f"--controller={lab.address}", status=1).stderr
        assert "connection 'new'" in refusal and client.status().link_count == 7
        file.write_text("{")
        assert "network.json" in run("reload", f"--controller={lab.address}", status=2).stderr

        os.kill(lab.facts["pids"]["controller"], signal.SIGKILL)
        eventually(lambda: client.get("new").state == "up" and not client.audit().faults)
        assert client.cut("CE").reported
        client.release("new")
        edit(file, SQUARE + " AC")
        lab.popen.send_signal(signal.SIGHUP)
        eventually(lambda: client.status().link_count == 5 and "E" not in lab.facts["pids"]["nodes"])
        assert not client.audit().faults and not client.status().down_links
        lab.client.repair(all=True)


def test_a_labs_traffic_goes_on_without_a_node_that_has_gone_and_a_refused_sighup_is_shown(tmp_path):
    with Lab(tmp_path, network(SQUARE + " AE", 8), "--load=10", "--holding=0.2") as lab:
        client = lab.client
        client.drain(nodes="E")
        eventually(lambda: client.status().routed_count and not client.connections(node="E"))
        (tmp_path / "network.json").write_text("{")
        lab.popen.send_signal(signal.SIGHUP)
        eventually(lambda: "the topology was not reloaded" in lab.log.read_text())
        edit(tmp_path / "network.json", SQUARE, 8)
        assert "'AE' is not in the topology, and it is drained" in client.reload().warnings[0]
        routed = client.status().routed_count
        eventually(lambda: client.status().routed_count > routed + 50)
        edit(tmp_path / "network.json", SQUARE, 9)
        assert not client.reload().warnings and "starting it again" not in lab.log.read_text()


def test_status_says_why_a_plant_has_not_followed_and_no_node_goes_offline(tmp_path, broker):
    with (
        plant(tmp_path, network(SQUARE, 2)) as optics,
        agents(tmp_path, "ABCD", broker.url, f"--plant={optics.address}"),
        Controller(tmp_path, network(SQUARE, 2), broker.url, f"--plant={optics.address}") as controller,
        Client(controller.address) as client,
    ):
        await_agents(client)
        edit(tmp_path / "topology.json", SQUARE + " AC")
        assert "the plant lacks the links 'AC'" in client.reload().warnings[0]
        assert "the plant lacks the links 'AC'" in run("status", f"--controller={controller.address}").stdout
        refused = client.connect(Demand("A", "C", "none"))
        assert "has no link AC" in refused.description and not client.status().offline_nodes
        edit(tmp_path / "plant-topology.json", SQUARE + " AC")
        controller.restart()
        eventually(lambda: client.connect(Demand("A", "C", "none")).connection)
        assert not client.status().plant_error


def test_a_reload_needs_the_operators_token_and_a_slow_algorithm_follows_it(tmp_path, broker):
    env = {"TWINPATH_OPERATOR_TOKEN": "operator" * 4, "TWINPATH_READER_TOKEN": "reader" * 4}
    with (
        agents(tmp_path, "ABCD", broker.url),
        Controller(tmp_path, network(SQUARE, 2), broker.url, "--budget=100000000", env=env) as controller,
        Client(controller.address, token="operator" * 4) as client,
        Client(controller.address, token="reader" * 4) as reader,
    ):
        await_agents(client)
        old = client.connect(Demand("B", "D")).connection
        client.release(old)
        edit(tmp_path / "topology.json", "AB BC CD AC BD", 3)
        with pytest.raises(AccessError):
            reader.reload(dry_run=True)
        controller.popen.send_signal(signal.SIGHUP)
        eventually(lambda: client.status().link_count == 5)
        assert client.connect(Demand("A", "C")).connection.working.links == ("AC",)
        earlier = reader.watch(after=client.status().oldest_sequence, kinds="connection_created")
        assert next(earlier).connection.backup == old.backup, "an event may name a link that has gone"


def test_undrain_says_which_links_stay_drained(tmp_path, broker):
    with agents(tmp_path, "ABCD", broker.url), Controller(tmp_path, network(SQUARE), broker.url) as controller:
        where = f"--controller={controller.address}"
        run("drain", "AB", "--node=A", "--node=B", where)
        said = run("undrain", "--node=A", where).stdout
        assert "DA is back in service" in said and "AB stays drained, for its own drain and the drain of B" in said
        assert "AB is back in service" in run("undrain", "AB", where).stdout
