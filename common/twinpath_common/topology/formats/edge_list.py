"""Tables of links."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator

from twinpath.sdk.errors import InputError
from twinpath.sdk.limits import MAX_LINKS
from twinpath_common.files.numbers import Numbers
from twinpath_common.files.readings import Reading, T
from twinpath_common.files.table import ENDS, without_escape
from twinpath_common.files.text import Warn
from twinpath_common.topology.formats.attributes import split_unit
from twinpath_common.topology.formats.draft import Draft, check_listed
from twinpath_common.topology.formats.json_values import at
from twinpath_common.topology.formats.link_table import LinkTable, find_link_tables
from twinpath_common.topology.formats.risks import NONE, risks_in
from twinpath_common.topology.model import Link


def readings(text: str, make: Callable[[list[tuple[int, Link]]], T]) -> Iterator[Reading[T]]:
    """`make` is given each row as a link, with its line."""
    for found in find_link_tables(text):
        name = f"a list of links {'with' if any(found.table.header.cells) else 'without'} a header"
        read = functools.partial(lambda found, warn: make(_read_links(found, warn)), found)
        yield found.table.reading(name, read, is_odd=found.is_odd, has_header=not found.guess)


def draft_of(links: list[tuple[int, Link]]) -> Draft:
    # A program may write one column of numbered nodes as 2, and the other as 2.0.
    draft, spellings = Draft(), {f"{end}.0": end for _, link in links for end in (link.a, link.b) if end.isdecimal()}
    respelt: dict[str, str] = {}
    for line, link in links:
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


def _read_links(found: LinkTable, warn: Warn) -> list[tuple[int, Link]]:
    table, lengths, risk_columns, guess, _ = found
    check_listed(len(rows := list(itertools.islice(table.rows, 2 * MAX_LINKS + 1))))
    if guess:
        warn(guess)
    columns = "cost", *(column for column, _ in lengths)
    numbers, links = (
        Numbers((split_unit(table.cell(row, each))[0] for row in rows for each in columns), table.delimiter),
        [],
    )
    for row in rows:
        a, b = (without_escape(table.cell(row, end)) for end in ENDS)
        if not (a and b):
            raise InputError(f"line {row.line}: an end of the link is missing from {row.cells!s:.80}")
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
        links.append(
            (
                row.line,
                Link(without_escape(table.cell(row, "id")), a, b, cost, max(kms, default=None), risks=tuple(risks)),
            )
        )
    return links
