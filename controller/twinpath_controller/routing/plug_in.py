"""Runs a researcher's own algorithm: `function(view, demand)`, returning `(working, backup)` or None."""

import hashlib
import importlib
import importlib.util
import inspect
import operator
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

from twinpath.sdk.errors import InputError, TwinpathError
from twinpath.sdk.model import BlockReason, Demand, Lightpath
from twinpath_controller.routing.options import Routing
from twinpath_controller.routing.router import AlgorithmError, Decision, Router, Solver
from twinpath_controller.routing.view import NetworkView


def new_solver(routing: Routing) -> Solver:
    name, function = routing.algorithm, _load(routing.algorithm)

    def solve(router: Router, demand: Demand) -> Decision:
        view = NetworkView(router, demand)
        try:
            answer = function(view, demand)
        except (Exception, SystemExit) as error:
            raise AlgorithmError(f"{name} raised {_describe(error)}") from error
        if answer is None:
            return router.explain(demand, BlockReason.SEARCH_FAILED, proven=False)
        try:
            working, backup = (answer, None) if isinstance(answer, Lightpath) else answer
            return Decision(_checked(view, working), None if backup is None else _checked(view, backup))
        except (TypeError, ValueError, TwinpathError) as error:
            raise AlgorithmError(
                f"the answer of {name} was refused: it is not (working, backup) or None: {error}"
            ) from None

    return solve


def _checked(view: NetworkView, path: Any) -> Lightpath:
    nodes, links, wavelength = path
    rebuilt = view.lightpath(list(links), operator.index(wavelength))
    if rebuilt.nodes != tuple(nodes):
        raise ValueError(f"the links {list(links)} do not pass the nodes {list(nodes)}")
    return rebuilt


def _describe(error: BaseException) -> str:
    frames = [frame for frame in traceback.extract_tb(error.__traceback__)[1:] if "importlib" not in frame.filename]
    place = f" at {Path(frames[0].filename).name}, line {frames[0].lineno}" if frames else ""
    return f"{type(error).__name__}{place}: {error}"


def source_digest(name: str) -> str:
    """Return a hash of the file that defines a plug-in, or "" if it has no file."""
    try:
        return hashlib.sha256(Path(inspect.getfile(inspect.unwrap(_load(name)))).read_bytes()).hexdigest()[:16]
    except (TypeError, OSError):
        return ""


def _load(name: str) -> Callable[[NetworkView, Demand], Any]:
    """Load `module:function`, where the module is importable, is in the working folder, or is a path ending in .py."""
    source, _, attribute = name.rpartition(":")
    try:
        if source.endswith(".py") and (spec := importlib.util.spec_from_file_location("twinpath_plug_in", source)):
            sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
            assert spec.loader
            spec.loader.exec_module(module)
        else:
            if str(Path.cwd()) not in sys.path:
                sys.path.append(str(Path.cwd()))
            importlib.invalidate_caches()
            module = importlib.import_module(source)
    except (Exception, SystemExit) as error:
        raise InputError(f"cannot load the algorithm {name}: {_describe(error)}") from None
    function: Callable[[NetworkView, Demand], Any] | None = getattr(module, attribute, None)
    if not callable(function):
        raise InputError(f"cannot load the algorithm {name}: {source} has no function {attribute!r}")
    return function
