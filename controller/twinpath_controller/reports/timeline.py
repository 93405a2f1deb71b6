"""Draws a run's timeline.

With few steps it has a row for each connection, under the steps' names. With many it has a point for each outage, at
its time and length, over a bar for each cut.
"""

import bisect
from collections import Counter
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from twinpath.sdk.model import Protection
from twinpath_common.commands.output import count, duration_text
from twinpath_controller.lab.outage_log import PROTECTIONS, ConnectionOutage, Known
from twinpath_controller.lab.recording import Mark, Recording
from twinpath_controller.reports.figures import SHORTEST_MS, scale_to_lengths
from twinpath_controller.reports.style import PROTECTION_COLOURS, PROTECTION_NAMES

MAX_ROWS, MAX_LABEL, MAX_NAMED_STEPS = 24, 44, 14
MARKED = ("cut", "repair", "drain", "undrain", "fault", "kill", "pause", "resume")
DARK, STOPPED = "#111111", "0.92"
MARKERS = ("o", "s", "D")


def draw(figure: Figure, recording: Recording, outages: Sequence[ConnectionOutage]) -> None:
    start, end = recording.start, max(recording.end - recording.start, 0.001)
    marks = [
        Mark(each.time - start, each.text, each.until and min(each.until - start, end))
        for each in recording.marks
        if each.text.startswith(MARKED)
    ]
    if len(marks) <= MAX_NAMED_STEPS:
        axes, keys = _draw_rows(figure, recording, outages, end)
        _name_steps(axes, marks, end)
    else:
        axes, keys = _draw_points(figure, outages, [each.time for each in marks if each.text.startswith("cut")])
        if kills := [each.time for each in marks if each.text.startswith("kill")]:
            place = axes.get_xaxis_transform()
            keys.append(axes.vlines(kills, 0, 1, "0.4", ":", label="Process killed", linewidth=0.7, transform=place))
    axes.set_xlim(0, end)
    if stops := [(each.time, each.until) for each in marks if each.until]:
        keys.append(Patch(color=STOPPED, label="Process stopped"))
    for stop in stops:
        axes.axvspan(*stop, color=STOPPED, linewidth=0, zorder=0)
    figure.legend(
        handles=keys, loc="outside upper center", ncols=len(keys) if len(keys) < 6 else 4, frameon=False, fontsize=8
    )


def _draw_points(figure: Figure, outages: Sequence[ConnectionOutage], cuts: list[float]) -> tuple[Axes, list[Any]]:
    figure.set_figheight(4.4)
    axes, below = figure.subplots(2, sharex=True, height_ratios=(3.5, 1))
    scale_to_lengths(axes, "y", [1000 * each.seconds for each in outages])
    size, keys = 12 if len(outages) < 300 else 5 if len(outages) < 3_000 else 1.5, []

    def plot(chosen: list[ConnectionOutage], label: str, **look: Any) -> None:
        if chosen:
            points = [each.start for each in chosen], [max(1000 * each.seconds, SHORTEST_MS) for each in chosen]
            axes.scatter(*points, size, linewidths=0, alpha=0.7, rasterized=len(chosen) > 5_000, **look)
            keys.append(Line2D([], [], linestyle="", markersize=4, label=label, **look))

    ended = [each for each in outages if each.ended_by]
    plot([each for each in ended if each.kind != "cut"], "Not from a cut", color="0.65", marker="o")
    for protection, marker in zip(PROTECTIONS, MARKERS, strict=True):
        own = [each for each in ended if each.kind == "cut" and each.protection is protection]
        plot(own, PROTECTION_NAMES[protection], color=PROTECTION_COLOURS[protection], marker=marker)
    plot([each for each in outages if not each.ended_by], "Still going on", color=DARK, marker="^")
    hit = Counter(bisect.bisect(cuts, each.start + 1e-6) - 1 for each in outages if each.kind == "cut")
    below.vlines(
        cuts, 0, [hit[place] for place in range(len(cuts))], color="0.3", linewidth=min(2, 200 / (len(cuts) or 1))
    )
    below.yaxis.set_major_locator(MaxNLocator(3, integer=True))
    below.set(xlabel=f"Time (s), with {count(len(cuts), 'cut')}", ylabel="Outages of\neach cut", ylim=(0, None))
    axes.set_ylabel("Outage at the receivers (ms)")
    return axes, keys or [Patch(color="none", label="No outages")]


def _draw_rows(
    figure: Figure, recording: Recording, outages: Sequence[ConnectionOutage], end: float
) -> tuple[Axes, list[Any]]:
    rows, left_out = _choose_rows(recording, outages)
    figure.set_figheight(2.6 + 0.27 * max(len(rows), 1))
    axes, note = figure.subplots(), f" ({count(left_out, 'more connection')} had outages)" if left_out else ""
    axes.set(ylim=(max(len(rows), 1) - 0.4, -0.9), xlabel=f"Time (s){note}")
    axes.set_yticks(range(len(rows)), [_short(known.id, 22) for known in rows.values()])
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    for row, (number, known) in enumerate(rows.items()):
        first, last = (known.answered or recording.start) - recording.start, min(known.released - recording.start, end)
        axes.barh(row, last - first, 0.24, first, color=PROTECTION_COLOURS.get(known.protection or "", "0.6"))
        labelled: list[float] = []
        for outage in sorted((each for each in outages if each.number == number), key=lambda each: -each.seconds):
            axes.barh(row, outage.seconds, 0.42, outage.start, color=DARK, edgecolor=DARK, linewidth=0.7, zorder=3)
            if all(abs(outage.start - start) >= end / 13 for start in labelled):  # Labels do not overlap.
                labelled.append(outage.start)
                colour = DARK if outage.kind == "cut" else "0.45"
                text = ("" if outage.ended_by else "over ") + duration_text(outage.seconds)
                axes.annotate(text, (outage.start, row - 0.26), fontsize=6, color=colour)
    shown = [each for each in PROTECTIONS if any(known.protection is each for known in rows.values())]
    keys: list[Any] = [Patch(color=PROTECTION_COLOURS[each], label=PROTECTION_NAMES[each]) for each in shown]
    has_others = any(each.kind != "cut" and each.number in rows for each in outages)
    label = "Outage (grey times: not from a cut)" if has_others else "Outage"
    return axes, [*keys, Line2D([], [], color=DARK, marker="|", linestyle="", markeredgewidth=1.4, label=label)]


def _choose_rows(recording: Recording, outages: Sequence[ConnectionOutage]) -> tuple[dict[int, Known], int]:
    """The connections that the script names come first, and then those that were dark for longest."""
    dark: Counter[int] = Counter()
    for outage in outages:
        dark[outage.number] += round(1e6 * outage.seconds)
    numbers = dict.fromkeys([*recording.named_numbers, *(number for number, _ in dark.most_common())])
    found = [(number, known) for number in numbers if (known := recording.log.connection(number))]
    order: dict[Protection | None, int] = {protection: place for place, protection in enumerate(PROTECTIONS)}
    shown = sorted(found[:MAX_ROWS], key=lambda row: (order.get(row[1].protection, 3), row[0]))
    return dict(shown), sum(number in dark for number, _ in found[MAX_ROWS:])


def _name_steps(axes: Axes, marks: list[Mark], end: float) -> None:
    labels: list[tuple[float, list[str]]] = []
    for mark in marks:
        axes.axvline(mark.time, color="0.55", linewidth=0.5, linestyle=":", zorder=1)
        if not labels or mark.time - labels[-1][0] > end / 60:
            labels.append((mark.time, []))
        labels[-1][1].append(_short(mark.text, MAX_LABEL))
    for time, texts in labels:
        text = "\n".join(texts if len(texts) < 3 else [texts[0], f"and {len(texts) - 1} more"])
        place: Any = {"xycoords": ("data", "axes fraction"), "rotation": 40, "rotation_mode": "anchor", "va": "bottom"}
        axes.annotate(text, (time, 1.01), fontsize=6.5, **place)


def _short(text: str, length: int) -> str:
    return text if len(text) <= length else f"{text[: length - 1]}…"
