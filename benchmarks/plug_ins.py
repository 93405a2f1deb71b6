"""The speed of algorithms in Python: against flexnetsim, and against the last release."""

import statistics
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from benchmarks import flexnetsim_peer, last_release
from benchmarks.figures import REPEATS, Figure, cpu_seconds
from benchmarks.last_release import ROOT
from benchmarks.simulation import LOAD, TOPOLOGY, our_rate
from twinpath import Protection

FIRST_FIT = f"{ROOT / 'examples' / 'first_fit.py'}:FirstFit"
# Network, wavelengths, Erlang, protection and requests.
CASES = [("nsfnet16", 8, 10, kind, 2_000) for kind in ("shared", "none")]
CASES += [("sndlib/germany50", 80, 100, kind, 400) for kind in ("shared", "none")]
TIMED = """
import sys, time
from twinpath import Demand
from twinpath_controller import Routing, load_topology, simulate
plug_in, network, wavelengths, load, protection, requests = sys.argv[1:]
topology, template = load_topology(network, wavelengths=int(wavelengths)), Demand("", "", protection)
for count in (20, int(requests)):
    started = time.process_time()
    result = simulate(topology, int(load), count, routing=Routing(plug_in), template=template, warmup=0)
print(time.process_time() - started, result.blocked)
"""


def measure() -> Iterator[Figure]:
    rounds = []
    for _ in range(REPEATS):
        theirs = 20_000 / cpu_seconds(flexnetsim_peer.prepare(TOPOLOGY, LOAD, 20_000))
        rounds.append((theirs, our_rate(FIRST_FIT, Protection.NONE, 50_000), our_rate("ksp-ff", Protection.NONE)))
    for place, name in enumerate(("flexnetsim", "`examples/first_fit.py`", "`ksp-ff`")):
        yield Figure(f"{name}, unprotected first-fit", statistics.median(each[place] for each in rounds), "/s")
    ratio = statistics.median(each[1] / each[0] for each in rounds)
    yield Figure("`examples/first_fit.py`, as a multiple of flexnetsim", ratio, "×", at_least=0.5, goal=1.5)
    with last_release.unpacked() as released:
        for case in CASES:
            pairs = [(_most_used(released, case), _most_used(ROOT, case)) for _ in range(REPEATS)]
            assert all(before[1] == now[1] for before, now in pairs), "it does not block the same requests"
            name = f"`examples/most_used.py` on {case[0]}, {case[3]}, against the last release"
            yield Figure(name, statistics.median(before[0] / now[0] for before, now in pairs), "×", at_least=2)


def _most_used(source: Path, case: tuple[object, ...]) -> tuple[float, ...]:
    """Return the CPU seconds, and the number of blocked requests."""
    command = [sys.executable, "-P", "-c", TIMED, f"{ROOT / 'examples' / 'most_used.py'}:route", *map(str, case)]
    done = subprocess.run(command, env=last_release.environment(source), stdout=subprocess.PIPE, check=True)
    return tuple(map(float, done.stdout.split()))
