"""The part of a problem that CVXPY compiles for the hybrid route."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from lbp_cvx.plugin.affine import INEQUALITY, Affine, Pick, Unreadable, as_array, has_attributes, read_affine
from lbp_cvx.plugin.internals import Compiled
from lbp_cvx.plugin.predictor import Predictor
from lbp_cvx.plugin.values import Inputs, Value, lift, now
from lbp_solvers.arrays import Array
from lbp_solvers.designs.base import Design
from lbp_solvers.subproblems.programs import ConeProgram
from lbp_solvers.subproblems.rows import Rows


class Remainder:
    """Penalty terms and constraints that the native solver does not know, as linear rows and a cone program."""

    def __init__(
        self, objective: cp.Expression, constraints: list[cp.Constraint], predictor: Predictor, inputs: Inputs
    ) -> None:
        self._predictor, self._inputs = predictor, inputs
        sides = [(constraint, _linear_side(constraint, predictor, inputs)) for constraint in constraints]
        self._linear = [constraint for constraint, side in sides if side]
        self.rows: Value = lift(_stack, predictor.size, *(_rows_of(side, predictor) for _, side in sides if side))
        # CVXPY replaces a variable that has attributes, so its columns are found through a plain twin.
        self._twins = {v.id: cp.Variable(v.shape) if has_attributes(v) else v for v in predictor.variables}
        links = [self._twins[v.id] == v for v in predictor.variables if has_attributes(v)]
        self._problem = cp.Problem(cp.Minimize(objective), [c for c, side in sides if not side] + links)
        self._options: dict[str, Any] = {}
        self._compiled = inputs.formula(self._compile, self._problem.parameters())

    def compile_with(self, options: dict[str, Any]) -> None:
        """Have CVXPY compile with these options of ``get_problem_data`` from now on."""
        if options != self._options:
            self._options, self._problem = options, cp.Problem(self._problem.objective, self._problem.constraints)
            self._compiled = self._inputs.formula(self._compile, self._problem.parameters())

    def program(self) -> ConeProgram:
        """The cone program at the Parameters' present values."""
        program: ConeProgram = now(self._compiled)[1]
        return program

    def unpack(self, x: Array, dual: Array, row_dual: Array) -> dict[int, Array]:
        """Set the cone program's variables and the duals of its constraints, and return the duals of the rows."""
        compiled, _, placing = now(self._compiled)
        if compiled is not None:
            compiled.unpack(placing @ x, dual)
        pieces = np.split(row_dual, np.cumsum([constraint.size for constraint in self._linear], dtype=int))
        return {c.id: piece.reshape(c.shape) for c, piece in zip(self._linear, pieces, strict=False)}

    def _compile(self) -> tuple[Compiled | None, ConeProgram, sparse.csc_array | None]:
        n_coef = self._predictor.size
        if not self._problem.variables():
            flat, no_rows = sparse.csc_array((n_coef, n_coef)), sparse.coo_array((0, n_coef))
            return None, ConeProgram(flat, np.zeros(n_coef), no_rows, np.zeros(0), 0, 0, [], [], n_coef), None
        compiled = Compiled(self._problem, self._options)
        linear = compiled.data["c"]
        position = np.full(linear.size, -1)
        for variable in self._predictor.variables:
            if (first := compiled.first_column(self._twins[variable.id])) is not None:
                by_columns = np.arange(variable.size).reshape(variable.shape).ravel(order="F")  # as CVXPY lists them
                position[first : first + variable.size] = self._predictor.starts[variable.id] + by_columns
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


def _linear_side(constraint: cp.Constraint, predictor: Predictor, inputs: Inputs) -> Affine | None:
    """``side`` if the constraint is ``side <= 0``, and linear in the coefficients alone."""
    if type(constraint) is not INEQUALITY or any(v.id not in predictor.starts for v in constraint.variables()):
        return None
    try:
        side = read_affine(constraint.expr, inputs).flat()
    except Unreadable:
        return None
    return None if any(isinstance(getattr(part, "matrix", None), Design) for part in side.parts) else side


def _rows_of(side: Affine, predictor: Predictor) -> Value:
    """The matrix and the bound of ``side <= 0``."""
    shape, places = (side.size, predictor.size), [as_array(predictor.columns(part)) for part in side.parts]

    def build(offset: Any, *numbers: Any) -> tuple[sparse.csr_array, Array]:
        pieces = []
        for part, columns, number in zip(side.parts, places, numbers, strict=True):
            piece = sparse.diags_array(np.zeros(side.size) + number) if isinstance(part, Pick) else number
            piece = sparse.coo_array(piece, dtype=float)
            pieces.append(sparse.csr_array((piece.data, (piece.row, columns[piece.col])), shape))
        matrix, sizes = sum(pieces[1:], pieces[0]).tocoo(), sum(map(abs, pieces[1:]), abs(pieces[0]))
        if not np.isfinite(sizes.data).all() or np.isnan(offset).any():
            raise ValueError("A constraint's data hold NaN or infinity. Remove or replace those entries.")
        if matrix.nnz:
            # What is left of a straight line's second differences is rounding, and must not constrain it.
            own, largest = sizes[matrix.row, matrix.col], sizes.max(axis=0).toarray().ravel()[matrix.col]
            matrix.data[np.abs(matrix.data) <= np.minimum(1e-9 * own, 1e-14 * largest)] = 0.0
        return matrix.tocsr(), np.zeros(side.size) - offset

    return lift(build, side.offset, *(part.scale if isinstance(part, Pick) else part.matrix for part in side.parts))


def _stack(n_coef: int, *blocks: tuple[sparse.csr_array, Array]) -> Rows:
    matrices, bounds = zip((sparse.csr_array((0, n_coef)), np.zeros(0)), *blocks, strict=True)
    matrix = sparse.csr_array(sparse.vstack(matrices))
    matrix.eliminate_zeros()
    return Rows(matrix, np.concatenate(bounds))
