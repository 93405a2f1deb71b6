"""Draws the distribution of the outages that cuts caused, for each protection."""

from collections.abc import Sequence

from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from twinpath_common.commands.output import count, duration_text
from twinpath_controller.lab.outage_log import PROTECTIONS, ConnectionOutage, summarise
from twinpath_controller.reports.figures import SHORTEST_MS, scale_to_lengths
from twinpath_controller.reports.style import PROTECTION_COLOURS, PROTECTION_NAMES

LINES = ("-", "--", ":")
"""So that the curves differ in print too."""


def draw(figure: Figure, outages: Sequence[ConnectionOutage]) -> None:
    """An outage that is still going on is longer than all others, so its curve stops short of 100%."""
    axes, summary = figure.subplots(), summarise(outages)
    ended = [each for each in outages if each.kind == "cut" and each.ended_by]
    scale_to_lengths(axes, "x", [1000 * each.seconds for each in ended or outages])
    axes.set(xlabel="Outage at the receivers (ms)", ylabel="Cumulative share of outages", ylim=(0, 1.02))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    for protection, line in zip(PROTECTIONS, LINES, strict=True):
        if not (figures := summary[protection])["count"]:
            continue
        lengths = sorted(max(1000 * each.seconds, SHORTEST_MS) for each in ended if each.protection is protection)
        label = f"{PROTECTION_NAMES[protection]}: {count(figures['count'], 'outage')}"
        for name, key in (("median", "p50"), ("p99", "p99") if len(lengths) >= 100 else ("longest", "max")):
            label += f", {name} {duration_text(figures[key] / 1000)}" if lengths else ""
        label += f"; {figures['ongoing']:,} still going on" if figures["ongoing"] else ""
        label += f"; {figures['ended_by_release']:,} ended by a release" if figures["ended_by_release"] else ""
        left, right = axes.get_xlim()
        shares = [place / figures["count"] for place in range(len(lengths) + 1)]
        colour = PROTECTION_COLOURS[protection]
        axes.step(
            [left, *lengths, right], [*shares, shares[-1]], where="post", color=colour, linestyle=line, label=label
        )
    if axes.lines:
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1.01), frameon=False, fontsize=8)
    else:
        axes.text(0.5, 0.5, "No cut darkened a connection", ha="center", transform=axes.transAxes)
