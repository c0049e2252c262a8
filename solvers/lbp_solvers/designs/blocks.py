"""A few columns of a design, with the products that Newton's method needs."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.compiled import FEW_CELLS, compiled

_MOST_COLUMNS = 72  # beyond it, BLAS forms a Gram matrix faster than `weighted_gram`
_MOST_CELLS = 200_000  # likewise
_CACHED_CELLS = 60_000  # of a piece that is to stay in the processor's cache
_CHUNK_CELLS = 4_000_000  # of a piece that is built at one time
_SPARSE_PRODUCT = 100  # dense products that cost as much as a sparse one


def row_chunks(n_rows: int, width: int) -> Iterator[slice]:
    """Consecutive slices of the rows, each small enough to be held with ``width`` columns."""
    step = max(1, _CHUNK_CELLS // max(width, 1))
    return (slice(top, top + step) for top in range(0, n_rows, step))


class Block(ABC):
    """``k`` columns of a design with ``n`` rows."""

    norms: Array
    """Euclidean norm of each column; an estimate will do."""

    @abstractmethod
    def times(self, coef: Array) -> Array:
        """``B @ coef``."""

    @abstractmethod
    def correlate(self, residual: Array) -> Array:
        """``B' @ residual``."""

    @abstractmethod
    def chunks(self) -> Iterator[tuple[slice, Array]]:
        """Consecutive rows of the block, each piece transposed: ``k`` by rows."""

    def on(self, rows: slice | Array) -> Array:
        """The block on some rows, transposed."""
        return self.toarray().T[:, rows]

    def toarray(self) -> Array:
        """The ``n`` by ``k`` matrix."""
        return np.hstack([piece for _, piece in self.chunks()]).T

    def gram(self, weights: Array) -> Array:
        """``B' diag(weights) B`` for nonnegative weights."""
        root = np.sqrt(weights)
        total: Array = np.zeros((self.norms.size,) * 2)
        for rows, piece in self.chunks():
            piece_root = root[rows]
            step = max(_CACHED_CELLS // max(len(piece), 1), 4 * len(piece))
            for top in range(0, piece_root.size, step):
                scaled = piece[:, top : top + step] * piece_root[top : top + step]
                total += scaled @ scaled.T
        return total

    def squares(self, weights: Array) -> Array:
        """The diagonal of `gram`."""
        return np.asarray(sum(piece**2 @ weights[rows] for rows, piece in self.chunks()))

    def by_row(self, values: Array, n_predictors: int = 1) -> Array:
        """The terms that `correlate` adds up: a matrix with a row for each row of the table."""
        parts = self.on(slice(None)).T * values[:, None]
        return parts if n_predictors == 1 else parts.reshape(values.size // n_predictors, n_predictors, -1).sum(axis=1)

    def sample(self) -> tuple[slice | Array, Array | float, "Block"]:
        """The rows from which a Hessian may be estimated, how many rows each stands for, and the block on them.

        That is all rows, unless the table is long.
        """
        return slice(None), 1.0, self

    def combined(self, weights: Array) -> "DenseBlock":
        """``B @ weights``."""
        return DenseBlock(np.hstack([weights.T @ piece for _, piece in self.chunks()]))

    def leverages(self, root: Array) -> Array:
        """Diagonal of ``B root root' B'``."""
        parts = (root.T @ piece for _, piece in self.chunks())
        return np.concatenate([np.einsum("ki,ki->i", part, part) for part in parts])


class DenseBlock(Block):
    """Columns held in memory, one a row of ``transposed``."""

    def __init__(self, transposed: Array, norms: Array | None = None) -> None:
        self.transposed = transposed
        self.norms = np.sqrt(np.einsum("ki,ki->k", transposed, transposed)) if norms is None else norms

    def times(self, coef: Array) -> Array:
        return coef.dot(self.transposed)

    def correlate(self, residual: Array) -> Array:
        return self.transposed.dot(residual)

    def gram(self, weights: Array) -> Array:
        small = len(self.transposed) <= _MOST_COLUMNS and FEW_CELLS < self.transposed.size <= _MOST_CELLS
        if small and self.transposed.flags.carray and weights.flags.carray:
            return np.asarray(weighted_gram(self.transposed, weights))
        return super().gram(weights)

    def chunks(self) -> Iterator[tuple[slice, Array]]:
        yield slice(None), self.transposed

    def on(self, rows: slice | Array) -> Array:
        return self.transposed[:, rows]


class SparseBlock(Block):
    """Sparse columns, one a row of the CSR matrix ``transposed``."""

    def __init__(self, transposed: Any, norms: Array) -> None:
        self.transposed = transposed
        self.norms = norms
        self._matrix = transposed.T

    def times(self, coef: Array) -> Array:
        return np.asarray(self._matrix @ coef)

    def correlate(self, residual: Array) -> Array:
        return np.asarray(self.transposed @ residual)

    def gram(self, weights: Array) -> Array:
        k, n = self.transposed.shape
        if _SPARSE_PRODUCT * self.transposed.nnz**2 > (k * n) ** 2:
            return super().gram(weights)
        scaled = self.transposed.copy()
        scaled.data *= weights[scaled.indices]
        return np.asarray((scaled @ self._matrix).toarray())

    def squares(self, weights: Array) -> Array:
        return np.asarray(self._squared @ weights)

    @cached_property
    def _squared(self) -> Any:
        return self.transposed.power(2)

    def combined(self, weights: Array) -> DenseBlock:
        return DenseBlock((self._matrix @ weights).T)

    def leverages(self, root: Array) -> Array:
        by_rows = self._matrix.tocsr()
        parts = (by_rows[rows] @ root for rows in row_chunks(by_rows.shape[0], root.shape[1]))
        return np.concatenate([np.einsum("ik,ik->i", part, part) for part in parts])

    def chunks(self) -> Iterator[tuple[slice, Array]]:
        by_rows = self._matrix.tocsr()
        for rows in row_chunks(*by_rows.shape):
            yield rows, by_rows[rows].toarray().T


class ScaledRows(Block):
    """The sorted ``rows`` of a block that has ``n_rows``, each times its factor."""

    def __init__(self, whole: Block, n_rows: int, rows: Array, factors: Array) -> None:
        self._whole = whole
        self._n_rows = n_rows
        self._rows = rows
        self._factors = factors
        self.norms = whole.norms

    def times(self, coef: Array) -> Array:
        return np.asarray(self._whole.times(coef)[self._rows] * self._factors)

    def correlate(self, residual: Array) -> Array:
        return self._whole.correlate(np.bincount(self._rows, residual * self._factors, self._n_rows))

    def leverages(self, root: Array) -> Array:
        return np.asarray(self._whole.leverages(root)[self._rows] * self._factors**2)

    def chunks(self) -> Iterator[tuple[slice, Array]]:
        top = 0
        for _, piece in self._whole.chunks():
            span = slice(*self._rows.searchsorted([top, top + piece.shape[1]]))
            yield span, piece[:, self._rows[span] - top] * self._factors[span]
            top += piece.shape[1]


@compiled(nogil=True, fastmath={"reassoc", "contract"})
def weighted_gram(columns: Array, weights: Array) -> Array:
    """``B' diag(weights) B``, from ``columns = B'``, for sizes at which BLAS would mostly move memory.

    It takes four columns by three at a time, so that the sums stay in registers.
    """
    k, n = columns.shape
    gram = np.empty((k, k))
    scaled = np.empty((4, n))
    for i in range(0, k, 4):
        for offset in range(4):
            column = columns[min(i + offset, k - 1)]
            for t in range(n):
                scaled[offset, t] = column[t] * weights[t]
        a = scaled[0]
        b = scaled[1]
        c = scaled[2]
        d = scaled[3]
        for j in range(0, min(i + 4, k), 3):
            x = columns[j]
            y = columns[min(j + 1, k - 1)]
            z = columns[min(j + 2, k - 1)]
            ax = ay = az = bx = by = bz = cx = cy = cz = dx = dy = dz = 0.0
            for t in range(n):
                ax = ax + a[t] * x[t]
                ay = ay + a[t] * y[t]
                az = az + a[t] * z[t]
                bx = bx + b[t] * x[t]
                by = by + b[t] * y[t]
                bz = bz + b[t] * z[t]
                cx = cx + c[t] * x[t]
                cy = cy + c[t] * y[t]
                cz = cz + c[t] * z[t]
                dx = dx + d[t] * x[t]
                dy = dy + d[t] * y[t]
                dz = dz + d[t] * z[t]
            for place, total in enumerate((ax, ay, az, bx, by, bz, cx, cy, cz, dx, dy, dz)):
                row = min(i + place // 3, k - 1)
                other = min(j + place % 3, k - 1)
                gram[row, other] = gram[other, row] = total
    return gram
