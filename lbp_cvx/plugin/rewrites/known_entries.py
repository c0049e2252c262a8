"""Inpainting: norms such as ``tv(U)``, with no loss but an equality that fixes some entries of ``U``.

The equality stays, and its squared residuals become the loss. Wherever it holds they are zero, and so is their
gradient, so neither the optimum nor a dual changes.
"""

from contextlib import suppress

import cvxpy as cp
import numpy as np

from lbp_cvx.plugin.affine import EQUALITY, Affine, Unreadable, read_affine
from lbp_cvx.plugin.rewrites.base import Rewrite
from lbp_cvx.plugin.summands import split
from lbp_cvx.plugin.values import Formula, Inputs, is_exactly


class KnownEntries(Rewrite):
    def accepts(self, problem: cp.Problem) -> bool:
        if not isinstance(problem.objective, cp.Minimize) or _known(problem) is None:
            return False
        terms = list(split(problem.objective.expr, 1.0, Inputs(problem.parameters())))
        return all(term.kind in ("abs", "norm") and is_exactly(term.argument.offset, 0.0) for term in terms)

    def apply(self, problem: cp.Problem) -> cp.Problem:
        known = _known(problem)
        assert known is not None
        equality, residuals = known
        # Over the size of the values, squares have the units of a norm.
        size = 1.0 if isinstance(residuals.offset, Formula) else np.abs(residuals.offset).max()
        loss = cp.sum_squares(equality.expr) / size
        return cp.Problem(cp.Minimize(loss + problem.objective.expr), problem.constraints)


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
