"""Draws a scenario's timeline: a row for each connection, with its outages, under the cuts and faults."""

from collections import Counter
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from twinpath.sdk.model import EventKind, Protection
from twinpath_common.commands.output import duration_text
from twinpath_controller.lab.outage_log import PROTECTIONS, is_from_cut
from twinpath_controller.lab.scenario import resumed_at
from twinpath_controller.lab.scenario_run import ScenarioRun
from twinpath_controller.paper_style import PROTECTION_COLOURS, PROTECTION_NAMES, STYLE

MAX_ROWS, MAX_LABEL = 24, 44
MARKED = ("cut", "repair", "drain", "undrain", "kill", "pause", "resume")
DARK, STOPPED = "#111111", "0.92"


def draw(run: ScenarioRun, path: Path) -> None:
    rows, left_out = _rows(run)
    with matplotlib.rc_context(STYLE | {"text.parse_math": False}):  # A name may hold a $.
        figure = Figure(figsize=(7.16, 2.3 + 0.27 * max(len(rows), 1)), layout="constrained")
        axes = figure.subplots()
        end = run.steps[-1].time or 1
        note = f" ({left_out} more connections had outages)" if left_out else ""
        axes.set(xlim=(0, end), ylim=(max(len(rows), 1) - 0.4, -0.9), xlabel=f"Time (s){note}")
        axes.set_yticks(range(len(rows)), [_short(run.outage_log.connection(each).id, 22) for each in rows])
        axes.tick_params(axis="y", length=0)
        axes.spines["left"].set_visible(False)
        _draw_steps(axes, run, end)
        _draw_connections(axes, run, rows, end)
        legend: list[Any] = [
            Patch(color=PROTECTION_COLOURS[each], label=PROTECTION_NAMES[each]) for each in PROTECTIONS
        ]
        legend.append(Line2D([], [], color=DARK, marker="|", linestyle="", markeredgewidth=1.4, label="Outage"))
        legend.append(Patch(color=STOPPED, label="Process stopped"))
        figure.legend(handles=legend, loc="outside lower center", ncols=5, frameon=False, fontsize=8)
        figure.savefig(path, dpi=300)


def _rows(run: ScenarioRun) -> tuple[list[int], int]:
    """The connections that the script names come first, and then those that were dark for longest."""
    named = {getattr(step.command, "id", None) for step in run.steps}
    scripted = [each.connection.number for each in run.events if each.connection and each.connection.id in named]
    dark: Counter[int] = Counter()
    for outage in run.outages:
        dark[outage.number] += round(1e6 * outage.seconds)
    numbers = list(dict.fromkeys([*scripted, *(number for number, _ in dark.most_common())]))
    order: dict[Protection | None, int] = {protection: place for place, protection in enumerate(PROTECTIONS)}
    shown = sorted(numbers[:MAX_ROWS], key=lambda n: (order.get(run.outage_log.connection(n).protection, 3), n))
    return shown, sum(number in dark for number in numbers[MAX_ROWS:])


def _draw_steps(axes: Axes, run: ScenarioRun, end: float) -> None:
    labels: list[tuple[float, list[str]]] = []
    for step in run.steps:
        if step.words[0] in MARKED:
            axes.axvline(step.time, color="0.55", linewidth=0.5, linestyle=":", zorder=1)
            if not labels or step.time - labels[-1][0] > end / 60:
                labels.append((step.time, []))
            labels[-1][1].append(_short(" ".join(step.words), MAX_LABEL))
        if step.words[0] in ("kill", "pause"):
            resumed = resumed_at(run.steps, step)
            until = resumed if resumed is not None else end if step.words[0] == "pause" else step.time
            axes.axvspan(step.time, until, color=STOPPED, linewidth=0, zorder=0)
    for time, texts in labels:
        text = "\n".join(texts if len(texts) < 3 else [texts[0], f"and {len(texts) - 1} more"])
        place: Any = {"xycoords": ("data", "axes fraction"), "rotation": 40, "rotation_mode": "anchor", "va": "bottom"}
        axes.annotate(text, (time, 1.01), fontsize=6.5, **place)


def _draw_connections(axes: Axes, run: ScenarioRun, rows: list[int], end: float) -> None:
    times = {(each.connection.number, each.kind): each.time - run.start for each in run.events if each.connection}
    for row, number in enumerate(rows):
        first = times.get((number, EventKind.CONNECTION_CREATED), 0.0)
        last = min(times.get((number, EventKind.CONNECTION_RELEASED), end), end)
        protection = run.outage_log.connection(number).protection
        axes.barh(row, last - first, 0.24, first, color=PROTECTION_COLOURS[protection] if protection else "0.6")
        free_from = 0.0
        for outage in (each for each in run.outages if each.number == number):
            start = outage.start - run.start
            axes.barh(row, outage.seconds, 0.42, start, color=DARK, edgecolor=DARK, linewidth=0.7, zorder=3)
            if start >= free_from:  # Labels do not overlap.
                free_from = start + end / 13
                colour = DARK if is_from_cut(outage) else "0.45"
                axes.annotate(duration_text(outage.seconds), (start, row - 0.26), fontsize=6, color=colour)


def _short(text: str, length: int) -> str:
    return text if len(text) <= length else f"{text[: length - 1]}…"
