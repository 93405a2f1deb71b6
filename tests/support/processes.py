"""Real processes for tests: the commands, a lab, a controller, agents and Mosquitto. All on loopback."""

import contextlib
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
import urllib.request
from pathlib import Path

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from prometheus_client.parser import text_string_to_metric_families

from benchmarks.postgres import Postgres, find_programs
from twinpath import Client, TwinpathError
from twinpath_common.topology.formats import native
from twinpath_controller.lab import embedded_broker

ROOT = Path(__file__).parents[2]
TWINPATH = [sys.executable, "-m", "twinpath_controller"]
AGENT = [sys.executable, "-m", "twinpath_agents"]
ANY_PORTS = ["--listen=127.0.0.1:0", "--http=127.0.0.1:0"]


def free_port():
    """One that no outgoing connection, lab or other test will take before its server starts."""
    return embedded_broker.claim_port()


def missing(reason):
    """Skip a test for want of something that CI provides. In CI, fail it."""
    (pytest.fail if os.environ.get("REQUIRE_SYSTEM_PACKAGES") else pytest.skip)(reason)


def need(program, package=None):
    """The path of a program from a system package."""
    found = shutil.which(program, path=f"{os.environ['PATH']}:/usr/sbin:/sbin")
    if not found:
        missing(f"needs the system package {package or program}")
    return found


def eventually(probe, seconds=30):
    """Wait for something to be true, and return it."""
    deadline = time.monotonic() + seconds
    while not (found := probe()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return found


def run(*arguments, status=0, command=TWINPATH, env=None, cwd=None):
    done = subprocess.run(
        [*command, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=240,
        env=os.environ | (env or {}),
        cwd=cwd,
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == status, done.stderr
    return done


def run_json(*arguments, **options):
    return [json.loads(line) for line in run(*arguments, "--json", **options).stdout.splitlines()]


def write_topology(topology, path):
    native.write_topology(topology, path)
    return path


def scrape(url, token=None, context=None):
    """`{(name, label values in order of their names): value}`."""
    request = urllib.request.Request(url, headers={"Authorization": f"Bearer {token}"} if token else {})
    with urllib.request.urlopen(request, timeout=10, context=context) as response:
        families = text_string_to_metric_families(response.read().decode())
    return {
        (s.name, *(s.labels[key] for key in sorted(s.labels))): s.value for family in families for s in family.samples
    }


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Process:
    def __init__(self, command, log, env=None, **options):
        self.command, self.log, self._env, self._options = list(map(str, command)), Path(log), env or {}, options
        self.start()

    def start(self):
        with self.log.open("ab") as file:
            self.popen = subprocess.Popen(
                self.command,
                stdout=subprocess.PIPE,
                stderr=file,
                text=True,
                env=os.environ | self._env,
                **self._options,
            )

    def stop(self, number=signal.SIGTERM):
        if self.popen.poll() is None:
            self.popen.send_signal(number)
            self.popen.send_signal(signal.SIGCONT)
        try:
            return self.popen.wait(30)
        finally:
            self.popen.kill()
            self.popen.stdout.close()

    def read_json(self):
        line = self.popen.stdout.readline()
        assert line, self.log.read_text()
        return json.loads(line)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.stop()
        assert "Traceback" not in self.log.read_text(), self.log.read_text()


class Mosquitto(Process):
    def __init__(self, folder, *lines, port=None, host="127.0.0.1", prefix=()):
        self.port = port or free_port()
        self.url = f"mqtt://{host}:{self.port}"
        lines = lines or ["allow_anonymous true"]
        as_root = ["user root"] if os.geteuid() == 0 else []
        config = folder / "mosquitto.conf"
        config.write_text("\n".join([f"listener {self.port} {host}", "set_tcp_nodelay true", *as_root, *lines, ""]))
        super().__init__([*prefix, need("mosquitto"), "-c", config], folder / "mosquitto.log")

    def start(self):
        starts = self.log.read_text().count(" running") if self.log.exists() else 0
        super().start()
        eventually(lambda: self.log.read_text().count(" running") > starts or self.popen.poll() is not None)
        assert self.popen.poll() is None, self.log.read_text()


class Nats(Process):
    """The embedded broker's program, with no password, for tests that need any broker."""

    def __init__(self, folder, port=None):
        self.port = port or free_port()
        self.url, self._data = f"mqtt://127.0.0.1:{self.port}", folder / "nats"
        config = {"server_name": "test", "host": "127.0.0.1", "port": -1, "jetstream": {"store_dir": str(self._data)}}
        (folder / "nats.conf").write_text(json.dumps(config | {"mqtt": {"host": "127.0.0.1", "port": self.port}}))
        super().__init__(
            [Path(sys.executable).with_name("nats-server"), "-c", folder / "nats.conf"], folder / "nats.log"
        )

    def start(self):
        shutil.rmtree(self._data, ignore_errors=True)
        super().start()
        eventually(lambda: is_listening(self.port))


class PgBouncer(Process):
    """A pooler in transaction mode, in front of a server."""

    def __init__(self, folder, postgres):
        self.port = free_port()
        self.url = postgres.url.replace(str(postgres.port), str(self.port))
        lines = [
            "[databases]",
            f"postgres = host=127.0.0.1 port={postgres.port} password={postgres.password} user=twinpath",
            "[pgbouncer]",
        ]
        lines += [
            "listen_addr = 127.0.0.1",
            f"listen_port = {self.port}",
            "unix_socket_dir =",
            "pool_mode = transaction",
        ]
        lines += ["auth_type = any", *(["user = nobody"] if os.geteuid() == 0 else [])]
        (folder / "pgbouncer.ini").write_text("\n".join([*lines, ""]))
        super().__init__([need("pgbouncer"), folder / "pgbouncer.ini"], folder / "pgbouncer.log")
        eventually(lambda: is_listening(self.port))


def start_postgres(**options):
    if not find_programs():
        missing("needs the system package postgresql")
    return Postgres(free_port(), **options)


def health(address):
    with grpc.insecure_channel(address) as channel:
        status = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(), timeout=10).status
    return health_pb2.HealthCheckResponse.ServingStatus.Name(status)


class Controller(Process):
    def __init__(self, folder, topology, broker, *flags, prefix=(), **options):
        folder.mkdir(exist_ok=True)
        source = topology if isinstance(topology, str) else write_topology(topology, folder / "topology.json")
        ports = [f"--listen=127.0.0.1:{free_port()}", f"--http=127.0.0.1:{free_port()}"]
        self.state = folder / "state"
        self.store = self.state / "twinpath.db"
        serve = ["serve", source, f"--broker={broker}", f"--state-dir={self.state}", "--allow-faults", "--json", *ports]
        super().__init__([*prefix, *TWINPATH, *serve, *flags], folder / "controller.log", **options)

    def start(self):
        super().start()
        found = self.read_json()
        self.address, self.metrics, self.console = found["controller"], found["metrics"], found["console"]

    def restart(self, number=signal.SIGKILL):
        self.stop(number)
        self.start()


def agents(folder, nodes, broker, *flags, prefix=(), **options):
    log = folder / f"agent-{len(list(folder.glob('agent-*')))}.log"
    return Process([*prefix, *AGENT, "node", f"--broker={broker}", *flags, "--", *nodes], log, **options)


def plant(folder, topology, *flags, **options):
    source = write_topology(topology, folder / "plant-topology.json")
    process = Process(
        [*AGENT, "plant", source, "--listen=127.0.0.1:0", "--json", *flags], folder / "plant.log", **options
    )
    process.address = process.read_json()["plant"]
    return process


def await_agents(client):
    eventually(lambda: not client.status().offline_nodes)


class Lab(Process):
    def __init__(self, folder, topology="nsfnet16", *flags, **options):
        folder.mkdir(exist_ok=True)
        source = topology if isinstance(topology, str) else write_topology(topology, folder / "network.json")
        self.state = folder / "state"
        command = [*TWINPATH, "lab", source, f"--state-dir={self.state}", "--json", *ANY_PORTS, *flags]
        super().__init__(command, folder / "lab.log", **options)
        self.read_json()
        self.address, self.metrics, self.console = (self.facts[key] for key in ("controller", "metrics", "console"))
        self.client = Client(",".join(self.facts["controllers"]))

    @property
    def facts(self):
        return json.loads((self.state / "lab.json").read_text())

    def cli(self, *arguments, **options):
        return run_json(*arguments, f"--controller={self.address}", **options)

    def reset(self):
        """Whole fibres, and no connections."""
        client = self.client
        for link in client.status().drained_links:
            client.undrain(link)
        client.repair(*(link.id for link in client.topology().links))
        for connection in client.connections():
            client.release(connection.id, missing_ok=True)
        eventually(lambda: not ((status := client.status()).down_links or status.offline_nodes))

    def __exit__(self, *exception):
        with contextlib.suppress(TwinpathError):
            self.client.close()
        logs = "".join(path.read_text() for path in (self.state / "logs").iterdir())
        super().__exit__(*exception)
        assert "Traceback" not in logs, logs


def refused(tmp_path, topology, state, status=2, broker="mqtt://127.0.0.1:1"):
    """A refusal must leave the store exactly as it was."""
    before = {path.name: path.read_bytes() for path in state.glob("twinpath.db*") if path.suffix in (".db", ".db-wal")}
    source = write_topology(topology, tmp_path / "other.json")
    error = run("serve", source, f"--broker={broker}", f"--state-dir={state}", *ANY_PORTS, status=status).stderr
    assert status == 1 or {name: (state / name).read_bytes() for name in before} == before
    return error
