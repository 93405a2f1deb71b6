"""Node agents, the optical plant and the traffic client, behind the `twinpath-agent` command.

The public surface is what `__all__` names here: the interface for a device driver. Every other module is internal.
"""

from twinpath_agents.node.channel_device import ChannelDevice, MediaChannel
from twinpath_agents.node.device import Changes, CrossConnect, Device, DeviceTable, Light, RefusedError
from twinpath_common.grid import Grid

__all__ = [
    "Changes",
    "ChannelDevice",
    "CrossConnect",
    "Device",
    "DeviceTable",
    "Grid",
    "Light",
    "MediaChannel",
    "RefusedError",
]
