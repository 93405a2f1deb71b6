"""systemd does not run here. The units are verified, and their command lines are run with their own settings."""

import contextlib
import os
import re
import shlex
import shutil
import sys
from pathlib import Path

import pytest

from tests.support.certificates import make_certificates
from tests.support.networks import network
from tests.support.processes import ROOT, Process, await_agents, eventually, free_port, need, run, write_topology
from twinpath import Client, Tls

UNITS = ROOT / "deploy" / "systemd"


def test_the_units_are_valid(tmp_path):
    for unit in UNITS.glob("*.service"):
        text = unit.read_text().replace("/opt/twinpath/bin", str(Path(sys.executable).parent))
        (tmp_path / unit.name.replace("@", "@A")).write_text(text)
    done = run("verify", "--man=no", *tmp_path.iterdir(), command=[need("systemd-analyze", "systemd")])
    assert "twinpath" not in done.stderr


@pytest.mark.parametrize("with_plant", [False, True])
def test_the_units_command_lines_make_a_testbed_over_tls(tmp_path, with_plant):
    etc, ports = tmp_path / "etc", {port: str(free_port()) for port in ("8883", "50051", "50052", "9464")}

    drop_in = (UNITS / "plant.conf").read_text() if with_plant else ""

    def localise(text):
        text = re.sub(r"\w+\.example|0\.0\.0\.0", "127.0.0.1", text).replace("/etc/twinpath", str(etc))
        text = re.sub(r"\b(8883|50051|50052|9464)\b", lambda found: ports[found[0]], text)
        return text.replace("/opt/twinpath/bin", str(Path(sys.executable).parent))

    def start(unit, instance=""):
        text = (
            localise((UNITS / unit).read_text() + (drop_in if "controller" in unit or "node" in unit else ""))
            .replace("\\\n", "")
            .replace("%i", instance)
            .replace("%I", instance)
        )
        credentials = tmp_path / f"{unit}{instance}"
        credentials.mkdir()
        for name, source in re.findall(r"^LoadCredential=(.*?):(.*)", text, re.MULTILINE):
            shutil.copy(source, credentials / name)
        command = (
            re.search(r"^ExecStart=(.*)", text, re.MULTILINE)[1]
            .replace("%d", str(credentials))
            .replace("%S", str(tmp_path))
        )
        env = dict(
            re.findall(r"^Environment=(TWINPATH_PLANT\w*)=(.*)", text.replace("%d", str(credentials)), re.MULTILINE)
        )
        return Process(shlex.split(command), credentials / "log", env)

    (etc / "tls").mkdir(parents=True)
    files = make_certificates(etc / "tls")
    for host in ("broker", "controller", "plant"):
        shutil.copy(files.server, etc / "tls" / f"{host}.pem")
        shutil.copy(files.server_key, etc / "tls" / f"{host}.key")
    for name in ("controller.toml", "agent.toml", "mosquitto.conf"):
        as_root = "user root\n" if name.endswith(".conf") and os.geteuid() == 0 else ""
        (etc / name).write_text(localise((UNITS / name).read_text()) + as_root)
    shutil.copy(ROOT / "deploy" / "mosquitto" / "acl", etc)
    run("credentials", write_topology(network("AB BC CA"), etc / "topology.json"), etc / "secrets")
    with contextlib.ExitStack() as running:
        running.enter_context(Process([need("mosquitto"), "-c", etc / "mosquitto.conf"], tmp_path / "mosquitto.log"))
        running.enter_context(start("twinpath-controller.service"))
        if with_plant:
            running.enter_context(start("twinpath-plant.service"))
        for node in "ABC":
            shutil.copy(etc / "secrets" / "nodes" / node, etc / "secrets" / f"node-{node}")
            running.enter_context(start("twinpath-node@.service", node))
        token = (etc / "secrets" / "controller" / "reader-token").read_text()
        client = running.enter_context(
            Client(f"127.0.0.1:{ports['50051']}", token=token, tls=Tls(files.ca), timeout=120)
        )
        await_agents(client)
        running.enter_context(start("twinpath-traffic.service"))
        eventually(lambda: client.status().routed_count)
        assert not client.audit().faults
        if with_plant:
            eventually(client.light)
