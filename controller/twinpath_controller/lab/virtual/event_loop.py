"""An asyncio event loop whose clock is a virtual network's. Where an ordinary loop would sleep, the network runs."""

import asyncio
import math
import selectors
from collections.abc import Callable
from typing import Any

from twinpath_controller.lab.virtual.network import VirtualNetwork


class _Selector(selectors.SelectSelector):
    def __init__(self, network: VirtualNetwork) -> None:
        super().__init__()
        self._network, self.has_work = network, False

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if timeout is None or timeout > 0:
            network, self.has_work = self._network, False
            until = math.inf if timeout is None else network.now + timeout
            network.work()
            while network.now < until and not self.has_work:
                network.advance(until)
        return []


class VirtualEventLoop(asyncio.SelectorEventLoop):
    def __init__(self, network: VirtualNetwork) -> None:
        self._network, self._waits = network, _Selector(network)
        super().__init__(self._waits)

    def time(self) -> float:
        return self._network.now

    def call_soon(self, callback: Callable[..., object], *args: Any, context: Any = None) -> asyncio.Handle:  # type: ignore[override]
        """Stop the network until this callback has run, so that no virtual time passes before a task can react."""
        self._waits.has_work = True
        return super().call_soon(callback, *args, context=context)
