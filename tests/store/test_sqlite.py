"""The SQLite store, under a real controller."""

import contextlib
import dataclasses
import os
import resource
import shutil
import signal
import sqlite3
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.processes import Controller, agents, await_agents, eventually, need, refused, scrape, write_topology
from tests.support.release import reported_connections, without_new_keys
from twinpath import Client, Demand, InputError, UnavailableError
from twinpath_controller import Link, load_topology
from twinpath_controller.control.stored import Lineage, Position, Transaction
from twinpath_controller.store.location import store_at

FIXTURE = Path(__file__).parent / "store_v1"


async def test_every_commit_waits_for_the_disk(tmp_path):
    """A power loss cannot be staged here. This checks the settings under which SQLite promises to survive one."""
    from twinpath_controller.store.sqlite import SqliteStore

    store = SqliteStore(tmp_path / "twinpath.db", 10)
    await store.open(Position())
    assert [store._file.writer.execute(f"PRAGMA {name}").fetchone()[0] for name in ("journal_mode", "synchronous")] == [
        "wal",
        2,
    ]
    await store.close()


def test_a_version_1_store_opens_whole(tmp_path, broker):
    (tmp_path / "state").mkdir()
    for name in ("twinpath.db", "plant.json"):
        shutil.copy(FIXTURE / name, tmp_path / "state")
    topology, expected = (load_topology(FIXTURE / "topology.json"), reported_connections(FIXTURE))
    with (
        agents(tmp_path, topology.node_index, broker.url),
        Controller(tmp_path, topology, broker.url, "--ack-timeout=30") as controller,
    ):
        with Client(controller.address) as client:
            found = [each.to_dict() for each in client.connections()]
            assert without_new_keys(found, expected) == expected
            assert (list(client.status().down_links), list(client.status().drained_links)) == (["AB"], ["CF"])
            assert "AB failed" in str(client.get("switched").history) and not client.audit().faults
            assert client.connect(Demand("A", "D", reach_km=1), request_id="too far").repeated
            client.update("switched", labels={"upgraded": "yes"})
            controller.restart()
            assert client.get("switched").labels == {"upgraded": "yes"} and len(client.connections()) == len(expected)


def test_a_version_2_store_opens_whole(tmp_path, broker):
    """It has labels, a manual switch, a cut, and a drained and avoided link that is absent from its topology."""
    fixture = FIXTURE.with_name("store_v2")
    shutil.copytree(fixture, tmp_path / "state")
    expected, topology = (reported_connections(fixture), load_topology(fixture / "topology.json"))
    with (
        agents(tmp_path, topology.node_index, broker.url),
        Controller(tmp_path, topology, broker.url, "--ack-timeout=30") as controller,
    ):
        with Client(controller.address) as client:
            found = [each.to_dict() for each in client.connections()]
            assert without_new_keys(found, expected) == expected
            assert list(client.status().down_links) == ["AB"] and not client.audit().faults
            assert client.switch("switched", request_id="switch once").repeated
            assert "AB failed" in str(client.get("cut").history)
            controller.stop()
            write_topology(
                dataclasses.replace(topology, links=(*topology.links, Link("back", "B", "D"))),
                tmp_path / "topology.json",
            )
            controller.start()
            assert list(client.status().drained_links) == ["back"] and client.get("labelled").demand.avoid_links == (
                "back",
            )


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
        (pragma("user_version = 99"), "has version 99"),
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


def test_the_stores_log_does_not_grow_with_the_traffic(running):
    controller, client = running
    for _ in range(600):
        client.release(client.connect(Demand("A", "B")).connection.id)
    assert Path(f"{controller.store}-wal").stat().st_size < 4 * 2**20


async def commit_rows(store, first, count):
    for number in range(first, first + count):
        previous, lineage = Position(1, number - 1) if number > 1 else Position(), Lineage((Position(1, number),))
        await store.write(Transaction([], [], [], None, [], number, 0, lineage, previous), urgent=False)


async def test_a_checkpoint_by_another_program_is_no_loss_and_an_older_file_beside_the_log_is_refused(tmp_path):
    store, path = store_at(tmp_path, 10), tmp_path / "twinpath.db"
    assert await store.lock()
    await store.open(Position())
    await commit_rows(store, 1, 5)
    run_sql = "import sqlite3, sys; sqlite3.connect(sys.argv[1]).execute('PRAGMA wal_checkpoint(TRUNCATE)')"
    subprocess.run([sys.executable, "-c", run_sql, path], check=True)
    subprocess.run(["cp", path, tmp_path / "older.db"], check=True)
    await commit_rows(store, 6, 200)
    subprocess.run(["cp", tmp_path / "older.db", path], check=True)
    with pytest.raises(UnavailableError, match="a copy has been written over"):
        await commit_rows(store, 206, 1)
    assert await store.lock()
    with pytest.raises(InputError, match="move the -wal and -shm files away"):
        await store.read()
    await store.close()
    assert path.read_bytes() == (tmp_path / "older.db").read_bytes()
