"""Gets a topology from a name or a file."""

import os
from pathlib import Path

from twinpath.errors import InputError, suggestion
from twinpath.files.text import blame, read_text
from twinpath_controller.network.formats import native
from twinpath_controller.network.formats.draft import Draft
from twinpath_controller.network.formats.json_values import parse_json
from twinpath_controller.network.named import known_names, read_named
from twinpath_controller.network.topology import Topology


def load_topology(
    source: str | os.PathLike[str],
    *,
    wavelengths: int | None = None,
    metric: str = "cost",
    encoding: str | None = None,
) -> Topology:
    """Load a network from a file, or by a name such as `nsfnet16` or `sndlib/germany50`.

    `wavelengths` overrides the file's count. With `metric="km"`, each link costs its length.
    Raises `InputError`, naming the file and the cause.

    >>> len(load_topology("nsfnet16").links)
    25
    """
    if metric not in ("cost", "km"):
        raise InputError(f"the metric is cost or km, not {metric!r}")
    name = os.fspath(source)
    with blame(name):
        topology = _read(name, encoding).finish(wavelengths)
        return topology.costed_by_length() if metric == "km" else topology


def _read(name: str, encoding: str | None) -> Draft:
    if not os.path.isfile(name) and (draft := read_named(name)):  # noqa: PTH113 (Path raises on a long name)
        return draft
    if not os.path.exists(name):  # noqa: PTH110
        hint = suggestion(name, known_names()) or "; try nsfnet16, sndlib/germany50 or topozoo/Abilene"
        raise InputError(f"there is no such file or named network{hint}")
    warnings: list[str] = []
    draft = native.read(parse_json(read_text(name, encoding, warnings.append)))
    draft.warnings[:0] = warnings
    draft.name = draft.name or Path(name).stem
    return draft
