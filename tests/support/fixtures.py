import fcntl
import json
import os

import pytest

from tests.support.networks import network
from tests.support.processes import Controller, Lab, Mosquitto, Nats, agents, await_agents, start_postgres
from tests.support.release import RELEASES, unpack_release
from twinpath import Client
from twinpath_controller import Routing, load_topology, simulate
from twinpath_controller.cli import main
from twinpath_controller.routing.needed_kernels import prepare_control


@pytest.fixture(scope="session")
def _kernels(tmp_path_factory):
    """One worker fills the cache of kernels while the others wait, or each would compile them all."""
    if "PYTEST_XDIST_WORKER" in os.environ:
        with (tmp_path_factory.getbasetemp().parent / "kernels.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            prepare_control(Routing())
            simulate(load_topology("nsfnet16"), 1, 10, usage=True)


@pytest.fixture(autouse=True)
def _await_kernels(request):
    if not request.node.get_closest_marker("own_kernels"):
        request.getfixturevalue("_kernels")


@pytest.fixture(scope="session")
def _nsfnet_lab(tmp_path_factory, _kernels):
    with Lab(tmp_path_factory.mktemp("lab"), "nsfnet16", "--load=0", "--wait-to-restore=0.1") as lab:
        yield lab


@pytest.fixture
def lab(_nsfnet_lab):
    """An idle lab on nsfnet16, with a process for each node. Tests share it, and it is emptied after each."""
    yield _nsfnet_lab
    _nsfnet_lab.reset()
    assert not _nsfnet_lab.client.audit().faults


@pytest.fixture(params=RELEASES)
def released(request, tmp_path_factory):
    """The environment in which a new process runs the code of a release. A test that takes it runs for each release."""
    return unpack_release(request.param, tmp_path_factory.getbasetemp())


@pytest.fixture
def last_release(tmp_path_factory):
    return unpack_release(RELEASES[-1], tmp_path_factory.getbasetemp())


@pytest.fixture
def broker(tmp_path):
    with Nats(tmp_path) as process:
        yield process


@pytest.fixture(params=[Nats, Mosquitto])
def each_broker(request, tmp_path):
    with request.param(tmp_path) as process:
        yield process


@pytest.fixture(scope="session")
def _postgres():
    with start_postgres() as server:
        yield server


@pytest.fixture
def postgres(_postgres):
    """A server that tests share. It is running, and has no store, at the start of each."""
    if _postgres.process.poll() is not None:
        _postgres.start()
    for (name,) in _postgres.query(
        "SELECT quote_ident(nspname) FROM pg_namespace WHERE nspname !~ '^(pg_|public|information)'"
    ):
        _postgres.query(f"DROP SCHEMA {name} CASCADE")
    return _postgres


@pytest.fixture(params=["sqlite", "postgres"])
def store_flags(request):
    """The flags that choose each kind of store."""
    return request.getfixturevalue("postgres").flags() if request.param == "postgres" else []


@pytest.fixture
def square():
    """A ring of four, with one diagonal."""
    return network("AB BC CD DA AC", 4)


@pytest.fixture
def twinpath(capsys):
    """Run the command in this process. Returns its JSON lines with --json, or its text; or its error."""

    def run(*arguments, status=0):
        capsys.readouterr()
        found = main([str(argument) for argument in arguments])
        out, run.stderr = capsys.readouterr()
        assert found == status, run.stderr
        if status:
            return run.stderr
        return [json.loads(line) for line in out.splitlines()] if "--json" in arguments else out

    return run


@pytest.fixture
def running(tmp_path, broker, square):
    with agents(tmp_path, "ABCD", broker.url), Controller(tmp_path, square, broker.url) as controller:
        with Client(controller.address) as client:
            await_agents(client)
            yield controller, client


@pytest.fixture
def running_on_each_store(tmp_path, broker, square, store_flags):
    with agents(tmp_path, "ABCD", broker.url), Controller(tmp_path, square, broker.url, *store_flags) as controller:
        with Client(controller.address) as client:
            await_agents(client)
            yield controller, client
