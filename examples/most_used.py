"""An algorithm of your own. Try: twinpath simulate nsfnet16 --requests 2000 --algorithm examples.most_used:route"""

import networkx as nx


def route(view, demand):
    """Two steps, trying the most used wavelengths first, so that the others stay whole for long paths."""
    free = {link: wavelengths for _, _, link, wavelengths in view.graph.edges(keys=True, data="free")}
    order = sorted(range(view.wavelengths), key=lambda each: sum(each in there for there in free.values()))
    for working in lightpaths(view, demand, free, order):
        if demand.protection == "none":
            return working, None
        for backup in lightpaths(view, demand, view.usable_by_backup(working), order):
            return working, backup
    return None


def lightpaths(view, demand, usable, order):
    for wavelength in order:
        layer = nx.Graph()
        for a, b, link, price in view.graph.edges(keys=True, data="price"):
            if wavelength in usable.get(link, ()):
                layer.add_edge(a, b, link=link, weight=price)
        if {demand.source, demand.destination} <= set(layer) and nx.has_path(layer, demand.source, demand.destination):
            nodes = nx.shortest_path(layer, demand.source, demand.destination, "weight")
            links = [layer.edges[hop]["link"] for hop in nx.utils.pairwise(nodes)]
            if not demand.reach_km or sum(view.topology.link(link).km for link in links) <= demand.reach_km:
                yield view.lightpath(links, wavelength)
