"""An algorithm of your own. Try: twinpath simulate nsfnet16 --requests 2000 --algorithm examples.most_used:route"""

import networkx as nx

from twinpath import Demand, Lightpath
from twinpath_controller import NetworkView


def route(view: NetworkView, demand: Demand) -> tuple[Lightpath, Lightpath | None] | None:
    """Two steps, each on the most used wavelength that will do, so that the others stay whole for long paths."""
    working = find(view, demand, {link: data["free"] for _, _, link, data in view.graph.edges(keys=True, data=True)})
    backup = find(view, demand, view.usable_by_backup(working)) if working and demand.protection != "none" else None
    return (working, backup) if working and (backup or demand.protection == "none") else None


def find(view: NetworkView, demand: Demand, usable: dict[str, frozenset[int]]) -> Lightpath | None:
    for wavelength in sorted(range(view.wavelengths), key=lambda each: sum(each in there for there in usable.values())):
        layer: nx.Graph[str] = nx.empty_graph(view.graph.nodes)
        for a, b, link, data in view.graph.edges(keys=True, data=True):
            if wavelength in usable.get(link, ()):
                layer.add_edge(a, b, link=link, weight=data["price"])
        if nx.has_path(layer, demand.source, demand.destination):
            nodes = nx.shortest_path(layer, demand.source, demand.destination, "weight")
            links = [layer.edges[hop]["link"] for hop in nx.utils.pairwise(nodes)]
            path = view.lightpath(links, wavelength)
            in_reach = not demand.reach_km or (path.km or 0) <= demand.reach_km
            if in_reach and (demand.min_gsnr_db is None or (path.gsnr_db or 0) >= demand.min_gsnr_db):
                return path
    return None
