"""What the control loop hands to the store, and is handed at a restart."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from twinpath_controller.control.circuit import Stored
from twinpath_controller.control.links import StoredLink
from twinpath_controller.control.memory import Remembered


class Saved(NamedTuple):
    connections: tuple[Stored, ...] = ()
    links: tuple[StoredLink, ...] = ()
    requests: tuple[Remembered, ...] = ()
    last_number: int = 0
    last_sequence: int = 0
    epoch: int = 0


class Unsaved(NamedTuple):
    """One transaction."""

    connections: list[Stored]
    with_history: list[str]
    """The ids of those whose histories are to be written too."""
    deleted: list[str]
    links: list[StoredLink] | None
    """All that are dark or drained, or None if that has not changed."""
    requests: list[Remembered]
    last_number: int
    last_sequence: int
    epoch: int


def redo_evictions(connections: Sequence[Stored]) -> tuple[list[Stored], list[str]]:
    """Drop the shared backups that lie under another's traffic. Return the connections, and the ids of those changed.

    A switchover is committed without the hundreds of rows that say so, which follow when it is confirmed.
    """
    lit: dict[int, set[str]] = defaultdict(set)
    for each in connections:
        if carrier := each.layout.carrier:
            lit[carrier.wavelength].update(carrier.links)
    redone, evicted = [], []
    for each in connections:
        layout, standby = each.layout, each.layout.standby
        if (
            standby
            and not layout.standby_is_wired(each.demand)
            and not lit[standby.wavelength].isdisjoint(standby.links)
        ):
            each = each._replace(layout=layout.without_standby())
            evicted.append(each.id)
        redone.append(each)
    return redone, evicted
