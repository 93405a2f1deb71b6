"""Recorded requests: a CSV of arrival time, source, destination and holding time."""

import contextlib
import math
import re
from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np

from twinpath.sdk.errors import InputError
from twinpath_common.files.numbers import Numbers
from twinpath_common.files.table import DESTINATION, SOURCE, NodeNames, Row, Table, read_table
from twinpath_common.files.text import Warn, blame, read_text
from twinpath_common.workload import Requests, Trace

COLUMNS = {
    "time": ("arrival", "arrivaltime", "arrivals", "times", "t", "start", "starttime", "timestamp"),
    "source": SOURCE,
    "destination": DESTINATION,
    "holding": ("holdingtime", "holdings", "holdingtimes", "duration", "durations", "hold"),
    "departure": ("departuretime", "departures", "end", "endtime"),
}


def read_trace(path: str, nodes: Sequence[str], encoding: str | None, warn: Warn) -> Trace:
    """Rows may come in any order. One with no holding time or departure is never released."""
    names = NodeNames(nodes)
    with blame(path):
        text = read_text(path, encoding, lambda text: warn(f"{path}: {text}"))
        table = read_table(text, COLUMNS, ("time", "source", "destination"))
        if ("holding" in table.columns) == ("departure" in table.columns):
            raise InputError(f"line {table.header.line}: it needs a column named holding or departure, and not both")
        numbers = table.numbers("time", "holding", "departure")
        rows = [(*_times(table, numbers, row), *names.pair(table, row)) for row in table.rows]
    rows.sort(key=lambda row: row[0])
    arrival, departure, source, destination = zip(*rows, strict=True)
    return Trace(Requests(np.array(arrival), np.array(departure), np.array(source), np.array(destination)))


def _times(table: Table, numbers: Numbers, row: Row) -> tuple[float, float]:
    arrival, departure = _read_time(numbers, table.cell(row, "time"), row.line, "time"), math.inf
    if holding := table.cell(row, "holding"):
        departure = arrival + numbers.read(holding, row.line, "holding time")
    elif leaves := table.cell(row, "departure"):
        departure = _read_time(numbers, leaves, row.line, "departure")
    if departure < arrival:
        raise InputError(f"line {row.line}: the request leaves before it arrives")
    return arrival, departure


def _read_time(numbers: Numbers, cell: str, line: int, what: str) -> float:
    """A number, or an ISO 8601 date and time, which is read as seconds."""
    if re.match(r"\d{4}-\d\d-\d\d", cell):
        with contextlib.suppress(ValueError):
            moment = datetime.fromisoformat(cell)
            return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    return numbers.read(cell, line, what)
