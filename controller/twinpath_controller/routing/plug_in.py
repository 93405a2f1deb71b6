"""Runs a researcher's own algorithm: a function `route(view, demand)`, or an object that has such a method."""

import functools
import inspect
import operator
from collections.abc import Callable, Iterable
from typing import Any

from twinpath.sdk.errors import InputError, TwinpathError
from twinpath.sdk.model import BlockReason, Connection, Demand, Lightpath
from twinpath_common import plug_ins
from twinpath_controller.routing.options import name_of
from twinpath_controller.routing.router import AlgorithmError, Decision, Router
from twinpath_controller.routing.view import Memory, NetworkView


class PlugIn:
    def __init__(self, router: Router) -> None:
        self._name, self._router, self._memory = name_of(router.routing), router, Memory(router)
        found, options = _load(router.routing.algorithm), router.routing.options or {}
        if unknown := [key for key in options if key not in taken_options(found, options)]:
            raise InputError(f"{self._name} has no option {unknown[0]!r}")
        if inspect.isclass(found):
            try:
                found, options = found(**options), {}
            except (Exception, SystemExit) as error:
                raise InputError(f"cannot start the algorithm {self._name}: {plug_ins.describe(error)}") from error
        self._route = functools.partial(_route_of(found), **options) if options else _route_of(found)
        if not callable(self._route):
            raise InputError(f"{self._name} has no method route(view, demand)")
        self._released = getattr(found, "released", None)
        if callable(self._released):
            router.on_release = self._on_release

    def _call(self, function: Any, demand: Demand, argument: Demand | Connection) -> Any:
        try:
            return function(NetworkView(self._memory, demand), argument)
        except (Exception, SystemExit) as error:
            raise AlgorithmError(f"{self._name} raised {plug_ins.describe(error)}") from error

    def _on_release(self, connection: Connection) -> None:
        self._call(self._released, connection.demand, connection)

    def __call__(self, router: Router, demand: Demand) -> Decision:
        if (answer := self._call(self._route, demand, demand)) is None:
            return self._blocked(demand)
        try:
            working, backup = (answer, None) if isinstance(answer, Lightpath) else answer
            return Decision(self._checked(demand, working), None if backup is None else self._checked(demand, backup))
        except (TypeError, ValueError, TwinpathError) as error:
            refusal = f"{answer!r:.300} is not (working, backup) or None, with lightpaths from view.lightpath: {error}"
            raise AlgorithmError(f"the answer of {self._name} was refused: {refusal}") from None

    def _blocked(self, demand: Demand) -> Decision:
        """The reason is `SEARCH_FAILED` only if another algorithm does find lightpaths."""
        best = self._router.cheapest(demand)
        if best.reason:
            return Decision(reason=BlockReason.NO_CONTINUOUS_WAVELENGTH) if best.reason == "search_failed" else best
        description = f"{self._name} blocked it, though another algorithm could have routed it on free channels"
        return Decision(reason=BlockReason.SEARCH_FAILED, description=description)

    def _checked(self, demand: Demand, path: Any) -> Lightpath:
        nodes, links, wavelength = path
        rebuilt = self._memory.lightpath(demand[0], tuple(links), operator.index(wavelength))
        if rebuilt[0] != tuple(nodes):
            raise ValueError(f"the links {list(links)} do not pass the nodes {list(nodes)}")
        return rebuilt


def _load(algorithm: Any) -> Any:
    return plug_ins.load(algorithm, "algorithm", "function or class") if isinstance(algorithm, str) else algorithm


def _route_of(found: Any) -> Callable[..., Any]:
    route: Callable[..., Any] = getattr(found, "route", found)
    return route


def taken_options(algorithm: Any, keys: Iterable[str]) -> list[str]:
    """Return those of the options that a plug-in's class or function has a parameter for."""
    if not (keys := list(keys)):
        return []
    found = _load(algorithm)
    try:
        is_class = inspect.isclass(found)
        parameters = list(inspect.signature(found if is_class else _route_of(found)).parameters.values())
    except (TypeError, ValueError):
        return keys
    names = {each.name for each in parameters[0 if is_class else 2 :]}
    return [key for key in keys if key in names or any(each.kind is each.VAR_KEYWORD for each in parameters)]
