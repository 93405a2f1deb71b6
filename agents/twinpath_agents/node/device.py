"""The interface between a node agent and its ROADM. docs/devices.md says how to write a driver."""

import abc
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from typing import NamedTuple

from twinpath_common.grid import Grid


class CrossConnect(NamedTuple):
    """Connects two ports on one wavelength, in both directions. A line port is named by the id of its link."""

    connection: int
    wavelength: int
    link: str
    other_link: str | None = None
    """None for the add/drop side, where the connection ends."""


@dataclass(slots=True)
class Changes:
    """What a device is to do, in the order of the fields."""

    release: list[int] = field(default_factory=list)
    """Connections that have ended. Forget their selectors."""
    disconnect: list[CrossConnect] = field(default_factory=list)
    """The cross-connects to remove. A selector that points at one of them is left with no input."""
    connect: list[CrossConnect] = field(default_factory=list)
    select: list[CrossConnect] = field(default_factory=list)
    """Add/drop cross-connects. The receiver of each one's connection is to listen to that cross-connect."""


@dataclass(slots=True)
class DeviceTable:
    """What a device holds."""

    cross_connects: list[CrossConnect] = field(default_factory=list)
    selectors: dict[int, CrossConnect | None] = field(default_factory=dict)
    """The input of each connection that has been selected here and not released, or None if it has no input."""


@dataclass(slots=True)
class Light:
    """What a device's photodiodes see."""

    dark_links: list[str] = field(default_factory=list)
    """Every link whose line port has no light now."""
    receivers: list[tuple[CrossConnect, bool]] = field(default_factory=list)
    """Add/drop cross-connects that have gained (True) or lost (False) their own signal, in the order that they did."""


class Device(abc.ABC):
    """A driver for one node's ROADM. Any exception is a fault: the agent reports it, and later starts again."""

    senses_receivers = False
    """Whether `light` fills in `Light.receivers`. Only then does the agent switch to a backup by itself."""
    switch_seconds = 0.0
    """How long `apply` usually takes. The timeouts allow for it."""
    overlaps_changes = False
    """Whether `apply` may be called while earlier calls, for other channels and connections, are under way."""
    grid: Grid | None = None
    """The network's frequencies. The agent sets it before the first `apply`. It stays None if they fit no real band."""

    # A driver for real hardware leaves the three attributes below as they are.
    keeps_table = True
    """Whether the cross-connects outlast the agent's process."""
    light_is_instant = False
    """Whether light takes no time along the fibres, so that the controller need not wait for old light to leave."""
    simulated_delay = 0.0
    """The seconds by which the agent is to delay each message to and from the controller."""

    def __init__(self, node: str) -> None:
        self.node = node

    @abc.abstractmethod
    def light(self) -> AsyncIterator[Light]:
        """Yield the present state at once, and then each change. The agent calls this first, and after a fault."""

    @abc.abstractmethod
    async def read(self) -> DeviceTable:
        """Return what the hardware holds now."""

    @abc.abstractmethod
    async def apply(self, changes: Changes) -> None:
        """Make the changes, and return once they have taken effect. Raise if they cannot be made.

        Calls that only select may come while another is under way, and must not wait for it.
        """
