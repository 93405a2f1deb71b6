"""Runs a researcher's own algorithm: `function(view, demand)`, returning `(working, backup)` or None."""

import hashlib
import inspect
import operator
from pathlib import Path
from typing import Any

from twinpath.sdk.errors import TwinpathError
from twinpath.sdk.model import BlockReason, Demand, Lightpath
from twinpath_common import plug_ins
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
            raise AlgorithmError(f"{name} raised {plug_ins.describe(error)}") from error
        if answer is None:
            best = router.cheapest(demand)
            return best if best.reason else Decision(reason=BlockReason.SEARCH_FAILED)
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


def source_digest(name: str) -> str:
    """Return a hash of the file that defines a plug-in, or "" if it has no file."""
    try:
        return hashlib.sha256(Path(inspect.getfile(inspect.unwrap(_load(name)))).read_bytes()).hexdigest()[:16]
    except (TypeError, OSError):
        return ""


def _load(name: str) -> Any:
    return plug_ins.load(name, "algorithm", "function")
