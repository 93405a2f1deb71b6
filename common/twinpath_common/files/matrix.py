"""Traffic matrices: a list of pairs, a square table, or SNDlib's or Net2Plan's demands."""

import os
import re
from collections.abc import Iterator, Sequence

from twinpath.sdk.errors import InputError
from twinpath_common.files import sndlib
from twinpath_common.files.numbers import Numbers
from twinpath_common.files.protection import COLUMN, read_protection
from twinpath_common.files.square import find_squares
from twinpath_common.files.table import ENDS, NodeNames, find_table
from twinpath_common.files.text import Warn, blame, read_text
from twinpath_common.files.topohub_data import topohub_document
from twinpath_common.files.xml_tree import Element, is_xml, parse_xml
from twinpath_common.workload import DEFAULT, Matrix

WEIGHT_NAMES = ("demand", "demandvalue", "traffic", "load", "value", "volume", "rate")
WEIGHT_UNITS = ("erlang", "erlangs", "loaderlang", "gbps")
COLUMNS = {**ENDS, "weight": WEIGHT_NAMES + WEIGHT_UNITS, **COLUMN}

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
    sources, destinations, own = zip(*(pairs := sorted(weights)), strict=True)
    return Matrix(sources, destinations, tuple(map(weights.__getitem__, pairs)), own if max(own) > DEFAULT else ())


def _entries(source: str, names: NodeNames, nodes: Sequence[str], encoding: str | None, warn: Warn) -> Iterator[Entry]:
    if not os.path.isfile(source) and (document := topohub_document(source)):  # noqa: PTH113
        labels = {str(node["id"]): node.get("name", "") for node in document["nodes"]}
        if missing := [label for label in labels.values() if names.find(label) is None]:
            raise InputError(f"that is the matrix of another network: this one has no node {missing[0]!r}")
        for a, row in document["graph"].get("demands", {}).items():
            yield from ((1, labels[a], labels[b], weight) for b, weight in row.items())
        return
    text, plain = read_text(source, encoding, warn), Numbers(["0.5"], " ")
    if is_xml(text):
        yield from _xml_entries(parse_xml(text), warn)
    elif sndlib.is_sndlib(text):
        for entry in sndlib.section(text, "DEMANDS"):
            if len(entry.inside) != 2 or len(entry.after) < 2:
                raise InputError(f"line {entry.line}: a demand is: name ( source target ) routing_unit value")
            yield (entry.line, entry.inside[0], entry.inside[1], plain.read(entry.after[1], entry.line, "demand"))
    else:
        square = _square(text, names, nodes, warn)
        yield from _pair_list(text, warn) if square is None else square


def _pair_list(text: str, warn: Warn) -> Iterator[Entry]:
    table = find_table(text, COLUMNS, ENDS)
    if table is None:
        raise InputError("it has neither a header source,destination,weight nor a row of the network's node names")
    if "weight" not in table.columns:
        if len(table.other_columns) != 1:
            raise InputError(f"line {table.header.line}: one column must hold the traffic; name it weight")
        table.columns["weight"] = table.header.cells.index(table.other_columns[0])
    if table.other_columns:
        warn(f"the columns {', '.join(map(repr, table.other_columns[:8]))} mean nothing to Twinpath, and were ignored")
    numbers = table.numbers("weight")
    for row in table.rows:
        weight = numbers.read(table.cell(row, "weight"), row.line, "weight")
        yield row.line, table.cell(row, "source"), table.cell(row, "destination"), weight, read_protection(table, row)


def _square(text: str, names: NodeNames, nodes: Sequence[str], warn: Warn) -> list[Entry] | None:
    bare = None
    for square in find_squares(text):
        columns, heads = square.columns or nodes, square.heads or nodes
        if not square.columns and len(square.rows) != len(nodes):
            bare = bare or len(square.rows)
        elif 2 * sum(names.find(name) is not None for name in columns) >= len(columns):
            if not square.columns:
                first = ", ".join(nodes[:4])
                warn(f"it has no names, so its rows and columns were taken in the network's order: {first}, ...")
            return [(line, heads[row], columns[column], value) for line, row, column, value in square.values("traffic")]
    if bare and not find_table(text, COLUMNS, ENDS):
        raise InputError(f"it is a table of {bare} by {bare} with no names, and the network has {len(nodes)} nodes")
    return None


def _xml_entries(root: Element, warn: Warn) -> Iterator[Entry]:
    """SNDlib's demands, or Net2Plan's."""
    plain, names = Numbers(["0.5"], " "), {}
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
        yield demand.line, a, b, plain.read(weight, demand.line, "demand")
