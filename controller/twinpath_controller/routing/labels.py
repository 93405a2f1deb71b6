"""A tree of partial paths, each with the mask of wavelengths that are usable all along it."""

from twinpath_controller.compiled import Grid, Record, Struct, Vector, grid, kernel, vector
from twinpath_controller.network.channels import Channels
from twinpath_controller.network.graph import Path, reverse_path
from twinpath_controller.routing.heap import Heap, new_heap


class Label(Record):
    node: int
    link: int
    parent: int
    cost: float
    km: float
    noise: float
    bound: float
    first_link: int
    earlier: int
    """The label settled at the same node before this one."""


class Labels(Struct):
    """Label 0 means "none", and label 1 is the root."""

    labels: Vector[Label]
    masks: Grid[int]
    words: int
    count: int
    heap: Heap
    reached: Grid[int]
    """For each node, the wavelengths on which it has been settled."""
    latest: Vector[int]
    """For each node, its last settled label."""


def new_labels(channels: Channels, capacity: int) -> Labels:
    return Labels(
        labels=vector(Label, capacity),
        masks=grid(int, capacity, channels.words),
        words=channels.words,
        heap=new_heap(capacity),
        reached=grid(int, channels.graph.nodes, channels.words),
        latest=vector(int, channels.graph.nodes),
    )


@kernel
def start_tree(tree: Labels, node: int, wavelength: int) -> None:
    """Start a tree at a node, on one wavelength or, given -1, on all."""
    root = tree.labels[1]
    root.node, root.parent, root.cost, root.km, root.noise, root.bound = node, 0, 0.0, 0.0, 0.0, 0.0
    for word in range(tree.words):
        tree.masks[1, word] = -1 if wavelength < 0 else 0
    if wavelength >= 0:
        tree.masks[1, wavelength >> 6] = 1 << (wavelength & 63)
    tree.count = 2
    tree.heap.keys[0], tree.heap.items[0], tree.heap.size = 0.0, 1, 1


@kernel
def narrow_mask(tree: Labels, parent: int, usable: Grid[int], link: int) -> bool:
    """Give the next label its parent's wavelengths that a link can carry. Return whether there are any."""
    found = 0
    for word in range(tree.words):
        mask = tree.masks[parent, word] & usable[link, word]
        tree.masks[tree.count, word] = mask
        found |= mask
    return found != 0


@kernel
def trace(tree: Labels, label: int, path: Path) -> None:
    """Read the path from the root to a label."""
    path.cost = tree.labels[label].cost
    hops = 0
    while label != 1:
        path.links[hops] = tree.labels[label].link
        hops += 1
        label = tree.labels[label].parent
    path.hops = hops
    reverse_path(path)
