"""Gives each link its GSNR, by having GNPy design the amplifiers and propagate a full load."""

import contextlib
import copy
import dataclasses
import logging
import math
import os
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from twinpath.sdk.errors import InputError
from twinpath_common.files.text import blame, first_character, read_sheets
from twinpath_common.topology.formats import gnpy as gnpy_format
from twinpath_common.topology.formats import gnpy_workbook
from twinpath_common.topology.formats.attributes import label_of
from twinpath_common.topology.formats.json_values import parse_json
from twinpath_common.topology.loading import load_topology
from twinpath_common.topology.model import Topology
from twinpath_controller.network.optics import grid_of

LOSS_DB_PER_KM, SHORTEST_KM = 0.2, 0.001
RAMAN_SOLVER = {"flag": True, "solver_spatial_resolution": 50}
"""The solver's step is in metres, and is that of GNPy's example."""
Name = str | os.PathLike[str]


class Direction(NamedTuple):
    km: float
    path: list[Any]
    """GNPy's elements, from a transceiver to a transceiver."""


def qualify(source: Topology | Name, equipment: Name | None = None) -> Topology:
    """Return a topology in which every link has its `gsnr_db`. It needs the extra `gnpy`.

    `source` is a topology, or what `load_topology` reads. A GNPy network is taken as it is, and any other is built from
    its lengths. `equipment` is GNPy's equipment library, by default its example. Raises `InputError`.
    """
    if isinstance(source, Topology):
        return qualify_links(source, None, equipment)
    return qualify_links(load_topology(source), gnpy_document(source, None), equipment)


def gnpy_document(source: Name, encoding: str | None) -> dict[str, Any] | None:
    """Return the content of a file, if it is a GNPy network."""
    is_file = os.path.isfile(source)  # noqa: PTH113
    sheets = read_sheets(os.fspath(source), encoding, lambda warning: None) if is_file else {}
    if gnpy_workbook.recognises(sheets):
        with _needing_gnpy():
            from gnpy.tools.convert import xls_to_json_data
        with _explained("GNPy cannot read this workbook"):
            return dict(xls_to_json_data(Path(source)))
    document = parse_json(sheets[""]) if first_character(sheets.get("", "")) == "{" else {}
    return document if gnpy_format.recognises(document) else None


@contextlib.contextmanager
def _needing_gnpy() -> Iterator[None]:
    try:
        yield
    except ImportError:
        raise InputError("this needs GNPy, on Python 3.11 or 3.12: pip install 'twinpath[gnpy]'") from None


def qualify_links(
    topology: Topology,
    document: dict[str, Any] | None,
    equipment: Name | None,
    on_progress: Callable[[int, int, str], None] = lambda done, total, note: None,
) -> Topology:
    network, library, request = design(topology, document, equipment)
    directions, links, terminal = _directions(network, topology), [], 0.0
    for done, link in enumerate(topology.links):
        on_progress(done, len(topology.links), "")
        ratios = []
        for ways in filter(None, (directions[link.a, link.b], directions[link.b, link.a])):
            ways.remove(way := min(ways, key=lambda each: abs(each.km - (link.km or 0))))
            with _explained(f"GNPy cannot propagate over {link.id!r}"):
                _propagate(path := copy.deepcopy(way.path), request, library)
            alone, whole = (10 ** (-each / 10) for each in (path[-1].raw_snr_01nm, path[-1].snr_01nm))
            ratios.append(float(alone.max()))
            terminal = max(terminal, float((whole - alone).max()))
        if not ratios or not all(map(math.isfinite, ratios)):
            raise InputError(f"GNPy gives no signal quality for {link.id!r}")
        links.append(dataclasses.replace(link, gsnr_db=_decibels(max(ratios))))
    warnings = []
    if not math.isclose(spacing := request.spacing / 1e9, topology.grid_ghz):
        warnings.append(
            f"the GSNRs are for the equipment's {spacing:g} GHz grid, and the topology's is {topology.grid_ghz:g} GHz"
        )
    grid, low, high = grid_of(topology), request.f_min / 1e12, request.f_max / 1e12
    if not grid or grid.first_thz < low - 1e-6 or grid.frequency_thz(topology.wavelengths - 1) > high + 1e-6:
        warnings.append(
            f"the GSNRs are for the equipment's {low:g} to {high:g} THz, and the topology has channels outside that"
        )
    assumed: dict[str, Any] = {"baud_gbd": request.baud_rate / 1e9, "terminal_osnr_db": _decibels(terminal)}
    return dataclasses.replace(topology, links=tuple(links), warnings=tuple(warnings), **assumed)


def _propagate(path: list[Any], request: Any, library: Any) -> None:
    """Propagate a full load. A Raman amplifier needs GNPy's Raman solver, which is a global setting, off by default."""
    from gnpy.core.elements import RamanFiber
    from gnpy.core.parameters import SimParams
    from gnpy.topology.request import propagate

    before = {name: getattr(SimParams(), name).to_json() for name in ("nli_params", "raman_params")}
    if any(isinstance(each, RamanFiber) for each in path):
        SimParams.set_params(before | {"raman_params": RAMAN_SOLVER})
    try:
        propagate(path, request, library)
    finally:
        SimParams.set_params(before)


def _decibels(noise_to_signal: float) -> float:
    return round(-10 * math.log10(max(noise_to_signal, 1e-10)), 4)


@contextlib.contextmanager
def _explained(what: str) -> Iterator[None]:
    """Turn GNPy's many kinds of error into `InputError`, and silence the line that it logs for each amplifier."""
    logger = logging.getLogger("gnpy")
    level = logger.level
    logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    except Exception as error:
        cause = f"{error} is missing or unknown" if isinstance(error, KeyError) else str(error) or type(error).__name__
        raise InputError(f"{what}: {' '.join(cause.split())[:400]}") from None
    finally:
        logger.setLevel(level)


def design(topology: Topology, document: dict[str, Any] | None, equipment: Name | None) -> tuple[Any, Any, Any]:
    """Return GNPy's network with its amplifiers, its equipment library, and its request for a full load."""
    with _needing_gnpy():
        from gnpy.tools import json_io
        from gnpy.tools.convert_legacy_yang import yang_to_legacy
        from gnpy.tools.worker_utils import designed_network
    if document is None and topology.unmeasured:
        raise InputError(f"signal quality needs the length of every link, and {topology.unmeasured[0]!r} has none")
    with blame(str(equipment or "GNPy's example equipment")), _explained("GNPy cannot read it"):
        library = json_io.load_equipments_and_configs(Path(equipment) if equipment else None, [], [])
        fibre = "SSMF" if "SSMF" in library["Fiber"] else next(iter(library["Fiber"]))
    with _explained("GNPy cannot design this network (is it for another --equipment?)"):
        document = copy.deepcopy(document or _from_lengths(topology, fibre))
        document = yang_to_legacy(document) if gnpy_format.WRAPPER in document else document
        network, request, _ = designed_network(
            library, json_io.network_from_json(_with_transceivers(document), library)
        )
    return network, library, request


def _from_lengths(topology: Topology, fibre: str) -> dict[str, Any]:
    elements: list[dict[str, Any]] = [{"uid": node.id, "type": "Roadm"} for node in topology.nodes]
    ends = []
    for link in topology.links:
        parameters = {"length": max(link.km or 0, SHORTEST_KM), "length_units": "km", "loss_coef": LOSS_DB_PER_KM}
        for tail, head in ((link.a, link.b), (link.b, link.a)):
            uid = f"fibre\t{link.id} from {tail}"  # No node's id has a tab.
            elements.append({"uid": uid, "type": "Fiber", "type_variety": fibre, "params": dict(parameters)})
            ends += [(tail, uid), (uid, head)]
    return {"elements": elements, "connections": [{"from_node": a, "to_node": b} for a, b in ends]}


def _with_transceivers(document: dict[str, Any]) -> dict[str, Any]:
    kinds = {each["uid"]: each.get("type") for each in document["elements"]}
    served = {each["to_node"] for each in document["connections"] if kinds[each["from_node"]] == "Transceiver"}
    for roadm in [uid for uid, kind in kinds.items() if kind == "Roadm" and uid not in served]:
        document["elements"].append({"uid": (uid := f"transceiver\t{roadm}"), "type": "Transceiver"})
        document["connections"] += [{"from_node": uid, "to_node": roadm}, {"from_node": roadm, "to_node": uid}]
    return document


def _directions(network: Any, topology: Topology) -> dict[tuple[str, str], list[Direction]]:
    from gnpy.core.elements import Fiber, Roadm, Transceiver

    def transceiver(roadm: Any) -> Any:
        return next(each for each in network.predecessors(roadm) if isinstance(each, Transceiver))

    def node(roadm: Any) -> str:
        """GNPy names a workbook's ROADMs for their cities."""
        names = roadm.uid, (label := label_of(roadm.uid))
        return next((name for name in names if name in topology.node_index), label.removeprefix("roadm "))

    found = defaultdict(list)
    for start in (each for each in network if isinstance(each, Roadm)):
        for chain in ([first] for first in network.successors(start)):
            while not isinstance(chain[-1], Roadm | Transceiver) and network.out_degree(chain[-1]):
                chain.append(next(network.successors(chain[-1])))
            if isinstance(end := chain[-1], Roadm):
                km = sum(each.params.length for each in chain if isinstance(each, Fiber)) / 1000
                path = [transceiver(start), start, *chain, transceiver(end)]
                found[node(start), node(end)].append(Direction(km, path))
    return found
