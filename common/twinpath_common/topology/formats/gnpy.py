"""GNPy's JSON. The ROADMs are the nodes, and a chain of fibres and amplifiers from one to another is a link."""

from collections import defaultdict
from typing import Any

from twinpath.sdk.errors import InputError, unknown
from twinpath_common.topology.formats.attributes import label_of, position_of
from twinpath_common.topology.formats.draft import Draft
from twinpath_common.topology.formats.json_values import as_list, as_name, as_number, as_object, at, some
from twinpath_common.topology.model import Link

KM_PER_UNIT = {"km": 1.0, "m": 0.001}
WRAPPER = "gnpy-network-topology:topology"


def recognises(document: dict[str, Any]) -> bool:
    return "elements" in document or WRAPPER in document


def read(document: dict[str, Any]) -> Draft:
    document = as_object(document.get(WRAPPER, document), WRAPPER)
    draft = Draft(label_of(document.get("network_name")))
    draft.positions_in_doubt = True
    elements = _elements(document, draft)
    following: dict[str, list[str]] = defaultdict(list)
    for index, entry in enumerate(as_list(document.get("connections"), "connections")):
        with at(f"connections[{index}]"):
            tail, head = (as_name(as_object(entry, "it").get(end), end) for end in ("from_node", "to_node"))
            for uid in (tail, head):
                if uid not in elements:
                    raise unknown("element", uid, elements)
            if head not in following[tail]:
                following[tail].append(head)
    loose = []
    for roadm in filter(draft.has_node, elements):
        for first in following[roadm]:
            end, km = _follow(first, elements, following)
            if draft.has_node(end):
                draft.add_link(Link("", roadm, end, km=km), directed=True)
            elif km is not None:
                loose.append(first)
    if loose:
        draft.warnings.append(f"the fibres from {some(loose)} lead to no ROADM, and were left out")
    return draft


def _kind(element: dict[str, Any]) -> str:
    return str(element.get("type", "")).rpartition(":")[2].lower()


def _elements(document: dict[str, Any], draft: Draft) -> dict[str, dict[str, Any]]:
    elements: dict[str, dict[str, Any]] = {}
    for index, entry in enumerate(as_list(document.get("elements"), "elements")):
        with at(f"elements[{index}]"):
            uid = as_name(as_object(entry, "it").get("uid"), "uid")
            if elements.setdefault(uid, entry) is not entry:
                raise InputError(f"the uid {uid!r} appears twice")
            if _kind(entry) == "roadm":
                location = as_object(entry.get("metadata") or {}, "metadata").get("location") or {}
                draft.add_node(uid, label_of(uid), *position_of(as_object(location, "location")))
    if not any(map(draft.has_node, elements)):
        raise InputError("it has no element of type Roadm, and those are the nodes")
    return elements


def _follow(uid: str, elements: dict[str, dict[str, Any]], following: dict[str, list[str]]) -> tuple[str, float | None]:
    """Return where a chain of elements ends, and the length of its fibres, which is unknown if it has none."""
    lengths, seen = [], set()
    while _kind(elements[uid]) not in ("roadm", "transceiver"):
        if uid in seen or len(following[uid]) > 1:
            raise InputError(f"the chain of fibres and amplifiers branches or loops at {uid!r}")
        seen.add(uid)
        if _kind(elements[uid]).endswith("fiber"):
            with at(uid):
                lengths.append(_length(as_object(elements[uid].get("params"), "params")))
        if not following[uid]:
            break
        uid = following[uid][0]
    return uid, round(sum(lengths), 6) if lengths else None


def _length(parameters: dict[str, Any]) -> float:
    unit = str(parameters.get("length_units", "km")).lower()
    if unit not in KM_PER_UNIT:
        raise InputError(f"length_units is km or m, not {unit!r}")
    return as_number(parameters.get("length"), "length") * KM_PER_UNIT[unit]
