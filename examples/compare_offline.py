"""Route and simulate on a networkx graph, with no controller."""

import networkx as nx

from twinpath import Demand
from twinpath_controller import Planner, Routing, load_topology, simulate

topology = load_topology(nx.petersen_graph(), wavelengths=4)

route = Planner(topology).route(Demand("0", "7", node_disjoint=True))
assert route.working and route.backup, route.reason
print("working", route.working.nodes, "backup", route.backup.nodes, "proven", route.proven)

for algorithm in ("route-first", "wavelength-scan", "rearrange"):
    result = simulate(topology, 10, 50_000, routing=Routing(algorithm))
    print(f"{algorithm:16} blocks {result.blocking:.4f} (95%: {result.ci95[0]:.4f} to {result.ci95[1]:.4f})")
