"""The controller and the agents on different hosts, over Mosquitto with TLS and passwords, and a partition."""

import contextlib
import os
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.certificates import make_certificates
from tests.support.processes import (
    AGENT,
    TWINPATH,
    Controller,
    Mosquitto,
    Process,
    agents,
    eventually,
    need,
    run_json,
    start_postgres,
    write_topology,
)

CENTRE, FIELD, DATABASE = "10.231.0.1", "10.231.0.2", "10.231.1.1"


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


@pytest.mark.parametrize("flags", [[], ["--standby"]])
def test_a_leader_that_is_cut_off_from_the_database_and_not_from_the_broker_does_no_harm(
    tmp_path, hosts, square, flags
):
    """Only the first controller is in the field. It reaches the database at an address that is then blackholed."""
    (centre, field), _ = hosts
    subprocess.run([*centre, "ip", "address", "add", f"{DATABASE}/32", "dev", "lo"], check=True)
    subprocess.run([*field, "ip", "route", "add", f"{DATABASE}/32", "via", CENTRE], check=True)

    def cli(*arguments, where=f"{FIELD}:50051,{CENTRE}:50051", **options):
        return run_json(*arguments, f"--controller={where}", command=[*centre, *TWINPATH], **options)

    def plant(*arguments):
        return run_json(*arguments, "--plant=127.0.0.1:50052", command=[*centre, *TWINPATH])

    with contextlib.ExitStack() as stack:
        start, broker = stack.enter_context, f"mqtt://{CENTRE}"
        postgres = start(start_postgres(hosts=DATABASE, prefix=centre))
        store = [flag.replace("127.0.0.1", DATABASE) for flag in postgres.flags()]
        start(Mosquitto(tmp_path, port=1883, host=CENTRE, prefix=centre))
        start(
            Process(
                [*centre, *AGENT, "plant", write_topology(square, tmp_path / "net.json"), "--listen=127.0.0.1:50052"],
                tmp_path / "plant.log",
            )
        )
        start(agents(tmp_path, "ABCD", broker, "--plant=127.0.0.1:50052", prefix=centre))
        first = start(
            Controller(
                tmp_path / "first",
                square,
                broker,
                *store,
                *flags,
                f"--listen={FIELD}:50051",
                "--insecure",
                prefix=field,
            )
        )
        start(
            Controller(
                tmp_path / "second",
                square,
                broker,
                *store,
                "--standby",
                f"--listen={CENTRE}:50051",
                "--insecure",
                prefix=centre,
            )
        )
        eventually(lambda: not cli("status")[0]["offline_nodes"])
        (hit,), (spared,) = cli("connect", "A", "B"), cli("connect", "C", "D")

        subprocess.run([*field, "ip", "route", "replace", f"{DATABASE}/32", "dev", "lo"], check=True)
        plant("cut", "AB")
        with ThreadPoolExecutor() as pool:
            direct = pool.submit(cli, "release", spared["id"], where=f"{FIELD}:50051", status=1)
            (made,) = cli("connect", "A", "D", "--protection=none")
            direct.result()
        assert (eventually(lambda: "standing by" in first.log.read_text())) if flags else first.popen.wait(30) == 1
        assert {each["id"]: each["active"] for each in cli("list")} == {
            hit["id"]: "backup",
            spared["id"]: "working",
            made["id"]: "working",
        }
        assert [(each["lit"], each["outages"]) for each in plant("light")] == [(True, 1), (True, 0), (True, 0)]
        assert not cli("audit")[0]["faults"]
