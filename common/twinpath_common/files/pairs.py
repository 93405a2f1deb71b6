"""Lists of pairs of nodes, with a header or without: the connections of `--pairs`, and lists of demands."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence

from twinpath.sdk.errors import InputError
from twinpath.sdk.model import Protection
from twinpath_common.files.protection import CODES, COLUMN, read_protection
from twinpath_common.files.readings import Reading, choose
from twinpath_common.files.rows import Row
from twinpath_common.files.table import ENDS, ROW_NUMBER, NodeNames, Table, counts_rows, find_table, rows_without_header
from twinpath_common.files.text import Warn, blame, read_text
from twinpath_common.workload import DEFAULT, PROTECTIONS

Pair = tuple[str, str, Protection | None]
ADVICE = "give a list the header source,destination"


def find_lists(
    text: str, names: NodeNames, known: Mapping[str, Collection[str]], third: str, is_third: Callable[[str], bool]
) -> Iterator[tuple[Table, bool]]:
    """Yield each way to read a list of pairs, and whether it is odd.

    Without a header it may have a `third` column, and a first that numbers its rows. If that first column could
    also be the sources, the reading with fewer unknown nodes is yielded, or else both.
    """
    if table := find_table(text, known, ENDS):
        has_strangers = any(names.find(table.cell(row, end)) is None for row in table.sample[:1] for end in ENDS)
        is_a_pair = all(table.cell(table.header, end) in names for end in ENDS)  # Such as A,B.
        yield table, has_strangers or is_a_pair
        if not is_a_pair:
            return
    for delimiter, rows in rows_without_header(text):
        width, lists = len(rows[0].cells), list[tuple[Table, bool, int]]()
        for first in range(1 + counts_rows([row.cells[0] for row in rows])):
            body = [row.cells[first:] for row in rows]
            found, widths = [names.find(cell) for cells in body for cell in cells[:2]], set(map(len, body))
            has_shape = widths == {2} or (widths == {3} and is_third(body[0][2]))
            may_be_a_header = None in found[:2] and not all(map(str.isdecimal, body[0][:2]))
            if has_shape and not may_be_a_header and 2 * found.count(None) < len(found):
                columns = dict(zip((*ENDS, third), range(first, width), strict=False))
                if first and width == 3:  # It then explains as many columns as the reading with weights does.
                    columns[ROW_NUMBER] = 0
                table = Table(text, delimiter, Row(rows[0].line - 1, [""] * width), columns)
                is_odd = any(cells[0] == cells[1] for cells in body) or (ROW_NUMBER in columns and None in found)
                lists.append((table, is_odd, found.count(None)))
        if lists:
            fewest = min(unknown for *_, unknown in lists)
            yield from ((table, is_odd) for table, is_odd, unknown in lists if unknown == fewest)
            return


def read_pairs(path: str, nodes: Sequence[str], encoding: str | None, warn: Warn) -> list[Pair]:
    def reading(table: Table, is_odd: bool) -> Reading[list[Pair]]:
        def read(_: Warn) -> list[Pair]:
            rows = ((names.pair(table, row), read_protection(table, row)) for row in table.rows)
            return [(nodes[a], nodes[b], None if own == DEFAULT else PROTECTIONS[own]) for (a, b), own in rows]

        return table.reading("a list of pairs", read, is_odd=is_odd)

    def named(text: str) -> None:
        warn(f"{path}: {text}")

    with blame(path):
        text, names = read_text(path, encoding, named, sheet="pair|demand|connection"), NodeNames(nodes)
        lists = find_lists(text, names, ENDS | COLUMN, "protection", lambda cell: cell.lower() in CODES)
        if (pairs := choose([lambda: (reading(*each) for each in lists)], named, ADVICE)) is None:
            raise InputError(
                "it has no header with the columns source,destination, and its rows are not pairs of nodes"
            )
        if not pairs:
            raise InputError("it has no rows under the header")
        return pairs
