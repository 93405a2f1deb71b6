"""The plant as a process: its commands, its restart, its timing and its access rules."""

import os
import signal

import pytest
from websockets.sync.client import connect as websocket

from tests.support.certificates import make_certificates
from tests.support.networks import network
from tests.support.processes import (
    AGENT,
    ROOT,
    Controller,
    Lab,
    Process,
    agents,
    await_agents,
    eventually,
    plant,
    run,
    run_json,
    scrape,
    write_topology,
)
from twinpath import Client, Demand


def test_with_the_controller_and_the_broker_frozen_only_dedicated_connections_survive_a_cut(tmp_path, square):
    with Lab(tmp_path, square, "--load=0", "--wait-to-restore=never") as lab:
        numbers = [
            lab.cli("connect", "A", "C", f"--protection={kind}", f"--id={kind}")[0]["number"]
            for kind in ("dedicated", "shared")
        ]
        where, pids = f"--plant={lab.facts['plant']}", [lab.facts["pids"][name] for name in ("controller", "broker")]

        def light():
            return [(each["number"], each["lit"], each["outages"]) for each in run_json("light", where)]

        try:
            for pid in pids:
                os.kill(pid, signal.SIGSTOP)
            assert run_json("cut", "AC", where) == [{"links": ["AC"], "reported": None, "numbers": [1, 2]}]
            eventually(lambda: light() == [(numbers[0], True, 1), (numbers[1], False, 1)])
        finally:
            for pid in pids:
                os.kill(pid, signal.SIGCONT)
        eventually(lambda: [(each.state, each.active) for each in lab.client.connections()] == [("up", "backup")] * 2)
        assert light() == [(number, True, 1) for number in numbers] and not lab.client.audit().faults
        dedicated, shared = (lab.cli("show", kind)[0] for kind in ("dedicated", "shared"))
        assert 0 < dedicated["plant"]["dark_ms"] == dedicated["plant"]["last_outage_ms"] < shared["plant"]["dark_ms"]
        assert shared["controller"]["outages"] == 1 and lab.cli("light")[1] == {"number": numbers[1], **shared["plant"]}
        assert "by the plant: 1, for" in run("show", "shared", f"--controller={lab.address}").stdout
        metrics = eventually(
            lambda: (found := scrape(lab.metrics))["twinpath_outage_seconds_count", "shared"] and found
        )
        assert metrics["twinpath_outage_seconds_sum", "shared"] == pytest.approx(
            shared["plant"]["dark_ms"] / 1000, abs=1e-6
        )
        assert (metrics["twinpath_outage_seconds_count", "dedicated"], metrics["twinpath_plant_up",]) == (1, 1)
        assert "did you mean 'AC'" in run("cut", "AC2", where, status=2).stderr


def test_a_plant_that_is_killed_comes_back_with_its_cuts(tmp_path, square):
    with Lab(tmp_path, square, "--load=0") as lab:
        made = lab.client.connect(Demand("A", "C", "dedicated")).connection
        lab.client.cut("AC")
        before, pid = lab.client.connections(), lab.facts["pids"]["plant"]
        os.kill(pid, signal.SIGKILL)
        eventually(lambda: lab.facts["pids"]["plant"] != pid)
        eventually(lambda: not lab.client.audit().faults and lab.client.connections() == before)
        assert list(lab.client.status().down_links) == ["AC"] and not lab.client.light()[made.number].ongoing


def test_the_audit_believes_the_plant(tmp_path, broker, square):
    """The controller is given another plant than its agents are, so their tables are right and it sees no light."""
    with plant(tmp_path, square) as real, plant(tmp_path, square) as other:
        with (
            agents(tmp_path, "ABCD", broker.url, f"--plant={real.address}"),
            agents(tmp_path, "ABCD", broker.url, "--prefix=other", f"--plant={other.address}"),
            Controller(tmp_path / "other", square, broker.url, "--prefix=other"),  # Agents attach once they hear one.
        ):
            with (
                Controller(tmp_path, square, broker.url, f"--plant={other.address}") as controller,
                Client(controller.address) as client,
            ):
                await_agents(client)
                client.connect(Demand("A", "B"), id="x")
                eventually(
                    lambda: (
                        [(fault.kind, fault.connection_id) for fault in client.audit().faults]
                        == [("dark_at_receiver", "x")]
                    )
                )
                other.stop()
                assert [fault.kind for fault in client.audit().faults] == ["no_answer"]


@pytest.mark.parametrize("released_nodes", ["B", "C", "ABCD"])
def test_released_agents_work_beside_those_that_use_the_plant(tmp_path, broker, released, released_nodes):
    topology, others = (
        network("AB BC AD DC", 4, AD={"cost": 2}),
        [node for node in "ABCD" if node not in released_nodes],
    )
    with plant(tmp_path, topology) as process, agents(tmp_path, released_nodes, broker.url, env=released):
        where = f"--plant={process.address}"
        with (
            agents(tmp_path, others or ["unused"], broker.url, where),
            Controller(tmp_path, topology, broker.url, where, "--wait-to-restore=0.1") as controller,
            Client(controller.address) as client,
        ):
            await_agents(client)
            client.connect(Demand("A", "C", "dedicated"), id="x")
            assert (client.get("x").state, client.get("x").active) == ("up", "working") and not client.audit().faults
            run("cut", "BC", where)
            eventually(lambda: (client.get("x").state, client.get("x").active) == ("degraded", "backup"))
            assert not client.audit().faults
            client.repair("BC")
            eventually(lambda: (client.get("x").state, client.get("x").active) == ("up", "working"))
            assert not client.audit().faults


def test_tls_and_tokens(tmp_path, square):
    files, tokens = (
        make_certificates(tmp_path),
        {"TWINPATH_OPERATOR_TOKEN": "operator-secret", "TWINPATH_READER_TOKEN": "reader-secret"},
    )
    with plant(tmp_path, square, f"--tls-cert={files.server}", f"--tls-key={files.server_key}", env=tokens) as process:

        def call(*words, token="", status=0):
            return run(
                *words,
                f"--plant={process.address}",
                f"--tls-ca={files.ca}",
                env={"TWINPATH_TOKEN": token},
                status=status,
            )

        assert "cut AB" in call("cut", "AB", token="operator-secret").stdout
        assert "no connections" in call("light", token="reader-secret").stdout
        assert "may only read" in call("repair", "AB", token="reader-secret", status=1).stderr
        assert "needs a token" in call("light", status=1).stderr
        assert "cannot reach a plant" in run("light", f"--plant={process.address}", status=1).stderr
    assert "secret" not in process.log.read_text()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--listen=0.0.0.0:0"], "beyond loopback"),
        (["--fibre-delay"], "--fibre-delay needs the length of every link, and 'BC' has none"),
        (["--controller-site=A"], "--controller-site needs the length of every link, and 'BC' has none"),
    ],
)
def test_bad_settings_are_refused(tmp_path, flags, cause):
    source = write_topology(network("AB BC", AB={"km": 5}), tmp_path / "net.json")
    assert cause in run("plant", source, *flags, command=AGENT, status=2).stderr
    if "--listen" not in flags[0]:
        assert cause in run("lab", source, *flags, status=2).stderr


@pytest.mark.parametrize(("flag", "fibres"), [("--directed", 2), ("--undirected", 4)])
def test_it_reads_a_file_that_lists_links_both_ways_as_the_controller_is_told_to(tmp_path, flag, fibres):
    source = ROOT / "tests" / "common" / "topology" / "samples" / "nl_both_ways_undeclared.json"
    with Process([*AGENT, "plant", source, "--listen=127.0.0.1:0", "--json", flag], tmp_path / "plant.log") as process:
        (cuts,) = run_json("cut", "--node=A", f"--plant={process.read_json()['plant']}")
        assert len(cuts["links"]) == fibres


def test_the_plant_outlasts_a_garbled_message_and_refuses_an_agent_with_a_link_that_it_lacks(tmp_path, broker, square):
    with plant(tmp_path, network("AB BC CD DA", 4)) as optics:
        with websocket(f"ws://{optics.address}", proxy=None) as stranger:
            stranger.send(b"\xc1 garbage")
            eventually(lambda: "not the plant's" in optics.log.read_text())
        with (
            agents(tmp_path, "ABCD", broker.url, f"--plant={optics.address}") as nodes,
            Controller(tmp_path, square, broker.url) as controller,
            Client(controller.address) as client,
        ):
            await_agents(client)
            client.connect(Demand("A", "C", "none"), working=["A", "C"])
            eventually(lambda: "has no link AC" in nodes.log.read_text())
