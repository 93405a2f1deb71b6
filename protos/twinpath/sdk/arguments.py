"""Checks and converts the SDK's arguments, or raises an `InputError` that says what is wrong."""

from collections.abc import Iterable, Mapping
from enum import StrEnum
from numbers import Integral, Real
from typing import TypeVar

from twinpath.sdk.errors import InputError, suggestion
from twinpath.sdk.model import Admission, Connection, Demand, Lightpath, LinkStatus, Protection

E = TypeVar("E", bound=StrEnum)
Names = str | Iterable[str]
"""One name, or several."""
Id = str | Connection | Admission
"""A connection's id, or a `Connection` or `Admission` that has one."""


def _wrong(what: str, wanted: str, value: object) -> InputError:
    return InputError(f"{what} must be {wanted}, not {value!r:.80}")


def text(what: str, value: object) -> str:
    if not isinstance(value, str):
        raise _wrong(what, "a string", value)
    if not value.isascii() and value != value.encode(errors="replace").decode():
        raise _wrong(what, "valid Unicode", value)
    return value


def names(what: str, value: object) -> tuple[str, ...]:
    """A string is one name, and not a list of letters. A list may hold lists. A `Lightpath` stands for its links."""
    if isinstance(value, Lightpath):
        return value.links
    if isinstance(value, LinkStatus):
        return (value.id,)
    if isinstance(value, str):
        return (text(what, value),)
    if value is None:
        return ()
    if not isinstance(value, Iterable) or isinstance(value, bytes | Connection | Demand):
        raise _wrong(what, "a name or a list of names", value)
    return tuple(name for each in value for name in names(what, each))


def member(what: str, kind: type[E], value: object) -> E:
    if value not in list(kind):
        hint = suggestion(str(value), kind) or f"; use {', '.join(kind)}"
        raise InputError(f"unknown {what} {value!r:.80}{hint}")
    return kind(str(value))


def members(what: str, kind: type[E], value: object) -> list[E]:
    return [member(what, kind, each) for each in names(what, value)]


def connection_id(value: object) -> str:
    if isinstance(value, Admission):
        if not value.connection:
            raise InputError(f"this request was blocked ({value.reason}), so it has no connection")
        value = value.connection
    return value.id if isinstance(value, Connection) else text("a connection's id", value)


def number(what: str, value: object) -> float:
    if not isinstance(value, Real) or isinstance(value, bool):
        raise _wrong(what, "a number", value)
    return float(value)


def wavelength(value: object) -> int:
    if not isinstance(value, Integral) or not 0 <= int(value) < 2**31:
        raise _wrong("the wavelength", "a whole number, counted from 0", value)
    return int(value)


def holding_seconds(value: object) -> float:
    if not 0 < (seconds := number("the holding time", value)) < 1e10:
        raise InputError(f"the holding time must be a positive number of seconds, not {value}")
    return seconds


def labels(value: object) -> dict[str, str]:
    if not isinstance(value, Mapping):
        raise _wrong("labels", 'a dictionary, such as {"team": "video"}', value)
    return {text("a label's key", key): text(f"the label {key!r}", each) for key, each in value.items()}


def demand(value: object) -> Demand:
    if not isinstance(value, Demand):
        raise _wrong("the demand", "a Demand(source, destination)", value)
    source, destination, protection, node_disjoint, avoid_links, avoid_nodes, reach_km, pinned = value
    for what, flag in (("node_disjoint", node_disjoint), ("pinned", pinned)):
        if flag not in (None, False, True):
            raise _wrong(what, "True or False", flag)
    return Demand(
        text("the source", source),
        text("the destination", destination),
        protection
        if protection is None or type(protection) is Protection
        else member("protection", Protection, protection),
        node_disjoint,
        names("avoid_links", avoid_links) if avoid_links else (),
        names("avoid_nodes", avoid_nodes) if avoid_nodes else (),
        None if reach_km is None else number("reach_km", reach_km),
        pinned,
        None if value.min_gsnr_db is None else number("min_gsnr_db", value.min_gsnr_db),
    )
