"""Writes the files of `twinpath availability`."""

import dataclasses
import json
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from twinpath_controller.planning.availability import HOURS_PER_YEAR, Availability
from twinpath_controller.reports.fonts import styled
from twinpath_controller.reports.style import PROTECTION_COLOURS, PROTECTION_NAMES
from twinpath_controller.reports.tables import write_csv

MINUTES = 60 * HOURS_PER_YEAR
NAMED = 45
COLUMNS = ("source", "destination", "protection", "unavailability", "low", "high", "minutes_a_year", "outages")


def write_report(folder: Path, result: Availability, title: str) -> None:
    (folder / "availability.json").write_text(json.dumps(dataclasses.asdict(result), indent=2) + "\n", encoding="utf-8")
    rows = (row | dict(zip(("low", "high"), row["ci95"] or (None, None), strict=True)) for row in result.connections)
    write_csv(folder / "availability.csv", rows, (*COLUMNS, "double_failures_survived", "reason"))
    with styled([title, *(row["source"] + row["destination"] for row in result.connections)]):
        _draw(result, title).savefig(folder / "availability.png", dpi=200)


def _draw(result: Availability, title: str) -> Figure:
    rows = [row for row in result.connections if not row["reason"]]
    rows.sort(key=lambda row: (row["protection"], row["minutes_a_year"]))
    figure = Figure(figsize=(7.16, 2.0 + 0.16 * min(len(rows), NAMED)), layout="constrained")
    panel = figure.subplots()
    left = min(row["minutes_a_year"] or row["minutes_ci95"][1] for row in rows) / 30
    for place, row in enumerate(rows):
        colour, (low, high) = PROTECTION_COLOURS[row["protection"]], row["minutes_ci95"]
        panel.plot([max(low, left), high], [place, place], color=colour, linewidth=0.8)
        face, marker = (colour, "o") if row["outages"] else ("white", "<")
        panel.plot(row["minutes_a_year"] or high, place, marker, color=colour, markerfacecolor=face, markersize=3.5)
    for mean in result.protections:
        label = f"{PROTECTION_NAMES[mean['protection']]}: mean {mean['minutes_a_year']:,.1f}"
        panel.plot(
            [], [], "o-", color=PROTECTION_COLOURS[mean["protection"]], markersize=3.5, linewidth=0.8, label=label
        )
    if not all(row["outages"] for row in rows):
        panel.plot([], [], "<", color="0.3", markerfacecolor="white", markersize=3.5, label="Never dark: upper bound")
    names = [f"{row['source'][:20]} – {row['destination'][:20]}" for row in rows] if len(rows) <= NAMED else []
    panel.set_yticks(range(len(names)), names, fontsize=7, parse_math=False)
    panel.set(xscale="log", xlabel="Minutes dark in a year, with 95% intervals", ylabel="" if names else "Connections")
    panel.set(xlim=(left, None), ylim=(len(rows), -1))
    panel.grid(axis="x", color="0.9", linewidth=0.5)
    conversions = lambda x: np.divide(x, MINUTES), lambda x: np.multiply(x, MINUTES)
    panel.secondary_xaxis("top", functions=conversions).set_xlabel("Unavailability")
    figure.legend(loc="outside lower center", ncols=4, frameon=False, fontsize=7.5, columnspacing=1)
    figure.suptitle(title, fontsize=9, parse_math=False)
    return figure
