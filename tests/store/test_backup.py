"""`twinpath store backup`, while a controller commits."""

import threading

import pytest

from tests.support.processes import Controller, agents, await_agents, run, run_json
from twinpath import Client, Demand


@pytest.mark.parametrize("database", ["sqlite", "postgres"])
def test_a_backup_of_a_busy_store_is_one_commit_and_a_controller_goes_back_to_it(
    tmp_path, broker, square, request, database
):
    postgres = request.getfixturevalue("postgres") if database == "postgres" else None
    env, is_done = {"PGPASSWORD": postgres.password} if postgres else {}, threading.Event()

    def churn():
        while not is_done.is_set():
            client.release(client.connect(Demand("C", "D", "none")))

    with agents(tmp_path, "ABCD", broker.url):
        with (
            Controller(tmp_path, square, broker.url, *(postgres.flags() if postgres else [])) as controller,
            Client(controller.address) as client,
        ):
            await_agents(client)
            kept, source = (
                client.connect(Demand("A", "B"), id="kept").connection,
                postgres.url if postgres else controller.state,
            )
            (thread := threading.Thread(target=churn)).start()
            (said,) = run_json("store", "backup", source, folder := tmp_path / "backup" / "state", env=env)
            is_done.set()
            thread.join()
            assert "never overwrites" in run("store", "backup", source, folder, env=env, status=2).stderr
            assert client.connect(Demand("B", "C"), id="later").connection and not client.status().store_error
        with Controller(folder.parent, square, broker.url) as controller, Client(controller.address) as client:
            await_agents(client)
            assert client.get("kept").working == kept.working and len(client.connections()) == said["connections"] <= 2
            assert "later" not in [each.id for each in client.connections()] and not client.audit().faults
