"""GNPy's workbooks. The ROADMs are the nodes, and the spans through amplifier and splice sites add up to a link."""

import dataclasses
from collections import defaultdict

from twinpath.sdk.errors import InputError, unknown
from twinpath_common.files.readings import choose
from twinpath_common.files.table import find_table, read_table
from twinpath_common.topology.formats import edge_list
from twinpath_common.topology.formats.attributes import LATITUDE, LONGITUDE, position_of
from twinpath_common.topology.formats.draft import Draft
from twinpath_common.topology.formats.json_values import at
from twinpath_common.topology.model import Link

COLUMNS = {"city": (), "type": (), "lon": LONGITUDE, "lat": LATITUDE}


def recognises(sheets: dict[str, str]) -> bool:
    return "Links" in sheets and find_table(sheets.get("Nodes", ""), COLUMNS, ["city"]) is not None


def read(sheets: dict[str, str]) -> Draft:
    draft, spans = Draft(), defaultdict[str, list[int]](list)
    draft.positions_in_doubt = True
    with at("the sheet Links"):
        finders = [lambda: edge_list.readings(sheets["Links"], list)]
        if (rows := choose(finders, draft.warnings.append, "give it the header Node A,Node Z")) is None:
            raise InputError("it has no table of links")
    for place, (_, span) in enumerate(rows):
        spans[span.a].append(place)
        spans[span.b].append(place)
    table, sites = read_table(sheets["Nodes"], COLUMNS, ["city"], draft.warnings.append), set()
    for row in table.rows:
        sites.add(site := table.cell(row, "city"))
        # As in GNPy, a site between two spans is an amplifier unless it says otherwise.
        if len(spans[site]) != 2 or table.cell(row, "type").upper() == "ROADM":
            with at(f"the sheet Nodes: line {row.line}"):
                draft.add_node(site, None, *position_of({axis: table.cell(row, axis) for axis in ("lon", "lat")}))
    for line, span in rows:
        for end in {span.a, span.b} - sites:
            raise InputError(f"the sheet Links: line {line}: {unknown('site', end, sites)}")
    unused = set(range(len(rows)))
    for place, (_, span) in enumerate(rows):
        for start in filter(draft.has_node, (span.a, span.b)):
            if place in unused:
                draft.add_link(_follow(Link("", start, start, km=0), place, rows, spans, unused, draft))
    if unused:
        draft.warnings.append(f"{len(unused)} spans lead to no ROADM, and were left out")
    return draft


def _follow(
    link: Link, place: int, rows: list[tuple[int, Link]], spans: dict[str, list[int]], unused: set[int], draft: Draft
) -> Link:
    while True:
        unused.discard(place)
        span = rows[place][1]
        km = None if link.km is None or span.km is None else round(link.km + span.km, 6)
        end, risks = span.b if span.a == link.b else span.a, tuple(dict.fromkeys(link.risks + span.risks))
        link = dataclasses.replace(link, b=end, km=km, risks=risks)
        if draft.has_node(end):
            return link
        place = sum(spans[end]) - place
