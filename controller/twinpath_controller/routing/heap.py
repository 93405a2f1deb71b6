"""A binary heap of numbers, least key first."""

from twinpath_controller.compiled import Struct, Vector, kernel, vector


class Heap(Struct):
    keys: Vector[float]
    items: Vector[int]
    size: int


def new_heap(capacity: int) -> Heap:
    return Heap(keys=vector(float, capacity), items=vector(int, capacity))


@kernel
def push(heap: Heap, key: float, item: int) -> None:
    """Add an item. It goes ahead of equal keys, so that a search among ties runs deep rather than wide."""
    place = heap.size
    heap.size = place + 1
    while place > 0:
        parent = (place - 1) >> 1
        if heap.keys[parent] < key:
            break
        heap.keys[place], heap.items[place] = heap.keys[parent], heap.items[parent]
        place = parent
    heap.keys[place], heap.items[place] = key, item


@kernel
def pop(heap: Heap) -> int:
    first = heap.items[0]
    size = heap.size - 1
    heap.size = size
    key, item = heap.keys[size], heap.items[size]
    place, child = 0, 1
    while child < size:
        child += heap.keys[child + 1] < heap.keys[child]
        if key <= heap.keys[child]:
            break
        heap.keys[place], heap.items[place] = heap.keys[child], heap.items[child]
        place, child = child, 2 * child + 1
    heap.keys[place], heap.items[place] = key, item
    return first
