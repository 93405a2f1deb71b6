"""The lab in virtual time: its speed and memory, and the outages that it measures."""

import subprocess
import sys
import time
from collections.abc import Iterator
from typing import Any

import psutil

from benchmarks.figures import NSFNET_LOADS, Figure
from twinpath import Demand, Protection
from twinpath_controller import load_topology, virtual_lab

TIMING: dict[str, Any] = {"fibre_delay": True, "select_time": 0.005, "switch_time": 0.05}
CUTS, CUT_SECONDS, HOLDING = 100, 15, 60
CASES = (
    ("nsfnet16", 8, "Urbana-Champaign", NSFNET_LOADS),
    ("sndlib/germany50", 40, "Frankfurt", {"dedicated": 180, "shared": 250}),
)


def measure() -> Iterator[Figure]:
    duration = 3 * HOLDING + CUTS * CUT_SECONDS
    for name, wavelengths, site, loads in CASES:
        topology = load_topology(name, wavelengths=wavelengths)
        virtual_lab(topology, duration=1)  # It loads the kernels.
        for protection, load in loads.items():
            traffic: dict[str, Any] = {
                "load": load,
                "holding": HOLDING,
                "template": Demand("", "", Protection(protection)),
            }
            started = time.process_time()
            result = virtual_lab(topology, duration=duration, cuts=CUTS, controller_site=site, **traffic, **TIMING)
            speed, found = duration / (time.process_time() - started), result.summary["outage_ms"][protection]
            yield Figure(f"{name}, {protection}, {load} Erlang: {found['count']:,} outages, median", found["p50"], "ms")
            yield Figure(f"the same, p99 (the longest is {found['max']:.1f})", found["p99"], "ms")
            yield Figure("misconnections in service", result.summary["misconnections_in_service"], at_most=0)
            is_target = (name, protection) == ("sndlib/germany50", "shared")
            yield Figure(
                "times real time", speed, "×", at_least=50 if is_target else None, goal=300 if is_target else None
            )
    short, long = (_large_lab(seconds) for seconds in (200, 800))
    yield Figure("500 nodes, 200 s: the process at its largest", short, "MB", at_most=1_024)
    yield Figure("the same over 800 s, as a multiple", long / short, "×", at_most=1.1)


def _large_lab(seconds: int) -> float:
    flags = "--wavelengths=96", "--load=150", f"--holding={HOLDING}", f"--duration={seconds}", f"--cuts={seconds // 20}"
    command = sys.executable, "-m", "twinpath_controller", "lab", "gabriel/500/0", "--virtual", *flags
    largest = 0
    with psutil.Popen([*command, "--switch-time=0.05", "--log-level=error"], stdout=subprocess.DEVNULL) as lab:
        while lab.poll() is None:
            largest = max(largest, lab.memory_info().rss)
            time.sleep(0.05)
    assert lab.returncode == 0
    return largest / 2**20
