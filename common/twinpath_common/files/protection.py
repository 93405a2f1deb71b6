"""The `protection` column of a trace, a list of pairs or a traffic matrix."""

from twinpath.sdk.errors import InputError
from twinpath_common.files.rows import Row
from twinpath_common.files.table import Table
from twinpath_common.workload import DEFAULT, PROTECTIONS

COLUMN = {"protection": ("protectiontype", "protectionclass", "protectionscheme", "protectionmode", "scheme")}
CODES = {str(name): code for code, name in enumerate(PROTECTIONS)} | {"": DEFAULT}
CODES |= {"unprotected": CODES["none"], "1+1": CODES["dedicated"], "sbpp": CODES["shared"]}


def read_protection(table: Table, row: Row) -> int:
    """Return an index into `PROTECTIONS`, or `DEFAULT` for an empty cell or a table with no such column."""
    if (code := CODES.get((cell := table.cell(row, "protection")).lower())) is None:
        raise InputError(f"line {row.line}: the protection is none, dedicated or shared, not {cell!r:.60}")
    return code
