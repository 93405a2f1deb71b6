"""A leader and its standby, as real processes."""

import itertools
import json
import os
import signal
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest

from tests.support.networks import network
from tests.support.processes import (
    ANY_PORTS,
    TWINPATH,
    Controller,
    Lab,
    Process,
    agents,
    await_agents,
    eventually,
    free_port,
    health,
    run,
    run_json,
    scrape,
    write_topology,
)
from twinpath import AccessError, Client, Demand, EventsMissedError, InputError, UnavailableError
from twinpath.v1.controller_pb2 import GetStatusRequest
from twinpath.v1.controller_pb2_grpc import ControllerServiceStub

FLAGS = "--load=0", "--nodes-per-process=4", "--standby", "--wait-to-restore=never"


def await_standby(lab):
    def stands_by():
        (address,) = set(lab.facts["controllers"]) - {lab.facts["controller"]}
        with Client(address, retry=False) as client, pytest.raises(UnavailableError) as caught:
            eventually(lambda: not client.status())
        return str(caught.value).startswith("this controller stands by; use")

    eventually(stands_by)


@pytest.mark.parametrize(
    ("store", "fault"),
    [
        ("sqlite", "SIGKILL"),
        ("sqlite", "SIGTERM"),
        ("postgres", "SIGKILL"),
        ("postgres", "SIGTERM"),
        ("postgres", "SIGSTOP"),
    ],
)
def test_a_standby_takes_over_and_carries_out_each_request_in_flight_once(tmp_path, request, store, fault):
    store_flags = request.getfixturevalue("postgres").flags() if store == "postgres" else []
    with Lab(tmp_path, network("AB BC CD DA AC", 1024), *FLAGS, *store_flags) as lab, ThreadPoolExecutor() as pool:
        client, before = lab.client, lab.facts
        hit, spared = (client.connect(Demand(*ends)).connection for ends in ("AB", "CD"))
        events, made = client.watch(kinds="link_drained"), []
        batches = pool.submit(
            lambda: [made.extend(client.connect_many(10 * [Demand("C", "D", "none")])) for _ in range(60)]
        )
        eventually(lambda: made)
        os.kill(before["pids"]["controller"], getattr(signal, fault))
        both = f"--controller={','.join(before['controllers'])}"
        (typed,) = run_json("connect", "D", "A", "--protection=none", both)
        run("cut", "AB", f"--plant={before['plant']}")
        batches.result()
        eventually(lambda: client.get(hit).active == "backup" and not client.light()[hit.number].ongoing)
        after = eventually(lambda: lab.facts["controller"] != before["controller"] and lab.facts)
        assert (
            after["pids"]["controller"] == before["pids"]["standby"] and after["controllers"] == before["controllers"]
        )
        assert after["metrics"] != before["metrics"] and health(after["controller"]) == "SERVING"
        if fault == "SIGSTOP":
            os.kill(before["pids"]["controller"], signal.SIGCONT)
        await_standby(lab)
        assert sorted(each.id for each in client.connections()) == sorted(
            [hit.id, spared.id, typed["id"], *(each.connection.id for each in made)]
        )
        assert len(made) == 600 and not client.audit().faults
        assert {number for number, each in client.light().items() if each.count} == {hit.number}
        with pytest.raises(EventsMissedError):
            next(events)
        os.kill(after["pids"]["controller"], signal.SIGKILL)  # The one that was deposed can lead again.
        assert client.release(spared) and eventually(lambda: lab.facts["controller"] == before["controller"])


def test_on_sqlite_a_frozen_leader_keeps_the_lock(tmp_path):
    with Lab(tmp_path, network("AB BC CA"), *FLAGS) as lab:
        os.kill(leader := lab.facts["pids"]["controller"], signal.SIGSTOP)
        with (
            Client(",".join(lab.facts["controllers"]), timeout=3) as client,
            pytest.raises(UnavailableError, match=r"does not answer.*stands by"),
        ):
            client.status()
        os.kill(leader, signal.SIGCONT)
        assert lab.client.connect(Demand("A", "B")).connection and lab.facts["pids"]["controller"] == leader


def test_a_standby_says_so_and_stock_clients_follow_the_health_check(tmp_path, broker, square):
    token = {"TWINPATH_OPERATOR_TOKEN": "operator-token"}
    with (
        agents(tmp_path, "ABCD", broker.url),
        Controller(tmp_path, square, broker.url, env=token) as leader,
        Controller(tmp_path, square, broker.url, "--standby", env=token) as standby,
    ):
        eventually(lambda: health(leader.address) == "SERVING")
        assert health(standby.address) == "NOT_SERVING"
        assert (
            "stands by"
            in run("list", f"--controller={standby.address}", env={"TWINPATH_TOKEN": "operator-token"}, status=1).stderr
        )
        with Client(f"{standby.address}, {leader.address}", token="wrong") as client, pytest.raises(AccessError):
            client.status()
        roles = [
            [
                scrape(each.metrics, "operator-token").get((f"twinpath_{name}", "test", "twinpath"))
                for name in ("leader", "standby")
            ]
            for each in (leader, standby)
        ]
        assert roles == [[1, None], [0, 1]] and ("twinpath_broker_up",) not in scrape(standby.metrics, "operator-token")

        config = {"loadBalancingConfig": [{"round_robin": {}}], "healthCheckConfig": {"serviceName": ""}}
        with grpc.insecure_channel(
            f"ipv4:{standby.address},{leader.address}", [("grpc.service_config", json.dumps(config))]
        ) as channel:

            def epoch():
                ask = ControllerServiceStub(channel).GetStatus
                return ask(
                    GetStatusRequest(),
                    metadata=[("authorization", "Bearer operator-token")],
                    wait_for_ready=True,
                    timeout=30,
                ).epoch

            (first,) = {epoch() for _ in range(6)}
            assert leader.stop() == 0 and epoch() > first


def test_a_lab_prints_where_to_scrape_its_standby(tmp_path, square):
    command = [*TWINPATH, "lab", write_topology(square, tmp_path / "net.json"), *FLAGS, *ANY_PORTS]
    with Process(command, tmp_path / "lab.log") as lab:
        lines = itertools.takewhile(lambda line: "In another terminal" not in line, lab.popen.stdout)
        printed = dict(line.strip().rsplit(maxsplit=1) for line in lines)
        role = "twinpath_standby", "test", "twinpath"
        assert scrape(printed["metrics"])[role] == 0
        eventually(lambda: scrape(printed["standby's metrics"])[role] == 1)


def test_without_standby_a_deposed_leader_exits(tmp_path, broker, square, postgres):
    with (
        agents(tmp_path, "ABCD", broker.url),
        Controller(tmp_path / "first", square, broker.url, *postgres.flags()) as leader,
        Controller(tmp_path / "second", square, broker.url, "--standby", *postgres.flags()) as standby,
        Client(standby.address) as client,
    ):
        leader.popen.send_signal(signal.SIGSTOP)
        await_agents(client)
        made = client.connect(Demand("A", "B")).connection
        leader.popen.send_signal(signal.SIGCONT)
        assert leader.popen.wait(30) == 1 and "taken over" in leader.log.read_text()
        assert [each.id for each in client.connections()] == [made.id] and not client.audit().faults


def test_a_standby_that_could_not_take_over_is_refused_at_its_start(running, tmp_path, broker):
    controller, client = running
    client.connect(Demand("A", "C"))
    other = write_topology(network("AB BC CD DA"), tmp_path / "other.json")
    error = run(
        "serve", other, f"--broker={broker.url}", f"--state-dir={controller.state}", "--standby", *ANY_PORTS, status=2
    )
    assert "does not fit this topology" in error.stderr and client.connect(Demand("A", "B")).connection


def test_a_standby_waits_for_a_database_that_starts_later(tmp_path, broker, square, postgres):
    postgres.stop()
    with (
        agents(tmp_path, "ABCD", broker.url),
        Controller(tmp_path, square, broker.url, "--standby", *postgres.flags()) as controller,
        Client(controller.address) as client,
    ):
        eventually(lambda: scrape(controller.metrics)["twinpath_store_up",] == 0)
        assert (
            "cannot reach its store" in run("status", "--check", f"--controller={controller.address}", status=1).stderr
        )
        postgres.start()
        await_agents(client)


def test_several_addresses_may_include_a_dead_one_or_a_released_controller(tmp_path, broker, square, released):
    dead = [f"127.0.0.1:{free_port()}" for _ in range(2)]
    error = run("status", f"--controller={','.join(dead)}", "--timeout=200", status=1).stderr
    assert all(address in error for address in dead) and "no controller leads" in error
    with pytest.raises(InputError, match="HOST:PORT"):
        Client(f"{dead[0]},")
    with Controller(tmp_path, square, broker.url, env=released) as old, Client(f"{dead[0]},{old.address}") as client:
        assert client.status().node_count == 4


def test_a_scenario_pauses_the_leader_and_resumes_the_same_process(tmp_path, square, postgres):
    (tmp_path / "script.txt").write_text(
        "0 connect A B --id x\n1 pause controller\n1.1 cut AB\n5 resume controller\n6 kill standby\n7 show x\n"
    )
    source = write_topology(square, tmp_path / "net.json")
    done = run(
        "lab",
        source,
        *FLAGS[2:],
        *postgres.flags(),
        *ANY_PORTS,
        f"--scenario={tmp_path / 'script.txt'}",
        f"--out={tmp_path}",
    )
    assert done.stderr.count("has taken over") == 1 and len((tmp_path / "outages.csv").read_text().splitlines()) == 2
