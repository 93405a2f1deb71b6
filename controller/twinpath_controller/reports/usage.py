"""Writes where a simulation blocked: tables by pair and by link, and a map of both."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from twinpath_common.topology.model import Topology
from twinpath_controller.network.positions import lay_out
from twinpath_controller.reports.fonts import styled
from twinpath_controller.reports.node_names import name_nodes
from twinpath_controller.reports.tables import write_csv
from twinpath_controller.simulation.usage import Usage

NAMED_NODES, WORST_PAIRS = 60, 15


def write_usage(folder: Path, topology: Topology, usage: Usage, title: str) -> None:
    write_csv(folder / "pairs.csv", usage.pairs)
    write_csv(folder / "links.csv", usage.links)
    places = dict(zip(topology.node_index, np.array(lay_out(topology)) * (1, -1), strict=True))
    width, height = np.ptp(list(places.values()), axis=0) + 1e-9
    with styled([title, *places]):
        is_wide = width > 1.4 * height
        figure = Figure(figsize=(7.16, 7.4 if is_wide else 5), dpi=200, layout="constrained")
        FigureCanvasAgg(figure)
        use, blocking = figure.subplots(*((2, 1) if is_wide else (1, 2)))
        bar: dict[str, Any] = {
            "format": PercentFormatter(1),
            "shrink": 0.8,
            "location": "right" if is_wide else "bottom",
            "aspect": 30,
        }
        figure.colorbar(_draw_use(use, places, usage), ax=use, label="Channels reserved", **bar)
        figure.colorbar(_draw_blocking(blocking, places, usage), ax=blocking, label="Blocking of the pair", **bar)
        figure.suptitle(title, fontsize=9, parse_math=False)
        figure.draw_without_rendering()
        figure.set_layout_engine("none")  # The names are placed for this layout.
        for panel in (use, blocking) if len(places) <= NAMED_NODES else ():
            name_nodes(panel, places)
        figure.savefig(folder / "map.png", dpi=200)


def _fibres(places: dict[str, Any], usage: Usage) -> list[Any]:
    """Parallel fibres bend, so that each is seen."""
    lines, seen = [], Counter[tuple[str, ...]]()
    for link in usage.links:
        ends = tuple(sorted((link["a"], link["b"])))
        start, end, earlier = places[ends[0]], places[ends[1]], seen[ends]
        aside = (end - start)[::-1] * (1, -1) * 0.07 * ((earlier + 1) // 2) * (-1) ** earlier
        lines.append([start, (start + end) / 2 + aside, end])
        seen[ends] += 1
    return lines


def _draw_use(panel: Axes, places: dict[str, Any], usage: Usage) -> LineCollection:
    most = max(link["blocked"] for link in usage.links) or 1
    widths = [1.2 + 5 * link["blocked"] / most for link in usage.links]
    shares = [link["utilisation"] or 0 for link in usage.links]
    lines = LineCollection(
        _fibres(places, usage), array=shares, cmap="viridis_r", norm=Normalize(0, 1), linewidths=widths
    )
    panel.add_collection(lines)
    _draw_nodes(panel, places, "Use by link; the wider, the more it blocked")
    return lines


def _draw_blocking(panel: Axes, places: dict[str, Any], usage: Usage) -> LineCollection:
    panel.add_collection(LineCollection(_fibres(places, usage), colors="0.85", linewidths=0.7))
    worst = sorted((pair for pair in usage.pairs if pair["blocked"]), key=lambda pair: pair["blocking"])[-WORST_PAIRS:]
    rates, ends = [pair["blocking"] for pair in worst], [[places[p["source"]], places[p["destination"]]] for p in worst]
    lines = LineCollection(
        ends, array=rates, cmap="YlOrRd", norm=Normalize(0, max(rates, default=0.01)), linewidths=1.1
    )
    panel.add_collection(lines)
    _draw_nodes(panel, places, f"The {len(worst)} pairs that blocked most" if worst else "Nothing was blocked")
    return lines


def _draw_nodes(panel: Axes, places: dict[str, Any], title: str) -> None:
    named = len(places) <= NAMED_NODES
    across, up = np.array(list(places.values())).T
    panel.scatter(across, up, s=14 if named else 2, c="white", edgecolors="0.1", zorder=3)
    panel.set_title(title, fontsize=9)
    panel.set_aspect("equal", adjustable="datalim")
    panel.margins(0.07)
    panel.set_axis_off()
