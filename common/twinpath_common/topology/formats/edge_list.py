"""Tables of links. A text file in no other known format is read as one."""

import dataclasses
import itertools

from twinpath.sdk.errors import InputError
from twinpath.sdk.limits import MAX_LINKS
from twinpath_common.files.numbers import Numbers
from twinpath_common.files.table import ENDS
from twinpath_common.topology.formats.attributes import split_unit
from twinpath_common.topology.formats.draft import Draft, check_listed
from twinpath_common.topology.formats.json_values import at, some
from twinpath_common.topology.formats.link_table import find_link_table
from twinpath_common.topology.formats.risks import NONE, risks_in
from twinpath_common.topology.model import Link


def recognises(text: str) -> bool:
    return True


def read(text: str) -> Draft:
    draft, spellings = Draft(), dict[str, str]()
    respelt: dict[str, str] = {}
    for line, link in read_links(text, draft.warnings):
        with at(f"line {line}"):
            ends = []
            for name in (link.a, link.b):  # Names that differ only in case, such as Bern and BERN, are one node.
                ends.append(first := spellings.setdefault(name.casefold(), name))
                if not draft.has_node(first):
                    draft.add_node(first)
                if name != first:
                    respelt[name] = first
            draft.add_link(dataclasses.replace(link, a=ends[0], b=ends[1]), None)
    draft.warnings += [f"{name!r} was taken to be the node {respelt[name]!r}" for name in list(respelt)[:20]]
    return draft


def read_links(text: str, warnings: list[str]) -> list[tuple[int, Link]]:
    """Each row as a link, with its line."""
    table, lengths, risk_columns = find_link_table(text, warnings)
    check_listed(len(rows := list(itertools.islice(table.rows, 2 * MAX_LINKS + 1))))
    if table.other_columns:
        warnings.append(
            f"the columns {some(dict.fromkeys(table.other_columns), 30)} mean nothing to Twinpath, and were ignored"
        )
    if unnamed := [
        index + 1
        for index, name in enumerate(table.header.cells)
        if not name
        and index not in table.columns.values()
        and any("".join(row.cells[index : index + 1]) for row in rows)
    ]:
        warnings.append(f"column {unnamed[0]} has no name, and was ignored")
    columns = "cost", *(column for column, _ in lengths)
    numbers, links = (
        Numbers((split_unit(table.cell(row, each))[0] for row in rows for each in columns), table.delimiter),
        [],
    )
    for row in rows:
        a, b = (table.cell(row, end) for end in ENDS)
        if not (a and b):
            raise InputError(f"line {row.line}: an end of the link is missing")
        cells = ((*split_unit(table.cell(row, column)), unit) for column, unit in lengths)
        kms = [
            (own or unit) * numbers.read(cell, row.line, "length")
            for cell, own, unit in cells
            if cell.casefold() not in NONE
        ]
        cost = numbers.read(table.cell(row, "cost"), row.line, "cost") if "cost" in table.columns else 1
        if min([*kms, cost]) < 0:
            raise InputError(f"line {row.line}: a length or a cost cannot be negative")
        named = ((table.header.cells[table.columns[column]], table.cell(row, column)) for column in risk_columns)
        risks = dict.fromkeys(name for header, cell in named for name in risks_in(header, cell))
        links.append((row.line, Link(table.cell(row, "id"), a, b, cost, max(kms, default=None), risks=tuple(risks))))
    return links
