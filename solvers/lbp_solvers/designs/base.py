"""What the solvers ask of a design, and the designs that are held in memory."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lbp_solvers.arrays import Array, norm
from lbp_solvers.compiled import compiled
from lbp_solvers.designs.blocks import Block, DenseBlock, SparseBlock
from lbp_solvers.losses.base import Point
from lbp_solvers.penalties import Penalty, RunPenalty

NEAR_MISS = -0.05
"""A column with a higher score is likely to enter soon, so it joins the working set with the violators."""

_FEW_SUSPECTS = 1 / 6  # of the columns; exact products for more would cost as much as a fresh estimate of all
_CACHED_CELLS = 250_000  # a smaller matrix stays in the processor's cache, where rounding it gains nothing
_PRODUCTS_BEFORE_ROUNDING = 4  # rounding costs about as much as this many products
_DENSE_ENOUGH = 0.2  # share of stored entries at which dense columns are faster, and hardly larger
_STEPS = 32767  # the largest 16-bit integer
_RUN = 256  # terms that are summed in single precision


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
        """An approximation of `correlate`, in designs where that is much quicker."""
        return self.correlate(residual)

    def _correlate_some(self, index: Array, residual: Array) -> Array:
        return self.columns(index).correlate(residual)

    def _estimate(self, residual: Array) -> tuple[Array, float]:
        """`correlate`, perhaps approximately, and a bound on each entry's error over its column's norm."""
        return self.correlate(residual), 0.0

    def violators(
        self, point: Point, penalty: Penalty | RunPenalty, index: Array, coef: Array, limit: int, tol: float
    ) -> Violators:
        """As `Design.violators`. Only the columns that an estimate cannot rule out get an exact gradient.

        A large design first tries the last estimate that it made: since then, a column's gradient has moved by at most
        its norm times the residual's move.
        """
        if isinstance(penalty, RunPenalty):
            penalty = penalty.take(np.arange(self.shape[1]))
        full = np.zeros(self.shape[1])
        full[index] = coef
        residual = point.gradient
        noise = self.norms * point.magnitude

        def scores_of(gradient: Array, error: float) -> Array:
            relative_error = error / point.magnitude if error else 0.0
            scores = penalty.optimality(gradient, full, noise, relative_error).scores
            scores[index] = -np.inf
            return scores

        is_costly = not self.lazy and self.n_stored > _CACHED_CELLS
        may_reuse = self._last and point.magnitude and is_costly
        for fresh in (False, True) if may_reuse else (True,):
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
    """The columns with the ``limit`` highest scores, near misses included, and the highest score or zero.

    Tied columns are returned together, and so are those of a group, which share a score.
    """
    columns = (scores >= NEAR_MISS).nonzero()[0]
    if not columns.size:
        return columns, 0.0
    scores = scores[columns]
    ranked = scores.copy()
    ranked.sort()
    if columns.size > limit:
        columns = columns[scores >= ranked[-limit]]
    return columns, max(float(ranked[-1]), 0.0)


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
        is_whole = index.size == self.shape[1] and (np.diff(index) == 1).all()
        chosen = self.transposed if is_whole else self.transposed[index]
        if chosen.nnz >= _DENSE_ENOUGH * index.size * self.shape[0]:
            return DenseBlock(chosen.toarray(), self.norms[index])
        return SparseBlock(chosen, self.norms[index])

    def correlate(self, residual: Array) -> Array:
        return np.asarray(self.transposed @ residual)


@compiled(nogil=True, fastmath={"reassoc", "contract"})
def correlate_some(columns: Array, index: Array, residual: Array) -> Array:
    """``B[:, index]' @ residual``, from ``columns = B'``, without a copy of those columns."""
    out = np.empty(index.size)
    for k in range(index.size):
        column = columns[index[k]]
        total = 0.0
        for t in range(residual.size):
            total += column[t] * residual[t]
        out[k] = total
    return out


class Rounded:
    """A matrix in 16-bit integers. A product with it reads a quarter of the memory, and has a proven error."""

    def __init__(self, columns: Array, norms: Array) -> None:
        largest = np.maximum(columns.max(axis=1), -columns.min(axis=1))
        self._units = np.maximum(largest / _STEPS, 1e-300)
        self._integers = np.empty(columns.shape, dtype=np.int16)
        lost = np.sqrt(_round(columns, self._units, self._integers)) * self._units
        self.error = float((lost / np.maximum(norms, 1e-300)).max()) + (_RUN + 4) * 2.0**-23
        """No entry of `correlate` is off by more than this times the norms of its column and of the residual."""

    def correlate(self, residual: Array) -> Array:
        size = np.abs(residual).max() or 1.0
        return np.asarray(_correlate_rounded(self._integers, (residual / size).astype(np.float32)) * self._units * size)


@compiled(nogil=True, fastmath={"reassoc", "contract"})
def _round(columns: Array, units: Array, integers: Array) -> Array:
    """Fill ``integers``, and return each column's sum of squared rounding errors."""
    lost = np.empty(units.size)
    for j in range(units.size):
        column = columns[j]
        out = integers[j]
        inverse = 1 / units[j]
        total = 0.0
        for t in range(column.size):
            nearest = np.rint(column[t] * inverse)
            out[t] = np.int32(nearest)
            total += (column[t] * inverse - nearest) ** 2
        lost[j] = total
    return lost


@compiled(nogil=True, fastmath={"reassoc", "contract"})
def _correlate_rounded(integers: Array, residual: Array) -> Array:
    out = np.zeros(len(integers))
    for j in range(len(integers)):
        for top in range(0, residual.size, _RUN):
            column = integers[j, top : top + _RUN]
            part = residual[top : top + _RUN]
            total = np.float32(0.0)
            for t in range(part.size):
                total += np.float32(column[t]) * part[t]
            out[j] += total
    return out
