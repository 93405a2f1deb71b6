"""What every algorithm works on: the demand, the map, link prices, working memory and the answer.

An algorithm is a kernel that takes a `Search`, fills `answer`, and returns `ROUTED` or why it could not.
"""

from math import inf

import numpy as np

from twinpath.sdk.model import BlockReason
from twinpath_common.topology.model import REACH_SLACK
from twinpath_controller.compiled import Grid, Record, Struct, Vector, choose, grid, kernel, lowest_bit, vector
from twinpath_controller.network.channels import MAX_DISPLACED, SHARED, UNPROTECTED, Channels, Constraints
from twinpath_controller.network.graph import Graph, Path, copy_path, length_km, new_path, noise_along
from twinpath_controller.network.risks import at_risk, mark_risks
from twinpath_controller.network.wavelength_map import new_constraints
from twinpath_controller.routing.dijkstra import Finder, new_finder, set_destination
from twinpath_controller.routing.heap import Heap, new_heap
from twinpath_controller.routing.labels import Labels, new_labels
from twinpath_controller.routing.shortlist import Shortlist, new_shortlist, pick_pair
from twinpath_controller.routing.suurballe import Pair, new_pair, suurballe
from twinpath_controller.routing.yen import Routes, new_routes

REASONS = (None, *BlockReason)
ROUTED = 0
NO_WAVELENGTH = REASONS.index(BlockReason.NO_CONTINUOUS_WAVELENGTH)
SEARCH_FAILED = REASONS.index(BlockReason.SEARCH_FAILED)

SHARED_PRICE = 0.01
"""What a backup pays for a channel that it shares, as a fraction of the link's cost."""
TOLERANCE = 1e-9
"""Costs that differ by less than this fraction are equal."""
MAX_LABELS = 2**21


class Step(Record):
    """A node on one wavelength, in the search for a path that may displace backups."""

    round: int
    cost: float
    km: float
    noise: float
    via: int


class Penalties(Struct):
    """What a path pays for each lightpath that it displaces, in average links."""

    backup: float
    working: float
    each_earlier_move: float
    """A connection costs more each time that it is displaced, which prevents cycles of moves."""
    shared_guess: float
    """The A* estimate of a shared backup's cost, as a fraction of the full price. A true bound would be too weak."""


class Displacement(Struct):
    """Working memory for `rearrange` and `defragment`."""

    steps: Vector[Step]
    heap: Heap
    round: int
    constraints: Constraints
    """The constraints of the connection that is being placed."""
    working: Path
    waiting: Vector[int]
    waiting_count: int
    tried_wavelengths: Vector[float]
    tried_links: Vector[float]
    unit: float
    """The cost of an average link."""
    penalties: Penalties


class Rerouting(Struct):
    """Working memory for `defragment`."""

    keeps_working: bool
    """The request must keep the working path that is in the answer, and needs only a backup."""
    request: int
    """The slot that the request has during the search."""
    lit_before: Grid[int]
    """For each link, the channels that carried traffic before the search."""
    immovable: Grid[int]
    """Those of them whose traffic may not be rerouted."""
    most_rerouted: int
    best: Pair
    random: int
    penalties: Penalties


class Search(Struct):
    channels: Channels
    graph: Graph
    constraints: Constraints
    answer: Pair
    proven: bool
    """Whether the answer is proven to be the cheapest, or it is proven that there is none."""
    moved: int
    rerouted: int
    """How many backups moved to make room for it, and how many connections were rerouted."""

    algorithm: int
    exact: int
    scan: int
    diagnosis: int
    rearrange: int
    reroute: int
    """These six are the addresses of kernels."""
    same_wavelength: bool
    load_factor: Vector[float]
    """What a link's cost is multiplied by, for each number of channels in use."""
    budget: int
    work: int
    """Steps of search spent on this demand. Searches are bounded by this, never by the clock."""
    cut_short: bool

    price: Vector[float]
    weight: Vector[float]
    sharing: bool
    """The backup may join shared channels, and there may be some."""
    routes_only: bool
    """Wavelength continuity is ignored: every link counts as free."""
    any_pair: bool
    """The search stops at the first pair that it finds."""
    unlimited: Grid[int]

    finder: Finder
    shortlist: Shortlist
    pair: Pair
    path: Path
    labels: Labels
    onward: Labels
    prefixes: Labels
    displacement: Displacement
    rerouting: Rerouting
    working_routes: Routes
    backup_routes: Routes


def new_search(channels: Channels, load_factor: Vector[float], paths: int) -> Search:
    graph, links = channels.graph, len(channels.links)
    unlimited = grid(int, links, channels.words)
    unlimited[:, 0] = 1
    capacity = min(MAX_LABELS, 2**14 + 4 * links * channels.wavelengths)
    return Search(
        channels=channels,
        graph=graph,
        constraints=new_constraints(links),
        answer=new_pair(graph),
        load_factor=load_factor,
        price=vector(float, links),
        weight=vector(float, links),
        unlimited=unlimited,
        finder=new_finder(graph),
        shortlist=new_shortlist(graph),
        pair=new_pair(graph),
        path=new_path(graph),
        labels=new_labels(channels, capacity),
        onward=new_labels(channels, capacity),
        prefixes=new_labels(channels, MAX_LABELS // channels.words),
        displacement=Displacement(
            steps=vector(Step, graph.nodes * channels.wavelengths),
            heap=new_heap(capacity),
            constraints=new_constraints(links),
            working=new_path(graph),
            waiting=vector(int, MAX_DISPLACED + 1),
            tried_wavelengths=vector(float, channels.wavelengths),
            tried_links=vector(float, links),
            unit=float(np.mean(graph.links["cost"])) or 1.0,
            penalties=Penalties(backup=1.5, each_earlier_move=3.0, shared_guess=0.3),
        ),
        rerouting=Rerouting(
            lit_before=grid(int, links, channels.words),
            immovable=grid(int, links, channels.words),
            best=new_pair(graph),
            penalties=Penalties(backup=3.0, working=8.0, each_earlier_move=6.0, shared_guess=0.3),
        ),
        working_routes=new_routes(graph, paths),
        backup_routes=new_routes(graph, paths),
    )


@kernel
def price_links(search: Search, constraints: Constraints) -> None:
    """Prepare a search: raise each link's cost with its load, and exclude closed and avoided links."""
    channels = search.channels
    for link in range(len(channels.links)):
        use = channels.links[link]
        price = search.graph.links[link].cost * search.load_factor[use.in_use]
        search.price[link] = inf if use.closed else price
    for index in range(constraints.avoided_count):
        search.price[constraints.avoided[index]] = inf
    search.sharing = constraints.protection == SHARED and channels.shared_count > 0
    set_destination(search.finder, constraints.destination)


@kernel
def free_channels(search: Search) -> Grid[int]:
    return search.unlimited if search.routes_only else search.channels.free


@kernel
def leave_out_full_links(search: Search) -> None:
    for link in range(len(search.weight)):
        use = search.channels.links[link]
        full = use.in_use == use.installed and not search.routes_only
        search.weight[link] = choose(full, inf, search.price[link])


@kernel
def cheapest_routes(search: Search) -> bool:
    """Put Suurballe's pair over the links that are not full in the answer, with no regard to continuity."""
    leave_out_full_links(search)
    finder, weight, constraints, pair = search.finder, search.weight, search.constraints, search.answer
    found = pick_pair(search.shortlist, finder, weight, constraints, pair)
    return found or suurballe(finder, weight, constraints, pair)


@kernel
def has_disjoint_routes(search: Search) -> bool:
    """Whether disjoint routes exist, which spares a search across a bridge from trying every route. Uses `pair`."""
    constraints = search.constraints
    return constraints.protection == UNPROTECTED or suurballe(search.finder, search.price, constraints, search.pair)


@kernel
def free_along(search: Search, path: Path, word: int) -> int:
    """Return one 64-bit word of the mask of wavelengths that are free from end to end."""
    free, mask = free_channels(search), -1
    for hop in range(path.hops):
        mask &= free[path.links[hop], word]
    return mask


@kernel
def first_fit(search: Search, path: Path, other_than: int) -> bool:
    """Give a route the lowest wavelength that is free from end to end, if it has one."""
    for word in range(search.channels.words):
        mask = free_along(search, path, word)
        if word == other_than >> 6:
            mask &= ~(1 << (other_than & 63))
        if mask:
            path.wavelength = (word << 6) + lowest_bit(mask)
            return True
    return False


@kernel
def is_limited(constraints: Constraints) -> bool:
    """Whether there is a reach or a least GSNR."""
    return constraints.reach < inf or constraints.max_noise < inf


@kernel
def is_beyond(constraints: Constraints, km: float, noise: float) -> bool:
    return km > constraints.reach * REACH_SLACK or noise > constraints.max_noise


@kernel
def within_reach(search: Search, path: Path) -> bool:
    """Whether a route is short enough, and its signal good enough."""
    constraints, graph = search.constraints, search.graph
    return not (is_limited(constraints) and is_beyond(constraints, length_km(graph, path), noise_along(graph, path)))


@kernel
def is_valid_pair(search: Search, pair: Pair) -> bool:
    """Check what Suurballe's algorithm ignores: SRLGs, the reach and the GSNR."""
    if len(search.graph.groups):
        mark_risks(search.channels, search.constraints, pair.working)
        for hop in range(pair.backup.hops):
            if at_risk(search.channels, search.constraints, pair.backup.links[hop]):
                return False
    return within_reach(search, pair.working) and within_reach(search, pair.backup)


@kernel
def total_cost(pair: Pair) -> float:
    return pair.working.cost + pair.backup.cost


@kernel
def cheaper(cost: float, than: float) -> bool:
    return cost < than * (1 - TOLERANCE)


@kernel
def copy_pair(source: Pair, target: Pair) -> None:
    copy_path(source.working, target.working)
    copy_path(source.backup, target.backup)
