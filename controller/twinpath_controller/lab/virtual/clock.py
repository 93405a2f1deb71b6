"""The event queue, and the simulated processes that run on it."""

import heapq
import itertools
from collections.abc import Callable
from typing import Any

LATENCY = 1e-6
"""The time that a message takes between two processes. It is just long enough to keep a cause before its effect."""
Action = Callable[..., object]


class Clock:
    def __init__(self, now: float) -> None:
        self.now = now
        self.queue: list[tuple[float, int, Process | None, Action, tuple[Any, ...]]] = []
        self.order = itertools.count()

    def later(self, seconds: float, action: Action, *arguments: Any) -> None:
        heapq.heappush(self.queue, (self.now + seconds, next(self.order), None, action, arguments))

    def run_due(self) -> None:
        queue = self.queue
        while queue and queue[0][0] <= self.now:
            _, _, process, action, arguments = heapq.heappop(queue)
            if process is None or (process.is_alive and not process.is_frozen):
                action(*arguments)
            else:
                process.do(action, *arguments)


class Process:
    """Whatever comes due for a frozen process waits until it is thawed. A dead process does nothing more."""

    def __init__(self, clock: Clock) -> None:
        self._clock, self.is_alive, self.is_frozen = clock, True, False
        self._held: list[tuple[Action, tuple[Any, ...]]] = []

    def now(self) -> float:
        return self._clock.now

    def later(self, seconds: float, action: Action, *arguments: Any) -> None:
        clock = self._clock
        heapq.heappush(clock.queue, (clock.now + seconds, next(clock.order), self, action, arguments))

    def do(self, action: Action, *arguments: Any) -> None:
        if self.is_frozen:
            self._held.append((action, arguments))
        elif self.is_alive:
            action(*arguments)

    def kill(self) -> None:
        self.is_alive, self.is_frozen, self._held = False, False, []

    def freeze(self) -> None:
        self.is_frozen = self.is_alive

    def thaw(self) -> None:
        held, self._held, self.is_frozen = self._held, [], False
        for action, arguments in held:
            self.do(action, *arguments)
