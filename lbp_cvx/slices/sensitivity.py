"""The sensitivity matrix ``H = df/dy``, equation (B.9) of the LBP paper."""

from dataclasses import replace
from functools import partial

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from lbp_cvx.slices.fit import Fit
from lbp_cvx.slices.slices import present_fit
from lbp_solvers.arrays import Array, require_memory


class Sensitivity:
    """``H = B (B' W B + P)^-1 B' D`` on the fit's support, held in factors.

    ``P`` is the curvature of the penalty and the constraints, and is zero for an l1 norm. ``D`` is the
    identity for a canonical link without weights.
    """

    def __init__(self, fit: Fit) -> None:
        response = fit.response
        if fit.origin.by_length:
            raise ValueError("The square-root loss has scores, but no sensitivity here. Use sum_squares for that.")
        self._response_slope = response.family.response_slope(response, fit.f)
        if np.isnan(self._response_slope).any():
            raise ValueError(
                "There is no sensitivity for ordered classes, which are no numbers, nor with random effects, which "
                "the predictor lacks. The scores still apply."
            )
        sharp = fit.origin.sharp(fit.solution) if fit.solution else None
        if sharp:
            fit = replace(fit, index=sharp.nonzero()[0], solution=sharp)
            self._response_slope = response.total * sharp.point.diagonal
        self.shape = (fit.f.size, fit.f.size)
        self._y_shape = response.y.shape
        self._curvature = fit.curvature()
        if response.n_predictors > 1:
            block, root = fit.origin.identified(fit.index, self._curvature.block, self._curvature.root)
            self._curvature = replace(self._curvature, block=block, factor=partial(np.asarray, root))
        self._left = self._right = np.zeros(fit.f.size)
        """H also has their outer product."""
        if fit.origin.by_tolerance and fit.solution and fit.solution.budget and fit.solution.budget.binds:
            self._keep_loss(fit)

    def _keep_loss(self, fit: Fit) -> None:
        """Under a bound on the loss, lambda moves with the response so that the loss stays at its bound."""
        if not fit.response.family.estimates_scale:
            raise ValueError(
                "How a bound on this loss moves with the response depends on the constants that the loss leaves out. "
                "Put the bound on the penalty instead, or make y a Parameter and use lc.derivative."
            )
        gradient = fit.point.gradient
        self._left = self._through_fit(gradient)
        self._right = (gradient - self._response_slope * self._left) / (gradient @ self._left or np.inf)

    def _through_fit(self, gradient: Array) -> Array:
        """How far the predictor falls as this is added to the loss's gradient."""
        block = self._curvature.block
        return block.times(self._curvature.solve(block.correlate(gradient)))

    def __matmul__(self, vectors: ArrayLike) -> Array:
        vectors = np.asarray(vectors, dtype=float)
        if vectors.shape == self._y_shape and vectors.size == self.shape[1]:
            return self._times(vectors.ravel()).reshape(vectors.shape)
        if vectors.ndim not in (1, 2) or len(vectors) != self.shape[1]:
            raise ValueError(f"H has shape {self.shape}, so it cannot multiply shape {vectors.shape}.")
        if vectors.ndim == 2:
            return np.column_stack([self @ vector for vector in vectors.T])
        return self._times(vectors)

    def _times(self, vector: Array) -> Array:
        return self._through_fit(self._response_slope * vector) + self._left * float(self._right @ vector)

    def diagonal(self) -> Array:
        """``df_i / dy_i`` for each row."""
        return np.asarray(self._curvature.variances * self._response_slope + self._left * self._right)

    def trace(self) -> float:
        """Sum of the diagonal."""
        return float(self.diagonal().sum())

    def toarray(self) -> Array:
        """The n by n matrix."""
        require_memory(self.shape[0] ** 2, f"H of shape {self.shape}", "Use H @ v, H.diagonal() or H.trace().")
        return self._whole()

    def _whole(self) -> Array:
        half = self._curvature.block.toarray() @ self._curvature.root
        return np.asarray(half @ (half.T * self._response_slope) + np.outer(self._left, self._right))


class ResponsesSensitivity(Sensitivity):
    """H of several numeric responses, in their own units. That of `Sensitivity` is between whitened ones."""

    def __init__(self, fit: Fit, to_units: Array) -> None:
        super().__init__(fit)
        count = len(to_units)
        half = self._curvature.block.toarray() @ self._curvature.root
        left = np.column_stack([half, self._left])
        right = np.column_stack([half * self._response_slope[:, None], self._right])
        by_row = (-1, count, left.shape[1])
        self._factors = (
            (to_units.T @ left.reshape(by_row)).reshape(left.shape),
            (np.linalg.inv(to_units) @ right.reshape(by_row)).reshape(left.shape),
        )

    def _times(self, vector: Array) -> Array:
        left, right = self._factors
        return np.asarray(left @ (vector @ right))

    def diagonal(self) -> Array:
        return np.asarray(np.einsum("ij,ij->i", *self._factors))

    def _whole(self) -> Array:
        left, right = self._factors
        return np.asarray(left @ right.T)


def sensitivity(problem: cp.Problem, *, response: ArrayLike | None = None) -> Sensitivity:
    """How the fitted linear predictor moves with the response, at the problem's present Parameter values.

    ``response`` is as in `tune`.

    Returns
    -------
    H
        Supports ``H @ v``, ``H.diagonal()``, ``H.trace()`` and ``H.toarray()``. Only the last is n by n.
        Where ``y`` has several columns, H takes its entries row by row, and ``H @ V`` also takes a matrix like ``y``.
    """
    fit = replace(present_fit(problem, response), literal=True)
    to_units = fit.response.family.to_units
    return Sensitivity(fit) if to_units is None else ResponsesSensitivity(fit, to_units)
