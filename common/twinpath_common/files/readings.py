"""The one rule by which every table is read: a reading must account for the whole file.

The same cells can be a list, or a square table, or counts and then a list. A reader therefore offers every reading
that has the right shape, each with what it would leave unexplained. `choose` takes the one that explains most, and
names whatever even that one leaves out. If two explain the file equally well, it refuses.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from twinpath.sdk.errors import InputError
from twinpath_common.files.rows import Row
from twinpath_common.files.text import Warn

T = TypeVar("T")


@dataclass(frozen=True)
class Reading(Generic[T]):
    name: str
    """What it takes the file to be, such as "a list of links"."""
    read: Callable[[Warn], T]
    start: int
    """The first line that it uses."""
    skipped: Sequence[Row] = ()
    """The rows that look like data, and that it leaves out."""
    ignored: Sequence[str] = ()
    """The names of the columns that it leaves out."""
    is_odd: bool = False
    """Whether it takes a row that then makes little sense, such as a link from a node to itself."""
    has_labels: bool = False
    """Whether the file has words that say what its columns are. Only then may rows be left out."""
    has_header: bool = False
    """Whether those words are ours, such as source and destination."""
    is_last_resort: bool = False

    @property
    def rank(self) -> tuple[int, bool, int, bool, int, bool]:
        return len(self.skipped), self.is_odd, len(self.ignored), self.is_last_resort, self.start, not self.has_header


def choose(
    finders: Iterable[Callable[[], Iterable[Reading[T]]]],
    warn: Warn,
    advice: str,
    content: Callable[[T], Any] = lambda result: result,
) -> T | None:
    """Return the result of the best reading, or None if there is no reading.

    `advice` says how to leave no doubt. Two readings are the same if the `content` of their results is.
    """
    readings, errors = list[Reading[T]](), []
    for find in finders:
        try:
            readings += find()
        except InputError as error:
            errors.append(error)
    if errors and all(each.skipped for each in readings):
        raise errors[0]
    if not readings:
        return None
    best, *others = sorted(readings, key=lambda each: each.rank)
    lines = ", ".join(str(row.line) for row in best.skipped[:8]) + ", ..." * (len(best.skipped) > 8)
    left_out = f"line {lines} looks like data" if len(best.skipped) == 1 else f"lines {lines} look like data"
    if best.skipped and not best.has_labels:
        raise InputError(f"{left_out}, but not like part of {best.name} from line {best.start}; {advice}")
    for other in others:
        if other.rank == best.rank and not _agree(best, other, content):
            raise InputError(f"it could be {best.name}, or {other.name}; {advice}")
    if best.skipped:
        warn(f"{left_out}, but only what follows from line {best.start} was read")
    if best.is_odd and not best.has_labels and not best.is_last_resort:
        warn(f"it has no words that say what it is, and was read as {best.name}; {advice}")
    if len(best.ignored) == 1:
        warn(f"the column {best.ignored[0]} means nothing to Twinpath, and was ignored")
    elif best.ignored:
        more = f" and {len(best.ignored) - 30} more" if len(best.ignored) > 30 else ""
        warn(f"the columns {', '.join(best.ignored[:30])}{more} mean nothing to Twinpath, and were ignored")
    return best.read(warn)


def _agree(one: Reading[T], other: Reading[T], content: Callable[[T], Any]) -> bool:
    def outcome(reading: Reading[T]) -> Any:
        try:
            return content(reading.read(lambda _: None))
        except InputError as error:
            return str(error)

    return bool(outcome(one) == outcome(other))
