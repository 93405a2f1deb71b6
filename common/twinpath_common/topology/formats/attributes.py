"""The names under which graph files and tables give a length, a cost or a position."""

import functools
import re
from collections.abc import Iterable, Mapping
from typing import Any

from twinpath_common.files.table import plain
from twinpath_common.topology.formats.json_values import maybe_number

MILE = 1.609344
KM_PER_UNIT = {"km": 1.0, "kms": 1.0, "км": 1.0, "m": 0.001, "mi": MILE, "mile": MILE, "miles": MILE}
KM_PER_UNIT |= {
    f"{kilo}{metre}{s}": 1.0 if kilo else 0.001
    for kilo in ("kilo", "")
    for metre in ("metre", "meter")
    for s in ("", "s")
}
_WORDS = "length|distance|dist|len|länge|laenge|entfernung|distanz|longueur|distancia|distância|distanza|lunghezza"
_WORDS += "|comprimento|lengte|afstand|długość|długosc|длина|расстояние|距离|长度|距離"
_LENGTH = re.compile(
    rf"(?:link|fiber|fibre|span|route|cable|edge)?(?:{_WORDS})(?:(?:in|en)?({'|'.join(KM_PER_UNIT)}))?"
)
_ENDS_IN_A_UNIT = re.compile(r"(?:^|[\s(\[_-])(km|км|miles)[)\]]?$")
_IS_A_RATE = re.compile(r"per|cost|price|loss|att|db|reach|max|min|pro\b")
_MAYBE = re.compile(rf"{_WORDS}|km|mile|meter|metre|span|weight")
COST = ("cost", "weight", "metric")
LONGITUDE, LATITUDE = ("lon", "longitude", "long", "lng"), ("lat", "latitude")


@functools.lru_cache(1_024)
def km_per_unit(key: str) -> float | None:
    """Return the km in the unit that an attribute's name gives, or None if it does not name a length."""
    key = key.casefold().strip()
    found = _LENGTH.fullmatch(plain(key)) or (not _IS_A_RATE.search(key) and _ENDS_IN_A_UNIT.search(key))
    return KM_PER_UNIT[found[1] or "km"] if found else None


def might_be_length(key: str) -> bool:
    return _MAYBE.search(plain(key)) is not None


def split_unit(cell: str) -> tuple[str, float | None]:
    """Split "120 km" into its number and the km in its unit."""
    found = re.fullmatch(r"(.*\d)\s*([^\W\d]+)\.?", cell)
    return (
        (found[1], KM_PER_UNIT[found[2].casefold()]) if found and found[2].casefold() in KM_PER_UNIT else (cell, None)
    )


def _first(attributes: Mapping[str, Any], names: Iterable[str]) -> Any:
    return next((attributes[name] for name in names if attributes.get(name) not in (None, "")), None)


def plain_keys(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    return {plain(str(key)): value for key, value in attributes.items()}


def label_of(value: Any) -> str:
    """Return a label as one line that is short enough to be an id."""
    return " ".join(re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", "" if value is None else str(value)).split())[:190]


def position_of(attributes: Mapping[str, Any]) -> tuple[float | None, float | None]:
    """Read only attributes named as longitude and latitude: `x`, `y` and `pos` are usually drawing positions."""
    lon, lat = (maybe_number(_first(attributes, names), names[1]) for names in (LONGITUDE, LATITUDE))
    return (None, None) if lon is None or lat is None else (lon, lat)
