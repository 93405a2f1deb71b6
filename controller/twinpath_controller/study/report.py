"""Writes a study's files."""

import csv
import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from twinpath_controller.study.claims import Claim
from twinpath_controller.study.experiment import Capacity, Method, Point
from twinpath_controller.study.plot import draw
from twinpath_controller.study.sweep import Results, describe


def write_report(folder: Path, method: Method, results: Results, claims: Sequence[Claim]) -> dict[str, Any]:
    """Write study.json, .csv, .png and .pdf, and capacity.csv if there are capacities. Return the JSON."""
    points = results.points or [point for capacity in results.capacities for point in capacity.points]
    document = {
        "method": describe(method),
        "points": [point._asdict() for point in points],
        "capacities": [dict(zip(Capacity._fields[:-1], capacity, strict=False)) for capacity in results.capacities],
        "claims": [claim._asdict() for claim in claims],
    }
    (folder / "study.json").write_text(json.dumps(document, indent=2) + "\n", encoding="utf-8")
    _write_csv(folder / "study.csv", Point._fields, points)
    if results.capacities:
        _write_csv(folder / "capacity.csv", Capacity._fields[:-1], (capacity[:-1] for capacity in results.capacities))
    draw(method, points, [folder / "study.png", folder / "study.pdf"])
    return document


def _write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([header, *(map(_cell, row) for row in rows)])


def _cell(value: Any) -> Any:
    """A plug-in's name is the user's text, which a spreadsheet must not take for a formula."""
    return f"'{value}" if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")) else value
