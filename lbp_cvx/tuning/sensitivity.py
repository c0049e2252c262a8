"""The sensitivity matrix ``H = df/dy``, equation (B.9) of the LBP paper."""

from functools import cached_property
from typing import Any

import numpy as np

from lbp_cvx.dictionaries.memory import require_memory
from lbp_cvx.plugin.program import program_of
from lbp_cvx.problems.families import Known
from lbp_cvx.tuning.slices import Fit, present_fit
from lbp_solvers.arrays import Array


def known_family(fit: Fit) -> Known:
    family = fit.problem._response.family
    if not isinstance(family, Known) or fit.solution is None:
        reason = "the loss is your own" if not isinstance(family, Known) else program_of(fit.problem).reading.reason
        raise ValueError(f"Sensitivity and GACV need a known loss and route, but {reason}. Use criterion='cv'.")
    return family


class Sensitivity:
    """``H = B (B' W B + P)^-1 B' D`` on the fit's support, held in factors.

    ``P`` is the curvature of the penalty and the constraints, and is zero for an l1 norm. ``D`` is the
    identity for a canonical link without weights.
    """

    def __init__(self, fit: Fit, *, exact: bool = True) -> None:
        family, weights = known_family(fit), fit.problem._response.weights
        self.shape = (weights.size, weights.size)
        self._block, self._exact = fit.block, exact
        self._root = fit.solution.inverse_root(fit.block, exact=exact) / np.sqrt(weights.sum())  # type: ignore[union-attr]
        self._right = weights * family.canonical_slope(fit.f)

    @cached_property
    def _leverages(self) -> Array:
        return self._block.leverages(self._root)

    def _sampled_leverages(self) -> tuple[slice | Array, Array | float, Array]:
        """Rows, how many each stands for, and their leverages. Unless exact, a long table gives a sample."""
        rows, shares, block = (slice(None), 1.0, self._block) if self._exact else self._block.sample()
        return rows, shares, block.leverages(self._root)

    def __matmul__(self, vectors: Any) -> Array:
        vectors = np.asarray(vectors, dtype=float)
        if vectors.ndim not in (1, 2) or len(vectors) != self.shape[1]:
            raise ValueError(f"H has shape {self.shape}, so it cannot multiply shape {vectors.shape}.")
        if vectors.ndim == 2:
            return np.column_stack([self @ vector for vector in vectors.T])
        return self._block.times(self._root @ (self._block.correlate(self._right * vectors) @ self._root))

    def diagonal(self) -> Array:
        """``df_i / dy_i`` for each row."""
        return np.asarray(self._leverages * self._right)

    def trace(self) -> float:
        """Sum of the diagonal."""
        return float(self._leverages @ self._right)

    def toarray(self) -> Array:
        """The n by n matrix."""
        require_memory(self.shape[0] ** 2, f"H of shape {self.shape}", "Use H @ v, H.diagonal() or H.trace().")
        half = self._block.toarray() @ self._root
        return np.asarray(half @ (half.T * self._right))


def sensitivity(problem: Any) -> Sensitivity:
    """How the fitted linear predictor moves with the response, at the problem's present Parameter values.

    Returns
    -------
    H
        Supports ``H @ v``, ``H.diagonal()``, ``H.trace()`` and ``H.toarray()``. Only the last is n by n.
    """
    return Sensitivity(present_fit(problem))
