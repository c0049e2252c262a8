"""A nuclear norm with no loss beside it, as in completing a matrix exactly, gets a loss of weight zero.

The fast routes take their coefficients from the loss, and so read only a problem that has one of all its variables.
"""

import cvxpy as cp

from lbp_cvx.plugin.atoms.nuclear import nuclear_shapes_in
from lbp_cvx.plugin.fast import fast_solver
from lbp_cvx.plugin.rewrites.base import Rewrite


class WithoutLoss(Rewrite):
    def accepts(self, problem: cp.Problem) -> bool:
        return any(nuclear_shapes_in(problem.objective)) and not _has_atoms(problem) and _has_atoms(self.apply(problem))

    def apply(self, problem: cp.Problem) -> cp.Problem:
        # The shift stands for a response, without which a square is read as a ridge.
        nothing = sum(0 * cp.sum_squares(variable - 1) for variable in problem.variables())
        cost = problem.objective.expr
        objective = (
            cp.Minimize(cost + nothing) if isinstance(problem.objective, cp.Minimize) else cp.Maximize(cost - nothing)
        )
        return cp.Problem(objective, problem.constraints)


def _has_atoms(problem: cp.Problem) -> bool:
    return fast_solver(problem).anatomy.atoms is not None
