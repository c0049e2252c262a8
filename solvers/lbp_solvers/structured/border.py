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
    """The equations ``K x + rows' y = right`` and ``rows x - signs y = lower``."""

    def __init__(self, inverse: Inverse, rows: Array, signs: Array | float = 1.0) -> None:
        self._inverse = inverse
        self._rows = rows
        if len(rows):
            schur = inverse.gram(rows)
            schur[np.diag_indices(len(rows))] += signs
            self._factors, self._pivots, is_singular = dgetrf(schur)
            if is_singular:
                raise np.linalg.LinAlgError("The equations in the dense rows are singular.")

    def solve(self, right: Array, lower: Array | float = 0.0) -> tuple[Array, Array]:
        """``x`` and ``y``. The sparse equations are solved last, so that their rigid rows hold exactly."""
        rows = self._rows
        found = self._inverse.solve(right)
        if not len(rows):
            return found, np.zeros(0)
        y = dgetrs(self._factors, self._pivots, rows @ found[: rows.shape[1]] - lower)[0]
        return self._inverse.solve(right - np.pad(y @ rows, (0, right.size - rows.shape[1]))), y
