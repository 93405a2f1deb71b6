"""Blocking against load, on a logarithmic scale, sized for the full width of a two-column paper."""

import itertools
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from twinpath.sdk.model import Protection
from twinpath_common.topology.model import with_wavelengths
from twinpath_common.workload import mix_text
from twinpath_controller.planning.floor import Floor
from twinpath_controller.reports.fonts import styled
from twinpath_controller.reports.style import LOOKS, OTHER_LOOKS, PROTECTION_NAMES
from twinpath_controller.simulation.experiment import Method, Point

PANEL_TITLES = {"none": "Unprotected", "dedicated": "Dedicated protection", "shared": "Shared protection"}
PANEL_TITLES |= {"mixed": "All requests", **{f"mixed: {name}": title for name, title in PROTECTION_NAMES.items()}}
MEASURED_STYLE: Any = {"markersize": 3.5, "linewidth": 1.1, "elinewidth": 0.6, "capsize": 1.5, "capthick": 0.6}
FLOOR_STYLE: Any = {"color": "0.25", "linestyle": "--", "linewidth": 0.9}
BOUND_STYLE: Any = {"markerfacecolor": "none", "markersize": 5, "markeredgewidth": 0.7}


def draw(method: Method, default: Protection, points: Sequence[Point], paths: Iterable[Path]) -> None:
    """For mixed traffic, `default` is the protection of the requests that have none of their own."""
    protections = list(dict.fromkeys(point.protection for point in points))
    counts = list(dict.fromkeys(point.wavelengths for point in points))
    others = itertools.cycle(OTHER_LOOKS)
    looks = {name: LOOKS.get(name) or next(others) for name in dict.fromkeys(point.algorithm for point in points)}
    with styled(looks):
        size = 7.16 if len(protections) > 1 else 4.6, 1.2 + 2.5 * len(counts)
        figure = Figure(figsize=size, layout="constrained")
        rows = figure.subplots(len(counts), len(protections), sharey=True, sharex="row", squeeze=False)
        for panels, count in zip(rows, counts, strict=True):
            panels[0].set_ylabel("Blocking probability")
            for panel, protection in zip(panels, protections, strict=True):
                panel.set(yscale="log", xlabel="Offered load (Erlang)")
                joint = ",\n" if len(protections) > 3 else ", "
                panel.set_title(f"{PANEL_TITLES[protection]}{joint}{count} wavelengths", fontsize=9)
                panel.grid(color="0.9", linewidth=0.5)
                own = sorted(
                    (p for p in points if (p.protection, p.wavelengths) == (protection, count)), key=lambda p: p.load
                )
                for algorithm, look in looks.items():
                    _draw_series(panel, [point for point in own if point.algorithm == algorithm], *look)
                if own and own[0].floor is not None:
                    _draw_floor(panel, method, default if method.is_mixed else Protection(protection), own)
        lowest = min(point.blocking or point.high for point in points)
        rows[0][0].set_ylim(lowest / 3, min(1.2, 3 * max(point.high for point in points)))
        keys = [
            Line2D([], [], color=colour, marker=marker, markersize=4, linewidth=1.1)
            for colour, marker in looks.values()
        ]
        labels = [name.replace("$", r"\$") for name in looks]
        keys.append(Line2D([], [], **FLOOR_STYLE))
        labels.append("cut-set floor")
        if any(point.blocking is None for point in points):
            keys.append(Line2D([], [], color="0.3", marker="v", markerfacecolor="none", markersize=5, linestyle="none"))
            labels.append("none blocked: upper bound")
        columns = min(len(keys), 6 if len(protections) > 1 else 3)
        while columns > 1 and sum(sorted(len(label) + 7 for label in labels)[-columns:]) > 17.5 * size[0]:
            columns -= 1
        figure.legend(
            keys, labels, loc="outside lower center", ncols=columns, frameon=False, columnspacing=1.2, fontsize=8
        )
        title = f"{method.topology.name}, with {100 * method.confidence:g}% intervals"
        title += f", mixed as {mix_text(method.mix)}" if method.mix else ""
        figure.suptitle(title, fontsize=9, parse_math=False)
        for path in paths:
            figure.savefig(path, dpi=200)


def _draw_floor(panel: Axes, method: Method, protection: Protection, points: Sequence[Point]) -> None:
    topology = with_wavelengths(method.topology, points[0].wavelengths)
    floor = Floor(topology, method.cheapest_protection(protection), method.matrix)
    loads = np.linspace(points[0].load, points[-1].load, 30 if points[0].load < points[-1].load else 1).tolist()
    panel.plot(
        loads, [max(floor.blocking(load), 1e-30) for load in loads], marker="_" * (len(loads) == 1), **FLOOR_STYLE
    )


def _draw_series(panel: Axes, points: Sequence[Point], colour: str, marker: str) -> None:
    measured = [(point.load, point.blocking, point.low, point.high) for point in points if point.blocking]
    if measured:
        loads, blockings = [each[0] for each in measured], [each[1] for each in measured]
        bars = [[rate - low for _, rate, low, _ in measured], [high - rate for _, rate, _, high in measured]]
        panel.errorbar(loads, blockings, bars, color=colour, marker=marker, **MEASURED_STYLE)
    bounded = [point for point in points if not point.blocking]
    panel.plot([point.load for point in bounded], [point.high for point in bounded], "v", color=colour, **BOUND_STYLE)
