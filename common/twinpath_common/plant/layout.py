"""Works out a plant's delays from a topology and the timing flags."""

import argparse
import functools
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

from twinpath.sdk.errors import InputError
from twinpath_common.grid import SECONDS_PER_KM
from twinpath_common.topology.links import find_links
from twinpath_common.topology.model import Topology


@dataclass(frozen=True)
class Timing:
    fibre_delay: bool = False
    select_time: float = 0.0
    switch_time: float = 0.0
    controller_site: str | None = None

    @classmethod
    def from_flags(cls, flags: argparse.Namespace) -> "Timing":
        return cls(flags.fibre_delay, flags.select_time or 0.0, flags.switch_time or 0.0, flags.controller_site)


@dataclass(frozen=True)
class PlantLayout:
    """What a plant knows of its network. Times are in seconds."""

    links: list[tuple[str, str, str, float]]
    """Each link's id, its two ends, and the time that light takes along it."""
    control_delays: Mapping[str, float]
    """For every node, the time that a message takes between it and the controller."""
    select_time: float
    switch_time: float
    find_links: Callable[[Collection[str], Collection[str], Collection[str]], list[str]]
    """Returns the ids of some links, of the links at some nodes, and of those in some risk groups."""
    add_drop_ports: int | None = None
    """How many lightpaths a node can end, or None for any number."""

    @functools.cached_property
    def light_is_instant(self) -> bool:
        return not any(link[3] for link in self.links)


def layout_of(topology: Topology, timing: Timing, add_drop_ports: int | None = None) -> PlantLayout:
    """Raises `InputError` if the topology lacks a length or a route that the timing needs."""
    if topology.unmeasured and (timing.fibre_delay or timing.controller_site):
        flag = "--fibre-delay" if timing.fibre_delay else "--controller-site"
        raise InputError(f"{flag} needs the length of every link, and {topology.unmeasured[0]!r} has none")
    per_km, site = SECONDS_PER_KM if timing.fibre_delay else 0.0, timing.controller_site
    links = [(link.id, link.a, link.b, per_km * (link.km or 0)) for link in topology.links]
    delays = _control_delays(topology, site) if site else dict.fromkeys(topology.node_index, 0.0)
    finder = functools.partial(find_links, topology)
    return PlantLayout(links, delays, timing.select_time, timing.switch_time, finder, add_drop_ports)


def _control_delays(topology: Topology, site: str) -> dict[str, float]:
    """The control network follows the shortest routes of the whole topology, and cuts do not touch it."""
    import networkx as nx

    km = nx.single_source_dijkstra_path_length(topology.to_networkx(), topology.node(site).id, weight="km")
    if unreachable := [node for node in topology.node_index if node not in km]:
        raise InputError(f"--controller-site needs a route to every node, and {site!r} has none to {unreachable[0]!r}")
    return {node: SECONDS_PER_KM * km[node] for node in topology.node_index}
