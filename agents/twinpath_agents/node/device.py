"""The interface between a node agent and its ROADM. docs/devices.md says how to write a driver."""

import abc
from collections.abc import AsyncIterator, Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, NamedTuple

from twinpath_common.grid import Grid

Channel = tuple[str, int]
"""A link and a wavelength."""


class RefusedError(Exception):
    """Raised by `Device.apply` if the device will not make the changes, and has made none of them.

    The device stays in service. The message is shown to the user of the connection that was refused.
    """


class CrossConnect(NamedTuple):
    """Connects two ports on one wavelength, in both directions.

    A line port is named by the id of its link. `other_link` is None for the add/drop side, where the connection ends.
    """

    connection: int
    wavelength: int
    link: str
    other_link: str | None = None


@dataclass(slots=True)
class Changes:
    """What a device is to do, in this order.

    Attributes:
        release: Connections that have ended. Forget their selectors, and free their transceivers.
        disconnect: The cross-connects to remove. A selector that points at one of them is left with no input.
        connect: The cross-connects to make.
        select: Add/drop cross-connects. The receiver of each one's connection is to listen to that cross-connect.
        ports: For each of these connections whose user named the add/drop port that it ends on here, that port.
    """

    release: list[int] = field(default_factory=list)
    disconnect: list[CrossConnect] = field(default_factory=list)
    connect: list[CrossConnect] = field(default_factory=list)
    select: list[CrossConnect] = field(default_factory=list)
    ports: dict[int, str] = field(default_factory=dict)


@dataclass(slots=True)
class DeviceTable:
    """What a device holds.

    Attributes:
        cross_connects: Twinpath's cross-connects.
        selectors: The input of each connection that has been selected here and not released. It is None once that
            input has been disconnected.
        foreign: The link and wavelength of each channel that is in use and is not Twinpath's.
    """

    cross_connects: list[CrossConnect] = field(default_factory=list)
    selectors: dict[int, CrossConnect | None] = field(default_factory=dict)
    foreign: list[Channel] = field(default_factory=list)


@dataclass(slots=True)
class Light:
    """What a device's photodiodes see.

    Attributes:
        dark_links: Every link whose line port has no light now.
        receivers: Add/drop cross-connects that now have (True) or lack (False) their own signal, in the order that
            they changed. A receiver that is left out is as it was last reported.
        foreign: All the foreign channels, if the device announces them. None leaves them as they were last read.
    """

    dark_links: list[str] = field(default_factory=list)
    receivers: list[tuple[CrossConnect, bool]] = field(default_factory=list)
    foreign: list[Channel] | None = None


class Device(abc.ABC):
    """A driver for one node's ROADM.

    Any exception but `RefusedError` is a fault: the agent reports it, and later starts again.
    """

    senses_receivers = False
    """Whether `light` fills in `Light.receivers`. Only then does the agent switch to a backup by itself."""
    switch_seconds = 0.0
    """How long `apply` usually takes. The timeouts allow for it."""
    overlaps_changes = False
    """Whether `apply` may be called while earlier calls, for other channels and connections, are under way."""
    poll_seconds: float | None = 2.0
    """How often an idle device is read, to find foreign channels and lost cross-connects. None means never."""

    # The agent sets the three attributes below.
    options: Mapping[str, Any] = MappingProxyType({})
    """What --device-config and --device-option give. It is set before the constructor runs."""
    grid: Grid | None = None
    """The network's frequencies, or None if they fit no real band. It is set before any method is called."""
    links: Sequence[str] = ()
    """The ids of the node's links. It is set with `grid`."""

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
        """Make the changes, and return once they have taken effect. Or change nothing, and raise `RefusedError`.

        Calls that only select may come while another is under way, and must not wait for it.
        """

    async def close(self) -> None:  # noqa: B027
        """End the session with the hardware, and leave its cross-connects as they are. The agent calls this last."""


class SimulatedDevice(Device):
    """One of Twinpath's own devices. The defaults of its attributes are what holds for real hardware."""

    keeps_table = True
    """Whether the cross-connects outlast the agent's process."""
    light_is_instant = False
    """Whether light takes no time along the fibres, so that the controller need not wait for old light to leave."""
    simulated_delay = 0.0
    """The seconds by which the agent is to delay each message to and from the controller."""
