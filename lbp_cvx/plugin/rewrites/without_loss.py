"""A nuclear norm with no loss beside it, as in completing a matrix exactly, gets a loss of weight zero.

The fast routes take their coefficients from the loss, and so read only a problem that has one.
"""

import cvxpy as cp

from lbp_cvx.plugin.atoms.nuclear import NUCLEAR
from lbp_cvx.plugin.fast import fast_solver
from lbp_cvx.plugin.rewrites.base import Rewrite, contains


class WithoutLoss(Rewrite):
    def accepts(self, problem: cp.Problem) -> bool:
        if not contains(problem.objective, lambda node: type(node) is NUCLEAR):
            return False
        return fast_solver(problem).anatomy.loss is None and fast_solver(self.apply(problem)).anatomy.atoms is not None

    def apply(self, problem: cp.Problem) -> cp.Problem:
        nothing = sum(0 * cp.sum_squares(variable - 1) for variable in problem.variables())
        return cp.Problem(type(problem.objective)(problem.objective.expr + nothing), problem.constraints)
