"""Writes a study's files."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from twinpath_controller.reports.blocking_plot import draw
from twinpath_controller.reports.tables import write_csv
from twinpath_controller.simulation.experiment import Method
from twinpath_controller.study.claims import Claim
from twinpath_controller.study.sweep import Results, describe


def write_report(folder: Path, method: Method, results: Results, claims: Sequence[Claim]) -> dict[str, Any]:
    """Write study.json, .csv, .png and .pdf, and capacity.csv if there are capacities. Return the JSON."""
    points = results.points or [point for capacity in results.capacities for point in capacity.points]
    document: dict[str, Any] = {
        "method": describe(method),
        "points": [point._asdict() for point in points],
        "capacities": [
            {key: value for key, value in each._asdict().items() if key != "points"} for each in results.capacities
        ],
        "claims": [claim._asdict() for claim in claims],
    }
    (folder / "study.json").write_text(json.dumps(document, indent=2) + "\n", encoding="utf-8")
    write_csv(folder / "study.csv", document["points"])
    if results.capacities:
        write_csv(folder / "capacity.csv", document["capacities"])
    draw(method, points, [folder / "study.png", folder / "study.pdf"])
    return document
