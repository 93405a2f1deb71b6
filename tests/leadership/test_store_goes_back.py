"""A store that goes back under running controllers, with real processes, on both databases."""

import contextlib
import shutil
import signal
import sqlite3

import pytest

from tests.support.processes import eventually, free_port, health, start_postgres
from tests.support.testbeds import Bench, await_log, connect, gauge
from twinpath import Demand, UnavailableError

BEHIND = "has gone back to an earlier state"
TAKEN_DOWN = "takes down connection number 2, between C and D"


def contents(postgres):
    return postgres.query("SELECT *, ARRAY(SELECT id FROM twinpath.connections ORDER BY id) FROM twinpath.twinpath")


def assert_refused(bench, controllers, *connections, cause=BEHIND):
    for each in controllers:
        await_log(each, cause)
        eventually(lambda each=each: gauge(each, "store_up") == gauge(each, "leader") == 0)
        assert each.popen.poll() is None and health(each.address) == "NOT_SERVING"
    assert bench.was_never_dark(*connections)


def assert_a_fresh_start_goes_back(bench, controllers, early, late):
    for each in controllers:
        each.stop()
    for each in controllers:
        each.start()
    client = bench.client(*controllers)
    await_log(controllers[0], TAKEN_DOWN)
    assert [each.id for each in client.connections()] == ["early"] and not client.audit().faults
    assert bench.was_never_dark(early) and not bench.is_lit(late)
    assert connect(client, "next").number > late.number
    if controllers[1:]:
        eventually(lambda: gauge(controllers[1], "standby") == 1)


@pytest.mark.parametrize("case", ["no standby flag", "one controller", "two", "the leader dies", "released agents"])
def test_no_running_controller_leads_from_a_base_backup(tmp_path, broker, case, request):
    env = request.getfixturevalue("last_release") if case == "released agents" else None
    with start_postgres() as postgres, Bench(tmp_path, broker, env) as bench:
        flags = *postgres.flags(), *(["--standby"] if case != "no standby flag" else [])
        controllers = [bench.controller(*flags) for _ in range(1 if "one" in case or "flag" in case else 2)]
        early = connect(client := bench.client(*controllers), "early")
        backup = bench.enter_context(postgres.base_backup(postgres.port))
        late = connect(client, "late", "CD")
        postgres.stop(crash=True)
        running = controllers
        if case in ("the leader dies", "released agents"):
            controllers[0].stop(signal.SIGKILL)
            running = controllers[1:]
        backup.start()
        before = contents(backup)
        assert_refused(bench, running, early, late)
        assert contents(backup) == before and before[0][-1] == ["early"]
        assert_a_fresh_start_goes_back(bench, controllers, early, late)


def test_the_leader_goes_on_when_the_newer_database_comes_back(tmp_path, broker):
    with start_postgres() as postgres, Bench(tmp_path, broker) as bench:
        client = bench.client(leader := bench.controller(*postgres.flags(), "--ack-timeout=1"))
        early, epoch = connect(client, "early"), client.status().epoch
        backup = bench.enter_context(postgres.base_backup(postgres.port))
        late = connect(client, "late", "CD")
        postgres.stop()
        backup.start()
        assert_refused(bench, [leader], early, late)
        assert BEHIND in client.status().store_error and len(client.connections()) == 2
        backup.stop()
        postgres.start()
        eventually(lambda: health(leader.address) == "SERVING")
        assert connect(client, "next") and client.status().epoch == epoch and bench.was_never_dark(early, late)


def test_a_restore_into_the_running_database_is_noticed(tmp_path, broker, postgres):
    tables = "twinpath", "facts", "connections", "histories", "requests"
    with Bench(tmp_path, broker) as bench:
        controllers = [bench.controller(*postgres.flags(), "--standby", "--ack-timeout=1") for _ in range(2)]
        early = connect(client := bench.client(*controllers), "early")
        postgres.query(
            "CREATE SCHEMA saved;" + "".join(f"CREATE TABLE saved.{t} AS TABLE twinpath.{t};" for t in tables)
        )
        late = connect(client, "late", "CD")
        impatient = bench.client(controllers[0], retry=False)
        postgres.query("".join(f"DELETE FROM twinpath.{t}; INSERT INTO twinpath.{t} TABLE saved.{t};" for t in tables))
        before = contents(postgres)
        with pytest.raises(UnavailableError, match="nothing was changed"):
            impatient.connect(Demand("A", "C"))
        assert_refused(bench, controllers, early, late)
        assert contents(postgres) == before
        assert_a_fresh_start_goes_back(bench, controllers, early, late)


def moved_in_with_its_log_removed(store, copy):
    for suffix in ("", "-wal", "-shm"):
        store.with_name(store.name + suffix).unlink()
    copy.rename(store)


def moved_in(store, copy):
    copy.replace(store)


def in_a_new_folder(store, copy):
    store.parent.rename(store.parent.with_name("old"))
    store.parent.mkdir()
    copy.rename(store)


def restored_by_sqlite(store, copy):
    with contextlib.closing(sqlite3.connect(copy)) as source, contextlib.closing(sqlite3.connect(store)) as target:
        source.backup(target)


def copy_of(store, folder):
    with contextlib.closing(sqlite3.connect(store)) as database:
        database.execute("VACUUM INTO ?", [str(folder / "copy.db")])
    return folder / "copy.db"


@pytest.mark.parametrize("put_back", [moved_in_with_its_log_removed, moved_in, in_a_new_folder, restored_by_sqlite])
def test_no_running_controller_leads_from_an_older_sqlite_file(tmp_path, broker, put_back):
    with Bench(tmp_path, broker) as bench:
        controllers, store = [bench.controller("--standby") for _ in range(2)], tmp_path / "state" / "twinpath.db"
        early = connect(client := bench.client(*controllers), "early")
        copy, late = copy_of(store, tmp_path), connect(client, "late", "CD")
        put_back(store, copy)
        assert_refused(bench, controllers, early, late)
        assert_a_fresh_start_goes_back(bench, controllers, early, late)


def test_a_copy_that_is_written_over_the_open_sqlite_file_is_never_mixed_with_its_log(tmp_path, broker):
    with Bench(tmp_path, broker) as bench:
        controllers, store = [bench.controller("--standby") for _ in range(2)], tmp_path / "state" / "twinpath.db"
        early = connect(client := bench.client(*controllers), "early")
        copy, late = copy_of(store, tmp_path), connect(client, "late", "CD")
        shutil.copyfile(copy, store)
        assert_refused(bench, controllers[:1], early, late, cause="a copy has been written over")
        controllers[0].stop()
        assert_refused(bench, controllers[1:], early, late, cause="a copy has been written over")
        controllers[1].stop()
        assert store.read_bytes() == copy.read_bytes()
        for suffix in ("-wal", "-shm"):
            store.with_name(store.name + suffix).unlink()
        assert_a_fresh_start_goes_back(bench, controllers, early, late)


@contextlib.contextmanager
def primary_and_replica(synchronous=False):
    with start_postgres() as primary, primary.base_backup(free_port(), streaming=True) as replica:
        replica.start()
        if synchronous:
            primary.query("ALTER SYSTEM SET synchronous_standby_names = '*'")
            primary.query("SELECT pg_reload_conf()")
        state = [("sync" if synchronous else "async",)]
        eventually(
            lambda: primary.query("SELECT sync_state FROM pg_stat_replication WHERE state = 'streaming'") == state
        )
        both = f"postgresql://twinpath@127.0.0.1:{primary.port},127.0.0.1:{replica.port}/postgres"
        yield primary, replica, (*primary.flags(), f"--store={both}", "--standby")


def promote(replica):
    assert replica.query("SELECT pg_promote()") == [(True,)]


def await_copy(replica, *ids):
    tables = "SELECT 1 FROM pg_tables WHERE schemaname = 'twinpath'"
    eventually(lambda: replica.query(tables) and contents(replica)[0][-1] == list(ids))


def test_a_failover_to_a_synchronous_replica_loses_nothing(tmp_path, broker):
    with primary_and_replica(synchronous=True) as (primary, replica, flags), Bench(tmp_path, broker) as bench:
        client = bench.client(*(bench.controller(*flags) for _ in range(2)))
        early, late = connect(client, "early"), connect(client, "late", "CD")
        primary.stop(crash=True)
        promote(replica)
        eventually(
            lambda: not (status := client.status()).store_error and not status.offline_nodes and contents(replica)
        )
        assert connect(client, "next") and contents(replica)[0][-1] == ["early", "late", "next"]
        assert bench.was_never_dark(early, late) and not client.audit().faults


def test_a_failover_to_an_asynchronous_replica_that_lags_darkens_nothing(tmp_path, broker):
    with primary_and_replica() as (primary, replica, flags), Bench(tmp_path, broker) as bench:
        controllers = [bench.controller(*flags) for _ in range(2)]
        early = connect(client := bench.client(*controllers), "early")
        await_copy(replica, "early")
        replica.stop()
        late = connect(client, "late", "CD")
        primary.stop(crash=True)
        replica.start()
        promote(replica)
        assert_refused(bench, controllers, early, late)
        assert contents(replica)[0][-1] == ["early"]


@pytest.mark.parametrize("standby_is", ["connected", "restarted"])
def test_an_old_primary_that_comes_back_writable_is_not_used(tmp_path, broker, standby_is):
    with primary_and_replica() as (old, new, flags), Bench(tmp_path, broker) as bench:
        leader, standby = (bench.controller(*flags) for _ in range(2))
        early = connect(client := bench.client(leader, standby), "early")
        old.stop()
        promote(new)
        await_log(leader, "this controller still leads")
        late = connect(client, "late", "CD")
        old.start()
        before = contents(old)
        if standby_is == "restarted":  # It gets the old primary's lock at its first try.
            standby.restart()
        eventually(lambda: gauge(standby, "standby") == 1)
        leader.stop()
        assert connect(client, "next") and contents(new)[0][-1] == ["early", "late", "next"] and contents(old) == before
        assert bench.was_never_dark(early, late) and not client.audit().faults


@pytest.mark.parametrize("started", ["before the promotion", "after it"])
def test_of_two_primaries_the_one_with_older_data_changes_nothing(tmp_path, broker, started):
    with primary_and_replica() as (first, second, _), Bench(tmp_path, broker) as bench:
        client = bench.client(leader := bench.controller(*first.flags(), "--standby"))
        early = connect(client, "early")
        await_copy(second, "early")
        if started == "before the promotion":
            other = bench.controller(*second.flags(), "--standby")
        promote(second)
        late, before = connect(client, "late", "CD"), contents(second)
        if started == "after it":
            other = bench.controller(*second.flags(), "--standby")
        assert_refused(bench, [other], early, late)
        assert connect(client, "next")
        leader.stop(signal.SIGKILL)
        leader.start()
        assert len(client.connections()) == 3 and bench.was_never_dark(early, late) and contents(second) == before


def test_a_standby_refuses_an_older_sqlite_file_under_a_leader_of_the_last_release(tmp_path, broker, last_release):
    with Bench(tmp_path, broker) as bench:
        leader, store = (bench.controller("--standby", env=last_release), tmp_path / "state" / "twinpath.db")
        early = connect(client := bench.client(leader), "early")
        copy, late = copy_of(store, tmp_path), connect(client, "late", "CD")
        standby = bench.controller("--standby")
        leader.popen.send_signal(signal.SIGSTOP)
        moved_in_with_its_log_removed(store, copy)
        leader.stop(signal.SIGKILL)
        assert_refused(bench, [standby], early, late)
