"""Norms with no loss beside them, as in inpainting or exact completion, get one that is zero at any feasible point.

The fast routes take their coefficients from the loss, and so read only a problem that has one of all its variables. The
stand-in's gradient is zero too, so neither the optimum nor a dual changes.
"""

from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np

from lbp_cvx.plugin import internals
from lbp_cvx.plugin.affine import EQUALITY, read_affine
from lbp_cvx.plugin.atoms.nuclear import nuclear_shapes_in
from lbp_cvx.plugin.fast import fast_solver
from lbp_cvx.plugin.parts import Affine, Unreadable
from lbp_cvx.plugin.rewrites.base import Answer, Rewrite
from lbp_cvx.plugin.summands import sign_of, split
from lbp_cvx.plugin.values import Formula, Inputs, is_exactly


class WithoutLoss(Rewrite):
    invents_loss = True
    _loss: Any

    def accepts(self, problem: cp.Problem) -> bool:
        self._loss = _of_known_entries(problem)
        if self._loss is not None:
            return True
        if not any(nuclear_shapes_in(problem.objective)) or _has_atoms(problem):
            return False
        # Proximal maps need no curvature. The shift stands for a response, without which a square is read as a ridge.
        self._loss = sum(0 * cp.sum_squares(variable - 1) for variable in problem.variables())
        return _has_atoms(self.apply(problem))

    def apply(self, problem: cp.Problem) -> cp.Problem:
        terms = [problem.objective.expr, sign_of(problem.objective) * self._loss]
        objective = type(problem.objective)(internals.with_arguments(terms[0] + terms[1], terms))
        return internals.plain_problem(objective, problem.constraints)

    def invert(self, answer: Answer) -> Answer:
        return answer._replace(slopes={path[1:]: slopes for path, slopes in answer.slopes.items() if path[0] == 0})


def _has_atoms(problem: cp.Problem) -> bool:
    return fast_solver(problem).anatomy.atoms is not None


def _of_known_entries(problem: cp.Problem) -> cp.Expression | None:
    """The squared residuals of an equality that fixes some entries, if the objective is only l1 and Euclidean norms."""
    known = _known(problem)
    if known is None:
        return None
    terms = split(problem.objective.expr, sign_of(problem.objective), Inputs(problem.parameters()))
    if not all(term.kind in ("abs", "norm") and is_exactly(term.argument.offset, 0.0) for term in terms):
        return None
    equality, residuals = known
    # Over the size of the values, squares have the units of a norm.
    size = 1.0 if isinstance(residuals.offset, Formula) else np.abs(residuals.offset).max()
    return cp.sum_squares(equality.expr) / size


def _known(problem: cp.Problem) -> tuple[cp.Constraint, Affine] | None:
    """The first equality that gives values to entries of the problem's only variable, and its residuals."""
    equalities = [constraint for constraint in problem.constraints if type(constraint) is EQUALITY]
    for equality in equalities if len(problem.variables()) == 1 else ():
        with suppress(Unreadable):
            residuals = read_affine(equality.expr, Inputs(equality.parameters()))
            has_values = isinstance(residuals.offset, Formula) or np.any(residuals.offset)
            if residuals.single_pick() and has_values:
                return equality, residuals
    return None
