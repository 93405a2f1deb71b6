"""The names under which graph files and tables give a length, a cost, a position or a risk."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from twinpath_common.files.table import plain
from twinpath_controller.network.formats.json_values import as_integer, as_list, as_name, maybe_number
from twinpath_controller.network.topology import Link

_UNITS = {"": 1.0, "km": 1.0, "kms": 1.0, "m": 0.001, "mi": 1.609344, "miles": 1.609344}
_LENGTH_WORDS = ("length", "distance", "dist", "len", "linklength", "fiberlength", "fibrelength", "spanlength")
KM_PER_UNIT = {"km": 1.0, "miles": _UNITS["miles"]} | {
    f"{word}{joiner}{unit}": factor
    for word in _LENGTH_WORDS
    for joiner in ("", "in")
    for unit, factor in _UNITS.items()
}
COST = ("cost", "weight", "metric")
RISKS = ("risks", "risk", "srlg", "srlgs", "srg", "duct", "ducts", "riskgroup", "riskgroups")
LONGITUDE, LATITUDE = ("lon", "longitude", "long", "lng"), ("lat", "latitude")


def _first(attributes: Mapping[str, Any], names: Iterable[str]) -> tuple[str, Any]:
    return next(((name, attributes[name]) for name in names if attributes.get(name) not in (None, "")), ("", None))


def plain_keys(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    return {plain(str(key)): value for key, value in attributes.items()}


def label_of(value: Any) -> str:
    """Return a label as one line that is short enough to be an id."""
    return " ".join(re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", "" if value is None else str(value)).split())[:190]


def position_of(attributes: Mapping[str, Any]) -> tuple[float | None, float | None]:
    """Read only attributes named as longitude and latitude: `x`, `y` and `pos` are usually drawing positions."""
    lon, lat = (maybe_number(_first(attributes, names)[1], names[1]) for names in (LONGITUDE, LATITUDE))
    return (None, None) if lon is None or lat is None else (lon, lat)


def split_list(text: str) -> tuple[str, ...]:
    return tuple(dict.fromkeys(filter(None, map(str.strip, re.split(r"[,;|]", text)))))


def link_of(a: str, b: str, attributes: Mapping[str, Any], link_id: str = "") -> Link:
    unit, length = _first(attributes, KM_PER_UNIT)
    km, cost = maybe_number(length, "the length"), maybe_number(_first(attributes, COST)[1], "the cost")
    risks, wavelengths = _first(attributes, RISKS)[1], attributes.get("wavelengths")
    if isinstance(risks, set | frozenset):
        risks = sorted(risks, key=str)
    listed = risks if isinstance(risks, list | tuple) else split_list("" if risks is None else str(risks))
    if wavelengths is not None:
        wavelengths = tuple(sorted({as_integer(each, "a wavelength") for each in as_list(wavelengths, "wavelengths")}))
    return Link(
        link_id,
        a,
        b,
        cost=1 if cost is None else cost,
        km=km if km is None or KM_PER_UNIT[unit] == 1 else km * KM_PER_UNIT[unit],
        wavelengths=wavelengths,
        risks=tuple(dict.fromkeys(as_name(risk, "a risk") for risk in listed)),
    )
