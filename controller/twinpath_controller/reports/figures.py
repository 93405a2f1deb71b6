"""What the plots of a lab run share: saving a figure with its caption, and the scale for outages."""

import textwrap
from collections.abc import Callable
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from twinpath_controller.reports.fonts import styled

WIDTH = 7.16
"""Inches: the width of a page of two columns."""
SHORTEST_MS = 0.001


def save(draw: Callable[[Figure], None], caption: str, path: Path) -> None:
    """Write a figure as PNG and as PDF. The same figure always gives the same bytes."""
    with styled([caption], {"text.parse_math": False}):  # A name may hold a $.
        figure = Figure(figsize=(WIDTH, 3.6), layout="constrained")
        draw(figure)
        figure.supxlabel(textwrap.fill(caption, 130), x=0.01, ha="left", fontsize=7.5)
        figure.savefig(path.with_suffix(".png"), dpi=300)
        figure.savefig(path.with_suffix(".pdf"), metadata={"CreationDate": None})


def scale_to_lengths(axes: Axes, side: str, lengths_ms: list[float]) -> None:
    """Scale the x or the y axis: logarithmically if the lengths span more than a decade, and otherwise from zero."""
    low, high = max(min(lengths_ms, default=1), SHORTEST_MS), max(*lengths_ms, SHORTEST_MS) if lengths_ms else 1
    axis = getattr(axes, f"{side}axis")
    if high > 10 * low:
        axes.set(**{f"{side}scale": "log", f"{side}lim": (low / 1.4, high * 1.4)})
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 1_000 * low else (1,)))
    else:
        axes.set(**{f"{side}lim": (0, 1.1 * high)})
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
    axis.set_minor_formatter(NullFormatter())
    axes.grid(axis=side, color="0.9", linewidth=0.5)  # type: ignore[arg-type]
    axes.set_axisbelow(True)
