"""What every store must do, and copying between them."""

import contextlib
import random
import shutil
from pathlib import Path

import pytest

from tests.support.faulty.store import Disk
from tests.support.processes import Controller, agents, run, run_json
from tests.support.release import reported_connections, without_new_keys
from twinpath import Client, Demand
from twinpath.sdk.model import Lightpath, Protection, State
from twinpath_controller import load_topology
from twinpath_controller.control.layout import Layout
from twinpath_controller.control.stored import (
    Entry,
    Lineage,
    LoggedRequest,
    Position,
    StoredConnection,
    StoredLink,
    StoredState,
    Transaction,
)
from twinpath_controller.store.database_url import parse_database
from twinpath_controller.store.location import store_at

KEPT = 7
NAMES = ["a", "A", "it's", 'say "x"', "back\\slash", "%s {x}", "'); DROP TABLE facts; --", "Zürich 東京 🙂", "a "]


@pytest.fixture(params=["sqlite", "postgres"])
async def new_store(request, tmp_path):
    place = tmp_path
    if request.param == "postgres":
        server = request.getfixturevalue("postgres")
        place = parse_database(f"{server.url}?schema=it%27s%20%22odd%22%25", "", server.password, 60)
    async with contextlib.AsyncExitStack() as stack:

        def new_store():
            stack.push_async_callback((store := store_at(place, KEPT)).close)
            return store

        yield new_store


def random_transaction(rng, previous):
    number = previous.commit

    def connection(name, number):
        path = Lightpath((name, "Z"), (rng.choice(NAMES),), rng.randrange(80))
        history = (Entry(rng.random(), State.UP, f"{name}\0\n"),)
        demand = Demand(name, "Z", Protection.NONE, False)
        return StoredConnection(
            name, number, demand, Layout(path), True, 1.5, None, False, name, "f", {name: name}, history
        )

    names = rng.sample(NAMES, rng.randint(0, 6))
    written = [connection(name, 10 * number + place) for place, name in enumerate(names[::2])]
    requests = [
        LoggedRequest(rng.choice(NAMES), "f", "routed", name) for name in rng.choices(NAMES, k=rng.choice([0, 1, 3, 9]))
    ]
    links = rng.choice([None, [], [StoredLink(rng.choice(NAMES), ("A",), True, ("", "B"))]])
    return Transaction(
        written,
        [each.id for each in written if rng.random() < 0.5],
        names[1::2],
        links,
        requests,
        number,
        2**40,
        Lineage((Position(2**61, number + 1),)),
        previous,
    )


async def test_it_reads_back_what_a_plain_model_holds_after_any_commits_and_restarts(new_store):
    rng, model = random.Random(1), Disk()
    for _ in range(4):
        store = new_store()
        while not await store.lock():  # PostgreSQL ends the last session in its own time.
            pass
        await store.open(model.lineage.position)
        for _ in range(25):
            await store.write(transaction := random_transaction(rng, model.lineage.position), urgent=rng.random() < 0.5)
            model.write(transaction)
            assert await store.read() == model.read()._replace(requests=tuple(model.requests)[-KEPT:])
        await store.close()


async def test_one_holds_the_lock_and_another_can_read_and_wait(new_store):
    first, second = new_store(), new_store()
    assert await first.lock() and not await second.lock() and await second.read() == StoredState()
    await first.open(Position())
    await first.write(random_transaction(random.Random(2), Position()), urgent=False)
    assert await first.confirm_lock() and not await second.lock()
    assert await second.read() == await first.read() != StoredState()
    await first.close()
    while not await second.lock():
        pass


@pytest.mark.parametrize("version", ["store_v1", "store_v2", "store_v3"])
def test_a_store_is_copied_to_postgresql_and_back_whole(tmp_path, broker, postgres, version):
    fixture, env = Path(__file__).with_name(version), {"PGPASSWORD": postgres.password}
    shutil.copytree(fixture, tmp_path / "old")
    expected, topology = (reported_connections(fixture), load_topology(fixture / "topology.json"))
    (copied,) = run_json("store", "copy", tmp_path / "old", postgres.url, env=env)
    assert copied["connections"] == len(expected) and copied["requests"] > 0
    assert (tmp_path / "old" / "twinpath.db").read_bytes() == (fixture / "twinpath.db").read_bytes()
    assert "never overwrites" in run("store", "copy", tmp_path / "old", postgres.url, env=env, status=2).stderr
    assert "read them back" in run("store", "copy", postgres.url, tmp_path / "back" / "state", env=env).stdout
    for folder, flags in ((tmp_path / "there", postgres.flags()), (tmp_path / "back", [])):
        (folder / "state").mkdir(parents=True, exist_ok=True)
        shutil.copy(fixture / "plant.json", folder / "state")
        with (
            agents(folder, topology.node_index, broker.url),
            Controller(folder, topology, broker.url, "--ack-timeout=30", *flags) as controller,
            Client(controller.address) as client,
        ):
            found = [each.to_dict() for each in client.connections()]
            assert without_new_keys(found, expected) == expected
            assert (
                any("AB failed" in str(client.get(each["id"]).history) for each in found) and not client.audit().faults
            )
            source = postgres.url if flags else folder / "state"
            assert "stop it" in run("store", "copy", source, tmp_path / "live", env=env, status=1).stderr


def test_copying_nothing_is_refused(tmp_path, postgres):
    env = {"PGPASSWORD": postgres.password}
    assert "no store at" in run("store", "copy", tmp_path / "typo", postgres.url, env=env, status=2).stderr
    assert "no store at" in run("store", "copy", postgres.url, tmp_path / "new", env=env, status=2).stderr
    assert "itself" in run("store", "copy", postgres.url, postgres.url, env=env, status=2).stderr
    assert not (tmp_path / "typo").exists() and not postgres.query(
        "SELECT 1 FROM pg_namespace WHERE nspname = 'twinpath'"
    )
