"""Numbers in a table, written with a decimal point or a decimal comma."""

import math
import re
from collections.abc import Iterable

from twinpath.sdk.errors import InputError

_GROUPING = str.maketrans({" ": None, "\xa0": None, "\u202f": None, "'": None, "\u2019": None, "\u2212": "-"})
_SHAPE = _GROUPING | str.maketrans("23456789", 8 * "1")
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_FORMS = {
    mark: re.compile(rf"[-+]?(\d*|[1-9]\d{{0,2}}(\{group}\d{{3}})+)(\{mark}\d*)?([eE][-+]?\d+)?", re.ASCII)
    for mark, group in (".,", ",.")
}


class Numbers:
    """Reads the numbers of one table. A cell such as 1,234 is read only if the rest show the decimal mark."""

    def __init__(self, cells: Iterable[str], delimiter: str) -> None:
        marks = set()
        for shape in {cell.translate(_SHAPE) for cell in cells}:
            fitting = [mark for mark, form in _FORMS.items() if form.fullmatch(shape)]
            if len(fitting) == 1:
                marks.add(fitting[0])
        self._known = marks.pop() if len(marks) == 1 else None
        self._usual = None if marks else "," if delimiter == ";" else "."
        self._has_points = (self._known or self._usual) == "."

    def read(self, cell: str, line: int, what: str) -> float:
        if self._has_points and cell.replace(".", "", 1).isdecimal() and len(cell) < 300:
            return float(cell)
        text = cell.translate(_GROUPING)
        if not self._known and (either := _AMBIGUOUS.fullmatch(text)) and either[1] != self._usual:
            raise InputError(
                f"line {line}: the {what} {cell!r} is ambiguous; write {text.replace(either[1], '')} or {text}0"
            )
        for mark in (self._known or self._usual or ".", ".", ","):
            if _FORMS[mark].fullmatch(text) and any(map(str.isdigit, text.lower().partition("e")[0])):
                value = float(text.replace("," if mark == "." else ".", "").replace(mark, "."))
                if math.isfinite(value):
                    return value
        raise InputError(f"line {line}: the {what} " + (f"{cell[:40]!r} is not a number" if cell else "is missing"))


def is_number(cell: str) -> bool:
    shape = cell.translate(_SHAPE)
    return bool(re.match(r"[-+]?[.,]?\d", shape)) and any(form.fullmatch(shape) for form in _FORMS.values())
