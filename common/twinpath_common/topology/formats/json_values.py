"""Takes values out of parsed JSON, and says what is wrong when they are not what they should be."""

import contextlib
import json
import math
from collections.abc import Iterable, Iterator
from typing import Any

from twinpath.sdk.errors import InputError


def parse_json(text: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        cause = "JSON takes no comments" if text.startswith(("//", "/*", "#"), error.pos) else error.msg.lower()
        raise InputError(f"line {error.lineno}: it is not valid JSON: {cause}") from None
    except (RecursionError, ValueError):
        raise InputError("its JSON is nested too deeply, or has a number that is too long") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found = dict(pairs)
    if len(found) < len(pairs):
        for key, value in pairs:
            if value != found[key]:
                raise InputError(f"the key {key!r} appears twice in one object, with different values")
    return found


@contextlib.contextmanager
def at(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _wrong(what: str, kind: str, value: Any) -> InputError:
    return InputError(f"{what} is missing" if value is None else f"{what} must be {kind}, not {str(value)[:40]!r}")


def as_object(value: Any, what: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise _wrong(what, "an object", value)
    return value


def as_list(value: Any, what: str) -> list[Any]:
    if not isinstance(value, list | tuple | set | frozenset | range):
        raise _wrong(what, "a list", value)
    return list(value)


def as_name(value: Any, what: str) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise _wrong(what, "text or a whole number", value)
    return str(value)


def as_number(value: Any, what: str) -> float:
    number = math.nan
    if not isinstance(value, bool):
        with contextlib.suppress(TypeError, ValueError, OverflowError):
            number = float(value)
    if not math.isfinite(number):
        raise _wrong(what, "a number", value)
    return value if type(value) is int else number


def maybe_number(value: Any, what: str) -> float | None:
    return None if value is None or value == "" else as_number(value, what)


def as_integer(value: Any, what: str) -> int:
    number = as_number(value, what)
    if number != int(number):
        raise _wrong(what, "a whole number", value)
    return int(number)


def some(names: Iterable[str], limit: int = 5) -> str:
    """Return the first few names of a list, as text for a message."""
    names = list(names)
    more = f" and {len(names) - limit:,} more" if len(names) > limit else ""
    return ", ".join(map(repr, names[:limit])) + more
