"""The dashboard's own queries, on a real Prometheus that scrapes a lab, say why blocking rose."""

import json
import os
import signal
import time
import urllib.parse
import urllib.request

from tests.support.networks import network
from tests.support.processes import ROOT, Lab, Process, eventually, free_port, is_listening, need, write_topology
from twinpath import Demand

DASHBOARD = json.loads((ROOT / "deploy/grafana/dashboards/twinpath.json").read_text())
QUERIES = {each["title"]: each["targets"][0]["expr"] for each in DASHBOARD["panels"] if each["targets"]}
QUERIES |= {each["name"]: each["expr"] for each in DASHBOARD["annotations"]["list"]}
SECONDS = 3


def test_the_dashboard_tells_a_cut_from_more_load_and_marks_every_kind_of_event(tmp_path):
    def query(title, when=None):
        expression = QUERIES[title].replace("$instance", ".*")
        for variable in ("$__rate_interval", "$__range"):
            expression = expression.replace(variable, f"{SECONDS - 1}s")
        arguments = urllib.parse.urlencode({"query": expression, "time": when or time.time()})
        with urllib.request.urlopen(f"http://127.0.0.1:{port}/api/v1/query?{arguments}") as response:
            found = json.load(response)["data"]["result"]
        return {each["metric"].get("link", each["metric"].get("subject")): float(each["value"][1]) for each in found}

    def offer(at_once):
        """Make this many connections, and release them, four times a second. Return what the dashboard then shows."""
        started = time.time()
        for round_number in range(1, 4 * SECONDS + 1):
            made = client.connect_many([Demand("A", "C", "none")] * at_once)
            client.release_many([each.connection for each in made if each.connection])
            time.sleep(max(started + round_number / 4 - time.time(), 0))
        now = time.time()
        shown = {title: query(title, now) for title in QUERIES}
        return shown | {
            "Cuts": {link for link, milliseconds in shown["Cuts"].items() if milliseconds / 1000 > started - 1}
        }

    port, program = free_port(), need("prometheus")
    with Lab(tmp_path, network("AB BC CD DA", 2), "--load=0") as lab:
        client, target = lab.client, lab.console.removeprefix("http://")
        job = {"job_name": "twinpath", "scrape_interval": "200ms", "static_configs": [{"targets": [target]}]}
        (tmp_path / "prometheus.yml").write_text(json.dumps({"scrape_configs": [job]}))
        flags = f"--config.file={tmp_path}/prometheus.yml", f"--storage.tsdb.path={tmp_path}/data"
        with Process([program, *flags, f"--web.listen-address=127.0.0.1:{port}"], tmp_path / "prometheus.log"):
            eventually(lambda: is_listening(port) and "Server is ready" in (tmp_path / "prometheus.log").read_text())
            eventually(lambda: query("Who leads"))
            calm = offer(4)
            client.cut("AB")
            cut = offer(4)
            client.repair("AB")
            time.sleep(1)
            busy = offer(16)

            assert calm["Blocking probability over time"] == {None: 0}
            assert min(each["Blocking probability over time"][None] for each in (cut, busy)) > 0.4
            assert cut["Offered load"][None] < 2 * calm["Offered load"][None] < busy["Offered load"][None]
            assert [(each["Cuts"], set(each["Links down"])) for each in (calm, cut, busy)] == [
                (set(), set()),
                ({"AB"}, {"AB"}),
                (set(), set()),
            ]
            assert (cut["Links out of service"], busy["Links out of service"]) == ({"AB": 0}, {})
            assert set(busy["Busiest links over time"]) == {"AB", "BC", "CD", "DA"} and set(busy["Repairs"]) == {"AB"}

            client.drain("CD")
            write_topology(network("AB BC CD DA AC", 2), tmp_path / "network.json")
            client.reload()
            os.kill(lab.facts["pids"]["nodes"]["B"], signal.SIGKILL)
            expected = {"Drains": {"CD"}, "Reloads": {"test"}, "Offline nodes": {"B"}, "Takeovers": set()}
            eventually(lambda: {title: set(query(title)) for title in expected} == expected)
            os.kill(lab.facts["pids"]["controller"], signal.SIGKILL)
            eventually(lambda: query("Takeovers"))
