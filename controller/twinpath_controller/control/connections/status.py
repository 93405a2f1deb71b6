"""What users are told about a connection: its state, its history and its outages."""

from dataclasses import dataclass, field

from twinpath.sdk.model import Outages, State
from twinpath_controller.control.layout import Layout
from twinpath_controller.control.stored import Entry

HISTORY_LENGTH = 16
"""A history keeps this many routine entries, and as many others."""
NO_BACKUP = "no backup is available"
NO_OUTAGES = Outages()


@dataclass(slots=True)
class Status:
    """Only these methods and `Reporter` assign to the fields."""

    state: State = State.DOWN
    reason: str = ""
    history: list[Entry] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    """What has been done to the connection since its last event."""
    told: Layout | None = None
    """The lightpaths as of the last event."""
    notable: bool = False
    """A failure or an operator has affected the connection, so its next history entry is not a routine one."""
    failed_at: float | None = None
    """When the failure that is being recovered from was reported. The recovery is timed from then."""
    down_since: float | None = None
    outages: Outages = NO_OUTAGES
    """The periods in which the state was down, not counting one that is still going on."""

    def note(self, text: str, notable: bool = False) -> None:
        self.notes += [text] if text else []
        self.notable |= notable

    def lose_backup(self, why: str) -> None:
        """Stop reading up at once. The connection's state is not assessed again until the switchovers are done."""
        self.notes.append(why)
        if self.state is State.UP:
            self.state, self.reason = State.DEGRADED, NO_BACKUP

    def start_timing(self, now: float, has_just_gone_dark: bool) -> None:
        if self.failed_at is None and (self.state is not State.DOWN or has_just_gone_dark):
            self.failed_at = now

    def stop_timing(self) -> None:
        self.failed_at = None

    def add_history(self, now: float, description: str) -> None:
        routine, self.notable, history = not (self.notable or self.state is State.DOWN), False, self.history
        history.append(Entry(now, self.state, description, routine))
        self.notes.clear()
        if len(history) > HISTORY_LENGTH:
            alike = [place for place, entry in enumerate(history) if entry.routine == routine]
            if len(alike) > HISTORY_LENGTH:
                del history[alike[0]]

    def outages_until(self, now: float, ongoing: bool = True) -> Outages:
        if self.down_since is None:
            return self.outages
        seconds = now - self.down_since
        return Outages(self.outages.count + 1, seconds, self.outages.total_seconds + seconds, ongoing)
