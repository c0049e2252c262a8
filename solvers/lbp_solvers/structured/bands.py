"""Gaussian elimination with pivots in a narrow band, where LAPACK spends most of its time on calls to BLAS."""

from collections.abc import Callable, Iterator, Sized
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from lbp_solvers.arrays import Array
from lbp_solvers.compiled import FEW_CELLS, compiled

_WIDEST = 16  # beyond it, a general sparse factorisation is as fast


class Band:
    """``[[H, A'], [A, 0]]`` with its unknowns in an ``order`` that keeps its entries within ``width`` of the diagonal.

    Entry ``(i, j)`` is stored at ``(i, width + j - i)``.
    """

    def __init__(self, stored: Array, order: Array) -> None:
        self.stored = stored
        self.order = order
        width = stored.shape[1] // 2
        self.factors = np.empty((order.size, 3 * width + 1))
        self.pivots = np.empty(order.size, dtype=np.int64)
        self.sized_width = (0,) * width if stored.size > FEW_CELLS else np.zeros(width)
        """Its length is the width. For a long band it is a tuple, so that Numba unrolls the loops for that width."""

    @classmethod
    def of(cls, hessian: Any, matrix: Any) -> "Band | None":
        """None unless the band is narrow, with the columns in their own order or in Cuthill and McKee's."""
        inner = hessian.tocoo(copy=True)
        outer = matrix.tocoo(copy=True)
        size = hessian.shape[0]
        rows = np.concatenate([inner.row, size + outer.row, outer.col])
        columns = np.concatenate([inner.col, outer.col, size + outer.row])
        for position in _positions(hessian, matrix):
            middles = np.bincount(outer.row, position[outer.col], outer.shape[0]) / np.diff(matrix.indptr).clip(1)
            order = np.argsort(np.append(position, middles), kind="stable")
            place = np.argsort(order, kind="stable")
            top = place[rows]
            left = place[columns]
            if (width := int(np.abs(top - left).max(initial=1))) <= _WIDEST:
                stored = np.zeros((order.size, 2 * width + 1))
                stored[top, width + left - top] = np.concatenate([inner.data, outer.data, outer.data])
                return cls(stored, order)
        return None

    def factor(self, diagonal: Array) -> Callable[[Array], Array]:
        """A function that solves with the matrix plus this diagonal. The next call overwrites its factors."""
        if not _eliminate(self.stored, diagonal[self.order], self.factors, self.pivots, self.sized_width):
            raise np.linalg.LinAlgError("The banded equations are singular.")
        return lambda right: _substitute(self.factors, self.pivots, self.order, right, self.sized_width)


def _positions(hessian: Any, matrix: Any) -> Iterator[Array]:
    """Each column's position in the orders to try: as given, and then reverse Cuthill-McKee if rows are short."""
    yield np.arange(hessian.shape[0])
    if np.diff(matrix.indptr).max(initial=0) <= _WIDEST:
        neighbours = sparse.csr_array(abs(hessian) + abs(matrix.T) @ abs(matrix))
        yield np.argsort(reverse_cuthill_mckee(neighbours, symmetric_mode=True))


@compiled(nogil=True)
def _eliminate(stored: Array, diagonal: Array, factors: Array, pivots: Array, sized_width: Sized) -> bool:
    """Row ``k`` of ``factors`` gets the multipliers of step ``k``, the pivot's inverse, and the rest of its row."""
    size = len(stored)
    width = len(sized_width)
    span = 2 * width + 1
    rows = np.zeros((width + 1, span))  # those that enter column k, from that column on
    for k in range(-width, size):
        for j in range(span):
            rows[width, j] = stored[k + width, j] if k + width < size else 0.0
        rows[width, width] += diagonal[k + width] if k + width < size else 0.0
        best = 0
        for i in range(1, width + 1):
            best = i if abs(rows[i, 0]) > abs(rows[best, 0]) else best
        step = max(k, 0)
        for j in range(span):
            factors[step, width + j] = rows[best, j]
            rows[best, j] = rows[0, j]
        if k >= 0 and not abs(factors[step, width]) > 0.0:
            return False
        pivots[step] = best
        factors[step, width] = 1.0 / factors[step, width] if k >= 0 else 0.0
        for i in range(width):
            factors[step, i] = multiplier = rows[i + 1, 0] * factors[step, width]
            for j in range(span - 1):
                rows[i, j] = rows[i + 1, j + 1] - multiplier * factors[step, width + j + 1]
            rows[i, span - 1] = 0.0
    return True


@compiled(nogil=True, fastmath={"contract"})
def _substitute(factors: Array, pivots: Array, order: Array, right: Array, sized_width: Sized) -> Array:
    """The solution for this right-hand side, from what `_eliminate` left."""
    size = len(factors)
    width = len(sized_width)
    x = np.zeros(size + 2 * width)
    found = np.empty(size)
    for k in range(size):
        x[k] = right[order[k]]
    for k in range(size):
        value = x[k + pivots[k]]
        x[k + pivots[k]] = x[k]
        x[k] = value
        for i in range(width):
            x[k + 1 + i] -= factors[k, i] * value
    for k in range(size - 1, -1, -1):
        value = x[k]
        for j in range(2 * width, 0, -1):
            value -= factors[k, width + j] * x[k + j]
        x[k] = found[order[k]] = value * factors[k, width]
    return found
