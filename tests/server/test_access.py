import json
import ssl
import urllib.error

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from tests.support.certificates import make_certificates
from tests.support.processes import Controller, Mosquitto, agents, await_agents, eventually, run, run_json, scrape
from twinpath import AccessError, Client, Demand, InputError, Tls, TwinpathError, UnavailableError
from twinpath.v1 import controller_pb2
from twinpath_controller.server.grpc.access import READS

OPERATOR, READER = "operator-secret-1", "reader-secret-22"


def test_tokens_over_tls(tmp_path, broker, square):
    files = make_certificates(tmp_path)
    (tmp_path / "token").write_text(f"{OPERATOR}\r\n")
    flags = (
        f"--tls-cert={files.server}",
        f"--tls-key={files.server_key}",
        f"--operator-token-file={tmp_path / 'token'}",
        "--log-level=debug",
    )
    tls = Tls(files.ca)
    with (
        agents(tmp_path, "ABCD", broker.url),
        Controller(tmp_path, square, broker.url, *flags, env={"TWINPATH_READER_TOKEN": READER}) as controller,
    ):
        with (
            Client(controller.address, token=OPERATOR, tls=tls) as operator,
            Client(controller.address, token=READER, tls=tls) as reader,
        ):
            await_agents(reader)
            made = operator.connect(Demand("A", "C")).connection
            assert reader.connections() == [made] and reader.route(Demand("A", "B")).working
            assert reader.predict("AC").impacts and not reader.audit().faults
            for change in (
                lambda: reader.connect(Demand("A", "B")),
                lambda: reader.release(made.id),
                lambda: reader.cut("AB"),
                lambda: reader.drain("AB"),
                lambda: reader.audit(resync=True),
            ):
                with pytest.raises(AccessError, match="may only read"):
                    change()
        for token, cause in ((None, "needs a token"), ("wrong-token", "is wrong")):
            with Client(controller.address, token=token, tls=tls) as client:
                for call in (client.status, lambda: client.connect(Demand("A", "B"))):
                    with pytest.raises(AccessError, match=cause):
                        call()
        with Client(controller.address, token=OPERATOR, retry=False) as plain, pytest.raises(UnavailableError):
            plain.status()
        with grpc.secure_channel(
            controller.address, grpc.ssl_channel_credentials((tmp_path / "ca.pem").read_bytes())
        ) as channel:
            assert health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest()).status == 1
        context = ssl.create_default_context(cafile=files.ca)
        assert scrape(controller.metrics, READER, context)["twinpath_connections", "shared", "up"] == 1
        with pytest.raises(urllib.error.HTTPError, match="401"):
            scrape(controller.metrics, None, context)
        where = f"--controller={controller.address}", f"--tls-ca={files.ca}"
        assert len(run_json("list", *where, env={"TWINPATH_TOKEN": READER})) == 1
        assert "needs a token" in run("list", *where, status=1).stderr
    assert OPERATOR not in controller.log.read_text() and READER not in controller.log.read_text()


def test_mutual_tls_admits_only_the_authoritys_clients(tmp_path, broker, square):
    files = make_certificates(tmp_path)
    flags = f"--tls-cert={files.server}", f"--tls-key={files.server_key}", f"--tls-client-ca={files.ca}"
    with Controller(tmp_path, square, broker.url, *flags) as controller:
        with Client(controller.address, tls=Tls(files.ca, files.client, files.client_key)) as client:
            assert client.status().node_count == 4
        for tls in (Tls(files.ca), Tls(files.ca, files.stranger, files.stranger_key)):
            with Client(controller.address, tls=tls, retry=False) as client, pytest.raises(UnavailableError):
                client.status()
        with pytest.raises(OSError):
            scrape(controller.metrics, context=ssl.create_default_context(cafile=files.ca))


def test_faults_need_to_be_allowed(tmp_path, broker, square):
    with Controller(tmp_path, square, broker.url, "--ack-timeout=0.2") as controller:
        controller.command.remove("--allow-faults")
        controller.restart()
        with Client(controller.address) as client, pytest.raises(TwinpathError, match="--allow-faults"):
            client.cut("AB")


def test_no_method_that_changes_something_is_open_to_readers():
    methods = [method for service in controller_pb2.DESCRIPTOR.services_by_name.values() for method in service.methods]
    harmless = {method.name for method in methods if method.GetOptions().idempotency_level == 1}
    assert READS - harmless == {"AuditNetwork", "ServerReflectionInfo"} and harmless <= READS


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--listen=0.0.0.0:0", "beyond loopback"),
        ("--http=[::]:0", "beyond loopback"),
        ("--tls-cert=x.pem", "needs both"),
        ("--tls-cert=x.pem --tls-key=x.key", "cannot load the TLS files"),
        ("--operator-token-file=missing", "cannot read"),
        ("--broker=mqtt://me:hunter2@127.0.0.1", "would show in process lists"),
        ("--broker-ca=ca.pem", "need an mqtts:// URL"),
    ],
)
def test_unsafe_settings_are_refused_before_anything_listens(twinpath, flags, cause):
    error = twinpath("serve", "nsfnet16", "--broker=mqtt://127.0.0.1:1", *flags.split(), status=2)
    assert cause in error and "hunter2" not in error


def test_a_token_alone_does_not_allow_listening_beyond_loopback(twinpath, monkeypatch):
    monkeypatch.setenv("TWINPATH_OPERATOR_TOKEN", OPERATOR)
    assert "beyond loopback" in twinpath(
        "serve", "nsfnet16", "--broker=mqtt://127.0.0.1:1", "--listen=0.0.0.0:0", status=2
    )


def test_a_client_will_not_send_a_token_in_the_clear_beyond_loopback():
    with pytest.raises(InputError, match="in the clear"):
        Client("controller.invalid:50051", token=OPERATOR)


def test_a_broker_that_drops_the_prefix_is_not_called_connected(tmp_path, square):
    (tmp_path / "acl").write_text("topic readwrite twinpath/#\n")
    with Mosquitto(tmp_path, "allow_anonymous true", f"acl_file {tmp_path / 'acl'}") as broker:
        with Controller(tmp_path, square, broker.url, "--prefix=other") as controller:
            eventually(lambda: "check that its ACL allows" in controller.log.read_text())
            with Client(controller.address) as client:
                assert not client.status().broker_connected


def test_a_node_name_too_long_for_its_password_file_is_refused(tmp_path, twinpath):
    (tmp_path / "long.json").write_text(json.dumps({"links": [{"a": "A", "b": "Ж" * 43}]}))
    assert "too long" in twinpath("credentials", tmp_path / "long.json", tmp_path / "secrets", status=2)
    assert not (tmp_path / "secrets").exists()
