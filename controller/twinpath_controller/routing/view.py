"""The read-only view of the network that a plug-in algorithm is given."""

import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from twinpath.sdk.model import Demand, Lightpath, Protection
from twinpath_controller.compiled import compiled
from twinpath_controller.network.optics import with_units
from twinpath_controller.routing import decide
from twinpath_controller.routing.router import Router

if TYPE_CHECKING:
    import networkx as nx


class NetworkView:
    """A read-only view of the network for one demand, valid until the plug-in algorithm returns."""

    def __init__(self, router: Router, demand: Demand) -> None:
        self._router, self._demand = router, demand
        self.topology = router.map.topology
        """The network's nodes and links."""
        self.wavelengths = self.topology.wavelengths
        router.prepare(demand)
        prices = zip(self.topology.link_index, router.search.price.tolist(), strict=True)
        self._prices = {link: price for link, price in prices if price < math.inf}
        self._free = router.map.unpack(router.map.channels.free)

    @functools.cached_property
    def graph(self) -> "nx.MultiGraph[str]":
        """A frozen multigraph of the links that the demand may use: in service, and not to be avoided.

        An edge's key is the link's id. It has `cost`, `km`, `risks`, `price` (the cost raised by the link's
        load), and `free`, the frozenset of wavelengths that are not reserved.
        """
        import networkx as nx

        graph = self.topology.to_networkx()
        for link, free in zip(self.topology.links, self._free, strict=True):
            if link.id in self._prices:
                wavelengths = frozenset(np.flatnonzero(free).tolist())
                graph[link.a][link.b][link.id].update(price=self._prices[link.id], free=wavelengths)
            else:
                graph.remove_edge(link.a, link.b, link.id)
        nx.freeze(graph)
        return graph

    def usable_by_backup(self, working: Lightpath) -> dict[str, frozenset[int]]:
        """Return, by id of each link that shares no risk with `working`, the wavelengths that a backup may use.

        These are the free ones and, for a shared demand, those that it may share. Raises `KeyError` if
        `working` has an unknown link, and `TwinpathError` if its wavelength or its number of links is impossible.
        """
        router = self._router
        router.prepare(self._demand)
        router.map.encode_path(working, router.search.answer.working)
        compiled(decide.weigh_for_answer)(router.search)
        usable = self._free
        if self._demand.protection == Protection.SHARED and router.search.sharing:
            usable = usable | router.map.unpack(router.map.channels.shareable)
        rows = zip(self.topology.link_index, router.search.weight.tolist(), usable, strict=True)
        return {link: frozenset(np.flatnonzero(row).tolist()) for link, weight, row in rows if weight < math.inf}

    def lightpath(self, links: Sequence[str], wavelength: int) -> Lightpath:
        """Return the lightpath from the demand's source over these links, with its `km` and `gsnr_db`.

        Raises `NotFoundError` for an unknown id.
        """
        nodes = [self._demand.source]
        for link in map(self.topology.link, links):
            nodes.append(link.b if nodes[-1] == link.a else link.a)
        path = with_units(self.topology, Lightpath(tuple(nodes), tuple(links), wavelength))
        assert path
        return path
