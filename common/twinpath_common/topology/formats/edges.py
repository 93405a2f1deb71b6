"""Makes a link of an edge's attributes, in any graph format, and notes those that it leaves unread."""

from collections.abc import Iterator, Mapping
from typing import Any

from twinpath_common.files.numbers import is_number
from twinpath_common.files.table import plain
from twinpath_common.topology.formats.attributes import COST, km_per_unit, might_be_length, split_unit
from twinpath_common.topology.formats.draft import Draft
from twinpath_common.topology.formats.json_values import as_integer, as_list, as_number
from twinpath_common.topology.formats.risks import is_risk, might_be_risk, risks_in
from twinpath_common.topology.model import Link

STRUCTURE = ("source", "target", "src", "dst", "id", "key", "wavelengths", "linkspeed", "linkspeedraw")
"""Attributes that may be numbers but are never lengths. The last two are the Topology Zoo's."""


def link_of(draft: Draft, a: str, b: str, attributes: Mapping[Any, Any], link_id: str = "") -> Link:
    values = {key: value for key, value in _flat(attributes) if value is not None and not _is_empty(value)}
    lengths = sorted(
        (key for key in values if km_per_unit(key)), key=lambda key: (plain(key) != "km", "len" not in key.lower())
    )
    costs = sorted((key for key in values if plain(key) in COST), key=lambda key: COST.index(plain(key)))
    risks, km = list(filter(is_risk, values)), None
    if lengths:
        number, unit = split_unit(given) if isinstance(given := values[lengths[0]], str) else (given, None)
        km, unit = as_number(number, "the length"), unit or km_per_unit(lengths[0]) or 1
        km = km if unit == 1 else km * unit
    for key, value in values.items():
        if key not in (*lengths[:1], *risks) and plain(key) not in (*STRUCTURE, "cost"):
            could_be_length = might_be_length(key) or is_number(str(value)) if km is None else key in lengths
            if could_be_length or might_be_risk(key):
                draft.unread[key] = None
    wavelengths = next((value for key, value in values.items() if plain(key) == "wavelengths"), None)
    if wavelengths is not None:
        wavelengths = tuple(sorted({as_integer(each, "a wavelength") for each in as_list(wavelengths, "wavelengths")}))
    cost = as_number(values[costs[0]], "the cost") if costs else 1
    groups = dict.fromkeys(name for key in risks for name in risks_in(key, values[key]))
    return Link(link_id, a, b, cost, km, wavelengths, tuple(groups))


def _is_empty(value: Any) -> bool:
    return isinstance(value, str) and not value.strip()


def _flat(attributes: Mapping[Any, Any]) -> Iterator[tuple[str, Any]]:
    """Some files keep an edge's attributes one level down, under a key such as "data"."""
    for key, value in attributes.items():
        if isinstance(value, Mapping) and not (is_risk(str(key)) or km_per_unit(str(key))):
            yield from ((str(inner), each) for inner, each in value.items() if inner not in attributes)
        else:
            yield str(key), value
