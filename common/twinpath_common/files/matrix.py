"""Traffic matrices: a CSV list of pairs, a square CSV table, or SNDlib's demands."""

import itertools
import os
from collections.abc import Iterator, Sequence

from twinpath.sdk.errors import InputError
from twinpath_common.files import sndlib
from twinpath_common.files.numbers import Numbers
from twinpath_common.files.table import DELIMITERS, ENDS, HEADER_WITHIN, NodeNames, Row, find_table, read_rows
from twinpath_common.files.text import Warn, blame, read_text
from twinpath_common.files.topohub_data import topohub_document
from twinpath_common.files.xml_tree import is_xml, parse_xml
from twinpath_common.workload import Matrix

WEIGHT_NAMES = ("demand", "demandvalue", "traffic", "load", "value", "volume", "rate")
WEIGHT_UNITS = ("erlang", "erlangs", "loaderlang", "gbps")
COLUMNS = {**ENDS, "weight": WEIGHT_NAMES + WEIGHT_UNITS}

Entry = tuple[int, str, str, float]
"""Line, source, destination and weight."""


def read_matrix(source: str, nodes: Sequence[str], encoding: str | None, warn: Warn) -> Matrix:
    """Read relative weights; the total load is set separately. A pair that is listed twice gets the sum."""
    names, weights, self_loops = NodeNames(nodes), dict[tuple[int, int], float](), 0
    with blame(source):
        for line, a, b, weight in _entries(source, names, encoding, lambda text: warn(f"{source}: {text}")):
            pair = names.index(a, line), names.index(b, line)
            if weight < 0:
                raise InputError(f"line {line}: the traffic from {a!r} to {b!r} is negative")
            if weight and pair[0] == pair[1]:
                self_loops += 1
            elif weight:
                weights[pair] = weights.get(pair, 0) + weight
        if not weights:
            raise InputError("it has no traffic between two different nodes")
    if self_loops:
        warn(f"{source}: traffic from a node to itself was dropped ({self_loops} entries)")
    pairs = sorted(weights)
    return Matrix(tuple(a for a, _ in pairs), tuple(b for _, b in pairs), tuple(weights[pair] for pair in pairs))


def _entries(source: str, names: NodeNames, encoding: str | None, warn: Warn) -> Iterator[Entry]:
    if not os.path.isfile(source) and (document := topohub_document(source)):  # noqa: PTH113
        labels = {str(node["id"]): node.get("name", "") for node in document["nodes"]}
        if missing := [label for label in labels.values() if names.find(label) is None]:
            raise InputError(f"that is the matrix of another network: this one has no node {missing[0]!r}")
        for a, row in document["graph"].get("demands", {}).items():
            yield from ((1, labels[a], labels[b], weight) for b, weight in row.items())
        return
    text, plain = read_text(source, encoding, warn), Numbers(["0.5"], " ")
    if is_xml(text):
        for demand in parse_xml(text).all("demand"):
            weight = plain.read(demand.need("demandValue"), demand.line, "demand")
            yield demand.line, demand.need("source"), demand.need("target"), weight
    elif sndlib.is_sndlib(text):
        for entry in sndlib.section(text, "DEMANDS"):
            if len(entry.inside) != 2 or len(entry.after) < 2:
                raise InputError(f"line {entry.line}: a demand is: name ( source target ) routing_unit value")
            yield (entry.line, entry.inside[0], entry.inside[1], plain.read(entry.after[1], entry.line, "demand"))
    else:
        yield from _square(text, names) or _pair_list(text)


def _pair_list(text: str) -> Iterator[Entry]:
    table = find_table(text, COLUMNS, ENDS)
    if table is None:
        raise InputError("it has neither a header source,destination,weight nor a row of the network's node names")
    if "weight" not in table.columns:
        if len(table.other_columns) != 1:
            raise InputError(f"line {table.header.line}: one column must hold the traffic; name it weight")
        table.columns["weight"] = table.header.cells.index(table.other_columns[0])
    numbers = table.numbers("weight")
    for row in table.rows:
        weight = numbers.read(table.cell(row, "weight"), row.line, "weight")
        yield row.line, table.cell(row, "source"), table.cell(row, "destination"), weight


def _square(text: str, names: NodeNames) -> list[Entry] | None:
    """A table with a node's name at the head of each column and row. An empty cell, or a dash, is 0."""
    for delimiter in DELIMITERS:
        rows = read_rows(text, delimiter)
        for header in itertools.islice(rows, HEADER_WITHIN):
            known = [names.find(cell) is not None for cell in header.cells]
            if len(known) > 1 and sum(known) < 2 and find_table(delimiter.join(header.cells), COLUMNS, ENDS):
                return None
            if sum(known) >= 2 and sum(known) >= len(known) / 2:
                corner = next(index for index, cell in enumerate(header.cells) if cell or known[index + 1])
                return None if known[0] else _cells(header, list(rows), corner, delimiter)
    return None


def _cells(header: Row, rows: list[Row], corner: int, delimiter: str) -> list[Entry]:
    columns, entries = header.cells[corner + 1 :], []
    numbers = Numbers((cell for row in rows for cell in row.cells[corner + 1 :]), delimiter)
    for row in rows:
        if not corner < len(row.cells) <= len(header.cells):
            raise InputError(f"line {row.line}: it has {len(row.cells)} cells, and the header has {len(header.cells)}")
        for destination, cell in zip(columns, row.cells[corner + 1 :], strict=False):
            weight = 0.0 if cell in ("", "-", "–") else numbers.read(cell, row.line, "traffic")
            entries.append((row.line, row.cells[corner], destination, weight))
    return entries
