"""Finds the columns of a table of links: by their names, or else by what they hold."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

from twinpath.sdk.errors import InputError
from twinpath_common.files.numbers import is_number
from twinpath_common.files.rows import Row
from twinpath_common.files.square import NOTHING
from twinpath_common.files.table import ENDS, Table, find_table, plain, rows_without_header
from twinpath_common.topology.formats.attributes import COST, km_per_unit, split_unit
from twinpath_common.topology.formats.risks import is_risk

COLUMNS = {**ENDS, "cost": COST, "id": ("link", "linkid", "linkname", "name")}


class LinkTable(NamedTuple):
    table: Table
    lengths: list[tuple[str, float]]
    """Each column of lengths, with the km in its unit. GNPy's sheets have one for each direction."""
    risks: list[str]
    guess: str
    """What was assumed about its columns, if its header does not name them."""
    is_odd: bool


def find_link_tables(text: str) -> Iterator[LinkTable]:
    if table := find_table(text, COLUMNS, ENDS):
        nodes = {table.cell(row, end) for row in (*table.titles, *table.sample) for end in ENDS}
        is_a_link = any(table.cell(table.header, end) in nodes for end in ENDS)  # Such as A,B.
        yield _with_columns(table, "", is_a_link)
        if not is_a_link:
            return
    if found := _by_content(text):
        yield _with_columns(*found, _is_odd(found[0]))


def _is_odd(table: Table) -> bool:
    """Whether a row makes no sense as a link, as happens when a matrix, or a line of counts, is read as links."""
    links = [(*(table.cell(row, end) for end in ENDS), table.cell(row, "km")) for row in table.sample]
    if any(a == b or {a, b} & NOTHING or (km and not km.strip("0.,")) for a, b, km in links):
        return True
    (first, last, _), *others = links
    ends = [first, *(end for link in others for end in link[:2])]
    return last == str(len(others)) and all(end.isdecimal() and int(end[:9]) < len(others) - 1 for end in ends)


def _with_columns(table: Table, guess: str, is_odd: bool) -> LinkTable:
    header, lengths, risks = table.header, [("km", 1.0)] if "km" in table.columns else [], []
    for index, cell in enumerate(header.cells):
        if index in table.columns.values():
            continue
        if unit := km_per_unit(cell):
            if lengths and plain(other := header.cells[table.columns[lengths[0][0]]]) != plain(cell):
                raise InputError(f"line {header.line}: the columns {other!r} and {cell!r} both give the km; keep one")
            lengths.append((f"km {index}", unit))
            table.columns[f"km {index}"] = index
        elif is_risk(cell):
            risks.append(f"risks {index}")
            table.columns[f"risks {index}"] = index
    return LinkTable(table, lengths, risks, guess, is_odd)


def _is_length(cell: str) -> bool:
    return is_number(split_unit(cell)[0])


def _by_content(text: str) -> tuple[Table, str] | None:
    for delimiter, rows in rows_without_header(text):
        first, body, widths = rows[0], rows[1:], {len(row.cells) for row in rows}
        if (
            (ends := _ends(body, len(first.cells)))
            and _is_header(first, body, ends)
            and max(widths) == len(first.cells)
        ):
            return _with_header(text, delimiter, first, body, ends)
        if widths == {2} or (widths == {3} and _is_length(first.cells[2])):
            if (
                all(
                    km_per_unit(cell) or any(plain(cell) in names for names in COLUMNS.values()) for cell in first.cells
                )
                and not set(first.cells) & {cell for row in body for cell in row.cells}
                and max(map(len, first.cells)) > 1
            ):
                raise InputError(f"line {first.line} looks like a header, but lacks a source or a destination")
            third = ", and the third column as km" if widths == {3} else ""
            guess = f"it has no header such as source,destination,km, so line {first.line} was read as a link{third}"
            columns = {"source": 0, "destination": 1, "km": 2}
            return Table(text, delimiter, Row(first.line - 1, ["", "", ""]), columns), guess
    return None


def _ends(body: list[Row], width: int) -> tuple[int, int] | None:
    """The two columns that have the most values in common, since a node is at both ends of links."""
    values = [{row.cells[index] for row in body if row.cells[index:]} for index in range(min(width, 12))]
    whole = [index for index, each in enumerate(values) if "" not in each and all(row.cells[index:] for row in body)]

    def likeness(ends: tuple[int, int]) -> tuple[bool, bool, float]:
        one, other = values[ends[0]], values[ends[1]]
        no_loops = all(row.cells[ends[0]] != row.cells[ends[1]] for row in body)
        return (
            no_loops,
            not all(map(_is_length, one)) and not all(map(_is_length, other)),
            len(one & other) / len(one | other),
        )

    return max(itertools.combinations(whole, 2), key=likeness, default=None) if body else None


def _is_header(first: Row, body: list[Row], ends: tuple[int, int]) -> bool:
    """Whether the first row is a header: its cells name no node, and it is unlike a link between two new nodes."""
    nodes = {row.cells[end].casefold() for row in body for end in ends}
    if any(_is_length(cell) or cell.casefold() in nodes for cell in first.cells):
        return False
    are_numbers = [
        all(_is_length(cell) for row in body for cell in row.cells[index : index + 1])
        for index in range(len(first.cells))
    ]
    if are_numbers[ends[0]] != are_numbers[ends[1]]:
        return False
    return any(are_numbers) or len(first.cells) > 2 or len(body) >= len(nodes) - 1 > 1


def _with_header(text: str, delimiter: str, header: Row, body: list[Row], ends: tuple[int, int]) -> tuple[Table, str]:
    columns, names = dict(zip(ENDS, ends, strict=True)), header.cells
    columns.update(("cost", index) for index, name in enumerate(names) if plain(name) in COST)
    taken = f"the columns {names[ends[0]]!r} and {names[ends[1]]!r} were taken as the ends of the links"
    others = [
        index
        for index in range(max(ends) + 1, len(names))
        if index not in columns.values() and not is_risk(names[index])
    ]
    numeric = [index for index in others if all(_is_length("".join(row.cells[index : index + 1])) for row in body)]
    if len(numeric) == 1 and not any(map(km_per_unit, names)):
        columns["km"], taken = numeric[0], f"{taken}, and {names[numeric[0]]!r} as their km"
    guess = f"{taken}; a header such as source,destination,km would leave no doubt"
    return Table(text, delimiter, header, columns), guess
