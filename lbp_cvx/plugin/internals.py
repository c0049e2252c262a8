"""Every use of CVXPY beyond its public interface."""

from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.solution import Solution
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones

from lbp_solvers.arrays import Array
from lbp_solvers.designs import Design


class LazyProduct(AffAtom):
    """``design @ x`` for a design that is too large to hold."""

    def __init__(self, x: cp.Expression, design: Design) -> None:
        self.design = design
        super().__init__(x)

    def get_data(self) -> list[Any]:
        return [self.design]

    def name(self) -> str:
        return f"design @ {self.args[0].name()}"

    def shape_from_args(self) -> tuple[int, ...]:
        return (self.design.shape[0],)

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def is_incr(self, idx: int) -> bool:
        return False

    def numeric(self, values: list[Array]) -> Array:
        index = np.flatnonzero(values[0])
        return self.design.columns(index).times(values[0][index])

    def graph_implementation(self, *args: Any, **kwargs: Any) -> Any:
        raise cp.error.SolverError(
            f"A design of {self.design.shape[0]:,} by {self.design.shape[1]:,} is too large for CVXPY to compile. "
            "Use method='lbp', or the solve() of the problem that the design came from."
        )


class Weight(cp.Parameter):
    """A nonnegative scalar Parameter that takes a float at once; CVXPY's check would be a tenth of a slice's time."""

    def _validate_value(self, value: Any, *args: Any, **options: Any) -> Any:
        if isinstance(value, float) and value >= 0 and self.attributes["nonneg"] and not self.shape:
            return np.array(value)
        return super()._validate_value(value, *args, **options)


def set_value(leaf: cp.Expression, value: Any) -> None:
    """Set a Parameter or Variable to a value known to be valid, without CVXPY's slow validation."""
    leaf.save_value(value)


def unpack(
    problem: cp.Problem,
    status: str,
    value: float,
    primal: dict[int, Any],
    dual: dict[int, Any],
    *,
    trust_value: bool = False,
) -> None:
    """Hand a result to the problem.

    CVXPY evaluates the objective again, which is slow, and touches every coefficient of a lazy design;
    ``trust_value`` skips that.
    """
    solution = Solution(status, value, primal, dual, {})
    if not trust_value or not primal:
        problem.unpack(solution)
        return
    for variable in problem.variables():
        variable.save_value(primal[variable.id])
    for constraint in problem.constraints:
        if constraint.id in dual:
            constraint.save_dual_value(dual[constraint.id])
    problem._value, problem._status, problem._solution = value, status, solution


def set_stats(problem: cp.Problem, name: str, seconds: float, iterations: int | None, extra: dict[str, Any]) -> None:
    problem._solver_stats = SolverStats(name, seconds, None, iterations, extra)


class Compiled:
    """A problem in Clarabel's standard form, and the way back from a solution of that form."""

    def __init__(self, problem: cp.Problem) -> None:
        self._problem = problem
        self.data, self._chain, self._inverse = problem.get_problem_data(cp.CLARABEL, solver_opts={})
        dims = self.data["dims"]
        self.zero, self.nonneg, self.soc = int(dims.zero), int(dims.nonneg), [int(size) for size in dims.soc]
        self.other = dims_to_solver_cones(dims)[bool(self.zero) + bool(self.nonneg) + len(self.soc) :]

    def first_column(self, variable: cp.Variable) -> int | None:
        """Where a variable without attributes starts in ``x``, if it is there."""
        column: int | None = self.data["param_prob"].var_id_to_col.get(variable.id)
        return column

    def unpack(self, x: Array, dual: Array) -> None:
        """Set the problem's variables and duals."""
        result = SimpleNamespace(status="Solved", x=x, z=dual, s=None, obj_val=0.0, solve_time=0.0, iterations=0)
        self._problem.unpack_results(result, self._chain, self._inverse)
