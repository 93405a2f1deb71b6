"""The event log."""

import pytest

from twinpath import EventKind, EventsMissedError
from twinpath_controller.control.events import EventLog


def test_a_watcher_that_falls_behind_is_told():
    log = EventLog(capacity=3, last_sequence=0)
    for _ in range(5):
        log.add(0, EventKind.LINK_UP, "AB", "")
    log.publish()
    assert [event.sequence for event in log.after(2, limit=2)] == [3, 4] and log.after(5, limit=2) == []
    with pytest.raises(EventsMissedError):
        log.after(1, limit=2)
