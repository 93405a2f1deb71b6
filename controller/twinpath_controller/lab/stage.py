"""What a scenario needs of a lab, whether that is real processes or virtual time."""

from collections.abc import Awaitable, Callable
from typing import Any, Protocol

from twinpath.sdk.client import AsyncClient
from twinpath_common.plant.client import PlantClient
from twinpath_common.topology.model import Topology

CLIENT_SECONDS = 60
StopTraffic = Callable[[], Awaitable[dict[str, Any]]]
"""Stops a traffic client, and returns its counts."""


class LabProcess(Protocol):
    @property
    def is_running(self) -> bool: ...

    def kill(self, until_resumed: bool) -> None:
        """Kill the process. The lab starts it again at once or, with `until_resumed`, when it is resumed."""

    def pause(self) -> None: ...

    def resume(self) -> None: ...


class Stage(Protocol):
    topology: Topology
    poll_seconds: float
    """How often outages are collected from the plant."""

    def now(self) -> float:
        """Return the time on the clock of the lab's controller and plant."""

    def client(self) -> AsyncClient: ...

    def plant_client(self) -> PlantClient: ...

    def process(self, target: tuple[str, ...]) -> LabProcess:
        """Return the process that a step names, such as `("node", "A")`. The controller is the one that leads now."""
