"""The sensitivity matrix ``H = df/dy``, equation (B.9) of the LBP paper."""

from dataclasses import replace
from functools import partial

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from lbp_cvx.problems.model import Model
from lbp_cvx.slices.fit import Fit
from lbp_cvx.slices.observations import Observations
from lbp_cvx.slices.slices import present_fit
from lbp_solvers.arrays import Array, require_memory
from lbp_solvers.designs.blocks import Block, DenseBlock


class Sensitivity:
    """``H = B (B' W B + P)^-1 B' D`` on the fit's support, held in factors.

    ``P`` is the curvature of the penalty and the constraints, and is zero for an l1 norm. ``D`` is the
    identity for a canonical link without weights.
    """

    def __init__(self, fit: Fit) -> None:
        response = fit.response
        if isinstance(fit.origin, Observations) and fit.origin.by_length:
            raise ValueError("The square-root loss has scores, but no sensitivity here. Use sum_squares for that.")
        self._right = response.family.response_slope(response, fit.f)
        if np.isnan(self._right).any():
            raise ValueError(
                "There is no sensitivity for ordered classes, which are no numbers, nor with random effects, which "
                "the predictor lacks. The scores still apply."
            )
        if isinstance(fit.origin, Model) and fit.solution and (sharp := fit.solution.sharp):
            fit = replace(fit, index=sharp.nonzero()[0], solution=sharp)
            self._right = response.total * sharp.point.diagonal
        self.shape = (fit.f.size, fit.f.size)
        self._curvature = fit.curvature()
        if response.n_predictors > 1:
            block = self._curvature.block
            root = self._curvature.root
            block, root = _identified(fit, root) if isinstance(fit.origin, Model) else (_centred(fit), root)
            self._curvature = replace(self._curvature, block=block, factor=partial(np.asarray, root))

    def __matmul__(self, vectors: ArrayLike) -> Array:
        vectors = np.asarray(vectors, dtype=float)
        if vectors.ndim not in (1, 2) or len(vectors) != self.shape[1]:
            raise ValueError(f"H has shape {self.shape}, so it cannot multiply shape {vectors.shape}.")
        if vectors.ndim == 2:
            return np.column_stack([self @ vector for vector in vectors.T])
        block = self._curvature.block
        return block.times(self._curvature.solve(block.correlate(self._right * vectors)))

    def diagonal(self) -> Array:
        """``df_i / dy_i`` for each row."""
        return np.asarray(self._curvature.variances * self._right)

    def trace(self) -> float:
        """Sum of the diagonal."""
        return float(self._curvature.variances @ self._right)

    def toarray(self) -> Array:
        """The n by n matrix."""
        require_memory(self.shape[0] ** 2, f"H of shape {self.shape}", "Use H @ v, H.diagonal() or H.trace().")
        half = self._curvature.block.toarray() @ self._curvature.root
        return np.asarray(half @ (half.T * self._right))


def _identified(fit: Fit, root: Array) -> tuple[Block, Array]:
    """The support's columns in every predictor, and the root there without what no response could show."""
    count = fit.response.n_predictors
    used, rows = np.unique(fit.index // count, return_inverse=True)
    whole = np.zeros((root.shape[1], used.size, count))
    whole[:, rows, fit.index % count] = root.T
    block = fit.model.design.columns(np.add.outer(used * count, np.arange(count)).ravel())
    return block, fit.response.family.identified(whole).reshape(len(whole), -1).T


def _centred(fit: Fit) -> Block:
    """The support's columns without what no response could show, for coefficients that lie in any order."""
    columns = fit.block.toarray().T
    table = columns.reshape(len(columns), *fit.response.y.shape)
    return DenseBlock(fit.response.family.identified(table).reshape(columns.shape))


def sensitivity(problem: cp.Problem, *, response: ArrayLike | None = None) -> Sensitivity:
    """How the fitted linear predictor moves with the response, at the problem's present Parameter values.

    ``response`` is as in `tune`.

    Returns
    -------
    H
        Supports ``H @ v``, ``H.diagonal()``, ``H.trace()`` and ``H.toarray()``. Only the last is n by n.
    """
    return Sensitivity(replace(present_fit(problem, response), literal=True))
