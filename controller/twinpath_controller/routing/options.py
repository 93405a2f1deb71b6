"""The choice of algorithm, and its settings. Importing this compiles nothing."""

import dataclasses
from dataclasses import dataclass

from twinpath.sdk.errors import InputError, suggestion

KERNELS = ("two-step", "route-first", "wavelength-scan", "exact", "rearrange", "defragment")
"""Each is the kernel of the same name, in the module of the same name."""
ALGORITHMS = (*KERNELS, "ilp")
DEFAULT_ALGORITHM = "rearrange"

SMALL_BUDGET = 100_000
"""Steps of search for each request, when serving or simulating: some milliseconds."""
QUICK_BUDGET = 2 * SMALL_BUDGET
"""The most that a live controller searches in its own process."""
GENEROUS_BUDGET = 500_000_000
DEFAULT_TIME_LIMIT = 10.0

PLUG_IN = "a plug-in"
APPLIES_TO = {
    "same_wavelength": ("route-first",),
    "budget": ("exact", "rearrange", "defragment"),
    "objective": ("ilp",),
    "time_limit": ("ilp", PLUG_IN),
}


@dataclass(frozen=True)
class Routing:
    """An algorithm and its settings. Raises `InputError` for an unknown name, or an invalid or unused setting."""

    algorithm: str = DEFAULT_ALGORITHM
    """One of the built-in names, or `module:function`."""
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

    def __post_init__(self) -> None:
        if self.algorithm not in ALGORITHMS and not is_plug_in(self.algorithm):
            hint = suggestion(self.algorithm, ALGORITHMS) or f"; use {', '.join(ALGORITHMS)} or module:function"
            raise InputError(f"unknown algorithm {self.algorithm!r}{hint}")
        for setting, algorithms in APPLIES_TO.items():
            if getattr(self, setting) not in (None, False) and not takes(self.algorithm, setting):
                flag = "--" + setting.replace("_", "-")
                raise InputError(f"{flag} is for {' or '.join(algorithms)}, not for {self.algorithm}")
        if not 0 <= self.load_weight <= 1e6:
            raise InputError(f"the load weight is a number from 0 to 1,000,000, not {self.load_weight}")
        if self.budget is not None and not 0 < self.budget < 2**62:
            raise InputError(f"the budget must be a positive number of steps, not {self.budget}")
        if self.time_limit is not None and not 0 < self.time_limit < 1e6:
            raise InputError(f"the time limit must be a positive number of seconds, not {self.time_limit}")
        if self.objective not in (None, "cost", "any"):
            raise InputError(f"the objective is cost or any, not {self.objective!r}")


def is_plug_in(algorithm: str) -> bool:
    return ":" in algorithm


def is_slow(routing: Routing) -> bool:
    """Whether one decision may take so long that a live controller must make it in another process."""
    return routing.algorithm not in KERNELS or (routing.budget or 0) > QUICK_BUDGET


def with_generous_budget(routing: Routing) -> Routing:
    if routing.budget is None and takes(routing.algorithm, "budget"):
        return dataclasses.replace(routing, budget=GENEROUS_BUDGET)
    return routing


def takes(algorithm: str, setting: str) -> bool:
    return (PLUG_IN if is_plug_in(algorithm) else algorithm) in APPLIES_TO[setting]
