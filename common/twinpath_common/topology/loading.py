"""Gets a topology from a name, a file or a graph."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from twinpath.sdk.errors import InputError, suggestion
from twinpath_common.files.text import blame, read_sheets
from twinpath_common.topology.formats.attributes import label_of
from twinpath_common.topology.formats.draft import Draft
from twinpath_common.topology.formats.node_link import read_graph
from twinpath_common.topology.formats.recognise import read_file
from twinpath_common.topology.model import Topology
from twinpath_common.topology.named import known_names, read_named

if TYPE_CHECKING:
    import networkx as nx


def load_topology(
    source: "str | os.PathLike[str] | nx.Graph[Any]",
    *,
    wavelengths: int | None = None,
    metric: str = "cost",
    encoding: str | None = None,
    directed: bool | None = None,
) -> Topology:
    """Return the network in a file of any known format or a networkx graph, or one named like `sndlib/germany50`.

    `wavelengths` overrides the file's count. With `metric="km"`, each link costs its length. `directed` says
    whether a link that is listed in both directions is one fibre, in place of the file's word or a guess.
    Raises `InputError`, naming the file and the cause, if the network cannot be read or is not valid.

    >>> len(load_topology("nsfnet16").links)
    25
    """
    if metric not in ("cost", "km"):
        raise InputError(f"the metric is cost or km, not {metric!r}")
    name = os.fspath(source) if isinstance(source, str | os.PathLike) else None
    with blame("the graph" if name is None else name):
        draft = read_graph(source) if name is None else _read(name, encoding)
        draft.name = label_of(draft.name) or "graph"
        topology = draft.finish(wavelengths, directed)
        return topology.costed_by_length() if metric == "km" else topology


def _read(name: str, encoding: str | None) -> Draft:
    if not os.path.isfile(name) and (draft := read_named(name)):  # noqa: PTH113 (Path raises on a long name)
        return draft
    if not os.path.exists(name):  # noqa: PTH110
        hint = suggestion(name, known_names()) or "; try nsfnet16, sndlib/germany50 or topozoo/Abilene"
        raise InputError(f"there is no such file or named network{hint}")
    warnings: list[str] = []
    draft = read_file(read_sheets(name, encoding, warnings.append))
    draft.warnings[:0] = warnings
    draft.name = draft.name or Path(name).stem
    return draft
