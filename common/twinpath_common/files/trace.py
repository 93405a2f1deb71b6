"""Recorded requests: a CSV of arrival time, source, destination, holding time and perhaps protection."""

import math
from array import array
from collections.abc import Sequence

import numpy as np

from twinpath.sdk.errors import InputError
from twinpath_common.files.protection import COLUMN, read_protection
from twinpath_common.files.rows import Row
from twinpath_common.files.table import DESTINATION, SOURCE, NodeNames, Table, read_table
from twinpath_common.files.text import Warn, blame, read_text
from twinpath_common.files.times import Times
from twinpath_common.workload import Requests, Trace

COLUMNS = {
    "time": ("arrival", "arrivaltime", "arrivals", "times", "t", "start", "starttime", "timestamp"),
    "source": SOURCE,
    "destination": DESTINATION,
    "holding": ("holdingtime", "holdings", "holdingtimes", "duration", "durations", "hold"),
    "departure": ("departuretime", "departures", "end", "endtime"),
    **COLUMN,
}


def read_trace(path: str, nodes: Sequence[str], encoding: str | None, warn: Warn) -> Trace:
    """Rows may come in any order. One with no holding time or departure is never released."""
    names = NodeNames(nodes)
    with blame(path):
        text = read_text(path, encoding, lambda text: warn(f"{path}: {text}"), sheet="trace|request")
        table = read_table(text, COLUMNS, ("time", "source", "destination"), lambda text: warn(f"{path}: {text}"))
        if ("holding" in table.columns) == ("departure" in table.columns):
            raise InputError(f"line {table.header.line}: it needs a column named holding or departure, and not both")
        moments = ("time", "departure") if "departure" in table.columns else ("time",)
        numbers = table.numbers("time", "holding", "departure")
        times = Times(numbers, lambda: (table.cell(row, column) for row in table.rows for column in moments))
        seconds, ends = array("d"), array("q")
        for row in table.rows:
            seconds.extend(_times(table, times, row))
            ends.extend((*names.pair(table, row), read_protection(table, row)))
    columns = (*np.frombuffer(seconds).reshape(-1, 2).T, *np.frombuffer(ends, np.int64).reshape(-1, 3).T)
    order = np.argsort(columns[0], kind="stable")
    return Trace(Requests._make(column[order] for column in columns))


def _times(table: Table, times: Times, row: Row) -> tuple[float, float]:
    arrival, departure = times.moment(table.cell(row, "time"), row.line, "time"), math.inf
    if holding := table.cell(row, "holding"):
        departure = arrival + times.duration(holding, row.line, "holding time")
    elif leaves := table.cell(row, "departure"):
        departure = times.moment(leaves, row.line, "departure")
    if departure < arrival:
        raise InputError(f"line {row.line}: the request leaves before it arrives")
    return arrival, departure
