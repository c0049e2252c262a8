"""The part of a problem that CVXPY compiles for the hybrid route."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from lbp_cvx.plugin.affine import has_attributes
from lbp_cvx.plugin.internals import Compiled
from lbp_cvx.plugin.predictor import Predictor
from lbp_cvx.plugin.values import Formula, Inputs, now
from lbp_solvers.arrays import Array
from lbp_solvers.subproblems.programs import ConeProgram


class Remainder:
    """``sign * objective()`` and the constraints, as a cone program. Nothing is built until it is needed."""

    def __init__(
        self,
        objective: Callable[[], cp.Expression],
        sign: float,
        constraints: list[cp.Constraint],
        predictor: Predictor,
        inputs: Inputs,
    ) -> None:
        self.objective = objective
        self._sign = sign
        self._constraints = constraints
        self._predictor = predictor
        self._inputs = inputs
        self._options: dict[str, Any] = {}

    @cached_property
    def _compiled(self) -> Formula:
        # CVXPY replaces a variable that has attributes, so its columns are found through a plain twin.
        variables = self._predictor.variables
        twins = {v.id: cp.Variable(v.shape) if has_attributes(v) else v for v in variables}
        links = [twins[v.id] == v for v in variables if has_attributes(v)]
        problem = cp.Problem(cp.Minimize(self._sign * self.objective()), self._constraints + links)
        return self._inputs.formula(
            partial(_compile, problem, self._options, self._predictor, twins), problem.parameters()
        )

    @cached_property
    def size(self) -> tuple[int, int]:
        """About the rows and the stored entries of the cone program, from the expressions and without compiling."""
        n_rows = n_entries = 0
        waiting: list[Any] = [self.objective(), *self._constraints]
        while waiting:
            node = waiting.pop()
            if isinstance(node, cp.Constraint) or not node.is_affine():
                n_rows += max(argument.size for argument in node.args)
            elif isinstance(node, cp.Constant | cp.Parameter):
                n_entries += node.value.nnz if sparse.issparse(node.value) else node.size
            waiting += node.args
        return n_rows, n_rows + n_entries

    def compile_with(self, options: dict[str, Any]) -> None:
        """Have CVXPY compile with these options of ``get_problem_data`` from now on."""
        if options != self._options:
            self._options = options
            vars(self).pop("_compiled", None)

    def program(self) -> ConeProgram:
        """The cone program at the Parameters' present values."""
        program: ConeProgram = now(self._compiled)[1]
        return program

    def unpack(self, x: Array, dual: Array) -> None:
        """Set the cone program's variables and the duals of its constraints."""
        compiled, _, placing = now(self._compiled)
        if compiled is not None:
            compiled.unpack(placing @ x, dual)


def _compile(
    problem: cp.Problem, options: dict[str, Any], predictor: Predictor, twins: dict[int, cp.Variable]
) -> tuple[Compiled | None, ConeProgram, sparse.csc_array | None]:
    """CVXPY's compiled problem, the cone program with the coefficients first, and the map from its ``x`` to CVXPY's."""
    n_coef = predictor.size
    if not problem.variables():
        flat = sparse.csc_array((n_coef, n_coef))
        no_rows = sparse.coo_array((0, n_coef))
        return None, ConeProgram(flat, np.zeros(n_coef), no_rows, np.zeros(0), 0, 0, [], [], n_coef), None
    compiled = Compiled(problem, options)
    linear = compiled.data["c"]
    position = np.full(linear.size, -1)
    for variable in predictor.variables:
        if (first := compiled.first_column(twins[variable.id])) is not None:
            by_columns = np.arange(variable.size).reshape(variable.shape).ravel(order="F")  # as CVXPY lists them
            position[first : first + variable.size] = predictor.starts[variable.id] + by_columns
    n_auxiliary = np.count_nonzero(position < 0)
    position[position < 0] = n_coef + np.arange(n_auxiliary)
    shape = (linear.size, n_coef + n_auxiliary)
    placing = sparse.csc_array((np.ones(linear.size), (np.arange(linear.size), position)), shape)
    quadratic = compiled.data.get("P")
    quadratic = sparse.csc_array((linear.size,) * 2 if quadratic is None else quadratic)
    matrix = sparse.csc_array(sparse.csc_array(compiled.data["A"]) @ placing)
    matrix.eliminate_zeros()
    program = ConeProgram(
        sparse.csc_array(placing.T @ (quadratic + quadratic.T) @ placing / 2),
        placing.T @ linear,
        matrix.tocoo(),
        compiled.data["b"],
        compiled.zero,
        compiled.nonneg,
        compiled.soc,
        compiled.other,
        n_coef,
    )
    return compiled, program, placing
