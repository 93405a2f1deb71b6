"""Traffic matrices: a list of pairs, a square table, or SNDlib's or Net2Plan's demands."""

import dataclasses
import functools
import os
import re
from collections.abc import Iterator, Sequence

from twinpath.sdk.errors import InputError
from twinpath_common.files import pairs, sndlib, square
from twinpath_common.files.numbers import Numbers, is_number
from twinpath_common.files.protection import COLUMN, read_protection
from twinpath_common.files.readings import Reading, choose
from twinpath_common.files.square import Square
from twinpath_common.files.table import ENDS, ROW_NUMBER, NodeNames, Table, counts_rows, plain
from twinpath_common.files.text import Warn, blame, read_text
from twinpath_common.files.topohub_data import topohub_document
from twinpath_common.files.xml_tree import Element, is_xml, parse_xml
from twinpath_common.workload import DEFAULT, Matrix

WEIGHT_NAMES = ("demand", "demandvalue", "traffic", "load", "value", "volume", "rate")
WEIGHT_UNITS = ("erlang", "erlangs", "loaderlang", "gbps", "gbits")
COLUMNS = {**ENDS, "weight": WEIGHT_NAMES + WEIGHT_UNITS, **COLUMN}
ID = re.compile(r"(demand|request|pair|row|line|sl|serial)?(id|no|nr|num|number|index|name|label)?")

Entry = tuple[int, str, str, float] | tuple[int, str, str, float, int]
"""Line, source, destination, weight and, in a list of pairs, protection."""


def read_matrix(source: str, nodes: Sequence[str], encoding: str | None, warn: Warn) -> Matrix:
    """Read relative weights; the total load is set separately. A pair that is listed twice gets the sum."""
    names, weights, self_loops = NodeNames(nodes), dict[tuple[int, int, int], float](), 0
    with blame(source):
        for entry in _entries(source, names, nodes, encoding, lambda text: warn(f"{source}: {text}")):
            line, a, b, weight = entry[:4]
            pair = names.index(a, line), names.index(b, line), entry[4] if len(entry) == 5 else DEFAULT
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
    sources, destinations, own = zip(*(keys := sorted(weights)), strict=True)
    return Matrix(sources, destinations, tuple(map(weights.__getitem__, keys)), own if max(own) > DEFAULT else ())


def _entries(source: str, names: NodeNames, nodes: Sequence[str], encoding: str | None, warn: Warn) -> Iterator[Entry]:
    if not os.path.isfile(source) and (document := topohub_document(source)):  # noqa: PTH113
        labels = {str(node["id"]): node.get("name", "") for node in document["nodes"]}
        if missing := [label for label in labels.values() if names.find(label) is None]:
            raise InputError(f"that is the matrix of another network: this one has no node {missing[0]!r}")
        for a, row in document["graph"].get("demands", {}).items():
            yield from ((1, labels[a], labels[b], weight) for b, weight in row.items())
        return
    text, numbers = read_text(source, encoding, warn, sheet="demand|traffic|matrix"), Numbers(["0.5"], " ")
    if is_xml(text):
        yield from _xml_entries(parse_xml(text), warn)
    elif sndlib.is_sndlib(text):
        for entry in sndlib.section(text, "DEMANDS"):
            if len(entry.inside) != 2 or len(entry.after) < 2:
                raise InputError(f"line {entry.line}: a demand is: name ( source target ) routing_unit value")
            yield (entry.line, entry.inside[0], entry.inside[1], numbers.read(entry.after[1], entry.line, "demand"))
    else:
        finders = (lambda: _squares(text, names, nodes)), (lambda: _lists(text, names))
        entries = choose(finders, warn, f"{pairs.ADVICE},weight, or {square.ADVICE}")
        if entries is None:
            raise InputError("it has neither a header source,destination,weight nor a row of the network's node names")
        yield from entries


def _lists(text: str, names: NodeNames) -> Iterator[Reading[list[Entry]]]:
    for table, is_odd in pairs.find_lists(text, names, COLUMNS, "weight", is_number):
        note = _find_weights(table)
        header = "with a header" if any(table.header.cells) else "without a header"
        name = f"a list of demands {'with numbered rows' if ROW_NUMBER in table.columns else header}"
        yield table.reading(name, functools.partial(_read_list, table, note), is_odd=is_odd)


def _find_weights(table: Table) -> str:
    """If no column is named as the weight, take the only other column of numbers. Return a warning, or ""."""
    header = table.header
    if not any(header.cells) and "weight" in table.columns:
        return "it has no header, so its rows were read as source, destination and weight"
    if (column := table.columns.get("weight")) is not None:
        is_in_doubt = plain(name := header.cells[column]) != "weight" and counts_rows(table.values(column))
        return f"the column {name!r} was taken as the traffic, but it could also number the rows" if is_in_doubt else ""
    others = [index for index in table.other_columns if not ID.fullmatch(plain(header.cells[index]))]
    if not (numeric := [index for index in others if any(map(is_number, table.values(index)))]):
        return "it has no column of weights, so each row counts as 1"
    name, *more = (header.cells[index] for index in numeric)
    if more or counts_rows(table.values(numeric[0])):
        doubt = f"so could {more[0]!r}" if more else "it could also number the rows"
        raise InputError(f"line {header.line}: {name!r} could hold the traffic, but {doubt}; name it weight, or id")
    table.columns["weight"] = numeric[0]
    return f"the column {name!r} was taken as the traffic"


def _read_list(table: Table, note: str, warn: Warn) -> list[Entry]:
    if note:
        warn(note)
    numbers, entries = table.numbers("weight"), list[Entry]()
    for row in table.rows:
        weight = numbers.read(table.cell(row, "weight"), row.line, "weight") if "weight" in table.columns else 1
        ends = table.cell(row, "source"), table.cell(row, "destination")
        entries.append((row.line, *ends, weight, read_protection(table, row)))
    return entries


def _squares(text: str, names: NodeNames, nodes: Sequence[str]) -> Iterator[Reading[list[Entry]]]:
    order = sorted(nodes, key=int) if all(node.isdecimal() for node in nodes) else nodes

    def read(found: Square, warn: Warn) -> list[Entry]:
        if not found.columns and (size := len(found.rows)) != len(nodes):
            raise InputError(f"it is a table of {size} by {size} with no names, and the network has {len(nodes)} nodes")
        if not found.columns:
            warn(f"it has no names, so its rows and columns were taken in the order {', '.join(order[:4])}, ...")
        columns, heads = found.columns or order, found.heads or order
        return [(line, heads[row], columns[column], value) for line, row, column, value in found.values("traffic")]

    for found in square.find_squares(text):
        if not found.columns and len(found.rows) != len(nodes):
            # Any other reading is better. This one only explains why there is none.
            yield dataclasses.replace(found.reading(read, is_odd=True), is_last_resort=True)
        elif 2 * sum(names.find(name) is not None for name in found.columns or order) >= len(found.columns or order):
            has_loops = found.corner is None and any(re.search("[1-9]", cell) for cell in found.diagonal)
            yield found.reading(read, has_loops)


def _xml_entries(root: Element, warn: Warn) -> Iterator[Entry]:
    """SNDlib's demands, or Net2Plan's."""
    numbers, names = Numbers(["0.5"], " "), {}
    for place, node in enumerate(node for node in root.all("node") if "xcoord" in node.attributes):
        key = node.attributes.get("id", str(place))
        names[key] = " ".join(node.attributes.get("name", "").split()) or key
    layers = [layer for layer in root.children if layer.tag == "layer" and next(layer.all("demand"), None)]
    if len(layers) > 1:
        root = next(
            (each for each in layers if re.search("wdm|optic|fib", each.attributes.get("name", ""), re.I)), layers[0]
        )
        warn(f"{len(layers)} layers have demands, and those of {root.attributes.get('name', '')!r} were read")
    for demand in root.all("demand"):
        if "ingressnodeid" in demand.attributes:
            a, b = (names.get(key := demand.need(end), key) for end in ("ingressNodeId", "egressNodeId"))
            weight = demand.attributes.get("offeredtrafficinerlangs") or demand.need("offeredTraffic")
        else:
            a, b, weight = map(demand.need, ("source", "target", "demandValue"))
        yield demand.line, a, b, numbers.read(weight, demand.line, "demand")
