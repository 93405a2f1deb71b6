"""Small networks for tests."""

import random

from twinpath_common.topology.model import Link, Node, Topology


def network(links, wavelengths=8, **details):
    """`network("AB BC CA", AB={"km": 5})`. A link's id is its word; a third letter tells parallel ones apart."""
    built = tuple(Link(word, word[0], word[1], **details.get(word, {})) for word in links.split())
    nodes = sorted({end for link in built for end in (link.a, link.b)})
    return Topology("test", tuple(map(Node, nodes)), built, wavelengths)


def ring(wavelengths=8):
    return network("AB BC CD DA", wavelengths)


def three_ways(wavelengths=8):
    """A to Z directly, by B, and by C and D."""
    return network("AZ AB BZ AC CD DZ", wavelengths)


def trap(wavelengths=2):
    """The shortest route from S to T, S-A-B-T, leaves no disjoint one."""
    dear = {"cost": 3}
    return network("SA AB BT SB AT", wavelengths, SB=dear, AT=dear)


def random_network(
    rng: random.Random, nodes=(4, 7), wavelengths=(1, 2, 3), risks=True, sparse_channels=True, least_cost=0
):
    """A multigraph with links of no cost, lengths, GSNRs, risk groups, and links that lack some wavelengths."""
    names = "ABCDEFGHIJKL"[: rng.randint(*nodes)]
    count = rng.choice(wavelengths)
    # Past 64 wavelengths only a few are installed, at the edges of the mask words, so that they still run out.
    palette = list(range(count)) if count < 64 else [each for each in (0, 63, 64, 95) if each < count]
    ends = [(a, b) for a, b in zip(names, names[1:] + names[0], strict=True) if rng.random() < 0.95]
    ends += [tuple(rng.sample(names, 2)) for _ in range(rng.randint(2, len(names)))]
    grouped = risks and rng.random() < 0.5
    links = []
    for index, (a, b) in enumerate(ends):
        carried = [each for each in palette if not sparse_channels or rng.random() < 0.85]
        groups = tuple(group for group in ("duct1", "duct2") if grouped and rng.random() < 0.2)
        cost, km = rng.choice([least_cost, 1, 1, 1, 2, 2.5, 7]), rng.choice([0, 10, 20, 50])
        links.append(Link(f"{a}{b}{index}", a, b, cost, km, tuple(carried), groups, rng.choice([17, 20, 23, 30])))
    return Topology("random", tuple(map(Node, names)), tuple(links), count, terminal_osnr_db=30)
