"""Slow algorithms, frozen agents, and clients that misbehave."""

import asyncio
import contextlib
import itertools
import json
import os
import signal
import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest

from tests.support.networks import network
from tests.support.processes import ROOT, Lab, eventually, run, run_json
from twinpath import AsyncClient, Client, Demand, TwinpathError
from twinpath.v1 import controller_pb2 as pb
from twinpath.v1 import controller_pb2_grpc

GATED = """
import os, pathlib, time
from examples.most_used import route as real

def route(view, demand):
    print("this must not disturb the answers")
    if demand.source == "C":
        pathlib.Path({folder!r}, "started").touch()
        while not pathlib.Path({folder!r}, "go").exists():
            pass
    if demand.source == "D":
        return {{"A": lambda: os._exit(1), "B": lambda: "nonsense", "C": lambda: time.sleep(99)}}[demand.destination]()
    return real(view, demand)
"""


def test_a_slow_algorithm_never_holds_up_a_switchover_and_its_stale_answer_is_not_used(tmp_path, square):
    (tmp_path / "gated.py").write_text(GATED.format(folder=str(tmp_path)))
    flags = "--load=0", f"--algorithm={tmp_path / 'gated.py'}:route", "--time-limit=4"
    with Lab(tmp_path, square, *flags, env={"PYTHONPATH": str(ROOT)}) as lab:
        client, answers = lab.client, []
        first = client.connect(Demand("A", "C", "dedicated")).connection
        waiting = threading.Thread(target=lambda: answers.append(client.connect(Demand("C", "A"))))
        waiting.start()
        eventually((tmp_path / "started").exists)
        client.cut("AC")
        assert client.get(first.id).active == "backup" and not answers
        (tmp_path / "go").touch()
        waiting.join()
        assert "AC" not in answers[0].connection.working.links + answers[0].connection.backup.links
        for destination, cause in (("A", "died"), ("B", "was refused"), ("C", "time limit of 4 s")):
            with pytest.raises(TwinpathError, match=cause):
                client.connect(Demand("D", destination))
        assert client.connect(Demand("B", "D", "none")).connection and client.status().failed_count == 3
        assert not client.audit().faults


@pytest.mark.parametrize("routing", [["--algorithm=ilp"], ["--algorithm=rearrange", "--budget=1000000"]])
def test_an_algorithm_in_its_own_process_decides_as_the_simulator_does(routing):
    flags = [*routing, "--wavelengths=2", "--load=5", "--requests=60"]
    (live,) = run_json("lab", "--nodes-per-process=16", "--listen=127.0.0.1:0", "--http=127.0.0.1:0", *flags)
    (offline,) = run_json("simulate", "nsfnet16", "--warmup=0", *flags)
    assert live["blocked"] == offline["blocked"] > 0 and not live["audit_faults"]


def test_a_lab_with_a_plug_in_that_cannot_be_loaded_says_so():
    assert "No module named 'nowhere'" in run("lab", "--algorithm=nowhere:f", "--nodes-per-process=16", status=2).stderr


def test_a_frozen_agent_is_routed_around_and_a_caller_that_gives_up_leaks_nothing(lab):
    pid = lab.facts["pids"]["nodes"]["Palo-Alto"]
    demand = Demand("Salt-Lake-City", "San-Diego", "none")
    assert "Palo-Alto" in lab.client.route(demand).working.nodes
    os.kill(pid, signal.SIGSTOP)
    try:
        with grpc.insecure_channel(lab.address) as channel, pytest.raises(grpc.RpcError) as caught:
            request = pb.CreateConnectionRequest(demand={"source": "Salt-Lake-City", "destination": "San-Diego"})
            controller_pb2_grpc.ControllerServiceStub(channel).CreateConnection(request, timeout=0.3)
        assert caught.value.code() == grpc.StatusCode.DEADLINE_EXCEEDED
        made = lab.client.connect(demand).connection
        assert "Palo-Alto" not in made.working.nodes
        assert lab.client.connect(Demand("Palo-Alto", "XY")).reason == "node_offline"
        assert [fault.node for fault in lab.client.audit().faults] == ["Palo-Alto"]
        eventually(lambda: [each.id for each in lab.client.connections()] == [made.id])
    finally:
        os.kill(pid, signal.SIGCONT)


def test_a_client_that_stops_reading_is_held_back_and_others_are_served(lab):
    sent, name = itertools.count(), "x" * 200
    batch = pb.StreamOperationsRequest(operations=[{"release": {"connection_id": name}}] * 1000)
    written = [0]

    def flood():
        for _ in range(2_000):
            written[0] = next(sent)
            yield batch

    with grpc.insecure_channel(lab.address) as channel:
        call = controller_pb2_grpc.ControllerServiceStub(channel).StreamOperations(flood())
        served = 0
        while served < 40:
            before = written[0]
            lab.client.release(lab.client.connect(Demand("Seattle", "XY")).connection.id)
            served = served + 1 if written[0] == before else 0
        assert 0 < written[0] < 500
        call.cancel()


async def test_too_many_streams_get_resource_exhausted(lab):
    async with grpc.aio.insecure_channel(lab.address) as channel:
        calls = [
            controller_pb2_grpc.ControllerServiceStub(channel).WatchEvents(pb.WatchEventsRequest()) for _ in range(270)
        ]
        firsts = await asyncio.gather(*(call.read() for call in calls), return_exceptions=True)
        refused = [each for each in firsts if isinstance(each, grpc.aio.AioRpcError)]
        assert len(refused) >= 14 and {each.code() for each in refused} == {grpc.StatusCode.RESOURCE_EXHAUSTED}
        async with AsyncClient(lab.address) as client:
            assert (await client.connect(Demand("Seattle", "XY"))).connection
        for call in calls:
            call.cancel()


def test_a_flood_of_mistyped_names_gets_errors_but_few_costly_suggestions(lab):
    answers = lab.client.connect_many(Demand(f"Seattle{number}", "XY") for number in range(3000))
    assert all("unknown node" in str(answer) for answer in answers)
    assert 0 < sum("did you mean" in str(answer) for answer in answers) < 1500
    eventually(lambda: "did you mean" in str(lab.client.connect_many([Demand("Seatle", "XY")])[0]))


def test_a_switchover_that_is_never_confirmed_holds_up_neither_requests_nor_its_own_commit(tmp_path, square):
    with Lab(tmp_path, square, "--load=0", "--ack-timeout=200") as lab:
        client, frozen = lab.client, lab.facts["pids"]["nodes"]["C"]
        first = client.connect(Demand("A", "C", "dedicated")).connection
        os.kill(frozen, signal.SIGSTOP)
        try:
            cutting = threading.Thread(target=client.cut, args=["AC"])
            cutting.start()
            eventually(lambda: client.get(first.id).state == "down")
            assert client.connect(Demand("A", "B", "none")).connection
            with contextlib.closing(sqlite3.connect(lab.state / "twinpath.db")) as store:
                (record,) = store.execute("SELECT record FROM connections WHERE id = ?", [first.id]).fetchone()
            assert json.loads(record)["layout"]["on_backup"]
            cutting.join()
        finally:
            os.kill(frozen, signal.SIGCONT)
        eventually(lambda: client.get(first.id).state != "down" and not client.audit().faults)


def test_an_agent_that_freezes_during_a_lockout_holds_up_only_the_set_up_that_needs_it(tmp_path):
    crowded = network("AM MN NZ AQ QZ AR RS ST TZ UV", 1, AQ={"cost": 2}, QZ={"cost": 2}, RS={"cost": 9})
    with (
        Lab(tmp_path, crowded, "--load=0", "--ack-timeout=200") as lab,
        Client(lab.address) as other,
        ThreadPoolExecutor() as pool,
    ):
        moved = other.connect(Demand("A", "Z", "dedicated")).connection
        elsewhere = other.connect(Demand("U", "V", "none")).connection
        os.kill(frozen := lab.facts["pids"]["nodes"]["A"], signal.SIGSTOP)
        try:
            waiting = pool.submit(lab.client.connect, Demand("Q", "Z", "none", avoid_nodes=("A",)))
            eventually(lambda: other.get(moved).state_reason == "its backup is being moved")
            assert other.release(elsewhere) and other.route(Demand("U", "V", "none")).working
            assert other.connect(Demand("U", "V", "none")).connection
            assert not waiting.done() and not other.status().offline_nodes
        finally:
            os.kill(frozen, signal.SIGCONT)
        assert list(waiting.result().moved) == [moved.id] and not other.audit().faults
