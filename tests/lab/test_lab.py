import os
import random
import signal
import socket
import stat
from pathlib import Path

import psutil
import pytest

from tests.support.processes import (
    AGENT,
    ANY_PORTS,
    TWINPATH,
    Lab,
    Mosquitto,
    Process,
    eventually,
    is_listening,
    run,
    run_json,
)
from twinpath import Demand
from twinpath_controller.lab.embedded_broker import SPARE_PORTS, claim_port


def alive(processes):
    def is_alive(process):
        try:
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return [process for process in processes if is_alive(process)]


@pytest.mark.parametrize(
    "flags",
    [
        ("--load=20",),
        ("--load=28", "--algorithm=defragment"),
        ("--load=16", "--protection=dedicated", "--disjoint=node", "--seed=7"),
        ("--load=12", "--protection=dedicated", "--algorithm=wavelength-scan", "--metric=km"),
    ],
)
def test_the_lab_and_the_simulator_block_as_many(flags):
    (live,) = run_json("lab", "--requests=1500", "--nodes-per-process=4", *ANY_PORTS, *flags)
    (offline,) = run_json("simulate", "nsfnet16", "--requests=1500", "--warmup=0", *flags)
    assert live["blocked"] == offline["blocked"] > 10 and live["blocked_by"] == offline["blocked_by"]
    assert (live["offered"], live["audit_faults"], live["failed"]) == (1500, 0, 0)


def test_the_lab_and_the_simulator_block_the_same_requests(lab, tmp_path):
    flags = ("--load=25", "--requests=1200", "--seed=3")
    run("simulate", "nsfnet16", "--warmup=0", "--log", tmp_path / "log", *flags)
    decisions = [line for line in (tmp_path / "log").read_text().splitlines() if '"release"' not in line]
    expected = [number for number, line in enumerate(decisions, 1) if '"block"' in line]
    events = lab.client.watch(kinds=["request_blocked"])
    (summary,) = run_json("traffic", f"--controller={lab.address}", *flags, command=AGENT)
    assert summary["blocked"] == len(expected) > 20
    assert [int(next(events).subject.partition("-")[2]) for _ in expected] == expected


def test_the_lab_runs_on_mosquitto_with_cuts(tmp_path):
    with Mosquitto(tmp_path) as broker:
        (summary,) = run_json("lab", "--requests=600", "--cuts=3", f"--broker={broker.url}", *ANY_PORTS)
    assert (summary["offered"], summary["cuts"], summary["audit_faults"]) == (600, 3, 0)
    assert summary["switchovers"] >= 3 and 0 < summary["recovery_ms"]["p50"] <= summary["recovery_ms"]["max"]


def test_after_any_single_cut_every_protected_connection_is_lit_and_it_goes_back(lab):
    rng, client = random.Random(5), lab.client
    topology = client.topology()
    nodes = [node.id for node in topology.nodes]
    client.connect_many(Demand(*rng.sample(nodes, 2), rng.choice(["shared", "shared", "dedicated"])) for _ in range(45))
    homes = {each.id: each.working for each in client.connections()}
    assert len(homes) > 20
    for link in topology.links:
        protected = {each.id for each in client.connections() if each.state == "up"}
        client.cut(link.id)
        audit, now = client.audit(), {each.id: each for each in client.connections()}
        assert not audit.faults and audit.lit_count == sum(each.state != "down" for each in now.values())
        for name in protected:
            assert now[name].state != "down"
            # One that finds no new backup beside its old one is given a new pair.
            has_new_pair = now[name].working != homes[name] and link.id not in now[name].working.links
            assert has_new_pair or now[name].active == ("backup" if link.id in homes[name].links else "working")
        client.repair(link.id)
        eventually(lambda: not client.status().displaced_count)
        homes = {each.id: each.working for each in client.connections()}
        assert all(each.active == "working" for each in client.connections())


def test_several_clients_at_once_are_each_counted_and_leave_nothing(lab, tmp_path):
    before = lab.client.status()
    command = [*AGENT, "traffic", f"--controller={lab.address}", "--requests=500", "--json"]
    clients = [Process([*command, f"--seed={seed}"], tmp_path / f"{seed}.log") for seed in range(3)]
    summaries = [client.read_json() for client in clients]
    assert [client.popen.wait(30) for client in clients] == [0, 0, 0]
    after = lab.client.status()
    assert [summary["offered"] for summary in summaries] == [500] * 3
    assert after.blocked_count - before.blocked_count == sum(summary["blocked"] for summary in summaries)
    assert after.channels_in_use == 0


def test_paced_traffic_holds_connections_and_a_killed_client_leaks_none(lab, tmp_path):
    with Process(
        [*AGENT, "traffic", f"--controller={lab.address}", "--load=2000", "--holding=100"], tmp_path / "log"
    ) as client:
        eventually(lambda: len(lab.client.connections()) >= 5)
        client.stop(signal.SIGKILL)
    eventually(lambda: lab.client.status().channels_in_use == 0)


def test_an_agent_process_is_light(lab):
    """Its memory is a benchmark's business. What keeps it low is that it loads none of these."""
    for pid in lab.facts["pids"]["nodes"].values():
        loaded = " ".join(region.path for region in psutil.Process(pid).memory_maps())
        assert "protobuf" in loaded or "_upb" in loaded
        assert not any(heavy in loaded for heavy in ("numpy", "llvmlite", "grpc"))


def test_the_embedded_broker_has_a_private_password_that_shows_nowhere(lab):
    path = Path(lab.facts["broker_password_file"])
    password = path.read_text().strip()
    assert len(password) >= 32 and stat.S_IMODE(path.stat().st_mode) == 0o600
    family = psutil.Process(lab.popen.pid).children()
    assert not any(password in " ".join(process.cmdline()) for process in family)
    for file in lab.state.rglob("*"):
        if file.is_file() and password.encode() in file.read_bytes():
            assert stat.S_IMODE(file.stat().st_mode) == 0o600 and file.suffix != ".log"
    listening = [each for process in family for each in process.net_connections() if each.status == "LISTEN"]
    assert len(listening) == 5 and {each.laddr.ip.removeprefix("::ffff:") for each in listening} == {"127.0.0.1"}
    with Process(
        [*AGENT, "node", "AB", "--broker", lab.facts["broker"]], lab.state.parent / "stranger.log"
    ) as stranger:
        eventually(lambda: "Not authorized" in stranger.log.read_text())


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_no_process_outlives_the_lab(tmp_path, square, number):
    with Lab(tmp_path, square) as lab:
        family = eventually(lambda: len(found := psutil.Process(lab.popen.pid).children(recursive=True)) == 9 and found)
        assert lab.stop(number) == (-number if number == signal.SIGKILL else 0)
        eventually(lambda: not alive(family) and not (lab.state / "lab.json").exists(), 10)


def test_no_process_outlives_a_lab_that_is_killed_while_it_starts(tmp_path):
    with Process(
        [*TWINPATH, "lab", *ANY_PORTS], tmp_path / "log", env={"TMPDIR": str(tmp_path)}, process_group=0
    ) as lab:
        family = eventually(lambda: len(found := psutil.Process(lab.popen.pid).children()) >= 6 and found)
        os.killpg(lab.popen.pid, signal.SIGKILL)
        eventually(lambda: not alive(family) and not list(tmp_path.glob("twinpath-lab-*")), 10)


def test_a_child_that_dies_is_started_again_and_lab_json_follows(tmp_path, square):
    with Lab(tmp_path, square, "--load=0") as lab:
        made = lab.client.connect(Demand("A", "C", "dedicated")).connection
        for find in (lambda pids: pids["nodes"]["A"], lambda pids: pids["controller"], lambda pids: pids["broker"]):
            pid = find(lab.facts["pids"])
            os.kill(pid, signal.SIGKILL)
            eventually(lambda find=find, pid=pid: find(lab.facts["pids"]) != pid)
            eventually(lambda: not lab.client.audit().faults and lab.client.connections() == [made])


def test_a_lab_takes_free_ports_when_the_usual_ones_are_taken_and_keeps_its_folder_to_itself(tmp_path, square):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        with Lab(tmp_path, square, "--load=0", f"--listen={address}", f"--http={address}") as lab:
            assert address not in (lab.address, lab.console.removeprefix("http://"))
            assert "another lab is using" in run("lab", f"--state-dir={lab.state}", status=1).stderr
            assert lab.client.status().node_count == len(lab.facts["pids"]["nodes"]) == 4


def test_a_port_that_the_lab_chooses_is_not_one_that_an_outgoing_connection_could_take_in_a_restart(tmp_path, square):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        flags = "--listen=127.0.0.1:0", f"--http=127.0.0.1:{taken.getsockname()[1]}"
        with Lab(tmp_path, square, "--load=0", *flags) as lab:
            assert all(int(each.rpartition(":")[2]) in SPARE_PORTS for each in (lab.address, lab.console))


def test_a_lab_says_that_it_gives_way_to_another_that_has_claimed_the_port_but_does_not_listen_yet(tmp_path, square):
    claimed = f"127.0.0.1:{claim_port()}"
    with Lab(tmp_path, square, "--load=0", f"--listen={claimed}") as lab:
        assert lab.address != claimed
        said = (tmp_path / "lab.log").read_text()
        assert f"--listen {claimed} is in use, so the lab takes {lab.address}" in said
        assert "--http" not in said


def test_a_lab_keeps_a_free_port_that_is_named_twice_for_grpc_and_moves_the_console(tmp_path, square):
    with socket.create_server(("127.0.0.2", 0)) as trial:  # Outgoing connections take no port of this host.
        address = f"127.0.0.2:{trial.getsockname()[1]}"
    with Lab(tmp_path, square, "--load=0", f"--listen={address}", f"--http={address}") as lab:
        host, _, port = lab.console.rpartition(":")
        assert (lab.address, host) == (address, "http://127.0.0.2")
        assert int(port) in SPARE_PORTS


def test_a_lab_does_not_take_the_port_of_a_broker_that_is_restarting(tmp_path, square):
    with Lab(tmp_path, square, "--load=0") as lab:
        port = int(lab.facts["broker"].rpartition(":")[2])
        lab.popen.send_signal(signal.SIGSTOP)
        os.kill(lab.facts["pids"]["broker"], signal.SIGKILL)
        eventually(lambda: not is_listening(port))
        assert claim_port(port) != port


def test_the_traffic_client_draws_the_mix_that_the_simulator_does(lab):
    flags = "--load=25", "--requests=400", "--mix=dedicated=1,shared=3,none=1"
    (offline,) = run_json("simulate", "nsfnet16", "--warmup=0", *flags)
    (live,) = run_json("traffic", f"--controller={lab.address}", *flags, command=AGENT)
    for name, each in offline["by_protection"].items():
        assert [live["by_protection"][name][key] for key in ("offered", "blocked")] == [
            each["offered"],
            each["blocked"],
        ]


def test_the_traffic_client_counts_a_row_without_a_protection_in_the_controllers_default(lab, tmp_path):
    (trace := tmp_path / "trace.csv").write_text(
        "time,from,to,holding,protection\n0,AB,Ithaca,1,shared\n1,AB,Houston,1,"
    )
    (live,) = run_json("traffic", f"--controller={lab.address}", "--trace", trace, command=AGENT)
    assert {name: each["offered"] for name, each in live["by_protection"].items()} == {"shared": 2}
