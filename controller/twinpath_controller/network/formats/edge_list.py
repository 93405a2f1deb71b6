"""CSV and TSV lists of links. A text file in no other known format is read as one."""

from twinpath.sdk.errors import InputError
from twinpath_common.files.table import DELIMITERS, ENDS, Row, Table, find_table, plain, read_rows
from twinpath_controller.network.formats.attributes import COST, KM_PER_UNIT, RISKS, split_list
from twinpath_controller.network.formats.draft import Draft, some
from twinpath_controller.network.topology import Link

COLUMNS = {**ENDS, "km": KM_PER_UNIT, "cost": COST, "risks": RISKS, "id": ("link", "linkid", "linkname", "name")}


def recognises(text: str) -> bool:
    return True


def read(text: str) -> Draft:
    draft = Draft()
    table = find_table(text, COLUMNS, ENDS) or _without_header(text, draft)
    if table.other_columns:
        draft.warnings.append(f"the columns {some(table.other_columns)} mean nothing to Twinpath, and were ignored")
    unit = KM_PER_UNIT[plain(table.header.cells[table.columns["km"]])] if "km" in table.columns else 1.0
    numbers, links = table.numbers("km", "cost"), []
    spellings: dict[str, str] = {}
    for row in table.rows:
        a, b = (_node(draft, spellings, table.cell(row, end), row.line) for end in ENDS)
        length = table.cell(row, "km")
        km = unit * numbers.read(length, row.line, "length") if length else None
        cost = numbers.read(table.cell(row, "cost"), row.line, "cost") if "cost" in table.columns else 1
        if min(km or 0, cost) < 0:
            raise InputError(f"line {row.line}: a length or a cost cannot be negative")
        links.append(
            (row.line, Link(table.cell(row, "id"), a, b, cost, km, risks=split_list(table.cell(row, "risks"))))
        )
    draft.add_undeclared(links)
    return draft


def _node(draft: Draft, spellings: dict[str, str], name: str, line: int) -> str:
    """Treat names that differ only in case, such as Bern and BERN, as one node with the first spelling."""
    if not name:
        raise InputError(f"line {line}: an end of the link is missing")
    first = spellings.setdefault(name.casefold(), name)
    if not draft.has_node(first):
        draft.add_node(first)
    if name != first and (warning := f"{name!r} was taken to be the node {first!r}") not in draft.warnings:
        draft.warnings.append(warning)
    return first


def _without_header(text: str, draft: Draft) -> Table:
    for delimiter in (*DELIMITERS, " "):
        rows = [row for row in read_rows(text, delimiter) if not row.cells[0].startswith("#")]
        widths = {len(row.cells) for row in rows}
        if widths == {2} or (widths == {3} and any(map(str.isdigit, rows[0].cells[2][:1]))):
            if all(any(plain(cell) in names for names in COLUMNS.values()) for cell in rows[0].cells):
                raise InputError(f"line {rows[0].line} looks like a header, but lacks a source or a destination")
            third = ", and the third column as km" if widths == {3} else ""
            draft.warnings.append(
                f"it has no header such as source,destination,km, so line {rows[0].line} was read as a link{third}"
            )
            return Table(
                Row(0, ["source", "destination", "km"]), {"source": 0, "destination": 1, "km": 2}, rows, delimiter
            )
    raise InputError(
        "it is in no format that Twinpath knows; a list of links needs a header such as source,destination,km "
        "(docs/formats.md has the others)"
    )
