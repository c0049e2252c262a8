"""A bound on a penalty or on a loss. The problem is read as its Lagrangian, whose one lambda is then searched for."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import cvxpy as cp
import numpy as np

from lbp_cvx.plugin import internals
from lbp_cvx.plugin.affine import INEQUALITY
from lbp_cvx.plugin.derivatives import Tape
from lbp_cvx.plugin.direct import holds_loss
from lbp_cvx.plugin.limits import is_linear
from lbp_cvx.plugin.predictor import Predictor
from lbp_cvx.plugin.summands import Path, is_norm2, sign_of
from lbp_solvers.arrays import Array
from lbp_solvers.methods.budget import Slice
from lbp_solvers.methods.iterate import Solution, Spent


class Budget:
    """The ``lagrangian`` is ``loss + lam * penalty``, with the other constraints. One side is less its bound.

    ``on_loss`` says that the bound is on the loss, and the objective is the penalty. Outside a solve ``lam`` is zero.
    """

    def __init__(self, problem: cp.Problem, constraint: cp.Constraint) -> None:
        self.constraint = constraint
        self.lam = internals.Weight(nonneg=True, name="the budget's lambda", value=0.0)
        left, right = constraint.args
        self._is_squared = is_norm2(left) and right.is_constant()  # squares are smooth even at an exact fit
        self._bound = cp.multiply(right, cp.abs(right)) if self._is_squared else right
        excess = cp.sum(cp.sum_squares(left.args[0]) - self._bound if self._is_squared else constraint.expr)
        is_minimised = sign_of(problem.objective) > 0
        cost = problem.objective.expr if is_minimised else -problem.objective.expr
        self.on_loss = not holds_loss(cost) and holds_loss(excess, surely=holds_loss(cost, surely=False))
        loss, self._penalty = (excess, cost) if self.on_loss else (cost, excess)
        self._place: Path = ((1, 1) if self.on_loss else (0,)) + (() if is_minimised else (0,))
        total = internals.with_arguments(loss + self._penalty, [loss, self.lam * self._penalty])
        others = [other for other in problem.constraints if other is not constraint]
        self.lagrangian = internals.plain_problem(cp.Minimize(total), others)

    @classmethod
    def of(cls, problem: cp.Problem) -> "Budget | None":
        """None unless just one constraint is not linear, and that is one inequality."""
        curved = {id(row): row for row in problem.constraints if row.size and row.variables() and not is_linear(row)}
        constraint, *others = [*curved.values()] or [None]
        if others or type(constraint) is not INEQUALITY or constraint.size != 1:
            return None
        return cls(problem, constraint)

    def size(self) -> float:
        """That of the bound, against which the excess is judged; zero if the bound varies."""
        return float(np.abs(self._bound.value).max()) if self._bound.is_constant() else 0.0

    def penalty_at(self, predictor: Predictor, coef: Array) -> float:
        return predictor.value_of(self._penalty, coef)

    def slice_of(self, predictor: Predictor, solution: Solution, lam: float, constant: float) -> Slice:
        """``constant`` is what the solution's objective lacks of the Lagrangian."""
        penalty = self.penalty_at(predictor, solution.dense())
        return Slice(lam, solution, solution.objective + constant - lam * penalty, penalty)

    def spent(self, predictor: Predictor, found: Slice) -> Solution:
        """The search's solution, with the problem's own objective and all that its duals and its sensitivity need."""
        normal: Callable[[Solution], Array] | None = None
        if not self.on_loss and found.lam:
            normal = partial(self._normal, predictor)
        objective = found.penalty if self.on_loss else found.loss
        return replace(found.solution, objective=objective, budget=Spent(found.lam, normal))

    def _normal(self, predictor: Predictor, solution: Solution) -> Array:
        """The penalty's gradient on the support. That holds the constraint's Parameters, whose values do not matter."""
        values = predictor.values(solution.dense())
        tape = Tape(values, values.keys(), {})
        tape.backward(self._penalty, 1.0)
        parts = [np.ravel(tape.gradients.get(key, 0 * value)) for key, value in values.items()]
        return np.concatenate(parts)[solution.nonzero()[0]]

    def scale(self, lam: float) -> float:
        """The factor from the Lagrangian's duals to the problem's."""
        return 1 / lam if self.on_loss else 1.0

    def dual(self, lam: float) -> Array:
        """The bound's own, at the Parameters' present values."""
        multiplier = 1 / lam if self.on_loss else lam
        if self._is_squared:
            multiplier *= 2 * float(np.ravel(self.constraint.args[1].value)[0])
        return np.full(self.constraint.shape, multiplier)

    def in_objective(self, slopes: dict[Path, Array], lam: float) -> dict[Path, Array]:
        """The slopes of the problem's objective, from those of the Lagrangian."""
        depth = len(self._place)
        return {path[depth:]: self.scale(lam) * slope for path, slope in slopes.items() if path[:depth] == self._place}
