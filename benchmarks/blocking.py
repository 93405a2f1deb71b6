"""How much less `rearrange` blocks than the paper's better heuristic, on the same requests."""

from collections.abc import Iterator

from benchmarks.figures import Figure
from twinpath import Demand, Protection
from twinpath_controller import Routing, load_topology, simulate

# Network, wavelengths, protection, load, requests, and the gain that it must and should reach.
# It was tuned on nsfnet16 and on cost266 with 16 wavelengths; the rest are checks.
CASES = (
    ("nsfnet16", 8, "dedicated", 10, 2_000_000, 10, 30),
    ("nsfnet16", 8, "shared", 15, 2_000_000, 4, 10),
    ("sndlib/cost266", 8, "dedicated", 12, 100_000, 1, None),
    ("sndlib/cost266", 40, "shared", 135, 40_000, 1, None),
    ("sndlib/janos-us", 8, "shared", 18, 100_000, 1, None),
    ("sndlib/janos-us", 40, "dedicated", 85, 100_000, 1, None),
    ("sndlib/germany50", 8, "shared", 40, 50_000, 1, None),
    ("sndlib/germany50", 80, "dedicated", 375, 40_000, 1, None),
)


def measure() -> Iterator[Figure]:
    for name, wavelengths, protection, load, requests, must, goal in CASES:
        topology, template = load_topology(name, wavelengths=wavelengths), Demand("", "", Protection(protection))
        ours, *papers = (
            simulate(topology, load, requests, routing=Routing(algorithm), template=template)
            for algorithm in ("rearrange", "wavelength-scan", "route-first")
        )
        theirs, rate = min(each.blocking for each in papers), ours.blocking or ours.ci95[1]
        case = f"{name.removeprefix('sndlib/')}, {wavelengths} wavelengths, {protection}, {load} Erlang"
        outcome = f"{theirs:.2g} to {'' if ours.blocked else 'under '}{rate:.2g}"
        outcome += f", moving {ours.moved_per_admission:.2g} backups an admission"
        yield Figure(f"{case}: {outcome}", theirs / rate, "×", at_least=must, goal=goal)
