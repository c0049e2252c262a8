"""Dense rows beside sparse equations, by Woodbury's identity. A wide design costs a factorisation in its rows."""

from typing import Protocol

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from lbp_solvers.arrays import Array

BORDER_DAMPING = 1e-8
"""Of a column's curvature. The sparse part may be singular without the border, whose solve then loses the inverse of
this to cancellation. The root of the rounding error makes both errors alike."""


class Inverse(Protocol):
    """Of a symmetric matrix ``K``."""

    def solve(self, right: Array) -> Array: ...

    def gram(self, rows: Array) -> Array:
        """``rows K^-1 rows'``, for rows that hold only their leading entries. The others are zero."""


class Border:
    """The equations ``(K + root' root) x + rows' y = right`` and ``y = weights (rows x - lower)``."""

    def __init__(self, inverse: Inverse, root: Array, rows: Array, weights: Array) -> None:
        self._inverse = inverse
        self._units = np.sqrt(np.abs(weights))
        self._rows = np.vstack([root, rows * self._units[:, None]]) if weights.size else root
        if len(self._rows):
            schur = inverse.gram(self._rows)
            schur[np.diag_indices(len(schur))] += np.append(np.ones(len(root)), np.where(weights < 0, -1.0, 1.0))
            self._factors, self._pivots, is_singular = dgetrf(schur)
            if is_singular:
                raise np.linalg.LinAlgError("The equations in the dense rows are singular.")

    def solve(self, right: Array, lower: Array) -> tuple[Array, Array]:
        """``x`` and ``y``. The sparse equations are solved last, so that their rigid rows hold exactly."""
        rows = self._rows
        found = self._inverse.solve(right)
        if not len(rows):
            return found, lower
        n_root = len(rows) - lower.size
        misfit = rows @ found[: rows.shape[1]]
        misfit[n_root:] -= self._units * lower
        y = dgetrs(self._factors, self._pivots, misfit)[0]
        rest = right.copy()
        rest[: rows.shape[1]] -= y @ rows
        return self._inverse.solve(rest), self._units * y[n_root:]
