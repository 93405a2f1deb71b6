"""A lightpath in the units of the field: its length, latency, frequency and signal quality.

Signal quality is GNPy's, reduced to one additive weight for each link. docs/planning.md has the method.
"""

import math
from collections.abc import Iterable

from twinpath.sdk.model import Demand, Lightpath
from twinpath_common.grid import SECONDS_PER_KM, Grid
from twinpath_common.topology.model import REACH_SLACK, Link, Topology

ANCHOR_THZ, C_BAND_START_THZ = 193.1, 191.35
LOWEST_THZ, HIGHEST_THZ = 184.5, 196.1
"""The start of the L band, and the last channel of the C band as amplifiers have it."""
REFERENCE_GHZ = 12.5
"""0.1 nm."""


def grid_of(topology: Topology) -> Grid | None:
    """None if the channels do not fit. The first does not depend on their number, so that to add more moves none."""
    spacing = topology.grid_ghz / 1000
    first = topology.first_thz or ANCHOR_THZ - spacing * math.floor((ANCHOR_THZ - C_BAND_START_THZ) / spacing + 1e-6)
    grid = Grid(round(first, 6), topology.grid_ghz)
    return (
        grid if grid.first_thz >= LOWEST_THZ and grid.frequency_thz(topology.wavelengths - 1) <= HIGHEST_THZ else None
    )


def _weight(topology: Topology, noise_to_signal: float) -> float:
    return math.log1p(topology.baud_gbd / REFERENCE_GHZ * noise_to_signal)


def _at_the_ends(topology: Topology) -> float:
    return 0.0 if topology.terminal_osnr_db is None else 10 ** (-topology.terminal_osnr_db / 10)


def noise_of(topology: Topology, link: Link) -> float:
    """The weight that adds up along a route. It is infinite if the link's GSNR is not known."""
    return math.inf if link.gsnr_db is None else _weight(topology, 10 ** (-link.gsnr_db / 10))


def max_noise(topology: Topology, min_gsnr_db: float | None) -> float:
    """The most noise that a route may have. It is negative if the ends alone add too much."""
    if min_gsnr_db is None:
        return math.inf
    allowed = 10 ** (-min_gsnr_db / 10) - _at_the_ends(topology)
    return _weight(topology, allowed) * REACH_SLACK if allowed > 0 else -1.0


def gsnr_db(topology: Topology, links: Iterable[str]) -> float | None:
    noise = sum(noise_of(topology, topology.link(link)) for link in links)
    if noise == math.inf:
        return None
    return -10 * math.log10(math.expm1(min(noise, 700)) * REFERENCE_GHZ / topology.baud_gbd + _at_the_ends(topology))


def route_units(topology: Topology, links: tuple[str, ...]) -> dict[str, float]:
    """Those of `km`, `latency_ms` and `gsnr_db` that are known."""
    units, lengths = {}, [topology.link(link).km for link in links]
    if None not in lengths:
        km = sum(filter(None, lengths))
        units = {"km": round(km, 6), "latency_ms": round(1000 * SECONDS_PER_KM * km, 6)}
    quality = gsnr_db(topology, links)
    return units if quality is None else units | {"gsnr_db": round(quality, 6)}


def with_units(topology: Topology, path: Lightpath | None) -> Lightpath | None:
    if not path:
        return None
    vars(measured := Lightpath(*path)).update(route_units(topology, path.links))
    measured.frequency_thz = grid.frequency_thz(path.wavelength) if (grid := grid_of(topology)) else None
    return measured


def broken_constraint(topology: Topology, demand: Demand, path: Lightpath | None) -> str:
    """Say which of a demand's constraints a lightpath breaks, to follow "it"; or return ""."""
    if not path or not (demand.reach_km or demand.avoid_links or demand.avoid_nodes or demand.min_gsnr_db is not None):
        return ""
    for names, avoided in ((path.links, demand.avoid_links), (path.nodes, demand.avoid_nodes)):
        if avoided and (found := set(avoided).intersection(names)):
            return f"uses {min(found)}, which is to be avoided"
    km = sum(topology.link(link).km or 0 for link in path.links) if demand.reach_km else 0
    if demand.reach_km and km > demand.reach_km * REACH_SLACK:
        return f"is {km:g} km long, and the reach is {demand.reach_km:g} km"
    if demand.min_gsnr_db is not None:
        noise = sum(noise_of(topology, topology.link(link)) for link in path.links)
        if noise > max_noise(topology, demand.min_gsnr_db):
            found_db = gsnr_db(topology, path.links)
            has = "has no known GSNR" if found_db is None else f"has a GSNR of {found_db:.2f} dB"
            return f"{has}, and needs {demand.min_gsnr_db:g} dB"
    return ""
