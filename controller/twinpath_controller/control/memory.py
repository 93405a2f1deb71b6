"""The outcomes of recent requests, by request id, so that a retry changes nothing."""

from collections import OrderedDict
from collections.abc import Iterable
from typing import NamedTuple

ROUTED, CONFLICT, RELEASED, MISSING, FORGOTTEN = "routed", "conflict", "released", "missing", "forgotten"


class Remembered(NamedTuple):
    request_id: str
    fingerprint: str
    outcome: str
    """One of the words above, or the reason for a block."""
    connection_id: str = ""


class Memory:
    def __init__(self, capacity: int, stored: Iterable[Remembered]) -> None:
        self._capacity = capacity
        self._entries: OrderedDict[str, Remembered] = OrderedDict()
        self.unsaved: list[Remembered] = []
        for entry in stored:
            self.add(entry)
        self.unsaved.clear()

    def get(self, request_id: str) -> Remembered | None:
        return self._entries.get(request_id)

    def add(self, entry: Remembered) -> None:
        self.unsaved.append(entry)
        self._entries.pop(entry.request_id, None)
        if entry.outcome != FORGOTTEN:
            self._entries[entry.request_id] = entry
        if len(self._entries) > self._capacity:
            self._entries.popitem(last=False)

    def undo(self, kept: int) -> None:
        """Take back all but the first `kept` unsaved entries."""
        for entry in self.unsaved[kept:]:
            self._entries.pop(entry.request_id, None)
        del self.unsaved[kept:]
