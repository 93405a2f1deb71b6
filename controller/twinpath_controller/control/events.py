"""The recent events, numbered, for watchers to read at their own pace."""

import itertools
from collections import deque
from collections.abc import Collection
from typing import Self

from twinpath.sdk.errors import EventsMissedError
from twinpath.sdk.model import Connection, Event, EventKind


class EventLog:
    def __init__(self, capacity: int, last_sequence: int) -> None:
        self.last_sequence = last_sequence
        self.unpublished: list[Event] = []
        """Events wait here until the changes that they describe are stored."""
        self._kept: deque[Event] = deque(maxlen=capacity)

    def inherit(self, old: Self) -> None:
        self.last_sequence, self._kept = old.last_sequence, old._kept

    def add(
        self,
        now: float,
        kind: EventKind,
        subject: str,
        description: str,
        connection: Connection | None = None,
        recovery_seconds: float | None = None,
    ) -> None:
        sequence = self.last_sequence + len(self.unpublished) + 1
        fields = sequence, now, kind, subject, description, connection, recovery_seconds
        self.unpublished.append(tuple.__new__(Event, fields))  # The constructor is twice as slow.

    def publish(self) -> list[Event]:
        events, self.unpublished = self.unpublished, []
        self._kept.extend(events)
        self.last_sequence += len(events)
        return events

    @property
    def oldest_sequence(self) -> int:
        return self.last_sequence - len(self._kept)

    def latest(self, count: int, leaving_out: Collection[EventKind]) -> list[Event]:
        """Return the most recent events, newest first."""
        return list(itertools.islice((event for event in reversed(self._kept) if event.kind not in leaving_out), count))

    def after(self, sequence: int, limit: int) -> list[Event]:
        """Return the events that follow this one. Raises `EventsMissedError` if they are no longer kept."""
        behind = self.last_sequence - sequence
        if not 0 <= behind <= len(self._kept):
            raise EventsMissedError(
                f"the events after {sequence} are not kept: the watcher fell behind, or the controller restarted; "
                f"list the connections again, and watch from {self.last_sequence}"
            )
        return list(itertools.islice(reversed(self._kept), max(behind - limit, 0), behind))[::-1]
