"""A signal written as the running sum of its jumps. With the signal as the variable, the jumps are its differences."""

from typing import Any

import cvxpy as cp
import numpy as np

from lbp_cvx.plugin.rewrites.base import Answer, Rewrite
from lbp_cvx.plugin.trees import nodes, rebuilt, sign_constraints

_CUMSUM = type(cp.cumsum(cp.Variable(2)))


class Cumulative(Rewrite):
    """The matrix of ``cumsum`` is dense, and that of the differences has two bands."""

    def accepts(self, problem: cp.Problem) -> bool:
        self._jumps = next((node.args[0] for node in nodes(problem) if _sums_a_variable(node)), None)
        return self._jumps is not None

    def apply(self, problem: cp.Problem) -> cp.Problem:
        jumps: Any = self._jumps
        self._signal = signal = cp.Variable(jumps.size)
        differences = cp.hstack([signal[:1], cp.diff(signal)])

        def replacement(node: Any) -> cp.Expression | None:
            if _sums_a_variable(node) and node.args[0] is jumps:
                return signal
            return differences if node is jumps else None

        return rebuilt(problem, replacement, adding=sign_constraints(jumps) or ())

    def invert(self, answer: Answer) -> Answer:
        jumps: Any = self._jumps
        value = jumps.project(np.diff(answer.primal[self._signal.id], prepend=0.0))
        return answer._replace(primal=answer.primal | {jumps.id: value})


def _sums_a_variable(node: Any) -> bool:
    if type(node) is not _CUMSUM or not isinstance(variable := node.args[0], cp.Variable):
        return False
    return variable.ndim == 1 and variable.size > 1 and sign_constraints(variable) is not None
