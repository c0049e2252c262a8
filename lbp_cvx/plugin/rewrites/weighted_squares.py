"""Gram forms and generalised least squares: ``quad_form(r, P)`` is ``sum_squares(R @ r)``, where ``R' R = P``."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from lbp_cvx.plugin.direct import holds_loss
from lbp_cvx.plugin.rewrites.base import Rewrite
from lbp_cvx.plugin.summands import QUAD_FORM
from lbp_cvx.plugin.trees import nodes, rebuilt, substituted
from lbp_solvers.arrays import pivoted_root


class WeightedSquares(Rewrite):
    """Only where nothing else is a loss. Beside one, a form is a penalty, and its root's rows are no data."""

    def accepts(self, problem: cp.Problem) -> bool:
        forms = [node for node in nodes(problem) if is_dense_form(node)]
        if not forms or holds_loss(substituted(problem.objective.expr, _zero_for_form)):
            return False
        self._squares = {id(form): _as_squares(form) for form in forms}
        return any(squares is not None for squares in self._squares.values())

    def apply(self, problem: cp.Problem) -> cp.Problem:
        return rebuilt(problem, lambda node: self._squares.get(id(node)))


def is_dense_form(node: Any) -> bool:
    """Whether it is a convex quadratic form of something that varies, with a fixed and dense matrix."""
    if not isinstance(node, QUAD_FORM):
        return False
    argument, matrix = node.args
    is_fixed = matrix.is_constant() and not matrix.parameters() and not sparse.issparse(matrix.value)
    return bool(is_fixed and argument.size > 1 and not argument.is_constant() and node.is_convex())


def _zero_for_form(node: Any) -> cp.Expression | None:
    return cp.Constant(np.zeros(node.shape)) if is_dense_form(node) else None


def _as_squares(form: Any) -> cp.Expression | None:
    argument, matrix = form.args
    if (factor := pivoted_root(matrix.value)) is None:
        return None
    squares = cp.sum_squares(factor.root @ argument)
    return cp.reshape(squares, form.shape, order="C") if form.shape else squares
