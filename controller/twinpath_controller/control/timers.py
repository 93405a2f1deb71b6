"""At most one timer for each connection, by the connection's number."""

import heapq
import math
from collections.abc import Iterator


class Timers:
    def __init__(self) -> None:
        self._times: dict[int, float] = {}
        self._heap: list[tuple[float, int]] = []

    def set(self, number: int, when: float) -> None:
        """Set a connection's timer, unless it is already set for an earlier time."""
        if when < self._times.get(number, math.inf):
            self._times[number] = when
            heapq.heappush(self._heap, (when, number))

    def cancel(self, number: int) -> None:
        if self._times.pop(number, None) is not None and len(self._heap) > 2 * len(self._times) + 100:
            self._heap = sorted((when, each) for each, when in self._times.items())

    def next_time(self) -> float:
        return self._heap[0][0] if self._heap else math.inf

    def pop_due(self, now: float) -> Iterator[int]:
        while self._heap and self._heap[0][0] <= now:
            when, number = heapq.heappop(self._heap)
            if self._times.get(number) == when:
                del self._times[number]
                yield number
