"""A problem whose loss cannot be read. It has no scores of ours, but it can be solved at any values of its lambdas."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from lbp_cvx.plugin.chain import USABLE, other_solver
from lbp_cvx.plugin.values import can_be_lambda
from lbp_cvx.problems.model import ModelProblem
from lbp_cvx.problems.parts import Named
from lbp_cvx.slices.origin import Origin
from lbp_cvx.slices.slices import Slices


class Visit(NamedTuple):
    """What stands for a `Fit` here: CVXPY's status alone."""

    status: str

    @property
    def usable(self) -> bool:
        return self.status in USABLE


class Unread:
    """What stands for `Slices` here. Every nonnegative scalar Parameter is a lambda."""

    def __init__(self, problem: cp.Problem, solver: Any, options: Mapping[str, Any] | None) -> None:
        scalars = filter(can_be_lambda, problem.parameters())
        self.problem = problem
        self.lambdas = Named("lambda", {parameter.name(): parameter for parameter in scalars})
        self.tunable = tuple(self.lambdas)
        self.origin = Origin(problem, self.lambdas, self.tunable)
        solver = other_solver(solver)
        self._options = dict(options or {}) | ({"solver": solver} if solver else {"method": "lbp"})

    def visit(self, lambdas: Mapping[str, float]) -> Visit:
        """Leave the problem solved at these lambdas."""
        for name, value in lambdas.items():
            self.lambdas[name].value = np.full(self.lambdas[name].shape, value)
        self.problem.solve(**self._options)
        return Visit(str(self.problem.status))


def slices_of(
    problem: Any, solver: Any, options: Mapping[str, Any] | None, response: Any, grid: Any, *, any_problem: bool
) -> Slices | Unread:
    """The slices along the lambdas of a user's ``grid``. With ``any_problem``, an unknown loss is no error."""
    named = list(grid) if isinstance(grid, Mapping) else []
    try:
        return Slices(problem, solver, options, response=response, named=named)
    except ValueError:
        if not any_problem or isinstance(problem, ModelProblem):
            raise
        return Unread(problem, solver, options)
