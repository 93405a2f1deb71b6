"""Writes lightpaths into gRPC messages, with their units."""

import functools
from typing import Any

from twinpath.sdk.model import Lightpath
from twinpath.sdk.wire import PutPath
from twinpath.v1 import resources_pb2
from twinpath_common.topology.model import Topology
from twinpath_controller.network.optics import grid_of, route_units
from twinpath_controller.network.wavelength_map import CACHED_ROUTES


def path_writer(topology: Topology) -> PutPath:
    grid = grid_of(topology)
    frequencies = list(map(grid.frequency_thz, range(topology.wavelengths))) if grid else []

    @functools.lru_cache(CACHED_ROUTES)
    def route(nodes: tuple[str, ...], links: tuple[str, ...]) -> resources_pb2.Lightpath:
        """Encode a route once. Routes recur, and copying a message is quicker than encoding and measuring again."""
        is_known = all(link in topology.link_index for link in links)  # An event may be from before a reload.
        units: dict[str, Any] = route_units(topology, links) if is_known else {}
        return resources_pb2.Lightpath(nodes=nodes, links=links, **units)

    def put_path(path: Lightpath | None, into: resources_pb2.Lightpath) -> None:
        if path:
            into.CopyFrom(route(path.nodes, path.links))
            into.wavelength = path.wavelength
            if path.wavelength < len(frequencies):
                into.frequency_thz = frequencies[path.wavelength]

    return put_path
