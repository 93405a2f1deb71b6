"""The control core's timers, in seconds, and how much it keeps."""

import math
from dataclasses import dataclass

from twinpath_common.grid import SECONDS_PER_KM

TICK = 0.05
"""How often the core's driver calls `Control.tick`."""
REPORTS_PER_SECOND = 100


def heartbeat_for(nodes: int) -> float:
    """In a large network heartbeats slow down, so that all of them together come at about `REPORTS_PER_SECOND`."""
    return max(1.0, nodes / REPORTS_PER_SECOND)


@dataclass(frozen=True)
class Policy:
    wait_to_restore: float | None = 2.0
    """How long a repaired lightpath must stay whole before traffic returns to it. None means never."""
    ack_timeout: float = 3.0
    """How long an agent may owe an acknowledgement before it counts as offline."""
    hold_off: float = 0.0
    """How long a loss of light must last before anything is moved."""
    missed_heartbeats: float = 5
    """How many heartbeats an agent may miss before it counts as offline."""
    offline_grace: float = 5.0
    """How long an agent may be offline before the shared backups through it are replaced."""
    switchover_priority: float = 0.2
    """How long, after a failure, other work may wait for the switchovers to be confirmed."""
    seconds_per_km: float = SECONDS_PER_KM
    light_travel: float = 0.1
    """How long light may take along a lightpath whose length is not known: 20,000 km of fibre."""
    thorough_attempts: float = math.inf
    """The limit on thorough searches, which displace other backups to protect or move a lit connection."""
    kept_requests: int = 100_000
    kept_events: int = 20_000
