"""Remembers where devices have let a connection down, so that recovery goes elsewhere and does not repeat itself.

A **setback** is a lightpath that a device has refused, or whose receiver has stayed dark though no link is down. The
lightpath counts as failed for as long as it is cross-connected, or until its light comes or a cut explains the
darkness.

A setback also begins a **pause** for its connection. Meanwhile recovery keeps the connection off the links of all its
setbacks, so it runs out of lightpaths to try after a few. Each pause is twice as long as the one before. The pause
after a refusal is cut short when something changes at the node that refused, but it always lasts `REFUSAL_PAUSE`.
"""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

from twinpath.sdk.model import Lightpath
from twinpath_controller.control.connections.record import ConnectionRecord
from twinpath_controller.control.timers import Timers

REFUSAL_PAUSE, DARKNESS_PAUSE, LONGEST_PAUSE = 1.0, 5.0, 60.0


class Setback(NamedTuple):
    path: Lightpath
    node: str
    cause: str
    is_refusal: bool
    time: float


@dataclass(slots=True)
class _Pause:
    last: Setback
    setbacks: list[Setback] = field(default_factory=list)
    """It is emptied when the pause ends."""
    until: float = 0.0
    count: int = 0
    """How many pauses there have been in a row."""
    is_shown: bool = True
    """The connection still lacks something because of the last setback, so its state's reason names that."""


class Setbacks:
    def __init__(self, review_times: Timers) -> None:
        self._review_times = review_times
        self.standing: dict[ConnectionRecord, dict[Lightpath, Setback]] = {}
        """The setbacks of lightpaths that are still cross-connected."""
        self.pauses: dict[ConnectionRecord, _Pause] = {}

    def add(self, record: ConnectionRecord, setback: Setback) -> bool:
        """Return False if this only repeats the connection's last setback."""
        self.standing.setdefault(record, {})[setback.path] = setback
        pause, now = self.pauses.get(record), setback.time
        if not pause or now > pause.until + LONGEST_PAUSE:
            pause = self.pauses[record] = _Pause(setback)
        is_news = not (pause.count and pause.is_shown and pause.last.cause == setback.cause)
        pause.count += not pause.setbacks
        first = REFUSAL_PAUSE if setback.is_refusal else DARKNESS_PAUSE
        pause.until = now + min(first * 2 ** min(pause.count - 1, 16), LONGEST_PAUSE)
        pause.last, pause.is_shown = setback, True
        pause.setbacks.append(setback)
        return is_news

    def on(self, record: ConnectionRecord, path: Lightpath | None) -> Setback | None:
        return self.standing[record].get(path) if path and record in self.standing else None

    def keep_only(self, record: ConnectionRecord, is_standing: Collection[Lightpath]) -> None:
        if kept := {path: each for path, each in self.standing.pop(record, {}).items() if path in is_standing}:
            self.standing[record] = kept

    def update(self, record: ConnectionRecord, now: float) -> None:
        """End a connection's pause if that is due, or else have the connection reviewed when it is."""
        if (pause := self.pauses.get(record)) and record.released:
            del self.pauses[record]
        elif pause and now >= pause.until:
            pause.setbacks = []
        elif pause:
            self._review_times.set(record.number, pause.until)

    def end_pause(self, record: ConnectionRecord) -> None:
        if pause := self.pauses.get(record):
            pause.setbacks = []

    def note_change_at(self, nodes: Collection[str], but: ConnectionRecord | None = None) -> None:
        """Shorten the pauses that wait for these nodes, except that of the connection that has made the change."""
        for record, pause in self.pauses.items():
            if record is not but and pause.last.is_refusal and any(each.node in nodes for each in pause.setbacks):
                pause.until = min(pause.until, pause.last.time + REFUSAL_PAUSE)
                self._review_times.set(record.number, pause.until)

    def shown(self, record: ConnectionRecord) -> Setback | None:
        return pause.last if (pause := self.pauses.get(record)) and pause.is_shown else None

    def stop_showing(self, record: ConnectionRecord) -> None:
        if pause := self.pauses.get(record):
            pause.is_shown = False

    def in_force(self, record: ConnectionRecord) -> list[Setback]:
        pause = self.pauses.get(record)
        return [*self.standing.get(record, {}).values(), *pause.setbacks] if pause else []

    def refusal_at_an_end(self, record: ConnectionRecord) -> Setback | None:
        """Return a refusal by one of the connection's end nodes. Every lightpath of the connection needs that node."""
        return next(
            (each for each in self.in_force(record) if each.is_refusal and each.node in record.demand[:2]), None
        )
