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
PROTECTION_COLOURS = {"dedicated": "#0072B2", "shared": "#E69F00", "none": "#009E73"}
