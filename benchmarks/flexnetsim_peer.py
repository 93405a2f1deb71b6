"""flexnetsim doing unprotected first-fit over five precomputed paths, with one slot for each connection."""

import contextlib
import io
import itertools
import json
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import flexnetsim
import networkx as nx

from twinpath_controller import Topology

PATHS = 5


@contextlib.contextmanager
def files(topology: Topology, weight: str | None = None) -> Iterator[tuple[str, str]]:
    """Yield flexnetsim's network and routes. Link i of n is its fibre i in one direction, and n + i in the other."""
    index = topology.node_index
    ends = [(index[link.a], index[link.b]) for link in topology.links]
    graph = nx.Graph((a, b, {"cost": link.cost}) for (a, b), link in zip(ends, topology.links, strict=True))
    links = [
        {"id": number, "src": a, "dst": b, "length": 100, "slots": topology.wavelengths}
        for number, (a, b) in enumerate([*ends, *((b, a) for a, b in ends)])
    ]
    routes = [
        {"src": a, "dst": b, "paths": list(itertools.islice(nx.shortest_simple_paths(graph, a, b, weight), PATHS))}
        for a, b in itertools.permutations(graph, 2)
    ]
    with tempfile.TemporaryDirectory() as folder:
        network, paths = Path(folder, "network.json"), Path(folder, "routes.json")
        network.write_text(json.dumps({"nodes": [{"id": node} for node in sorted(graph)], "links": links}))
        paths.write_text(json.dumps({"routes": routes}))
        yield str(network), str(paths)


def prepare(topology: Topology, load: float, requests: int) -> Callable[[], None]:
    """Return the run itself, so that reading the files and finding the paths are not timed."""
    with files(topology) as (network, paths):
        simulator = flexnetsim.Simulator(network, paths)
    simulator.lambdaS, simulator.mu, simulator.goalConnections = load, 1, requests
    # By default all its random streams have one seed, so that they would move together.
    simulator.seedArrive, simulator.seedDeparture = 1, 2
    simulator.set_allocation_algorithm(first_fit)
    simulator.init()

    def run() -> None:
        with contextlib.redirect_stdout(io.StringIO()):
            simulator.run()

    return run


def first_fit(source: int, destination: int, rate: Any, connection: Any, network: Any, paths: Any) -> tuple[Any, Any]:
    for path in paths[source][destination]:
        rows = [network.links[link].slots for link in path]
        for slot, taken in enumerate(zip(*rows, strict=True)):
            if not any(taken):
                for link in path:
                    connection.add_link(link, slots=[slot])
                return flexnetsim.Controller.status.ALLOCATED, connection
    return flexnetsim.Controller.status.NOT_ALLOCATED, connection
