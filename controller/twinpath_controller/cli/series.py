"""The series of a study, from its flags: each algorithm, with each value of each setting that is swept."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from twinpath.sdk.errors import InputError
from twinpath.sdk.model import Protection
from twinpath_common.commands.program import Arguments
from twinpath_controller.cli.options import COMPARED, option_value, options_from, protections
from twinpath_controller.routing.options import APPLIES_TO, Routing, is_plug_in, takes
from twinpath_controller.routing.plug_in import taken_options
from twinpath_controller.simulation.experiment import Series

PROTECTIONS = "dedicated,shared"
SWEPT = "paths", "options"


def series_from(arguments: Arguments, counts: list[int], is_mixed: bool) -> list[Series]:
    kinds = protections(arguments.protection or [Protection.SHARED if is_mixed else PROTECTIONS])
    if is_mixed and len(kinds) > 1:
        raise InputError("the matrix has a protection column, so --protection is one kind, for its empty cells")
    curves = list(_curves(arguments))
    for name, count in Counter(name for name, _ in curves).items():
        if count > 1:
            raise InputError(f"two curves are named {name!r}")
    return [Series(routing, kind, count, name) for count in counts for name, routing in curves for kind in kinds]


def _curves(arguments: Arguments) -> Iterator[tuple[str, Routing]]:
    words = dict.fromkeys(word.strip() for text in arguments.algorithm or [COMPARED] for word in text.split(","))
    named = [_named(word) for word in words]
    given = {setting: getattr(arguments, setting) for setting in APPLIES_TO if setting not in SWEPT}
    swept: dict[str, list[Any]] = {}
    for key, text in options_from(arguments):
        listed = (option_value(each.strip()) for each in text.split(","))
        swept[key] = list(dict.fromkeys([*swept.get(key, ()), *listed]))
    every: dict[str, Any] = given | {"paths": arguments.paths and arguments.paths[0], "options": swept}
    for setting, value in every.items():
        if value and not any(takes(algorithm, setting) for _, algorithm in named):
            Routing(named[0][1], **{setting: value})  # Raises, naming the algorithms that take the setting.
    taken = {algorithm: taken_options(algorithm, swept) if is_plug_in(algorithm) else [] for _, algorithm in named}
    if unknown := [key for key in swept if not any(key in keys for keys in taken.values())]:
        raise InputError(f"no algorithm of the study has an option {unknown[0]!r}")
    for name, algorithm in named:
        settings = {setting: value for setting, value in given.items() if value and takes(algorithm, setting)}
        has_paths = arguments.paths and takes(algorithm, "paths")
        own = {"paths": arguments.paths} if has_paths else {key: swept[key] for key in taken[algorithm]}
        for values in itertools.product(*own.values()):
            chosen = dict(zip(own, values, strict=True))
            shown = [f"{key}={value}" for key, value in chosen.items() if len(own[key]) > 1]
            more = chosen if has_paths else {"options": chosen or None}
            yield " ".join([name, *shown]), Routing(algorithm, arguments.load_weight, **settings, **more)


def _named(word: str) -> tuple[str, str]:
    """Split NAME=ALGORITHM, unless the = is part of a file's path."""
    found = re.fullmatch(r"([^=]+)=(.+)", word)
    return (
        (found[1].strip(), found[2].strip()) if found and not Path(word.rpartition(":")[0]).is_file() else (word, word)
    )
