"""A kernel machine by its Gram matrix. With ``K = R' R`` and ``w = R a``, it is a ridge on the columns of ``R'``."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from lbp_cvx.plugin import affine
from lbp_cvx.plugin.rewrites.base import Answer, Rewrite
from lbp_cvx.plugin.rewrites.gradients import gradient_in
from lbp_cvx.plugin.rewrites.weighted_squares import is_dense_form
from lbp_cvx.plugin.trees import nodes, rebuilt
from lbp_solvers.arrays import Array, norm, pivoted_root

_ROUNDING = 1e-13  # of a matrix that was scaled
_NO_SLOPE = 1e-7  # of the largest: what an interior point method leaves in a row that is no support vector
_SAME_FIT = 1e-7  # relative error of ``w`` within which other coefficients give the same function


class Kernel(Rewrite):
    """A variable ``a`` that is used only in ``K @ a`` and ``quad_form(a, K)``, with multiples of one matrix ``K``."""

    def accepts(self, problem: cp.Problem) -> bool:
        forms = (node for node in nodes(problem) if is_dense_form(node))
        return any(self._accepts_form(problem, *form.args) for form in forms)

    def _accepts_form(self, problem: cp.Problem, variable: cp.Expression, gram: cp.Expression) -> bool:
        if not isinstance(variable, cp.Variable) or affine.has_attributes(variable):
            return False
        uses = [node for node in nodes(problem) if any(argument is variable for argument in node.args)]
        self._multiples = {id(node): _multiple(node, variable, gram.value) for node in uses}
        if not all(self._multiples.values()) or all(map(is_dense_form, uses)):
            return False
        self._variable = variable
        self._factor = pivoted_root(gram.value)
        return self._factor is not None

    def apply(self, problem: cp.Problem) -> cp.Problem:
        assert self._factor is not None
        self._root, self._pivots = self._factor
        shape = self._variable.shape
        self._weights = cp.Variable((len(self._root), *shape[1:]))
        self._fitted = cp.Variable(shape)
        self._in_fitted = self._with(problem, self._fitted)
        return self._with(problem, self._root.T @ self._weights)

    def _with(self, problem: cp.Problem, fitted: cp.Expression) -> cp.Problem:
        """The problem in ``w``, with this expression for ``K @ a``."""

        def replacement(node: Any) -> cp.Expression | None:
            if (multiple := self._multiples.get(id(node))) is None:
                return None
            if not is_dense_form(node):
                return fitted if multiple == 1 else multiple * fitted
            squares = multiple * cp.sum_squares(self._weights)
            return cp.reshape(squares, node.shape, order="C") if node.shape else squares

        return rebuilt(problem, replacement)

    def definitions(self) -> dict[int, cp.Expression]:
        """Under a singular ``K``, the representer is no function of ``w`` alone."""
        is_regular = self._pivots.size == self._variable.size
        return {self._variable.id: np.linalg.inv(self._root) @ self._weights} if is_regular else {}

    def invert(self, answer: Answer) -> Answer:
        weights = answer.primal[self._weights.id]
        coef = self._by_representer(answer, weights.ravel())
        if coef is None:
            coef = np.zeros(self._variable.size)
            coef[self._pivots] = solve_triangular(self._root[:, self._pivots], weights.ravel(), check_finite=False)
        return answer._replace(primal=answer.primal | {self._variable.id: coef.reshape(self._variable.shape)})

    def _by_representer(self, answer: Answer, weights: Array) -> Array | None:
        """The ``a`` that is a multiple of the gradient in the fit, if that gives ``w``.

        Of the many optima under a singular ``K``, it is the textbook's, and it is zero outside the support vectors.
        """
        at = answer._replace(
            primal=answer.primal | {self._fitted.id: (weights @ self._root).reshape(self._fitted.shape)}
        )
        gradient = gradient_in(self._fitted, self._in_fitted, at)
        if gradient is None or not gradient.any():
            return None
        gradient = gradient.ravel()
        for direction in (gradient * (np.abs(gradient) > _NO_SLOPE * np.abs(gradient).max()), gradient):
            image = self._root @ direction
            factor = image @ weights / (image @ image or 1.0)
            if norm(factor * image - weights) <= _SAME_FIT * norm(weights):
                return np.asarray(factor * direction + 0.0)
        return None


def _multiple(node: Any, variable: cp.Variable, gram: Array) -> float:
    """The factor on this matrix, if the node is a form or a product of the variable with it; otherwise zero."""
    if not (is_dense_form(node) or (type(node) is affine.MATMUL and node.shape == variable.shape)):
        return 0.0
    matrix = node.args[int(node.args[0] is variable)]
    if not matrix.is_constant() or matrix.parameters() or sparse.issparse(matrix.value):
        return 0.0
    if np.array_equal(matrix.value, gram):
        return 1.0
    factor = float(matrix.value.trace() / (gram.trace() or np.inf))
    return factor if np.allclose(matrix.value, factor * gram, _ROUNDING, 0.0) else 0.0
