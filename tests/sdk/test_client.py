import asyncio
import doctest
import importlib
import os
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import twinpath
import twinpath_controller
from tests.support.processes import eventually, free_port, run
from twinpath import (
    AsyncClient,
    BlockedError,
    Client,
    ConflictError,
    Demand,
    EventKind,
    NotFoundError,
    TwinpathError,
    UnavailableError,
)

DEMAND = Demand("Seattle", "Houston")


def test_a_held_connection_is_released_even_after_an_error(lab):
    with pytest.raises(KeyError), lab.client.hold(DEMAND) as connection:
        assert lab.client.connections() == [connection]
        raise KeyError
    assert not lab.client.connections()
    with pytest.raises(BlockedError) as caught, lab.client.hold(DEMAND._replace(reach_km=1)):
        pass
    assert caught.value.reason == "out_of_reach"


async def test_calls_made_together_travel_in_batches_and_keep_their_order(lab, monkeypatch):
    batches, make = [], twinpath.sdk.pipeline.StreamOperationsRequest
    monkeypatch.setattr(
        twinpath.sdk.pipeline, "StreamOperationsRequest", lambda **fields: batches.append(fields) or make(**fields)
    )
    async with AsyncClient(lab.address) as client:
        calls = [call for _ in range(300) for call in (client.connect(DEMAND, id="x"), client.release("x"))]
        answers = await asyncio.gather(*calls)
    assert all(each.connection and not each.repeated for each in answers[::2]) and all(answers[1::2])
    assert len(batches) <= 5


def test_one_bad_demand_among_many_gets_its_own_error(lab):
    good, bad, strange = lab.client.connect_many([DEMAND, Demand("Seattle", "Nowhere"), Demand("AB", "XY", "sharde")])
    assert good.connection and isinstance(bad, NotFoundError) and "did you mean" in str(strange)
    lab.client.connect(DEMAND, request_id="used once")
    with pytest.raises(ConflictError):
        lab.client.connect(Demand("AB", "XY"), request_id="used once")


def test_threads_can_share_a_client(lab):
    def use(_):
        with lab.client.hold(Demand("Seattle", "Houston", "none")) as connection:
            return connection.id

    with ThreadPoolExecutor(6) as pool:
        assert len(set(pool.map(use, range(60)))) == 60


def test_a_watch_starts_at_the_call(lab):
    events = lab.client.watch(kinds=[EventKind.LINK_DOWN])
    lab.client.connect(DEMAND)
    lab.client.cut("Ithaca-XY")
    assert next(events).subject == "Ithaca-XY"
    events.close()


def test_a_connection_that_arrives_after_its_caller_gave_up_is_released(lab):
    pid, before = lab.facts["pids"]["controller"], lab.client.status().routed_count
    with Client(lab.address, timeout=0.3) as hasty:
        eventually(lambda: hasty.release("nothing", missing_ok=True) is False)
        os.kill(pid, signal.SIGSTOP)
        try:
            with pytest.raises(UnavailableError, match="may yet be carried out"):
                hasty.connect(DEMAND)
        finally:
            os.kill(pid, signal.SIGCONT)
        eventually(lambda: lab.client.status().routed_count > before and not lab.client.connections())


def test_retries_end_with_the_cause():
    with Client(f"127.0.0.1:{free_port()}", timeout=0.5) as client:
        for call in (client.status, lambda: client.connect(DEMAND)):
            with pytest.raises(UnavailableError, match="cannot reach"):
                call()


def test_the_blocking_client_has_every_method_of_the_other():
    assert {name for name in vars(AsyncClient) if name[0] != "_"} == {name for name in vars(Client) if name[0] != "_"}


@pytest.mark.parametrize("package", [twinpath, twinpath_controller])
def test_every_public_name_exists_and_its_example_runs(package):
    public = [getattr(package, name) for name in package.__all__]
    assert not [found for found in public if not found.__doc__]
    for module in sorted({found.__module__ for found in public if found not in (Client, AsyncClient)}):
        assert not doctest.testmod(importlib.import_module(module)).failed


@pytest.mark.parametrize(
    "documented",
    [
        AsyncClient,
        Client,
        *(method for name, method in vars(Client).items() if name[0] != "_" and ">>>" in method.__doc__),
    ],
    ids=lambda documented: documented.__name__,
)
def test_the_clients_examples_run_on_a_lab(lab, documented, monkeypatch):
    monkeypatch.setenv("TWINPATH_CONTROLLER", lab.address)
    names = {name: getattr(twinpath, name) for name in twinpath.__all__} | {"asyncio": asyncio, "client": lab.client}
    example = doctest.DocTestParser().get_doctest(documented.__doc__, names, documented.__name__, None, None)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert attempted and not failed


def test_a_name_that_sounds_like_a_network_failure_is_still_just_not_found(lab):
    for name in ("DNS-1", "failed to connect", "RST_STREAM"):
        with pytest.raises(NotFoundError):
            lab.client.get(name)


async def test_a_request_too_large_for_grpc_is_refused_and_large_ones_go_in_several_messages(lab):
    def avoiding(megabytes):
        return DEMAND._replace(avoid_nodes=("x" * megabytes * 2**20,))

    async with AsyncClient(lab.client.address) as client:
        *large, huge, plain = await client.connect_many([*[avoiding(3)] * 7, avoiding(17), DEMAND])
    assert all(isinstance(answer, NotFoundError) for answer in large)
    assert "at most 4,194,304 bytes" in str(huge) and plain.connection


async def test_a_closed_client_says_so(lab):
    async with AsyncClient(lab.client.address) as client:
        events = client.watch(after=(await client.status()).last_sequence, kinds=[EventKind.LINK_DRAINED])
        watching = asyncio.ensure_future(anext(events))
        await client.status()
    for call in (watching, client.status(), client.connect(DEMAND), anext(client.watch())):
        with pytest.raises(TwinpathError, match="the client is closed"):
            await call


def test_after_a_fork_a_client_fails_rather_than_hangs():
    program = """
import os
from twinpath import Client, TwinpathError
Client().close()
if not os.fork():
    try:
        Client()
    except TwinpathError as error:
        print(error, flush=True)
    os._exit(0)
os.wait()
"""
    assert "spawn" in run("-c", program, command=[sys.executable]).stdout
