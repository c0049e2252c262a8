"""A signal written as the running sum of its jumps. With the signal as the variable, the jumps are its differences."""

from typing import Any

import cvxpy as cp

from lbp_cvx.plugin.internals import value_at
from lbp_cvx.plugin.rewrites.base import Answer, Rewrite
from lbp_cvx.plugin.trees import nodes, rebuilt, sign_constraints

_CUMSUM = type(cp.cumsum(cp.Variable(2)))


class Cumulative(Rewrite):
    """The matrix of ``cumsum`` is dense, and that of the differences has two bands."""

    def accepts(self, problem: cp.Problem) -> bool:
        self._jumps: Any = next((node.args[0] for node in nodes(problem) if _sums_a_variable(node)), None)
        return self._jumps is not None

    def apply(self, problem: cp.Problem) -> cp.Problem:
        self._signal = cp.Variable(self._jumps.size)
        self._differences = cp.hstack([self._signal[:1], cp.diff(self._signal)])
        return rebuilt(problem, self._replacement, adding=sign_constraints(self._jumps) or ())

    def _replacement(self, node: Any) -> cp.Expression | None:
        if _sums_a_variable(node) and node.args[0] is self._jumps:
            return self._signal
        return self._differences if node is self._jumps else None

    def definitions(self) -> dict[int, cp.Expression]:
        return {self._jumps.id: self._differences}

    def invert(self, answer: Answer) -> Answer:
        jumps = self._jumps.project(value_at(self._differences, answer.primal))
        return answer._replace(primal=answer.primal | {self._jumps.id: jumps})


def _sums_a_variable(node: Any) -> bool:
    if type(node) is not _CUMSUM or not isinstance(variable := node.args[0], cp.Variable):
        return False
    return variable.ndim == 1 and variable.size > 1 and sign_constraints(variable) is not None
