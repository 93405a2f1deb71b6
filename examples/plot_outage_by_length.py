"""Plots outage against route length, from a run of scenarios/outage_by_length.txt: plot_outage_by_length.py DIR"""

import csv
import json
import sys
from collections import Counter
from pathlib import Path

from matplotlib.figure import Figure

from twinpath_controller import load_topology

LOOKS = {
    "none": ("Unprotected (restored)", "#1f6fd6", "^"),
    "shared": ("Shared", "#1fae96", "s"),
    "dedicated": ("Dedicated (1+1)", "#e39112", "o"),
}
folder, topology = Path(sys.argv[1]), load_topology("nsfnet16")

km = {}
for event in map(json.loads, (folder / "events.jsonl").read_text(encoding="utf-8").splitlines()):
    if event["kind"] == "connection_created":
        km[event["subject"]] = sum(topology.link(link).km or 0 for link in event["connection"]["working"]["links"])

# The two receivers of a long lightpath may be dark one after the other, so a connection's outages are added up.
dark: Counter[tuple[str, str]] = Counter()
with (folder / "outages.csv").open(newline="", encoding="utf-8") as file:
    for row in csv.DictReader(file):
        dark[row["protection"], row["connection"]] += round(1000 * float(row["ms"]))

figure = Figure(figsize=(6, 3.4), layout="constrained")
axes = figure.subplots()
for protection, (label, colour, marker) in LOOKS.items():
    points = [(km[name], microseconds / 1000) for (kind, name), microseconds in dark.items() if kind == protection]
    axes.scatter(
        [x for x, _ in points], [y for _, y in points], 40, "none", edgecolors=colour, marker=marker, label=label
    )
axes.set(
    xlabel="Length of the working route (km)", ylabel="Time dark at the receivers (ms)", xlim=(0, None), ylim=(0, None)
)
axes.spines[["top", "right"]].set_visible(False)
figure.legend(frameon=False, loc="outside upper center", ncols=3)
figure.savefig(folder / "outage_by_length.png", dpi=150)
