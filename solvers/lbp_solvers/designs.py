"""What the solvers ask of a design, and the designs that are held in memory."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.blocks import Block, DenseBlock
from lbp_solvers.losses import Point
from lbp_solvers.penalties import Penalty, RunPenalty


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


class ListedDesign(Design):
    """A design narrow enough that the gradient of every column can be listed."""

    norms: Array
    _last: tuple[Array, Array] | None = None

    @abstractmethod
    def correlate(self, residual: Array) -> Array:
        """``B' @ residual``."""

    def violators(
        self, point: Point, penalty: Penalty | RunPenalty, index: Array, coef: Array, limit: int, tol: float
    ) -> Violators:
        if isinstance(penalty, RunPenalty):
            penalty = penalty.take(np.arange(self.shape[1]))
        full = np.zeros(self.shape[1])
        full[index] = coef
        noise = self.norms * point.magnitude
        scores, _ = penalty.optimality(self._screened(point, penalty, index, full, noise), full, noise)
        scores[index] = -np.inf
        return worst_of(scores, limit)

    def _screened(self, point: Point, penalty: Penalty, index: Array, full: Array, noise: Array) -> Array:
        """The gradient, exact for every column that could be a violator.

        Since the last full product, a column's gradient has moved by at most its norm times the residual's move.
        """
        if self._last is not None and not self.lazy and point.magnitude > 0:
            residual, gradient = self._last
            moved = point.gradient - residual
            doubt = float(moved @ moved) ** 0.5 / point.magnitude
            if not doubt:
                return gradient
            bounds, _ = penalty.optimality(gradient, full, noise, doubt)
            bounds[index] = -np.inf
            suspects = np.flatnonzero(bounds >= 0)
            if 8 * suspects.size < full.size:
                gradient = gradient.copy()
                gradient[suspects] = self.columns(suspects).correlate(point.gradient)
                return gradient
        self._last = last = point.gradient, self.correlate(point.gradient)
        return last[1]


def worst_of(scores: Array, limit: int) -> Violators:
    """The ``limit`` highest scores, near misses included. Ties stay together, and so does a group."""
    cut = -0.05
    if scores.size > limit:
        cut = max(cut, np.partition(scores, -limit)[-limit])
    return Violators(np.flatnonzero(scores >= cut), float(scores.max(initial=0.0)))


class DenseDesign(ListedDesign):
    """A dense matrix. One in Fortran order is used in place."""

    def __init__(self, matrix: Array) -> None:
        self.shape = matrix.shape
        self._all = DenseBlock(np.ascontiguousarray(matrix.T, dtype=np.float64))
        self.norms = self._all.norms

    def columns(self, index: Array) -> DenseBlock:
        return DenseBlock(self._all.transposed[index], self.norms[index])

    def correlate(self, residual: Array) -> Array:
        return self._all.correlate(residual)


class SparseDesign(ListedDesign):
    """A SciPy sparse matrix. Only the working set is made dense."""

    def __init__(self, matrix: Any) -> None:
        self.shape = matrix.shape
        self._transposed = matrix.T.tocsr().astype(np.float64)
        self.norms = np.sqrt(np.asarray(self._transposed.multiply(self._transposed).sum(axis=1)).ravel())

    def columns(self, index: Array) -> DenseBlock:
        return DenseBlock(self._transposed[index].toarray(), self.norms[index])

    def correlate(self, residual: Array) -> Array:
        return np.asarray(self._transposed @ residual)
