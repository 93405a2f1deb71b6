"""PostgreSQL under a real controller: refusals, a database that goes away, and commits whose answers are lost."""

import asyncio
import contextlib
import socket
import time
from concurrent.futures import ThreadPoolExecutor

import grpc
import psutil
import psycopg
import pytest
from paho.mqtt import client as mqtt

from tests.support.processes import (
    ANY_PORTS,
    Controller,
    Lab,
    PgBouncer,
    agents,
    await_agents,
    eventually,
    free_port,
    health,
    run,
    scrape,
    write_topology,
)
from tests.support.proxy import CommitProxy
from twinpath import Client, Demand, InputError, UnavailableError
from twinpath.v1.agent_pb2 import Presence
from twinpath.v1.controller_pb2 import CreateConnectionRequest
from twinpath.v1.controller_pb2_grpc import ControllerServiceStub
from twinpath_common.mqtt.topics import Topics
from twinpath_controller.store.database_url import parse_database
from twinpath_controller.store.location import store_at

SECRET = "hunter2"


def serve(tmp_path, square, *flags, status, env=None):
    source = write_topology(square, tmp_path / "other.json")
    return run("serve", source, "--broker=mqtt://127.0.0.1:1", *ANY_PORTS, *flags, status=status, env=env).stderr


def stored(postgres, schema="twinpath"):
    return sorted(name for (name,) in postgres.query(f"SELECT id FROM {schema}.connections"))


@pytest.mark.parametrize(
    "url",
    [
        f"postgresql://me:{SECRET}@127.0.0.1:1/db",
        f"postgresql://me:{SECRET}/x@127.0.0.1:1/db",
        f"postgresql://me:{SECRET}?x@127.0.0.1:1/db",
        f"postgresql://me@corp:{SECRET}@127.0.0.1:1/db",
        f"postgresql://me:1234/{SECRET}@127.0.0.1:1/db",
        f"postgresql:/me:{SECRET}@127.0.0.1:1/db",
        f"postgres://127.0.0.1:1/db?sslmode=disable&pass%77ord={SECRET}",
        f"postgresql+psycopg://me:{SECRET}@127.0.0.1:1/db",
        f"host=127.0.0.1 password={SECRET}",
    ],
)
def test_a_password_in_an_argument_is_refused_and_not_repeated(twinpath, tmp_path, url):
    for command in (["lab", f"--store={url}"], ["store", "copy", url, tmp_path]):
        error = twinpath(*command, status=2)
        assert SECRET not in error and ("PGPASSWORD" in error or "a store's URL is postgresql://" in error)


def test_a_database_that_cannot_be_used_is_named_in_one_line(tmp_path, square, postgres):
    wrong, right = {"PGPASSWORD": SECRET}, {"PGPASSWORD": postgres.password}
    postgres.query("DROP DATABASE IF EXISTS latin")
    postgres.query("CREATE DATABASE latin ENCODING 'LATIN1' TEMPLATE template0")
    postgres.query("CREATE SCHEMA theirs; CREATE TABLE theirs.connections (id int)")
    base = postgres.url.removesuffix("postgres")
    for url, env, status, cause in (
        (postgres.url, wrong, 2, "password authentication failed"),
        (f"{base}nowhere", right, 2, '"nowhere" does not exist'),
        (f"{base}latin", right, 2, "in LATIN1"),
        (f"{postgres.url}?schema=theirs", right, 2, "not a Twinpath store"),
        (f"{postgres.url}?sslmood=1", right, 2, "sslmood"),
        (f"postgresql://127.0.0.1:{free_port()}/db", right, 1, "Connection refused"),
    ):
        error = serve(tmp_path, square, f"--store={url}", status=status, env=env)
        assert cause in error and len(error.splitlines()) == 1 and env["PGPASSWORD"] not in error


@pytest.mark.parametrize("url", ["postgresql://a..b/db", "postgresql://127.0.0.1:1/%ff"])
def test_a_url_that_the_driver_cannot_encode_is_one_plain_error(twinpath, tmp_path, url):
    error = twinpath("store", "copy", url, tmp_path, status=2)
    assert "the store's URL" in error and len(error.splitlines()) == 1


async def test_the_event_loop_runs_while_a_silent_database_is_tried():
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"postgresql://127.0.0.1:{silent.getsockname()[1]}/db?connect_timeout=3"
        attempt = asyncio.create_task(store_at(parse_database(url, "twinpath"), 1).lock())
        while not attempt.done():
            before = time.monotonic()
            await asyncio.sleep(0.01)
            assert time.monotonic() - before < 1.5
    assert isinstance(attempt.exception(), UnavailableError)


async def test_of_several_hosts_a_replica_is_waited_out_and_a_wrong_password_is_named(postgres):
    url = f"postgresql://twinpath@127.0.0.1:{postgres.port},127.0.0.1:{free_port()}/postgres"
    replica = f"{url}?options=-cdefault_transaction_read_only%3Don"
    with pytest.raises(UnavailableError, match="does not answer"):
        await store_at(parse_database(replica, "twinpath", postgres.password), 1).lock()
    with pytest.raises(InputError, match="password authentication failed"):
        await store_at(parse_database(url, "twinpath", SECRET), 1).lock()


def test_a_damaged_or_newer_store_is_refused_and_left_as_it_is(tmp_path, broker, square, postgres):
    with (
        agents(tmp_path, "ABCD", broker.url),
        Controller(tmp_path, square, broker.url, *postgres.flags()) as controller,
    ):
        with Client(controller.address) as client:
            client.connect(Demand("A", "B"))
            assert "another controller is using" in serve(tmp_path, square, *postgres.flags(), status=1)
    for spoil, cause in (
        ("connections SET checksum = 1", "is damaged"),
        ("twinpath SET version = 99", "has version 99"),
    ):
        postgres.query(f"UPDATE twinpath.{spoil}")
        before = postgres.query("SELECT * FROM twinpath.twinpath, twinpath.connections")
        assert cause in serve(tmp_path, square, *postgres.flags(), status=2)
        assert postgres.query("SELECT * FROM twinpath.twinpath, twinpath.connections") == before


def test_two_networks_share_a_database_and_a_user_needs_only_a_schema(tmp_path, square, postgres):
    postgres.query(
        f"DROP ROLE IF EXISTS plain; CREATE ROLE plain LOGIN PASSWORD '{SECRET}'; CREATE SCHEMA twinpath_west AUTHORIZATION plain"
    )
    west_flags = "--prefix=west", f"--store={postgres.url.replace('twinpath@', 'plain@')}"
    with (
        Lab(tmp_path / "east", square, "--load=0", "--nodes-per-process=4", *postgres.flags()) as east,
        Lab(
            tmp_path / "west", square, "--load=0", "--nodes-per-process=4", *west_flags, env={"PGPASSWORD": SECRET}
        ) as west,
    ):
        east.client.connect(Demand("A", "B"), id="e")
        west.client.connect(Demand("A", "B"), id="w")
        assert (stored(postgres), stored(postgres, "twinpath_west")) == (["e"], ["w"])
        for lab, password in ((east, postgres.password), (west, SECRET)):
            assert password not in str([each.cmdline() for each in psutil.Process(lab.popen.pid).children()])
            assert password not in "".join(path.read_text() for path in (lab.state / "logs").iterdir())


@contextlib.contextmanager
def stopped(postgres):
    postgres.stop(crash=True)
    yield
    postgres.start()


@contextlib.contextmanager
def frozen(postgres):
    server = psutil.Process(postgres.process.pid)
    server.suspend()
    for each in (children := server.children()):
        each.suspend()
    try:
        yield
    finally:
        for each in (*children, server):
            each.resume()


@pytest.mark.parametrize("absence", [stopped, frozen])
def test_while_the_database_is_away_requests_fail_and_light_stays_on_and_then_all_resumes(
    tmp_path, square, postgres, absence
):
    flags = "--load=0", "--nodes-per-process=4", "--standby", "--ack-timeout=1", *postgres.flags()
    with Lab(tmp_path, square, *flags) as lab, Client(lab.address, retry=False) as client:
        scoped = client.connect(Demand("C", "D"), id="scoped", stream_scoped=True).connection
        dedicated = client.connect(Demand("A", "B", "dedicated"), id="dedicated", request_id="once").connection
        shared, epoch = (
            client.connect(Demand("A", "B"), id="shared", working=["A", "B"]).connection,
            client.status().epoch,
        )
        with absence(postgres):
            eventually(lambda: client.status().store_error)
            for attempt in (
                lambda: client.connect(Demand("B", "D")),
                lambda: client.release("shared"),
                lambda: client.drain("AC"),
            ):
                with pytest.raises(UnavailableError, match="nothing was changed"):
                    attempt()
            assert client.connect(Demand("A", "B", "dedicated"), id="dedicated", request_id="once").repeated
            assert {each.state for each in client.connections()} == {"degraded"} and health(
                lab.address
            ) == "NOT_SERVING"
            metrics = scrape(lab.metrics)
            assert metrics["twinpath_leader", "test", "twinpath"] == metrics["twinpath_store_up",] == 0
            assert not any(each.count for each in client.light().values())
            client.cut("AB")
            eventually(lambda: client.get("shared").state == "down" and not client.light()[dedicated.number].ongoing)
            assert client.light()[shared.number].ongoing
        eventually(lambda: health(lab.address) == "SERVING" and not client.light()[shared.number].ongoing)
        assert client.status().epoch == epoch and not client.status().drained_links and not client.audit().faults
        assert [client.light()[each.number].count for each in (scoped, shared)] == [0, 1]
        assert (
            stored(postgres) == ["dedicated", "scoped", "shared"]
            and client.connect(Demand("C", "D", "none")).connection
        )


@pytest.mark.parametrize("then", ["it returns", "a standby takes over", "the caller gives up"])
@pytest.mark.parametrize("lost", ["commit", "answer"])
def test_a_commit_in_doubt_is_settled(tmp_path, broker, square, postgres, lost, then):
    with contextlib.ExitStack() as stack:
        proxy, pool = stack.enter_context(CommitProxy(postgres.port)), stack.enter_context(ThreadPoolExecutor())
        through = f"--store={postgres.url.replace(str(postgres.port), str(proxy.port))}?sslmode=disable"
        stack.enter_context(agents(tmp_path, "ABCD", broker.url))
        controllers = [
            stack.enter_context(
                Controller(tmp_path, square, broker.url, *postgres.flags(), through, "--standby", "--ack-timeout=0.5")
            )
        ]
        if then == "a standby takes over":
            controllers.append(
                stack.enter_context(Controller(tmp_path / "second", square, broker.url, *postgres.flags(), "--standby"))
            )
        client = stack.enter_context(Client(",".join(each.address for each in controllers), retry=False))
        await_agents(client)
        proxy.lose, proxy.after = lost, b"in doubt"
        if then == "the caller gives up":
            with (
                grpc.insecure_channel(controllers[0].address) as channel,
                pytest.raises(grpc.RpcError, match="DEADLINE"),
            ):
                request = CreateConnectionRequest(demand={"source": "A", "destination": "B"}, request_id="in doubt")
                ControllerServiceStub(channel).CreateConnection(request, timeout=0.3)
            with (
                grpc.insecure_channel(controllers[0].address) as channel,
                pytest.raises(grpc.RpcError, match="DEADLINE"),
            ):  # Its retry must not be told that nothing was changed.
                ControllerServiceStub(channel).CreateConnection(request, timeout=2)
        else:
            answer = pool.submit(client.connect, Demand("A", "B"), request_id="in doubt")
        assert proxy.lost.wait(30)
        if then != "a standby takes over":
            assert len(stored(postgres)) == (lost == "answer")
            with Client(controllers[0].address) as other, pytest.raises(UnavailableError, match="nothing was changed"):
                other.connect(Demand("C", "D"))
            assert then == "the caller gives up" or not answer.done()
            proxy.refusing = False
        expected = [] if then == "the caller gives up" else [answer.result().connection.id]
        eventually(lambda: not client.status().store_error and not client.status().offline_nodes)
        assert [each.id for each in client.connections()] == expected == stored(postgres) and not client.audit().faults
        if not expected:
            controllers[0].restart()
            await_agents(patient := stack.enter_context(Client(controllers[0].address)))
            assert not patient.connect(Demand("A", "B"), request_id="in doubt").repeated


def test_a_write_that_the_database_refuses_fails_its_request_and_recovery_goes_on(tmp_path, broker, square, postgres):
    with (
        agents(tmp_path, "ABCD", broker.url),
        Controller(tmp_path, square, broker.url, *postgres.flags()) as controller,
        Client(controller.address) as client,
    ):
        await_agents(client)
        client.connect(Demand("A", "B"), id="kept")
        postgres.query("ALTER TABLE twinpath.connections ADD CONSTRAINT no_room CHECK (false) NOT VALID")
        with pytest.raises(UnavailableError, match=r"no_room.*nothing was changed"):
            client.connect(Demand("C", "D"))
        client.cut("AB")
        assert client.get("kept").active == "backup" and not client.audit().faults
        postgres.query("ALTER TABLE twinpath.connections DROP CONSTRAINT no_room")
        eventually(lambda: not client.status().store_error)
        controller.restart()
        assert [(each.id, each.active) for each in client.connections()] == [("kept", "backup")]


def test_a_leader_stops_if_another_has_begun_a_term(tmp_path, broker, square, postgres):
    with (
        agents(tmp_path, "ABCD", broker.url),
        Controller(tmp_path, square, broker.url, *postgres.flags()) as controller,
        Client(controller.address, retry=False) as client,
    ):
        await_agents(client)
        client.connect(Demand("A", "B"), id="kept")
        postgres.query("UPDATE twinpath.twinpath SET term = term + 1")
        with pytest.raises(UnavailableError):
            client.connect(Demand("C", "D"))
        assert controller.popen.wait(30) == 1 and "taken over" in controller.log.read_text()
        assert stored(postgres) == ["kept"]


def test_a_connection_pooler_is_refused_at_the_start(tmp_path, square, postgres):
    with PgBouncer(tmp_path, postgres) as pooler:
        for flags in ([], ["--standby"]):
            error = serve(tmp_path, square, *postgres.flags(), f"--store={pooler.url}", *flags, status=2)
            assert "connection pooler, such as PgBouncer" in error and len(error.splitlines()) == 1
    assert not postgres.query("SELECT 1 FROM pg_namespace WHERE nspname = 'twinpath'")


def test_commits_stay_synchronous_when_the_server_is_told_otherwise(tmp_path, broker, square, postgres):
    with (
        agents(tmp_path, "ABCD", broker.url),
        Controller(tmp_path, square, broker.url, *postgres.flags()) as controller,
        Client(controller.address) as client,
    ):
        await_agents(client)
        postgres.query(
            "ALTER TABLE twinpath.connections ADD setting text DEFAULT current_setting('synchronous_commit')"
        )
        postgres.query("ALTER SYSTEM SET synchronous_commit = off")
        try:
            postgres.query("SELECT pg_reload_conf()")
            eventually(lambda: postgres.query("SHOW synchronous_commit") == [("off",)])
            client.connect(Demand("A", "B"))
            assert postgres.query("SELECT setting FROM twinpath.connections") == [("on",)]
        finally:
            postgres.query("ALTER SYSTEM RESET synchronous_commit")
            postgres.query("SELECT pg_reload_conf()")


@contextlib.contextmanager
def emptied(postgres):
    postgres.query("ALTER SCHEMA twinpath RENAME TO backup")
    yield "is empty"
    postgres.query("ALTER SCHEMA backup RENAME TO twinpath")


@contextlib.contextmanager
def full(postgres):
    postgres.query("ALTER TABLE twinpath.twinpath ADD CONSTRAINT no_room CHECK (false) NOT VALID")
    try:
        yield "no_room"
    finally:
        postgres.query("ALTER TABLE twinpath.twinpath DROP CONSTRAINT no_room")


@pytest.mark.parametrize("fault", [emptied, full])
def test_a_standby_that_cannot_lead_from_the_store_leaves_the_light_on_and_waits(
    tmp_path, broker, square, postgres, fault
):
    flags = *postgres.flags(), "--standby"
    with agents(tmp_path, "ABCD", broker.url), Controller(tmp_path, square, broker.url, *flags) as leader:
        with Client(leader.address) as client:
            await_agents(client)
            client.connect(Demand("A", "B"), id="kept")
        with Controller(tmp_path / "second", square, broker.url, *flags) as standby, Client(standby.address) as client:
            with fault(postgres) as cause:
                leader.popen.kill()
                eventually(lambda: cause in standby.log.read_text())
                assert health(standby.address) == "NOT_SERVING"
            eventually(lambda: health(standby.address) == "SERVING")
            assert [each.id for each in client.connections()] == ["kept"] and not client.audit().faults


def test_a_standby_on_a_new_store_does_not_take_the_agents_of_a_live_controller(tmp_path, broker, square, postgres):
    with (
        agents(tmp_path, "ABCD", broker.url),
        Controller(tmp_path, square, broker.url) as live,
        Client(live.address) as client,
    ):
        await_agents(client)
        client.connect(Demand("A", "B"), id="kept")
        postgres.stop()
        with Controller(tmp_path / "second", square, broker.url, *postgres.flags(), "--standby") as newcomer:
            postgres.start()
            eventually(lambda: "is empty, and is behind" in newcomer.log.read_text())
            assert not postgres.query("SELECT 1 FROM pg_namespace WHERE nspname = 'twinpath'")
        assert client.get("kept").state == "up" and not client.audit().faults


def test_a_leader_that_waits_for_its_database_stops_probing_once_a_newer_one_has_answered(
    tmp_path, broker, square, postgres
):
    topics, probes, newer = Topics("twinpath"), [], mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    presence = Presence(epoch=2**60, online=True).SerializeToString()
    newer.on_message = lambda *_: probes.append(newer.publish(topics.presence, presence))
    with Controller(tmp_path, square, broker.url, *postgres.flags()) as controller:
        eventually(lambda: "connected to the broker" in controller.log.read_text())
        newer.connect("127.0.0.1", broker.port)
        newer.subscribe(topics.probe)
        with frozen(postgres):
            time.sleep(1.5)  # The lease runs out, so the leader must ask the database whether it still leads.
            newer.publish(topics.presence, presence)
            newer.loop_start()
            controller.popen.wait(30)
        newer.disconnect()
        newer.loop_stop()
    assert "a newer controller has taken over" in controller.log.read_text() and len(probes) <= 1


def test_recovery_goes_on_while_another_session_has_locked_a_table(tmp_path, square, postgres):
    with (
        Lab(tmp_path, square, "--load=0", "--nodes-per-process=4", *postgres.flags()) as lab,
        psycopg.connect(postgres.url, password=postgres.password) as other,
    ):
        lab.client.connect(Demand("A", "B"), id="kept")
        other.execute("LOCK TABLE twinpath.connections IN SHARE MODE")
        lab.client.cut("AB")
        eventually(lambda: lab.client.get("kept").active == "backup" and lab.client.get("kept").state != "down")
