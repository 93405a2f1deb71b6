"""Draws in our style, with whatever installed fonts have the letters of the user's names."""

import contextlib
import re
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import matplotlib
from matplotlib import font_manager

from twinpath_common.commands import output
from twinpath_controller.reports.style import STYLE


@contextlib.contextmanager
def styled(names: Iterable[str] = (), settings: Any = None) -> Iterator[None]:
    """Give one warning, in place of matplotlib's many, if some letters are in no font."""
    fonts = {"font.family": [STYLE["font.family"], *_fallbacks("".join(names))]}
    with matplotlib.rc_context(STYLE | fonts | (settings or {})), warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "Glyph")
        warnings.filterwarnings("ignore", "Matplotlib currently does not support")
        yield
    missing: dict[str, None] = {}
    for each in caught:
        if glyph := re.match(r"Glyph (\d+)", str(each.message)):
            missing[chr(int(glyph[1]))] = None
        else:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
    if missing:
        letters = "".join(missing)[:20]
        output.warn(f"the plot shows boxes for letters such as {letters!r}, since it found no installed font with them")


def _fallbacks(text: str) -> list[str]:
    def lacking(path: str, codes: set[int]) -> set[int]:
        font = font_manager.get_font(path)
        return {code for code in codes if not font.get_char_index(code)}

    own = font_manager.findfont(font_manager.FontProperties(family=[STYLE["font.family"]]))
    missing, families = lacking(own, {ord(each) for each in text if each.isprintable()}), list[str]()
    for entry in sorted(font_manager.fontManager.ttflist, key=lambda each: (each.name, each.fname)):
        is_plain = entry.style == "normal" and entry.weight in (400, "normal") and "Last Resort" not in entry.name
        with contextlib.suppress(OSError, RuntimeError):
            if missing and is_plain and (rest := lacking(entry.fname, missing)) != missing:
                missing, families = rest, [*families, entry.name]
    return families
