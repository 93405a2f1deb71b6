"""Remembers which channels have just been taken down, so that no receiver is given another connection's light.

Nodes apply their commands at different times, and light takes time along a fibre. So the old light of a channel can
reach the next connection's receiver until the nodes at both ends of its link have confirmed the take-down, and for as
long after that as light needs along the new lightpath. A set-up is not answered, and no selector is moved, before then.
"""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass

from twinpath_common.changes import DISCONNECT, Change

KEPT_SECONDS = 1.0
"""Light has left any lightpath within this time."""


@dataclass(slots=True)
class _TakeDown:
    sequence: int
    channels: list[tuple[int, int]]
    confirmed_at: float = math.inf


class TakeDowns:
    """The recent take-downs at one node. A channel is a port and a wavelength."""

    def __init__(self) -> None:
        self._latest: dict[tuple[int, int], _TakeDown] = {}
        self._unconfirmed, self._confirmed = deque[_TakeDown](), deque[_TakeDown]()

    def sent(self, changes: list[Change], sequence: int) -> None:
        if channels := channels_taken_down(changes):
            self._unconfirmed.append(take_down := _TakeDown(sequence, channels))
            self._latest.update(dict.fromkeys(channels, take_down))

    def confirm(self, sequence: int, now: float) -> None:
        while self._unconfirmed and self._unconfirmed[0].sequence <= sequence:
            self._confirmed.append(take_down := self._unconfirmed.popleft())
            take_down.confirmed_at = now
        while self._confirmed and self._confirmed[0].confirmed_at < now - KEPT_SECONDS:
            for channel in (old := self._confirmed.popleft()).channels:
                if self._latest.get(channel) is old:
                    del self._latest[channel]

    def renumber(self, ports: Mapping[int, int]) -> None:
        """Follow a reload's new port numbers. A port that is not among them has lost its link."""
        for take_down in (*self._unconfirmed, *self._confirmed):
            take_down.channels = [(ports[port], wavelength) for port, wavelength in take_down.channels if port in ports]
        self._latest = {(ports[port], wave): each for (port, wave), each in self._latest.items() if port in ports}

    def confirmed_after(self, time: float, *channels: tuple[int, int]) -> float:
        """Return when these channels' last take-downs were confirmed, or `time` if later. It is inf until they are."""
        for channel in channels:
            if (take_down := self._latest.get(channel)) and take_down.confirmed_at > time:
                time = take_down.confirmed_at
        return time


def channels_taken_down(changes: list[Change]) -> list[tuple[int, int]]:
    return [(port, row[2]) for row in changes if row[0] == DISCONNECT for port in row[3:] if port]
