"""What a solve leaves in a problem, kept and put back."""

from copy import deepcopy

import cvxpy as cp
import numpy as np
from cvxpy.reductions.solution import Solution
from scipy import sparse

from lbp_cvx.plugin.internals import Derived


class Outcome:
    """A snapshot of what a solve left in a problem. It goes by position, so it also fits one declared alike."""

    def __init__(self, problem: cp.Problem) -> None:
        self._status = problem.status
        self._value = problem.value
        self._stats = problem._solver_stats
        self._anchors = [leaf.owner.anchor for leaf in problem.parameters() if isinstance(leaf, Derived)]
        values = [variable.value for variable in problem.variables()]
        self._primal = [
            value if value is None or sparse.issparse(value) else (np.flatnonzero(value), np.extract(value, value))
            for value in values
        ]
        self._dual = [deepcopy(constraint.dual_value) for constraint in problem.constraints]

    def restore(self, problem: cp.Problem) -> None:
        """Give the problem the snapshot's status, value, variables, duals and statistics."""
        derived = [leaf for leaf in problem.parameters() if isinstance(leaf, Derived)]
        for leaf, anchor in zip(derived, self._anchors, strict=True):
            leaf.owner.anchor = anchor
        if self._status is None:
            problem._status = problem._value = problem._solution = problem._solver_stats = None
            return
        for variable, nonzero in zip(problem.variables(), self._primal, strict=True):
            value = nonzero
            if isinstance(nonzero, tuple):
                value = np.zeros(variable.shape, dtype=np.result_type(nonzero[1], float))
                value.flat[nonzero[0]] = nonzero[1]
            variable.save_value(value)
        for constraint, dual in zip(problem.constraints, self._dual, strict=True):
            for variable, value in zip(
                constraint.dual_variables, dual if isinstance(dual, list) else [dual], strict=False
            ):
                variable.save_value(value)
        primal = {variable.id: variable.value for variable in problem.variables()}
        duals = {constraint.id: constraint.dual_value for constraint in problem.constraints}
        problem._solution = Solution(self._status, self._value, primal, duals, {})
        problem._status = self._status
        problem._value = self._value
        problem._solver_stats = self._stats
