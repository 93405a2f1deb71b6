"""The rules and the optimum, worked out the slow and plain way with sets and networkx. No kernel is used here."""

import functools
import itertools
import math
from collections import defaultdict

import networkx as nx

from twinpath.sdk.model import Demand, Lightpath, Protection

NOMINAL = 0.01


def random_demand(rng, topology, constraints=True, protections=tuple(Protection)):
    source, destination = rng.sample(list(topology.node_index), 2)
    demand = Demand(source, destination, Protection(rng.choice(protections)), False)
    if not constraints:
        return demand
    others = [node for node in topology.node_index if node not in (source, destination)]
    return demand._replace(
        node_disjoint=rng.random() < 0.3,
        avoid_links=(rng.choice(topology.links).id,) if rng.random() < 0.15 else (),
        avoid_nodes=(rng.choice(others),) if others and rng.random() < 0.1 else (),
        reach_km=rng.choice([50, 70, 100]) if rng.random() < 0.25 else None,
        pinned=rng.random() < 0.15,
        min_gsnr_db=rng.choice([14.2, 16.3, 18.4, 31]) if topology.links[0].gsnr_db and rng.random() < 0.25 else None,
    )


def channels(path):
    return {(link, path.wavelength) for link in path.links} if path else set()


@functools.lru_cache(maxsize=256)
def simple_routes(nodes, edges, source, destination):
    """Every loop-free route. The result is cached, because one check asks for the same routes many times."""
    graph = nx.MultiGraph()
    graph.add_nodes_from(nodes)
    graph.add_edges_from(edges)
    return tuple(
        Lightpath((source, *(edge[1] for edge in path)), tuple(edge[2] for edge in path), 0)
        for path in nx.all_simple_edge_paths(graph, source, destination)
    )


class Reference:
    """`held` is a list of (demand, working, backup)."""

    def __init__(self, topology, held=(), closed=(), load_weight=1.0):
        self.topology, self.held, self.closed, self.load_weight = topology, list(held), set(closed), load_weight
        self.links = {link.id: link for link in topology.links}
        self.users = defaultdict(list)
        for demand, working, backup in self.held:
            for channel in channels(working):
                self.users[channel].append(("own", demand, working))
            for channel in channels(backup):
                self.users[channel].append(("shared" if demand.protection == "shared" else "own", demand, working))

    def installed(self, link):
        carried = self.links[link].wavelengths
        return range(self.topology.wavelengths) if carried is None else carried

    def fail_together(self, first, second, nodes_count):
        def risks(path):
            groups = {("group", group) for link in path.links for group in self.links[link].risks}
            return set(path.links) | groups | ({("node", node) for node in path.nodes[1:-1]} if nodes_count else set())

        return bool(risks(first) & risks(second))

    def is_free(self, link, wavelength):
        return wavelength in self.installed(link) and not self.users.get((link, wavelength))

    def may_share(self, link, wavelength, demand, working):
        users = self.users.get((link, wavelength))
        return bool(users) and all(
            kind == "shared"
            and demand.protection == "shared"
            and not self.fail_together(working, other_working, demand.node_disjoint or other.node_disjoint)
            for kind, other, other_working in users
        )

    def price(self, link):
        in_use = sum(bool(self.users.get((link, each))) for each in self.installed(link))
        return self.links[link].cost * (1 + self.load_weight * in_use / self.topology.wavelengths)

    def obeys(self, demand, path):
        steps = zip(path.links, path.nodes, path.nodes[1:], strict=False)
        return (
            (path.nodes[0], path.nodes[-1]) == (demand.source, demand.destination)
            and len(set(path.nodes)) == len(path.nodes) == len(path.links) + 1
            and all({self.links[link].a, self.links[link].b} == {a, b} for link, a, b in steps)
            and not set(path.links) & set(demand.avoid_links)
            and not set(path.nodes) & set(demand.avoid_nodes)
            and (demand.reach_km is None or sum(self.links[link].km for link in path.links) <= demand.reach_km)
            and (demand.min_gsnr_db is None or self.gsnr_db(path) >= demand.min_gsnr_db)
        )

    def gsnr_db(self, path):
        """Each link leaves a share of the power in the signal, and the rest of it is noise."""
        width = self.topology.baud_gbd / 12.5
        signal = math.prod(1 / (1 + width * 10 ** (-self.links[link].gsnr_db / 10)) for link in path.links)
        return -10 * math.log10((1 - signal) / signal / width + 10 ** (-self.topology.terminal_osnr_db / 10))

    def routes(self, demand):
        edges = tuple((link.a, link.b, link.id) for link in self.topology.links if link.id not in self.closed)
        for route in simple_routes(tuple(self.topology.node_index), edges, demand.source, demand.destination):
            if self.obeys(demand, route):
                yield route

    def working_cost(self, path):
        free = all(self.is_free(link, path.wavelength) for link in path.links)
        return sum(map(self.price, path.links)) if free else math.inf

    def backup_cost(self, demand, working, backup):
        if self.fail_together(working, backup, demand.node_disjoint):
            return math.inf
        total = 0.0
        for link in backup.links:
            if self.is_free(link, backup.wavelength):
                total += self.price(link)
            elif self.may_share(link, backup.wavelength, demand, working):
                total += NOMINAL * self.links[link].cost
            else:
                return math.inf
        return total

    def cost(self, demand, working, backup):
        """Infinite if the answer breaks any rule."""
        paths = [path for path in (working, backup) if path]
        if len(paths) != (1 if demand.protection == "none" else 2):
            return math.inf
        if not all(self.obeys(demand, path) and self.closed.isdisjoint(path.links) for path in paths):
            return math.inf
        return self.working_cost(working) + (self.backup_cost(demand, working, backup) if backup else 0)

    def lightpaths(self, demand):
        for route in self.routes(demand):
            for wavelength in self.installed(route.links[0]):
                yield route._replace(wavelength=wavelength)

    def cheapest_backup(self, demand, working):
        return min((self.backup_cost(demand, working, path) for path in self.lightpaths(demand)), default=math.inf)

    def optimum(self, demand):
        """The least cost of any answer, by trying them all."""
        everything = list(self.lightpaths(demand))
        workings = {path.links: (cost, path) for path in everything if (cost := self.working_cost(path)) < math.inf}
        if demand.protection == "none":
            return min((cost for cost, _ in workings.values()), default=math.inf)
        pairs = itertools.product(workings.values(), everything)
        return min((cost + self.backup_cost(demand, path, backup) for (cost, path), backup in pairs), default=math.inf)

    def has_routes(self, demand):
        """Whether there would be an answer if every wavelength were free."""
        routes = list(self.routes(demand))
        if demand.protection == "none":
            return bool(routes)
        return any(not self.fail_together(a, b, demand.node_disjoint) for a, b in itertools.combinations(routes, 2))

    def assert_sound(self):
        for demand, working, backup in self.held:
            for path in filter(None, (working, backup)):
                assert self.obeys(demand, path), f"{path} breaks {demand}"
                assert all(path.wavelength in self.installed(link) for link in path.links)
            assert not (backup and self.fail_together(working, backup, demand.node_disjoint))
        for channel, users in self.users.items():
            for (kind, demand, working), (other_kind, other, other_working) in itertools.combinations(users, 2):
                assert kind == other_kind == "shared", f"{channel} is promised twice"
                assert not self.fail_together(working, other_working, demand.node_disjoint or other.node_disjoint)

    def assert_survives_any_cut(self):
        """Play each single cut, and see that the backups that are needed do not want the same channel."""
        for cut in [{link} for link in self.links] + [set(group) for group in self.topology.risk_groups.values()]:
            lit = []
            for _, working, backup in self.held:
                path = working if cut.isdisjoint(working.links) else backup
                assert path is None or cut.isdisjoint(path.links)
                lit += channels(path)
            assert len(lit) == len(set(lit)), f"the cut of {cut} sends two connections to one channel"
