"""The controller and the agents on different hosts, over Mosquitto with TLS and passwords, and a partition."""

import contextlib
import os
import subprocess

import pytest

from tests.support.certificates import make_certificates
from tests.support.processes import TWINPATH, Controller, Mosquitto, agents, eventually, need, run_json

CENTRE, FIELD = "10.231.0.1", "10.231.0.2"


@pytest.fixture
def hosts():
    """Two network namespaces of this test's own, joined by one veth pair and to nothing else."""
    ip, names = need("ip", "iproute2"), [f"twinpath-{os.getpid()}-{side}" for side in ("centre", "field")]

    def command(*words):
        subprocess.run([ip, *words], check=True, capture_output=True)

    with contextlib.ExitStack() as stack:
        try:
            for name in names:
                command("netns", "add", name)
                stack.callback(command, "netns", "delete", name)
            command("-n", names[0], "link", "add", "wire", "type", "veth", "peer", "name", "wire", "netns", names[1])
        except subprocess.CalledProcessError as error:
            pytest.skip(f"network namespaces cannot be made here: {error.stderr.decode().strip()}")
        for name, address in zip(names, (CENTRE, FIELD), strict=True):
            command("-n", name, "address", "add", f"{address}/30", "dev", "wire")
            for device in ("lo", "wire"):
                command("-n", name, "link", "set", device, "up")
        yield (
            [[ip, "netns", "exec", name] for name in names],
            lambda state: command("-n", names[1], "link", "set", "wire", state),
        )


def test_a_partition_heals_and_a_cut_made_during_it_is_acted_on(tmp_path, hosts, square):
    (centre, field), set_wire = hosts
    files, passwords = make_certificates(tmp_path, CENTRE), tmp_path / "passwords"
    passwords.write_text("controller:first-secret\nnodes:second-secret\n")
    subprocess.run([need("mosquitto_passwd", "mosquitto"), "-U", passwords], check=True)
    lines = f"certfile {files.server}", f"keyfile {files.server_key}", f"password_file {passwords}"
    trust, token = f"--broker-ca={files.ca}", "operator-secret"
    serving = f"--listen={CENTRE}:50051", f"--tls-cert={files.server}", f"--tls-key={files.server_key}", trust

    def cli(*arguments, host=centre, status=0):
        where = f"--controller={CENTRE}:50051", f"--tls-ca={files.ca}"
        return run_json(*arguments, *where, command=[*host, *TWINPATH], env={"TWINPATH_TOKEN": token}, status=status)

    with contextlib.ExitStack() as stack:
        stack.enter_context(Mosquitto(tmp_path, *lines, port=8883, host=CENTRE, prefix=centre))
        secrets = {"TWINPATH_BROKER_PASSWORD": "first-secret", "TWINPATH_OPERATOR_TOKEN": token}
        stack.enter_context(
            Controller(tmp_path, square, f"mqtts://controller@{CENTRE}", *serving, prefix=centre, env=secrets)
        )
        secrets = {"TWINPATH_BROKER_PASSWORD": "second-secret"}
        stack.enter_context(agents(tmp_path, "ABCD", f"mqtts://nodes@{CENTRE}", trust, prefix=field, env=secrets))
        eventually(lambda: not cli("status")[0]["offline_nodes"])
        (made,) = cli("connect", "A", "C", "--protection=dedicated", host=field)
        assert made["state"] == "up" and not cli("audit")[0]["faults"]

        set_wire("down")
        eventually(lambda: len(cli("status")[0]["offline_nodes"]) == 4)
        assert cli("list")[0]["state"] == "degraded" and cli("connect", "B", "D")[0]["reason"] == "node_offline"
        assert cli("cut", "AC")[0]["reported"] is False
        assert len(cli("audit", status=1)[0]["faults"]) == 4

        set_wire("up")
        eventually(lambda: [(each["state"], each["active"]) for each in cli("list")] == [("up", "backup")], 60)
        assert not cli("audit", host=field)[0]["faults"]
