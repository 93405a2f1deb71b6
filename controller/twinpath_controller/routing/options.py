"""The choice of algorithm, and its settings. Importing this compiles nothing."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

from twinpath.sdk.errors import InputError, suggestion

KERNELS = ("two-step", "ksp-ff", "route-first", "wavelength-scan", "exact", "rearrange", "defragment")
"""Each is the kernel of the same name, in the module of the same name."""
ALGORITHMS = (*KERNELS, "ilp")
DEFAULT_ALGORITHM = "rearrange"

SMALL_BUDGET = 100_000
"""Steps of search for each request, when serving or simulating: some milliseconds."""
QUICK_BUDGET = 2 * SMALL_BUDGET
"""The most that a live controller searches in its own process."""
GENEROUS_BUDGET = 500_000_000
DEFAULT_TIME_LIMIT = 10.0
DEFAULT_PATHS, MOST_PATHS = 5, 1_000

PLUG_IN = "a plug-in"
APPLIES_TO = {
    "same_wavelength": ("route-first",),
    "budget": ("exact", "rearrange", "defragment"),
    "objective": ("ilp",),
    "time_limit": ("ilp", PLUG_IN),
    "paths": ("ksp-ff",),
    "options": (PLUG_IN,),
}


@dataclass(frozen=True)
class Routing:
    """An algorithm and its settings. Raises `InputError` for an unknown name, or an invalid or unused setting."""

    algorithm: Any = DEFAULT_ALGORITHM
    """A built-in name, or a plug-in: `module:name`, `file.py:name`, or the function, class or instance itself."""
    load_weight: float = 1.0
    """A link costs `cost * (1 + load_weight * in_use / wavelengths)`."""
    same_wavelength: bool = False
    """Let `route-first` put both lightpaths on one wavelength."""
    budget: int | None = None
    """For `exact`, `rearrange` and `defragment`: the most search steps that one request may take."""
    objective: str | None = None
    """For `ilp`: `cost` (the default) for the cheapest pair, or `any`."""
    time_limit: float | None = None
    """For `ilp` and plug-ins: the most seconds that one request may take."""
    paths: int | None = None
    """For `ksp-ff`: how many of the shortest routes it tries. The default is 5."""
    options: Mapping[str, Any] | None = field(default=None, hash=False)
    """For a plug-in: the keyword arguments of its class or its function."""

    def __post_init__(self) -> None:
        if not (isinstance(self.algorithm, str) or callable(getattr(self.algorithm, "route", self.algorithm))):
            raise InputError(
                f"an algorithm is a name, a function or an object with route(); not {self.algorithm!r:.60}"
            )
        if not is_plug_in(self.algorithm) and self.algorithm not in ALGORITHMS:
            hint = suggestion(self.algorithm, ALGORITHMS) or f"; use {', '.join(ALGORITHMS)} or module:function"
            raise InputError(f"unknown algorithm {self.algorithm!r}{hint}")
        for setting, algorithms in APPLIES_TO.items():
            if getattr(self, setting) not in (None, False, {}) and not takes(self.algorithm, setting):
                flag = "--option" if setting == "options" else "--" + setting.replace("_", "-")
                raise InputError(f"{flag} is for {' or '.join(algorithms)}, not for {self.algorithm}")
        if not 0 <= self.load_weight <= 1e6:
            raise InputError(f"the load weight is a number from 0 to 1,000,000, not {self.load_weight}")
        if self.budget is not None and not 0 < self.budget < 2**62:
            raise InputError(f"the budget must be a positive number of steps, not {self.budget}")
        if self.time_limit is not None and not 0 < self.time_limit < 1e6:
            raise InputError(f"the time limit must be a positive number of seconds, not {self.time_limit}")
        if self.objective not in (None, "cost", "any"):
            raise InputError(f"the objective is cost or any, not {self.objective!r}")
        if self.paths is not None and not (isinstance(self.paths, Integral) and 0 < self.paths <= MOST_PATHS):
            raise InputError(f"the number of paths is a whole number from 1 to {MOST_PATHS:,}, not {self.paths!r}")
        if not isinstance(self.options, Mapping | None):
            raise InputError(f"the options are a dictionary, not {self.options!r:.60}")


def name_of(routing: Routing) -> str:
    algorithm = routing.algorithm
    return algorithm if isinstance(algorithm, str) else str(getattr(algorithm, "__name__", type(algorithm).__name__))


def is_plug_in(algorithm: object) -> bool:
    return not isinstance(algorithm, str) or ":" in algorithm


def is_slow(routing: Routing) -> bool:
    """Whether one decision may take so long that a live controller must make it in another process."""
    return routing.algorithm not in KERNELS or (routing.budget or 0) > QUICK_BUDGET


def with_generous_budget(routing: Routing) -> Routing:
    if routing.budget is None and takes(routing.algorithm, "budget"):
        return dataclasses.replace(routing, budget=GENEROUS_BUDGET)
    return routing


def takes(algorithm: object, setting: str) -> bool:
    return (PLUG_IN if is_plug_in(algorithm) else algorithm) in APPLIES_TO[setting]
