"""What the solvers ask of a design, and the designs that are held in memory."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lbp_solvers.arrays import Array, norm
from lbp_solvers.designs.blocks import Block, DenseBlock, SparseBlock
from lbp_solvers.designs.products import Rounded, correlate_some
from lbp_solvers.losses.base import Point
from lbp_solvers.penalties import Penalty, RunPenalty

NEAR_MISS = -0.05
"""A column with a higher score is likely to enter soon, so it joins the working set with the violators."""

_FEW_SUSPECTS = 1 / 6  # of the columns; exact products for more would cost as much as a fresh estimate of all
_CACHED_CELLS = 250_000  # a smaller matrix stays in the processor's cache, where rounding it gains nothing
_PRODUCTS_BEFORE_ROUNDING = 4  # rounding costs about as much as this many products
_DENSE_ENOUGH = 0.2  # share of stored entries at which dense columns are faster, and hardly larger


class Violators(NamedTuple):
    """Columns worth adding to a working set, and the largest KKT residual outside it."""

    columns: Array
    worst: float


class Design(ABC):
    """A matrix that gives chosen columns, and names those that violate optimality most."""

    shape: tuple[int, int]
    lazy = False
    """Whether the columns are computed on demand, because all of them would not fit in memory."""
    patience = 1.0
    """The solver asks for violators again once its residual has fallen by this factor."""

    def check(self, penalty: Penalty | RunPenalty) -> None:  # noqa: B027
        """Raise ValueError if `violators` could not certify an optimum under this penalty."""

    @abstractmethod
    def columns(self, index: Array) -> Block:
        """The columns at the sorted ``index``."""

    @abstractmethod
    def violators(
        self, point: Point, penalty: Penalty | RunPenalty, index: Array, coef: Array, limit: int, tol: float
    ) -> Violators:
        """About ``limit`` columns outside ``index`` with the largest KKT residuals.

        ``worst`` may be at most ``tol`` only if that holds for every column outside ``index``. A negative
        ``tol`` therefore asks for candidates alone.
        """


class EnumerableDesign(Design):
    """A design narrow enough that the gradient of every column can be listed."""

    norms: Array
    _last: tuple[Array, Array, float] | None = None

    @abstractmethod
    def correlate(self, residual: Array) -> Array:
        """``B' @ residual``."""

    @property
    def n_stored(self) -> int:
        """How many entries a conic solver would be given."""
        return self.shape[0] * self.shape[1]

    def correlate_roughly(self, residual: Array) -> Array:
        """`correlate` for columns that are very close to the design's, where that is much quicker."""
        return self.correlate(residual)

    def _correlate_some(self, index: Array, residual: Array) -> Array:
        return self.columns(index).correlate(residual)

    def _estimate(self, residual: Array) -> tuple[Array, float]:
        """`correlate`, perhaps roughly, and a bound on each entry's error over its column's norm."""
        return self.correlate(residual), 0.0

    def violators(
        self, point: Point, penalty: Penalty | RunPenalty, index: Array, coef: Array, limit: int, tol: float
    ) -> Violators:
        """Only columns that an estimate of the gradient cannot clear get an exact one.

        In a large design the first estimate is the last one made: since then a column's gradient has moved by at most
        its norm times the residual's move.
        """
        if isinstance(penalty, RunPenalty):
            penalty = penalty.take(np.arange(self.shape[1]))
        full = np.zeros(self.shape[1])
        full[index] = coef
        residual = point.gradient
        noise = self.norms * point.magnitude

        def scores_of(gradient: Array, error: float) -> Array:
            scores = penalty.optimality(gradient, full, noise, error and error / point.magnitude).scores
            scores[index] = -np.inf
            return scores

        is_costly = not self.lazy and self.n_stored > _CACHED_CELLS
        for fresh in (False, True) if self._last and point.magnitude and is_costly else (True,):
            if fresh or not self._last:
                self._last = residual, *self._estimate(residual)
            before, gradient, error = self._last
            error += 0.0 if fresh else norm(residual - before)
            scores = scores_of(gradient, error)
            suspects = (scores >= 0).nonzero()[0]
            if not error or not suspects.size:
                break
            if fresh or suspects.size < _FEW_SUSPECTS * full.size:
                gradient = gradient.copy()
                gradient[suspects] = self._correlate_some(suspects, residual)
                scores = scores_of(gradient, 0.0)
                break
        return Violators(*worst_of(scores, limit))


def worst_of(scores: Array, limit: int) -> tuple[Array, float]:
    """The ``limit`` highest scores, near misses included. Ties stay together, and so does a group."""
    columns = (scores >= NEAR_MISS).nonzero()[0]
    if not columns.size:
        return columns, 0.0
    scores = scores[columns]
    ranked = scores.copy()
    ranked.sort()
    return columns[scores >= ranked[-limit]] if columns.size > limit else columns, max(float(ranked[-1]), 0.0)


class DenseDesign(EnumerableDesign):
    """A dense matrix. One in Fortran order is used in place."""

    def __init__(self, matrix: Array, norms: Array | None = None) -> None:
        self.shape = matrix.shape
        self.matrix = matrix
        self.whole = DenseBlock(np.ascontiguousarray(matrix.T, dtype=np.float64), norms)
        self.norms = self.whole.norms
        self._rounded: Rounded | None = None
        self._n_products = 0

    def columns(self, index: Array) -> DenseBlock:
        if index.size == self.shape[1] and (np.diff(index) == 1).all():
            return self.whole
        return DenseBlock(self.whole.transposed.take(index, axis=0), self.norms[index])

    def correlate(self, residual: Array) -> Array:
        return self.whole.correlate(residual)

    def _correlate_some(self, index: Array, residual: Array) -> Array:
        return np.asarray(correlate_some(self.whole.transposed, index, residual))

    def _estimate(self, residual: Array) -> tuple[Array, float]:
        self._n_products += 1
        if self._n_products == _PRODUCTS_BEFORE_ROUNDING and self.whole.transposed.size > _CACHED_CELLS:
            self._rounded = Rounded(self.whole.transposed, self.norms)
        if self._rounded is None:
            return super()._estimate(residual)
        return self._rounded.correlate(residual), self._rounded.error * norm(residual)


class SparseDesign(EnumerableDesign):
    """A SciPy sparse matrix. One in CSC form is used in place."""

    def __init__(self, matrix: Any) -> None:
        self.shape = matrix.shape
        self.transposed = sparse.csr_array(matrix.T, dtype=np.float64)
        if not self.transposed.has_canonical_format:
            self.transposed = self.transposed.copy()
            self.transposed.sum_duplicates()
        edges = self.transposed.indptr
        self.norms = np.zeros(self.shape[1])
        used = np.flatnonzero(np.diff(edges))
        self.norms[used] = np.sqrt(np.add.reduceat(self.transposed.data[: edges[-1]] ** 2, edges[used]))

    @property
    def n_stored(self) -> int:
        return int(self.transposed.nnz)

    def columns(self, index: Array) -> Block:
        own = self.transposed[index]
        if own.nnz >= _DENSE_ENOUGH * index.size * self.shape[0]:
            return DenseBlock(own.toarray(), self.norms[index])
        return SparseBlock(own, self.norms[index])

    def correlate(self, residual: Array) -> Array:
        return np.asarray(self.transposed @ residual)
