"""The store, restarts, rivals and start order, with real processes."""

import contextlib
import dataclasses
import json
import os
import resource
import shutil
import signal
import sqlite3
import subprocess
import threading
from pathlib import Path

import grpc
import pytest

from tests.support.networks import network
from tests.support.processes import (
    ANY_PORTS,
    Controller,
    agents,
    await_agents,
    eventually,
    need,
    run,
    scrape,
    write_topology,
)
from twinpath import Client, Demand, EventsMissedError, UnavailableError
from twinpath.v1 import controller_pb2 as pb
from twinpath.v1 import controller_pb2_grpc
from twinpath_controller import Link, Node, load_topology
from twinpath_controller.cli.describe import connection_json

FIXTURE = Path(__file__).parent / "store_v1"


@pytest.fixture
def running(tmp_path, broker, square):
    with agents(tmp_path, "ABCD", broker.url), Controller(tmp_path, square, broker.url) as controller:
        with Client(controller.address) as client:
            await_agents(client)
            yield controller, client


def refused(tmp_path, topology, state, status=2, broker="mqtt://127.0.0.1:1"):
    """A refusal must leave the store exactly as it was."""
    before = {path.name: path.read_bytes() for path in state.glob("twinpath.db*") if path.suffix in (".db", ".db-wal")}
    source = write_topology(topology, tmp_path / "other.json")
    error = run("serve", source, f"--broker={broker}", f"--state-dir={state}", *ANY_PORTS, status=status).stderr
    assert status == 1 or {name: (state / name).read_bytes() for name in before} == before
    return error


def test_what_was_answered_survives_kill_9_and_retries_make_no_second_connection(running):
    controller, client = running
    held, stop = [], threading.Event()

    def churn():
        while not stop.is_set():
            held.append(client.connect(Demand("A", "C")).connection)
            if len(held) > 3:
                client.release(held.pop(1).id)

    first = client.connect(Demand("B", "D", "dedicated"), request_id="first")
    epoch, sequence = client.status().epoch, client.status().last_sequence
    thread = threading.Thread(target=churn)
    thread.start()
    for _ in range(2):
        eventually(lambda: client.status().routed_count > 30)
        controller.restart()
    eventually(lambda: client.status().routed_count > 5)
    stop.set()
    thread.join()
    assert [each.id for each in client.connections()] == [first.connection.id, *(each.id for each in held)]
    again = client.connect(Demand("B", "D", "dedicated"), request_id="first")
    assert again.repeated and again.connection.working == first.connection.working
    assert client.status().epoch > epoch and not client.audit().faults
    with pytest.raises(EventsMissedError):
        next(client.watch(after=sequence))


def test_a_graceful_stop_ends_streams_and_leaves_the_light_on(running):
    controller, client = running
    made = client.connect(Demand("A", "C")).connection
    with grpc.insecure_channel(controller.address) as channel:
        watch = controller_pb2_grpc.ControllerServiceStub(channel).WatchEvents(pb.WatchEventsRequest())
        next(watch)
        assert controller.stop() == 0
        with pytest.raises(grpc.RpcError, match="stopping"):
            list(watch)
    controller.start()
    assert client.connections() == [made] and client.get(made.id).history[0].description == "set up"


def test_every_commit_waits_for_the_disk(tmp_path):
    """A power loss cannot be staged here. This checks the settings under which SQLite promises to survive one."""
    from twinpath_controller.server.store import Store

    store = Store(tmp_path / "twinpath.db", 10)
    store.open()
    assert [store._database.execute(f"PRAGMA {name}").fetchone()[0] for name in ("journal_mode", "synchronous")] == [
        "wal",
        2,
    ]
    store.close()


def test_a_second_controller_on_the_same_store_or_prefix_is_refused(running, tmp_path, broker, square):
    controller, client = running
    made = client.connect(Demand("A", "C")).connection
    assert "another controller is using" in refused(tmp_path, square, controller.state, 1, broker.url)
    assert "under the topic prefix 'twinpath'" in refused(tmp_path, square, tmp_path / "second", 1, broker.url)
    source = write_topology(square, tmp_path / "other.json")
    taken = run(
        "serve",
        source,
        f"--broker={broker.url}",
        f"--listen={controller.address}",
        "--state-dir",
        tmp_path / "third",
        status=1,
    )
    assert f"cannot listen on {controller.address}" in taken.stderr
    assert client.connections() == [made] and not client.audit().faults


def test_a_controller_that_was_frozen_while_another_took_over_is_fenced(running, tmp_path, broker, square):
    controller, _ = running
    controller.popen.send_signal(signal.SIGSTOP)
    with Controller(tmp_path / "new", square, broker.url) as successor, Client(successor.address) as client:
        await_agents(client)
        made = client.connect(Demand("A", "C")).connection
        controller.popen.send_signal(signal.SIGCONT)
        assert controller.popen.wait(30) == 1 and "has taken over" in controller.log.read_text()
        assert client.connections() == [made] and not client.audit().faults


def test_a_network_may_grow_but_not_lose_what_is_in_use(running, tmp_path, broker, square):
    controller, client = running
    made = client.connect(Demand("A", "B", "dedicated")).connection
    controller.stop(signal.SIGKILL)
    for topology, difference in (
        (network("BC CD DA AC", 4), "the link 'AB', which is gone"),
        (network("AB BC CD DA AC", 4, AB={"wavelengths": (1,)}), "wavelength 0 on 'AB'"),
        (network("AB BC CD DA AC", 4, AB={"risks": ("duct",)}, BC={"risks": ("duct",)}), "share a risk"),
    ):
        error = refused(tmp_path, topology, controller.state)
        assert f"connection '{made.id}'" in error and difference in error
    links = (Link("AE", "A", "E"), Link("EB", "E", "B"), *square.links)
    write_topology(
        dataclasses.replace(square, nodes=(Node("E"), *square.nodes), links=links, wavelengths=96),
        tmp_path / "topology.json",
    )
    with agents(tmp_path, "E", broker.url):
        controller.start()
        await_agents(client)
        assert client.connections() == [made] and client.connect(Demand("E", "C")).connection
        assert not client.audit().faults


def test_a_version_1_store_opens_whole(tmp_path, broker):
    (tmp_path / "state").mkdir()
    for name in ("twinpath.db", "plant.json"):
        shutil.copy(FIXTURE / name, tmp_path / "state")
    topology, expected = (
        load_topology(FIXTURE / "topology.json"),
        json.loads((FIXTURE / "connections.json").read_text()),
    )
    with (
        agents(tmp_path, topology.node_index, broker.url),
        Controller(tmp_path, topology, broker.url, "--ack-timeout=30") as controller,
    ):
        with Client(controller.address) as client:
            assert json.loads(json.dumps([connection_json(each) for each in client.connections()])) == expected
            assert (list(client.status().down_links), list(client.status().drained_links)) == (["AB"], ["CF"])
            assert "AB failed" in str(client.get("switched").history) and not client.audit().faults
            assert client.connect(Demand("A", "D", reach_km=1), request_id="too far").repeated


def spoil_header(path):
    path.write_bytes(b"not a database" + path.read_bytes()[14:])


def truncate(path):
    os.truncate(path, 6000)


def empty_beside_its_log(path):
    os.truncate(path, 0)
    path.with_suffix(".db-wal").write_bytes(b"log" * 100)


def flip_a_digit(path):
    path.write_bytes(path.read_bytes().replace(b'"number":1,', b'"number":7,'))


def pragma(statement):
    def spoil(path):
        database = sqlite3.connect(path)
        database.execute(f"PRAGMA {statement}")
        database.close()

    return spoil


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (spoil_header, "is corrupt"),
        (truncate, "is corrupt"),
        (empty_beside_its_log, "is corrupt"),
        (flip_a_digit, "is damaged"),
        (pragma("user_version = 2"), "has version 2"),
        (pragma("application_id = 7"), "not a Twinpath store"),
    ],
)
def test_a_corrupt_or_newer_store_is_refused_and_left_untouched(tmp_path, spoil, cause):
    shutil.copy(FIXTURE / "twinpath.db", tmp_path)
    spoil(tmp_path / "twinpath.db")
    assert cause in refused(tmp_path, load_topology(FIXTURE / "topology.json"), tmp_path)


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux's prlimit")
def test_when_the_store_cannot_be_written_requests_fail_and_switchovers_go_on(running):
    controller, client = running
    made = client.connect(Demand("A", "B")).connection
    resource.prlimit(controller.popen.pid, resource.RLIMIT_FSIZE, (1, resource.RLIM_INFINITY))
    for attempt in (lambda: client.connect(Demand("C", "D")), lambda: client.release(made.id)):
        with pytest.raises(UnavailableError, match="cannot write its store"):
            attempt()
    client.cut("AB")
    assert [(each.id, each.active) for each in client.connections()] == [
        (made.id, "backup")
    ] and not client.audit().faults
    metrics = scrape(controller.metrics)
    assert (metrics["twinpath_store_up",], metrics["twinpath_requests_total", "rearrange", "failed", "shared"]) == (
        0,
        1,
    )
    resource.prlimit(controller.popen.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    eventually(lambda: not client.status().store_error)
    client.cut("AB")
    controller.restart()
    assert [(each.id, each.active) for each in client.connections()] == [(made.id, "backup")]


def test_a_request_refused_for_a_failed_sync_does_not_come_back_after_a_crash(tmp_path, broker, square):
    library, bad_disk = tmp_path / "failing_sync.so", tmp_path / "bad disk"
    source = Path(__file__).with_name("failing_sync.c")
    subprocess.run([need("gcc"), "-shared", "-fPIC", "-o", library, source], check=True)
    env = {"LD_PRELOAD": str(library), "BAD_DISK": str(bad_disk)}
    with (
        agents(tmp_path, "ABCD", broker.url),
        Controller(tmp_path, square, broker.url, env=env) as controller,
        Client(controller.address) as client,
    ):
        await_agents(client)
        kept = client.connect(Demand("A", "B")).connection
        bad_disk.touch()
        with pytest.raises(UnavailableError, match="cannot write its store"):
            client.connect(Demand("C", "D"))
        controller.stop(signal.SIGKILL)
        bad_disk.unlink()
        controller.start()
        assert [each.id for each in client.connections()] == [kept.id] and not client.audit().faults


def test_the_broker_may_start_last_and_restart_empty(tmp_path, square, each_broker):
    each_broker.stop()
    with agents(tmp_path, "ABCD", each_broker.url), Controller(tmp_path, square, each_broker.url) as controller:
        with Client(controller.address) as client:
            assert client.connect(Demand("A", "B")).reason == "node_offline" and not client.status().broker_connected
            each_broker.start()
            await_agents(client)
            made = client.connect(Demand("A", "B")).connection
            each_broker.stop(signal.SIGKILL)
            eventually(lambda: not client.status().broker_connected)
            assert not client.cut("AB").reported
            each_broker.start()
            eventually(lambda: client.get(made.id).active == "backup" and not client.status().offline_nodes)
            assert not client.audit().faults


def test_two_networks_share_a_broker_under_different_prefixes(running, tmp_path, broker, square):
    _, first = running
    flag = "--prefix=lab/two"
    with (
        agents(tmp_path, "ABCD", broker.url, flag),
        Controller(tmp_path / "two", square, broker.url, flag) as controller,
        Client(controller.address) as second,
    ):
        await_agents(second)
        second.connect(Demand("A", "B"))
        second.cut("AB")
        assert (
            not first.status().down_links
            and first.audit().cross_connect_count == 0 < second.audit().cross_connect_count
        )


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux's prlimit")
def test_a_store_that_works_again_is_noticed_with_nothing_to_write(running):
    controller, client = running
    resource.prlimit(controller.popen.pid, resource.RLIMIT_FSIZE, (1, resource.RLIM_INFINITY))
    with pytest.raises(UnavailableError, match="cannot write its store"):
        client.connect(Demand("C", "D"))
    resource.prlimit(controller.popen.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    eventually(lambda: not client.status().store_error)


def test_a_backup_made_as_the_manual_says_restores_after_a_crash(running, tmp_path):
    controller, client = running
    store, kept = controller.store, client.connect(Demand("A", "B")).connection
    with contextlib.closing(sqlite3.connect(store)) as database:
        database.execute("VACUUM INTO ?", [str(tmp_path / "copy.db")])
    assert client.connect(Demand("C", "D")).connection
    controller.stop(signal.SIGKILL)
    for suffix in ("", "-wal", "-shm"):
        Path(f"{store}{suffix}").unlink()
    shutil.copy(tmp_path / "copy.db", store)
    controller.restart()
    assert [each.id for each in client.connections()] == [kept.id] and not client.audit().faults


def test_an_agent_for_a_node_that_does_not_exist_is_logged_once(running, tmp_path, broker):
    controller, _ = running
    with agents(tmp_path, ["Dd"], broker.url):
        eventually(lambda: scrape(controller.metrics)["twinpath_mqtt_dropped_total", "unknown_node"] > 1)
    assert controller.log.read_text().count("nodes/Dd/report', and the topology has no such node") == 1


def test_the_stores_log_does_not_grow_with_the_traffic(running):
    controller, client = running
    for _ in range(600):
        client.release(client.connect(Demand("A", "B")).connection.id)
    assert Path(f"{controller.store}-wal").stat().st_size < 4 * 2**20
