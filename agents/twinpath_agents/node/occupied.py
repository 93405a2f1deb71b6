"""The channels at a node that the controller must route around, and that the agent must not touch.

These are the foreign channels, which the device lists, and the channels of cross-connects that the device has refused
to remove. The agent tries those removals again after a growing pause.
"""

from collections.abc import Iterable

from twinpath_agents.node.device import Channel, CrossConnect
from twinpath_agents.node.table import channels_of

FIRST_PAUSE, LONGEST_PAUSE = 2, 128
"""In ticks, of which a heartbeat has two."""


class Occupied:
    def __init__(self) -> None:
        self.foreign: set[Channel] = set()
        self.stuck: dict[CrossConnect, str] = {}
        """The cross-connects that the device has refused to remove, each with the reason."""
        self.unreleased: set[int] = set()
        """The connections that the device has refused to release."""
        self._ticks, self._pause = 0, FIRST_PAUSE

    def channels(self) -> set[Channel]:
        return self.foreign.union(*map(channels_of, self.stuck))

    def note_foreign(self, foreign: set[Channel], cross_connects: Iterable[CrossConnect]) -> None:
        """A cross-connect that has a foreign channel on one side is someone else's on both."""
        touching = (each for each in map(channels_of, cross_connects) if not foreign.isdisjoint(each))
        self.foreign = foreign.union(*touching) if foreign else foreign

    def is_foreign(self, cross_connect: CrossConnect) -> bool:
        return bool(self.foreign) and not self.foreign.isdisjoint(channels_of(cross_connect))

    def why_not(self, cross_connect: CrossConnect) -> str:
        """Return why a cross-connect may not be made, or ""."""
        for link, wavelength in channels_of(cross_connect):
            if (link, wavelength) in self.foreign:
                return f"wavelength {wavelength} on {link} is a foreign channel"
            for each, cause in self.stuck.items():
                if (link, wavelength) in channels_of(each):
                    return cause
        return ""

    def is_time_to_retry(self) -> bool:
        """Call this at every tick."""
        if not (self.stuck or self.unreleased):
            self._ticks, self._pause = 0, FIRST_PAUSE
            return False
        self._ticks += 1
        if is_due := self._ticks >= self._pause:
            self._ticks, self._pause = 0, min(2 * self._pause, LONGEST_PAUSE)
        return is_due
