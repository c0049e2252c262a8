"""Generalised least squares: ``quad_form(X @ b - y, P)`` is ``sum_squares(R @ (X @ b - y))``, where ``R' R = P``."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from lbp_cvx.plugin.rewrites.base import Rewrite, contains, substituted

_QUAD_FORM = type(cp.quad_form(cp.Variable(2), np.eye(2)))
_MOST_ROWS = 5000  # beyond them the root would cost more than it saves


class WeightedSquares(Rewrite):
    def accepts(self, problem: cp.Problem) -> bool:
        return contains(problem.objective, _weighs_residuals)

    def apply(self, problem: cp.Problem) -> cp.Problem:
        return cp.Problem(substituted(problem.objective, _weighs_residuals, _whitened), problem.constraints)


def _weighs_residuals(node: Any) -> bool:
    """Whether it is a convex form with a fixed, dense matrix, of something other than a bare variable."""
    if not isinstance(node, _QUAD_FORM):
        return False
    residual, precision = node.args
    is_fixed = precision.is_constant() and not precision.parameters()
    is_residual = bool(residual.args) and 1 < residual.size <= _MOST_ROWS and node.is_real()
    return bool(is_fixed and is_residual and node.is_convex() and not sparse.issparse(precision.value))


def _whitened(node: Any) -> cp.Expression:
    residual, precision = node.args
    values, vectors = np.linalg.eigh((precision.value + precision.value.T) / 2)
    root = (vectors * np.sqrt(values.clip(0))).T
    return (
        cp.reshape(cp.sum_squares(root @ residual), node.shape, order="C")
        if node.shape
        else cp.sum_squares(root @ residual)
    )
