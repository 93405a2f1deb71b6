"""How plots look, so that they can go into a paper as they are."""

from typing import Any

STYLE: Any = {
    "font.family": "serif",
    "font.size": 9,
    "mathtext.fontset": "dejavuserif",
    "pdf.fonttype": 42,  # Publishers refuse the default, Type 3.
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
}
PROTECTION_NAMES = {"dedicated": "Dedicated (1+1)", "shared": "Shared", "none": "Unprotected"}
PROTECTION_COLOURS = {"dedicated": "#e39112", "shared": "#1fae96", "none": "#1f6fd6"}
"""The console and the Grafana dashboard use these too. There the blue is for any channel that carries traffic."""
# For algorithms: Okabe and Ito's colours, which colour-blind readers can tell apart, and markers for grey print.
LOOKS = {
    "route-first": ("#D55E00", "s"),
    "wavelength-scan": ("#E69F00", "D"),
    "exact": ("#009E73", "^"),
    "rearrange": ("#0072B2", "o"),
    "defragment": ("#332288", "v"),
    "two-step": ("#CC79A7", "P"),
    "ksp-ff": ("#117733", "d"),
    "ilp": ("#56B4E9", "X"),
}
OTHER_LOOKS: tuple[tuple[str, str], ...] = (
    ("#000000", "*"),
    ("#999999", "h"),
    ("#8C510A", "p"),
    ("#AA4499", "<"),
    ("#44AA99", ">"),
)
OTHER_LOOKS += (("#CC6677", "8"), ("#999933", "x"), ("#88CCEE", "+"))
