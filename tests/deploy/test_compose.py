"""Docker and Grafana cannot run here. Everything else in the Compose file does: each service's own command line,
with its own configuration, and with only the host names, ports and paths moved to this machine's loopback."""

import contextlib
import itertools
import json
import math
import os
import re
import shutil
import signal
import sys
import urllib.parse
import urllib.request
from pathlib import Path

import pytest
import yaml
from paho.mqtt import publish

from tests.support.processes import (
    AGENT,
    ROOT,
    Controller,
    Process,
    await_agents,
    eventually,
    free_port,
    is_listening,
    need,
    run,
    run_json,
)
from twinpath import Client, Demand
from twinpath.v1.agent_pb2 import Command, Report
from twinpath_controller import load_topology

DEPLOY = ROOT / "deploy"
COMPOSE = yaml.safe_load((DEPLOY / "compose.yaml").read_text())
SERVICES = COMPOSE["services"]
DASHBOARD = json.loads((DEPLOY / "grafana" / "dashboards" / "twinpath.json").read_text())
PANELS = [each for panel in DASHBOARD["panels"] for each in (panel, *panel.get("panels", ()))]


class Stack:
    def __init__(self, folder):
        self.folder = folder
        self.ports = {port: free_port() for port in ("1883", "50051", "50052", "9464", "9090", "50061", "9465")}
        self.env = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin"}
        for service in ("mosquitto", "prometheus"):
            shutil.copytree(DEPLOY / service, folder / "etc" / "twinpath" / service)
        for path in folder.glob("etc/twinpath/*/*"):
            extra = "user root\n" if path.name == "mosquitto.conf" and os.geteuid() == 0 else ""
            path.write_text(self.localise(path.read_text()).replace("_interval: 5s", "_interval: 250ms") + extra)

    def localise(self, text):
        text = re.sub(
            r"(?<![\w/.])/(secrets|state|etc/twinpath|prometheus)\b", lambda found: f"{self.folder}{found[0]}", text
        )
        text = text.replace("standby:50051", "controller:50061").replace("standby:9464", "controller:9465")
        text = re.sub(r"\b(mosquitto|controller|plant):(?=\d)", "127.0.0.1:", text).replace("0.0.0.0", "127.0.0.1")
        return re.sub(
            r"(?<=[: ])(1883|50051|50052|9464|9090|50061|9465)\b", lambda found: str(self.ports[found[0]]), text
        )

    def command(self, service):
        words = SERVICES[service]["command"]
        if service == "standby":  # It has no address of its own here, so it takes its published ports.
            words = [word.replace(":50051", ":50061").replace(":9464", ":9465") for word in words]
        words = list(map(self.localise, words))
        return ["prometheus", *words] if service == "prometheus" else words

    def start(self, service):
        standby = SERVICES[service].get("environment", {}).get("TWINPATH_STANDBY", "")
        env = self.env | {"TWINPATH_STANDBY": standby.replace("${COMPOSE_PROFILES:+true}", "true")}
        return Process(self.command(service), self.folder / f"{service}.log", env)

    def secret(self, name):
        return (self.folder / "secrets" / name).read_text()

    def query(self, expression):
        for variable, value in {"$instance": ".*", "$__rate_interval": "2m", "$__range": "2m"}.items():
            expression = expression.replace(variable, value)
        url = f"http://127.0.0.1:{self.ports['9090']}/api/v1/query?{urllib.parse.urlencode({'query': expression})}"
        try:
            with urllib.request.urlopen(url, timeout=10) as response:
                return [float(series["value"][1]) for series in json.load(response)["data"]["result"]]
        except urllib.error.HTTPError as error:
            assert error.code == 503, error.read()  # It is still starting.
            return []


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    need("mosquitto"), need("prometheus")
    stack = Stack(tmp_path_factory.mktemp("compose"))
    run(command=stack.command("secrets"), env=stack.env)
    with contextlib.ExitStack() as running:
        for service in ("nodes", "controller", "plant", "mosquitto", "prometheus"):
            setattr(stack, service, running.enter_context(stack.start(service)))
        address, token = stack.localise("controller:50051,standby:50051"), stack.secret("controller/operator-token")
        stack.client = running.enter_context(Client(address, token=token, timeout=120))
        await_agents(stack.client)
        eventually(lambda: is_listening(stack.ports["9090"]) and stack.query('up{job="twinpath"} == 1'), 60)
        yield stack


def test_every_panel_has_data_and_blocking_is_the_clients_own_count(stack):
    client = stack.client
    traffic = [word for word in stack.command("traffic")[1:] if not word.startswith("--holding")]
    (tally,) = run_json(*traffic, "--requests=1500", command=AGENT)
    kept = client.connect(Demand("Seattle", "XY")).connection
    client.connect(Demand("Boulder", "Houston"))
    client.cut(kept.working.links[0])
    eventually(
        lambda: all(stack.query(f"twinpath_{name}_seconds_count > 0") for name in ("recovery", "outage", "down"))
    )
    eventually(lambda: stack.query("twinpath_link_up == 0"))
    for panel in PANELS:
        for target in panel["targets"]:
            values = stack.query(target["expr"])
            assert values and all(map(math.isfinite, values)), panel["title"]
    assert tally["blocked"] > 0
    for panel in DASHBOARD["panels"][:3]:
        assert panel["title"].startswith("Blocking")
        assert stack.query(panel["targets"][0]["expr"]) == [pytest.approx(tally["blocked"] / (tally["offered"] + 2))]
    for group in yaml.safe_load((DEPLOY / "prometheus" / "rules.yml").read_text())["groups"][:1]:
        for rule in group["rules"]:
            eventually(lambda rule=rule: stack.query(rule["record"]))
    client.repair(kept.working.links[0])


def test_the_traffic_service_and_the_health_check_run(stack):
    before = stack.client.status().routed_count
    with stack.start("traffic"):
        eventually(lambda: stack.client.status().routed_count > before + 3)
    controller = SERVICES["controller"]
    env = stack.env | {"TWINPATH_TOKEN_FILE": stack.localise(controller["environment"]["TWINPATH_TOKEN_FILE"])}
    assert (
        "16 of 16 online"
        in run(command=list(map(stack.localise, controller["healthcheck"]["test"][1:])), env=env).stdout
    )


def test_the_dashboard_stays_right_across_a_takeover(stack):
    def panel(title):
        return stack.query(next(each for each in DASHBOARD["panels"] if each["title"] == title)["targets"][0]["expr"])

    def routed():
        return stack.query('sum(max_over_time(twinpath_requests_total{outcome="routed"}[5m]))')[0]

    client, check = stack.client, SERVICES["standby"]["healthcheck"]["test"][2:]
    client.release_many(client.connections())
    client.connect(Demand("Seattle", "Houston"))
    with stack.start("standby"):
        eventually(lambda: stack.query("twinpath_standby == 1") and sum(panel("Carried load")) == 1)
        check = [stack.localise(word.replace(":50051", ":50061")) for word in check]
        assert "stands by" in run(*check, env={"TWINPATH_TOKEN": stack.secret("traffic/token")}).stdout
        assert sorted(panel("Who leads")) == [0, 1] and len(panel("Agents online")) == 1
        assert len(stack.query("sum by (instance) (twinpath_requests_total)")) == 2  # So its first requests count.
        before = routed()
        stack.controller.stop(signal.SIGKILL)
        client.connect(Demand("Seattle", "Boulder"))
        eventually(lambda: routed() == before + 1 and sum(panel("Carried load")) == 2)
        assert (panel("Agents online"), panel("Who leads")) == ([16], [1])
        stack.controller.start()
        eventually(lambda: stack.query("twinpath_standby == 1"))
    eventually(lambda: len(client.connections()) == 2 and panel("Agents online") == [16])


def test_the_dashboard_counts_only_the_newer_leader_while_the_olders_last_scrape_is_fresh(tmp_path):
    series = [
        {"series": f'twinpath_{name}{{instance="{instance}", {labels}}}', "values": f"{value}x2"}
        for instance, epoch, up in (("old", 5, 0), ("new", 6, 1))
        for name, labels, value in (("epoch", 'network="n"', epoch), ("agent_up", 'node="A"', up))
    ]
    expressions = {
        each["title"]: each["targets"][0]["expr"].replace("$instance", ".*") for each in PANELS if each["targets"]
    }
    cases = [
        {"expr": expressions[title], "eval_time": "1m", "exp_samples": [{"labels": "{}", "value": value}]}
        for title, value in (("Agents offline", 0), ("Agents online", 1))
    ]
    (tmp_path / "test.yml").write_text(
        json.dumps({"tests": [{"interval": "1m", "input_series": series, "promql_expr_test": cases}]})
    )
    assert "SUCCESS" in run("test", "rules", tmp_path / "test.yml", command=[need("promtool", "prometheus")]).stdout


def test_the_health_check_fails_without_the_broker(tmp_path, square):
    with Controller(tmp_path, square, f"mqtt://127.0.0.1:{free_port()}") as controller:
        check = [
            word.replace("127.0.0.1:50051", controller.address)
            for word in SERVICES["controller"]["healthcheck"]["test"][2:]
        ]
        assert "NOT CONNECTED" in run(*check, status=1).stdout


def test_the_acl_lets_a_node_speak_only_for_itself(stack):
    link, epoch = "Ithaca-XY", stack.client.status().epoch
    forged = Report(boot=2**63, session=1, number=1, epoch=epoch, dark_links=[link]).SerializeToString()

    messages = [
        ("twinpath/nodes/XY/report", forged),
        ("twinpath/nodes/XY/command", Command(epoch=epoch + 1, sequence=1, full=True).SerializeToString()),
        ("twinpath/nodes/Seattle/report", b"\xff"),
    ]
    login = {"username": "Seattle", "password": stack.secret("nodes/Seattle")}
    publish.multiple([(*message, 1) for message in messages], "127.0.0.1", stack.ports["1883"], auth=login)
    eventually(lambda: stack.query('twinpath_mqtt_dropped_total{reason="garbled"} == 1'))
    assert link not in stack.client.status().down_links and not stack.client.audit().faults


def test_the_rules_pass_their_tests():
    assert (
        "SUCCESS"
        in run(
            "test", "rules", DEPLOY / "prometheus" / "rules_test.yml", command=[need("promtool", "prometheus")]
        ).stdout
    )


def test_the_compose_file_fits_its_schema_and_the_files_beside_it():
    run(
        "--builtin-schema=vendor.compose-spec",
        DEPLOY / "compose.yaml",
        command=[sys.executable, "-m", "check_jsonschema"],
    )
    dockerfile = (DEPLOY / "Dockerfile").read_text()
    for name, service in SERVICES.items():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))
        mounts = [volume.split(":")[:2] for volume in service["volumes"]]
        for source, target in mounts:
            assert (DEPLOY / source).exists() if source.startswith(".") else source in COMPOSE["volumes"]
            assert "build" not in service or target in dockerfile
        for path in re.findall(
            r"(?<![\w/.])/(?:secrets|state|etc)/[\w/.-]+",
            json.dumps([service.get("command"), service.get("environment")]),
        ):
            assert any(path.startswith(target) for _, target in mounts), f"{name} does not mount {path}"
    assert set(SERVICES["nodes"]["command"][7:]) == set(load_topology("nsfnet16").node_index)
    assert re.findall(r"^USER (.*)", dockerfile, re.MULTILINE) == ["10001:10001"]


def test_grafana_is_given_the_dashboard_and_its_data_source():
    provisioning = DEPLOY / "grafana" / "provisioning"
    (source,) = yaml.safe_load((provisioning / "datasources" / "prometheus.yml").read_text())["datasources"]
    (provider,) = yaml.safe_load((provisioning / "dashboards" / "twinpath.yml").read_text())["providers"]
    assert f"./grafana/dashboards:{provider['options']['path']}:ro" in SERVICES["grafana"]["volumes"]
    assert (source["url"], source["uid"]) == (
        "http://prometheus:9090",
        DASHBOARD["templating"]["list"][0]["current"]["value"],
    )
    boxes = [panel["gridPos"] for panel in PANELS]
    cells = [
        cell
        for b in boxes
        for cell in itertools.product(range(b["x"], b["x"] + b["w"]), range(b["y"], b["y"] + b["h"]))
    ]
    assert len(cells) == len(set(cells)) == 24 * max(y + 1 for _, y in cells), "the panels overlap, or leave a hole"
