"""Bottlenecks, units and the least GSNR, in a live lab."""

import os
import signal

from tests.support.networks import network
from tests.support.processes import Lab, eventually, run, scrape
from twinpath import Demand


def test_a_block_names_its_links_to_the_client_and_to_prometheus(tmp_path):
    with Lab(tmp_path, network("AB BC CA CD DB", 1), "--load=0", "--nodes-per-process=4") as lab:
        lab.client.connect(Demand("A", "B", "dedicated", pinned=True))
        (blocked,) = lab.cli("connect", "A", "D")
        assert blocked["bottleneck"] == lab.cli("connect", "A", "D", "--dry-run")[0]["bottleneck"] == ["AB", "CA"]
        assert "AB, CA are full" in run("connect", "D", "A", f"--controller={lab.address}").stdout
        assert lab.client.connect(Demand("C", "B", "none"), working=["C", "B"]).bottleneck == ("BC",)
        metrics = scrape(lab.metrics)
        assert [metrics["twinpath_link_blocked_total", link] for link in ("AB", "BC", "CD")] == [2, 1, 0]
        assert [metrics[f"twinpath_node_{name}_total", "A"] for name in ("blocked", "offered")] == [2, 3]


def test_the_least_gsnr_binds_admission_updates_and_recovery_across_a_restart(tmp_path):
    good, poor = {"km": 100, "gsnr_db": 25}, {"km": 900, "gsnr_db": 15}
    with Lab(
        tmp_path,
        network("AB AC CB AD DB", AB=good, AC=good, CB=good, AD=poor, DB=good),
        "--load=0",
        "--nodes-per-process=4",
    ) as lab:
        (made,) = lab.cli("connect", "A", "B", "--id=x", "--min-gsnr=20")
        units = [made["working"][name] for name in ("km", "latency_ms", "frequency_thz", "gsnr_db")]
        assert units == [100, 0.5, 191.35, 25] and 21.9 < made["backup"]["gsnr_db"] < 22 and made["min_gsnr_db"] == 20
        assert (
            lab.cli("connect", "A", "B", "--min-gsnr=23")[0]["reason"]
            == lab.cli("update", "x", "--min-gsnr=23")[0]["reason"]
            == "low_gsnr"
        )
        assert "other settings" in run("connect", "A", "B", "--id=x", f"--controller={lab.address}", status=2).stderr
        os.kill(lab.facts["pids"]["controller"], signal.SIGKILL)
        lab.client.cut("AB", "AC")
        assert lab.client.get("x").state == "down" and lab.client.get("x").demand.min_gsnr_db == 20
        lab.cli("update", "x", "--clear=min-gsnr")
        assert eventually(lambda: lab.client.get("x").active)
        assert lab.client.topology().links[3].gsnr_db == 15 and lab.client.topology().first_thz == 191.35
