"""Progress on standard error: a bar on a terminal, and a line now and then anywhere else."""

import logging
import sys
import time
from collections.abc import Callable
from typing import Any, Self

from twinpath_common.commands.program import Arguments

log = logging.getLogger(__name__)
LINE_INTERVAL = 2.0

OnProgress = Callable[[int, int, str], None]
"""Takes how much has been done, the total, and a note."""


class Progress:
    def __init__(self, arguments: Arguments, title: str, after: float = 0.0, may_draw: bool = True) -> None:
        """Without a terminal, the first line of progress is logged only after `after` seconds."""
        self._title, self._quiet = title, not log.isEnabledFor(logging.INFO)
        self._drawn = may_draw and sys.stderr.isatty() and arguments.log_format == "text"
        self._bar: Any = None
        self._last_line = time.monotonic() + after - LINE_INTERVAL

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar:
            self._bar.stop()
            self._bar = None

    def update(self, done: int, total: int, note: str = "") -> None:
        if self._quiet:
            return
        if self._drawn:
            self._draw(done, total, note)
        elif time.monotonic() - self._last_line >= LINE_INTERVAL:
            self._last_line = time.monotonic()
            log.info("%s: %s of %s%s", self._title, f"{done:,}", f"{total:,}", f", {note}" if note else "")

    def _draw(self, done: int, total: int, note: str) -> None:
        if not self._bar:
            from rich import console, progress

            columns = (self._title, progress.BarColumn(), progress.MofNCompleteColumn())
            text = progress.TextColumn("{task.description}", markup=False)
            errors = console.Console(stderr=True, markup=False, highlight=False)
            self._bar = progress.Progress(*columns, text, console=errors, transient=True, redirect_stdout=False)
            self._bar.add_task("")
            self._bar.start()
        self._bar.update(0, completed=done, total=total, description=note)
