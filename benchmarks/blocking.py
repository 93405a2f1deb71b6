"""The load that each algorithm carries at 1% blocking, beside the floor; and how long that takes to find."""

import time
from collections.abc import Iterator

from benchmarks.figures import Figure
from twinpath import Demand, Protection
from twinpath_controller import Routing, load_topology, simulate
from twinpath_controller.planning.floor import Floor
from twinpath_controller.simulation.experiment import Method, Series, find_capacity

TARGET = 0.01
PAPERS, OURS = ("route-first", "wavelength-scan"), ("exact", "rearrange")
PATHS = 2, 5, 10, 20, 50, 200, 1000
"""The values of K that `ksp-ff` is tried with."""
# Network, wavelengths and precision. `rearrange` was tuned on nsfnet16, and on cost266 with 16 wavelengths.
NETWORKS = (("nsfnet16", 8, 0.05), ("sndlib/janos-us", 16, 0.15), ("sndlib/germany50", 16, 0.15))
# On nsfnet16: the load, and by how many times `rearrange` must and should block less than the paper's better one.
GAINS = {Protection.DEDICATED: (10, 10, 30), Protection.SHARED: (15, 4, 10)}


def measure() -> Iterator[Figure]:
    nsfnet = load_topology("nsfnet16")
    for protection, (load, must, goal) in GAINS.items():
        *papers, our_blocking = (
            simulate(nsfnet, load, 2_000_000, routing=Routing(name), template=Demand("", "", protection)).blocking
            for name in (*PAPERS, "rearrange")
        )
        name = f"nsfnet16, {protection}, {load} Erlang: blocking falls from {min(papers):.2g} to {our_blocking:.2g}"
        yield Figure(name, min(papers) / our_blocking, "×", at_least=must, goal=goal)
    for network, wavelengths, precision in NETWORKS:
        topology, started = load_topology(network, wavelengths=wavelengths), time.process_time()
        method = Method(topology, Demand("", ""), None, 1, 0.95, precision, 1_000_000, None)
        ours = {}
        for protection in GAINS:
            series = (Series(Routing(name), protection, wavelengths) for name in (*PAPERS, *OURS))
            carried = [find_capacity(method, each, TARGET).carried or 0 for each in series]
            floor = Floor(topology, protection, None).load_at(TARGET) * (1 - TARGET)
            loads = ", ".join(f"{each:.3g}" for each in carried)
            name = (
                f"{network}, {wavelengths} wavelengths, {protection}: Erlang carried at 1%: {loads}; floor {floor:.3g}"
            )
            yield Figure(name, carried[-1] / max(carried[:2]), "×", at_least=1)
            ours[protection] = carried[-1]
        if network == "nsfnet16":
            yield Figure("CPU time to find those eight loads", time.process_time() - started, "s", at_most=40)
        for protection in GAINS:
            series = (Series(Routing("ksp-ff", paths=paths), protection, wavelengths) for paths in PATHS)
            by_paths = [find_capacity(method, each, TARGET).carried or 0 for each in series]
            loads = ", ".join(f"{load:.3g} at K = {paths}" for paths, load in zip(PATHS, by_paths, strict=True))
            name = f"{network}, {protection}: `rearrange` against the best of `ksp-ff`, which carries {loads}"
            yield Figure(name, ours[protection] / max(by_paths), "×", at_least=1)
