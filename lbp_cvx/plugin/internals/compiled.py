"""A problem as CVXPY compiles it for Clarabel."""

from types import SimpleNamespace
from typing import Any

import cvxpy as cp
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones

from lbp_solvers.arrays import Array


class Compiled:
    """A problem in Clarabel's standard form, and the way back from a solution of that form."""

    def __init__(self, problem: cp.Problem, options: dict[str, Any]) -> None:
        self._problem = problem
        self.data, self._chain, self._inverse = problem.get_problem_data(cp.CLARABEL, solver_opts={}, **options)
        dims = self.data["dims"]
        self.zero = int(dims.zero)
        self.nonneg = int(dims.nonneg)
        self.soc = [int(size) for size in dims.soc]
        self.other = dims_to_solver_cones(dims)[bool(self.zero) + bool(self.nonneg) + len(self.soc) :]

    def first_column(self, variable: cp.Variable) -> int | None:
        """Where a variable without attributes starts in ``x``, if it is there."""
        column: int | None = self.data["param_prob"].var_id_to_col.get(variable.id)
        return column

    def unpack(self, x: Array, dual: Array) -> None:
        """Set the problem's variables and duals."""
        result = SimpleNamespace(status="Solved", x=x, z=dual, s=None, obj_val=0.0, solve_time=0.0, iterations=0)
        self._problem.unpack_results(result, self._chain, self._inverse)
