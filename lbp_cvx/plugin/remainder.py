"""The part of a problem that CVXPY compiles for the hybrid route."""

import cvxpy as cp
import numpy as np
from scipy import sparse

from lbp_cvx.plugin.internals import Compiled
from lbp_cvx.plugin.predictor import Predictor, has_attributes
from lbp_cvx.plugin.values import Inputs, now
from lbp_solvers.arrays import Array
from lbp_solvers.cones import ConeProgram


class Remainder:
    """Penalty terms and constraints that the native solver does not know, as a cone program."""

    def __init__(
        self, objective: cp.Expression, constraints: list[cp.Constraint], predictor: Predictor, inputs: Inputs
    ) -> None:
        self._predictor = predictor
        # CVXPY replaces a variable that has attributes, so its columns are found through a plain twin.
        self._twins = {v.id: cp.Variable(v.shape) if has_attributes(v) else v for v in predictor.variables}
        links = [self._twins[v.id] == v for v in predictor.variables if has_attributes(v)]
        self._problem = cp.Problem(cp.Minimize(objective), constraints + links)
        self._compiled = inputs.formula(self._compile, self._problem.parameters())

    def program(self) -> ConeProgram:
        """The cone program at the Parameters' present values."""
        program: ConeProgram = now(self._compiled)[1]
        return program

    def unpack(self, x: Array, dual: Array) -> None:
        """Set the remainder's variables and the duals of its constraints."""
        compiled, _, placing = now(self._compiled)
        compiled.unpack(placing @ x, dual)

    def _compile(self) -> tuple[Compiled, ConeProgram, sparse.csc_array]:
        compiled, n_coef = Compiled(self._problem), self._predictor.size
        linear = compiled.data["c"]
        position = np.full(linear.size, -1)
        for variable in self._predictor.variables:
            if (first := compiled.first_column(self._twins[variable.id])) is not None:
                position[first : first + variable.size] = self._predictor.starts[variable.id] + np.arange(variable.size)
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
            matrix,
            compiled.data["b"],
            compiled.zero,
            compiled.nonneg,
            compiled.soc,
            compiled.other,
            n_coef,
        )
        return compiled, program, placing
