"""Lets a named tuple gain attributes without growing.

Programs unpack the SDK's named tuples, so a released one must keep its length. What it gains later is kept in the
instance's `__dict__`. A class lists those extras as annotated class attributes, with their defaults:

    class Lightpath(Extras, _LightpathFields):
        km: float | None = None

The constructor and `_replace` then take the extras as keywords, `_asdict` returns them, and `copy` and `pickle` keep
them. They do not count when tuples are compared.
"""

import inspect
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self


class Extras:
    _extras: ClassVar[dict[str, Any]] = {}

    def __init_subclass__(cls) -> None:
        own = {name: vars(cls)[name] for name in inspect.get_annotations(cls) if name in vars(cls)}
        cls._extras = cls._extras | own
        if Extras in cls.__bases__ and "__new__" not in vars(cls):  # So that `help` shows more than *args.
            fields = inspect.signature(cls.__bases__[-1]).parameters.values()
            extras = (inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=own[name]) for name in own)
            cls.__signature__ = inspect.Signature([*fields, *extras])  # type: ignore[attr-defined]

    if not TYPE_CHECKING:  # A type checker is to go on checking the tuple's own fields.

        def __new__(cls, *fields, **named):
            if not named:
                is_whole = len(fields) == len(cls._fields)  # This is the usual case, and it has to be quick.
                return tuple.__new__(cls, fields) if is_whole else super().__new__(cls, *fields)
            extras = {name: named.pop(name) for name in cls._extras.keys() & named.keys()}
            return super().__new__(cls, *fields, **named)._set_extras(extras)

    def _set_extras(self, extras: Mapping[str, Any]) -> Self:
        for name, value in extras.items():
            if name not in self._extras or value is not self._extras[name]:
                setattr(self, name, value)
        return self

    def _replace(self, /, **changes: Any) -> Self:
        extras = vars(self) | {name: changes.pop(name) for name in self._extras if name in changes}
        changed: Self = super()._replace(**changes)  # type: ignore[misc]
        return changed._set_extras(extras)

    __replace__ = _replace

    def _asdict(self) -> dict[str, Any]:
        """Return the fields, and the extras that are not None."""
        extras = ((name, getattr(self, name)) for name in self._extras)
        known = {
            name: dict(value) if isinstance(value, Mapping) else value for name, value in extras if value is not None
        }
        fields: dict[str, Any] = super()._asdict()  # type: ignore[misc]
        return fields | known
