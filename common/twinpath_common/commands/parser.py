"""An argument parser that knows which flags conflict, and raises `InputError` instead of exiting."""

import argparse
import re
from collections.abc import Callable
from typing import Any, NoReturn

from twinpath.sdk.errors import InputError, suggestion

Condition = Callable[[argparse.Namespace], object]


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)
        self.conflicts: list[tuple[tuple[str, str], Condition | None]] = []

    def conflict(self, name: str, *others: str, when: Condition | None = None) -> None:
        """Declare that a flag goes with none of `others`, so that a flag can override a setting that contradicts it.

        Flags are named by their attributes. Two flags conflict if both are set or, with `when`, if that condition
        holds.
        """
        self.conflicts += [((name, other), when) for other in others]

    def error(self, message: str) -> NoReturn:
        if found := re.fullmatch(r"argument (\S+): invalid choice: '(.*)' \(choose from (.*)\)", message, re.DOTALL):
            what, word, choices = found.groups()
            hint = suggestion(word, choices.replace("'", "").split(", "))
            message = f"unknown command {word!r}{hint}" if what == "COMMAND" else message + hint
        raise InputError(f"{message} (see {self.prog} --help)")
