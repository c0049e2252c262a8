"""A bound on a penalty or on a loss. The problem is read as its Lagrangian, whose one lambda is then searched for."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from lbp_cvx.plugin import internals
from lbp_cvx.plugin.affine import INEQUALITY
from lbp_cvx.plugin.anatomy import Anatomy
from lbp_cvx.plugin.derivatives import Tape
from lbp_cvx.plugin.direct import holds_loss
from lbp_cvx.plugin.limits import is_linear
from lbp_cvx.plugin.parts import Unreadable
from lbp_cvx.plugin.predictor import Predictor
from lbp_cvx.plugin.summands import Path, is_norm2, sign_of
from lbp_cvx.plugin.values import dense, now
from lbp_solvers.arrays import Array
from lbp_solvers.losses.base import Loss
from lbp_solvers.methods.budget import Bound, Slice, first_lambda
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
        self._limit = cp.multiply(right, cp.abs(right)) if self._is_squared else right
        excess = cp.sum(cp.sum_squares(left.args[0]) - self._limit if self._is_squared else constraint.expr)
        is_minimised = sign_of(problem.objective) > 0
        cost = problem.objective.expr if is_minimised else -problem.objective.expr
        self.on_loss = not holds_loss(cost) and holds_loss(excess, surely=holds_loss(cost, surely=False))
        self._loss, self.penalty = (excess, cost) if self.on_loss else (cost, excess)
        self._place: Path = ((1, 1) if self.on_loss else (0,)) + (() if is_minimised else (0,))
        total = internals.with_arguments(self._loss + self.penalty, [self._loss, self.lam * self.penalty])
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

    def bound(self) -> Bound:
        size = float(np.abs(self._limit.value).max()) if self._limit.is_constant() else 0.0
        cost = self.penalty if self.on_loss else self._loss
        return Bound(self.on_loss, size, 0.0 if cost.is_nonneg() else -np.inf)

    def spent(self, predictor: Predictor, found: Slice) -> Solution:
        """The search's solution, with the problem's own objective and all that its duals and its sensitivity need."""
        normal: Callable[[Solution], Array] | None = None
        if not self.on_loss and found.binds:
            parameters = {parameter.id: dense(parameter.value).copy() for parameter in self.lagrangian.parameters()}
            normal = partial(self._normal, predictor, parameters)
        objective = found.penalty if self.on_loss else found.loss
        scale = 0.0 if found.is_lowest else 1 / (found.lam or np.inf) if self.on_loss else 1.0
        return replace(found.solution, objective=objective, budget=Spent(found.lam, scale, found.binds, normal))

    def _normal(self, predictor: Predictor, parameters: dict[int, Any], solution: Solution) -> Array:
        """The penalty's gradient on the support. Where the solution can move, the loss's is a multiple of it."""
        values = predictor.values(solution.dense())
        for side in (self.penalty, self._loss):
            tape = Tape(values | parameters, values.keys(), predictor.definitions)
            with suppress(Unreadable):
                tape.backward(side, 1.0)
                return np.asarray(predictor.flat(tape.gradients)[solution.nonzero()[0]])
        raise ValueError(
            "Neither this budget nor the objective has a known gradient, so there are no scores. Weight the budget's "
            "penalty by a lambda instead, or use criterion='cv'."
        )

    def dual(self, spent: Spent) -> Array:
        """The bound's own, at the Parameters' present values."""
        multiplier = spent.scale * (1.0 if self.on_loss else spent.lam)
        if self._is_squared:
            multiplier *= 2 * float(np.ravel(self.constraint.args[1].value)[0])
        return np.full(self.constraint.shape, multiplier)

    def in_objective(self, slopes: dict[Path, Array], spent: Spent) -> dict[Path, Array]:
        """The slopes of the problem's objective, from those of the Lagrangian."""
        depth = len(self._place)
        return {path[depth:]: spent.scale * slope for path, slope in slopes.items() if path[:depth] == self._place}


class Sides:
    """The two sides of a budget's Lagrangian at a solution. ``loss`` and ``table`` are the solver's at lambda 0."""

    def __init__(self, budget: Budget, anatomy: Anatomy, loss: Loss, table: Any) -> None:
        assert anatomy.predictor is not None
        self._anatomy = anatomy
        self._predictor = anatomy.predictor
        self._expression = budget.penalty
        self._loss = loss
        self._problems_loss = now(anatomy.loss)
        self._table = table
        self._constant = now(anatomy.constant)
        self._others = anatomy.remainder.objective() if anatomy.remainder else None

    def guess(self) -> float:
        """A first lambda."""
        penalty_at = partial(self._predictor.value_of, self._expression)
        return first_lambda(now(self._predictor.design), self._loss, penalty_at)

    def _unweighted(self, solution: Solution) -> float:
        return float(self._table.take(solution.index).value(solution.coef) + self._constant)

    def loss(self, solution: Solution) -> float:
        """All that lambda does not weight. The anatomy must be at a lambda of zero."""
        point = solution.point if solution.loss is self._loss else self._loss.at(solution.predictor)
        others = 0.0 if self._others is None else self._predictor.value_of(self._others, solution.dense())
        return point.value + self._unweighted(solution) + others

    def penalty(self, solution: Solution, lam: float) -> float:
        """What it weights. The anatomy must be at ``lam``.

        The solver's table is far quicker than a long expression, or one of all the columns of a lazy design.
        """
        if not lam or self._others is not None or now(self._anatomy.loss) is not self._problems_loss:
            return self._predictor.value_of(self._expression, solution.dense())
        weighted = solution.penalty.value(solution.coef) + now(self._anatomy.constant)
        return float(weighted - self._unweighted(solution)) / lam
