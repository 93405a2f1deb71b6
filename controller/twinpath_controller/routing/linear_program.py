"""A mixed-integer program, built row by row and solved by HiGHS."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import highspy
import numpy as np

from twinpath_controller.routing.router import AlgorithmError

WIDEST_COSTS = 1e9
"""Beyond this ratio of the largest cost to the least, the small ones are lost in HiGHS's tolerances."""


class Solution(NamedTuple):
    chosen: set[int] | None
    """The variables that are 1, or None if no solution was found."""
    proven: bool
    """Whether the solution is proven optimal, or the program proven infeasible."""


def each(variables: Iterable[int], weight: float = 1.0) -> list[tuple[int, float]]:
    return [(variable, weight) for variable in variables]


class Program:
    def __init__(self) -> None:
        self._costs: list[float] = []
        self._starts, self._columns = [0], list[int]()
        self._weights: list[float] = []
        self._bounds: list[tuple[float, float]] = []

    def binary(self, cost: float = 0.0) -> int:
        self._costs.append(cost)
        return len(self._costs) - 1

    def require(
        self, coefficients: Iterable[tuple[int, float]], low: float = -math.inf, high: float = math.inf
    ) -> None:
        row: dict[int, float] = {}
        for variable, weight in coefficients:
            row[variable] = row.get(variable, 0.0) + weight
        self._columns += row
        self._weights += row.values()
        self._starts.append(len(self._columns))
        self._bounds.append((low, high))

    def minimise(self, seconds: float, any_will_do: bool) -> Solution:
        costs, (low, high) = np.array(self._costs), np.array(self._bounds).T
        model = highspy.HighsLp()
        model.num_col_, model.num_row_ = len(costs), len(low)
        # HiGHS's tolerances are absolute, so the costs are brought to a size at which they do not matter.
        model.col_cost_ = np.zeros_like(costs) if any_will_do else costs * (1e4 / (costs.max() or 1))
        model.col_lower_, model.col_upper_ = np.zeros_like(costs), np.ones_like(costs)
        model.integrality_ = [highspy.HighsVarType.kInteger] * len(costs)
        model.row_lower_, model.row_upper_ = low, high
        matrix = model.a_matrix_
        matrix.format_ = highspy.MatrixFormat.kRowwise
        matrix.start_, matrix.index_, matrix.value_ = self._starts, self._columns, self._weights
        # HiGHS keeps the thread count of its first run, and refuses another. 0 takes whatever that was.
        solver = _run(model, seconds, threads=1) or _run(model, seconds, threads=0)
        if not solver:
            raise AlgorithmError("HiGHS could not solve the integer program")
        status, statuses = solver.getModelStatus(), highspy.HighsModelStatus
        if solver.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
            return Solution(None, status in (statuses.kInfeasible, statuses.kUnboundedOrInfeasible))
        chosen = np.flatnonzero(np.array(solver.getSolution().col_value) > 0.5)
        precise = bool(costs.max() <= WIDEST_COSTS * costs.min(where=costs > 0, initial=math.inf))
        return Solution(set(chosen.tolist()), status == statuses.kOptimal and precise and not any_will_do)


def _run(model: Any, seconds: float, threads: int) -> Any:
    """Run HiGHS and return the solver, or None if it reports an error."""
    solver = highspy.Highs()
    # By default it calls a solution optimal when it is within 0.01% of the bound.
    for option, value in {"output_flag": False, "threads": threads, "time_limit": seconds, "mip_rel_gap": 0.0}.items():
        solver.setOptionValue(option, value)
    failed = highspy.HighsStatus.kError
    return None if solver.passModel(model) == failed or solver.run() == failed else solver
