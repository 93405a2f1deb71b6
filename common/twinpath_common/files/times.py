"""Times in a table, as seconds: numbers, ISO 8601, and dates as spreadsheets write them."""

import contextlib
import functools
import re
from collections.abc import Callable, Iterable
from datetime import UTC, datetime

from twinpath.sdk.errors import InputError
from twinpath_common.files.numbers import Numbers

_CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?(?:\s*([ap])\.?m\.?)?", re.ASCII | re.IGNORECASE)
_DATE = re.compile(r"(\d{1,4})([-/.])(\d\d?)\2(\d{1,4})(?:,?[\sT]+(.+))?", re.ASCII)


class Times:
    def __init__(self, numbers: Numbers, cells: Callable[[], Iterable[str]]) -> None:
        """`cells` gives every date and time in the table. It is called only if a date such as 3/1/2024 comes up."""
        self._numbers, self._cells = numbers, cells

    def duration(self, cell: str, line: int, what: str) -> float:
        """Only h:mm:ss is read as a clock's time, since 1:30 could be hours or minutes."""
        if cell.count(":") == 2 and (clock := _CLOCK.fullmatch(cell)):
            return _seconds(clock)
        return self._numbers.read(cell, line, what)

    def moment(self, cell: str, line: int, what: str) -> float:
        if cell.replace(".", "", 1).isdecimal():
            return self._numbers.read(cell, line, what)
        try:
            if cell[4:5] == cell[7:8] == "-":
                with contextlib.suppress(ValueError):
                    moment = datetime.fromisoformat(cell)
                    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
            if clock := _CLOCK.fullmatch(cell):
                return _seconds(clock)
            if (date := _DATE.fullmatch(cell)) and (clock := _CLOCK.fullmatch(date[5] or "0:00")):
                return self._midnight(date, line) + _seconds(clock)
        except ValueError as error:
            raise InputError(f"line {line}: the {what} {cell!r} is not a date: {error}") from None
        if re.search(r"\d", cell) and re.search(r"[^\W\d]{3}|:", cell):
            raise InputError(
                f"line {line}: the {what} {cell[:40]!r} is not a number; "
                "write a date in ISO 8601, such as 2024-03-01 10:00"
            )
        return self._numbers.read(cell, line, what)

    def _midnight(self, date: re.Match[str], line: int) -> float:
        first, second, last = int(date[1]), int(date[3]), int(date[4])
        if len(date[1]) > 2:
            return _timestamp(first, second, last)
        if self._is_day_first is None and date[2] != ".":
            raise InputError(
                f"line {line}: nothing shows whether {date[0]!r} has the day or the month first; "
                "write the dates in ISO 8601, such as 2024-03-01 10:00"
            )
        day, month = (first, second) if self._is_day_first is not False else (second, first)
        return _timestamp(last + 2000 * (last < 100), month, day)

    @functools.cached_property
    def _is_day_first(self) -> bool | None:
        found = filter(None, map(_DATE.match, self._cells()))
        days = {(int(date[1]), int(date[3]), date[4]) for date in found if len(date[1]) <= 2}
        if any(first > 12 for first, _, _ in days):
            return True
        if any(second > 12 for _, second, _ in days):
            return False
        return True if len(days) == 1 else None  # Within one day it makes no difference.


@functools.lru_cache(1_024)
def _timestamp(year: int, month: int, day: int) -> float:
    return datetime(year, month, day, tzinfo=UTC).timestamp()


def _seconds(clock: re.Match[str]) -> float:
    hours = int(clock[1]) % 12 + 12 * (clock[4].lower() == "p") if clock[4] else int(clock[1])
    return 3_600 * hours + 60 * int(clock[2]) + float((clock[3] or "0").replace(",", "."))
