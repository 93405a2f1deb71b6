"""systemd does not run here. The units are verified, and their command lines are run with their own settings."""

import contextlib
import itertools
import os
import re
import shlex
import shutil
import ssl
import sys
from pathlib import Path

import pytest

from tests.support.processes import (
    ROOT,
    Process,
    await_agents,
    eventually,
    free_port,
    need,
    run,
    start_postgres,
    write_topology,
)
from twinpath import Client, Tls
from twinpath_controller import Link, Node, Topology

UNITS = ROOT / "deploy" / "systemd"


def make_certificates(folder, *servers, status=0):
    need("openssl")
    return run(folder, *servers, command=[str(ROOT / "deploy" / "make-certificates")], status=status)


def test_the_certificates_pass_the_strict_checks_of_python_3_13(tmp_path):
    make_certificates(tmp_path, "client=operator")
    make_certificates(tmp_path, "broker=broker.example,127.0.0.1,::1")
    contexts = [ssl.create_default_context(each, cafile=tmp_path / "ca.pem") for each in ssl.Purpose]
    for context, name in zip(contexts, ("client", "broker"), strict=True):
        context.verify_flags |= ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN
        context.verify_mode = ssl.CERT_REQUIRED
        context.load_cert_chain(tmp_path / f"{name}.pem", tmp_path / f"{name}.key")

    def shake_hands(host):
        to_client, to_server = ssl.MemoryBIO(), ssl.MemoryBIO()
        ends = [
            contexts[0].wrap_bio(to_client, to_server, server_hostname=host),
            contexts[1].wrap_bio(to_server, to_client, True),
        ]
        for end in 3 * ends:
            with contextlib.suppress(ssl.SSLWantReadError):
                end.do_handshake()
        return [end.getpeercert()["subject"][0][0][1] for end in ends]

    assert [shake_hands(host) for host in ("broker.example", "127.0.0.1", "::1")] == 3 * [["broker", "client"]]
    with pytest.raises(ssl.SSLCertVerificationError):
        shake_hands("elsewhere.example")
    assert {path.stat().st_mode & 0o077 for path in tmp_path.glob("*.key")} == {0}
    for wrong in ("broker", "ca=x", "../x=y", "a=b c"):
        assert "is not NAME=HOST" in make_certificates(tmp_path, wrong, status=2).stderr


def test_the_units_are_valid(tmp_path):
    for unit in UNITS.glob("*.service"):
        text = unit.read_text().replace("/opt/twinpath/bin", str(Path(sys.executable).parent))
        (tmp_path / unit.name.replace("@", "@A")).write_text(text)
    done = run("verify", "--man=no", *tmp_path.iterdir(), command=[need("systemd-analyze", "systemd")])
    assert "twinpath" not in done.stderr


@pytest.mark.parametrize("drop_ins", [False, True])
def test_the_units_command_lines_make_a_testbed_over_tls(tmp_path, request, drop_ins):
    """The drop-ins add the plant, and PostgreSQL with a standby."""
    etc, ports = tmp_path / "etc", {port: str(free_port()) for port in ("8883", "50051", "50052", "9464")}

    drop_in, standby = ((UNITS / name).read_text() if drop_ins else "" for name in ("plant.conf", "standby.conf"))

    def localise(text):
        text = (
            re.sub(r"\w+\.example|0\.0\.0\.0", "127.0.0.1", text)
            .replace("/etc/twinpath", str(etc))
            .replace("/etc/mosquitto", str(etc / "mosquitto"))
        )
        text = re.sub(r"\b(8883|50051|50052|9464)\b", lambda found: ports[found[0]], text)
        return text.replace("/opt/twinpath/bin", str(Path(sys.executable).parent))

    def start(unit, instance=""):
        text = (
            localise(
                (UNITS / unit).read_text()
                + (drop_in if "controller" in unit or "node" in unit else "")
                + (standby if "controller" in unit else "")
            )
            .replace("\\\n", "")
            .replace("%I", instance)
        )
        credentials = tmp_path / f"{unit}{instance.replace(' ', '')}"
        credentials.mkdir()
        for name, source in re.findall(r"^LoadCredential=(.*?):(.*)", text, re.MULTILINE):
            assert "%i" not in source
            if Path(source).is_dir():  # As systemd.exec(5) names them.
                for file in Path(source).iterdir():
                    shutil.copy(file, credentials / f"{name}_{file.name}")
            else:
                shutil.copy(source, credentials / name)
        command = (
            re.search(r"^ExecStart=(.*)", text, re.MULTILINE)[1]
            .replace("%d", str(credentials))
            .replace("%S", str(tmp_path))
        )
        env = dict(
            re.findall(
                r"^Environment=(TWINPATH_(?:PLANT|ST)\w*)=(.*)", text.replace("%d", str(credentials)), re.MULTILINE
            )
        )
        return Process(["env", "-u", "HOME", *shlex.split(command)], credentials / "log", env)

    make_certificates(etc / "tls", *(f"{host}=127.0.0.1" for host in ("broker", "controller", "database", "plant")))
    shutil.copytree(etc / "tls", etc / "mosquitto" / "certs")
    for name in ("controller.toml", "agent.toml", "mosquitto.conf"):
        as_root = "user root\n" if name.endswith(".conf") and os.geteuid() == 0 else ""
        (etc / name).write_text(localise((UNITS / name).read_text()) + as_root)
    shutil.copy(ROOT / "deploy" / "mosquitto" / "acl", etc / "mosquitto" / "twinpath-acl")
    nodes = "Palo-Alto", "St. Gallen", "C"
    triangle = Topology(
        "t", tuple(map(Node, nodes)), tuple(Link(a + b, a, b) for a, b in itertools.combinations(nodes, 2))
    )
    run("credentials", write_topology(triangle, etc / "topology.json"), etc / "secrets")
    shutil.copy(etc / "secrets" / "mosquitto" / "passwords", etc / "mosquitto" / "twinpath-passwords")
    with contextlib.ExitStack() as running:
        if drop_ins:
            postgres = running.enter_context(start_postgres(certificate=etc / "tls" / "database.pem"))
            postgres.query("CREATE DATABASE twinpath")
            shutil.copy(postgres.password_file, etc / "secrets" / "controller" / "store-password")
            standby = standby.replace(":5432/", f":{postgres.port}/")
        running.enter_context(Process([need("mosquitto"), "-c", etc / "mosquitto.conf"], tmp_path / "mosquitto.log"))
        running.enter_context(start("twinpath-controller.service"))
        if drop_ins:
            running.enter_context(start("twinpath-plant.service"))
        for node in nodes:
            running.enter_context(start("twinpath-node@.service", node))
        token = (etc / "secrets" / "controller" / "reader-token").read_text()
        client = running.enter_context(
            Client(f"127.0.0.1:{ports['50051']}", token=token, tls=Tls(str(etc / "tls" / "ca.pem")), timeout=120)
        )
        await_agents(client)
        running.enter_context(start("twinpath-traffic.service"))
        eventually(lambda: client.status().routed_count)
        assert not client.audit().faults
        if drop_ins:
            eventually(client.light)
            assert postgres.query(
                "SELECT ssl FROM pg_stat_ssl JOIN pg_locks USING (pid) WHERE locktype = 'advisory'"
            ) == [(True,)]
