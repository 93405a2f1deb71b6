"""Writes a study's files."""

import dataclasses
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from twinpath_controller.reports.blocking_plot import draw
from twinpath_controller.reports.tables import write_csv
from twinpath_controller.simulation.experiment import Method, Point, Series
from twinpath_controller.study.claims import Claim
from twinpath_controller.study.sweep import Results, describe, with_classes


def write_report(
    folder: Path, method: Method, series: Sequence[Series], results: Results, claims: Sequence[Claim]
) -> dict[str, Any]:
    """Write study.json, .csv, .png and .pdf, and capacity.csv if there are capacities. Return the JSON."""
    points = results.points or [point for capacity in results.capacities for point in capacity.points]
    curves = {each.name: dataclasses.asdict(each.routing) for each in series}
    document: dict[str, Any] = {
        "method": describe(method),
        "points": [_fields(point) for point in points],
        "capacities": [
            {key: value for key, value in each._asdict().items() if key != "points"} for each in results.capacities
        ],
        "claims": [claim._asdict() for claim in claims],
        "algorithms": curves,
    }
    (folder / "study.json").write_text(json.dumps(document, indent=2) + "\n", encoding="utf-8")
    rows = list(map(_row, points))
    columns = dict.fromkeys(column for row in rows for column in row)
    write_csv(folder / "study.csv", (columns | row for row in rows), columns)
    if results.capacities:
        write_csv(folder / "capacity.csv", document["capacities"])
    draw(method, series[0].protection, with_classes(points), [folder / "study.png", folder / "study.pdf"])
    return document


def _fields(point: Point) -> dict[str, Any]:
    return {key: value for key, value in point._asdict().items() if value or key != "by_protection"}


def _row(point: Point) -> dict[str, Any]:
    """Give each class of a mixed traffic five columns."""
    row = _fields(point)
    for name, each in row.pop("by_protection", {}).items():
        values = each["offered"], each["blocked"], each["blocking"] or None, *each["ci95"]
        row |= zip((f"{name}_{key}" for key in ("offered", "blocked", "blocking", "low", "high")), values, strict=True)
    return row
