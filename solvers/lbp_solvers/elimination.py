"""Cholesky's factor ``L`` of a matrix whose leading parts are block diagonal, as those of random effects are."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dtrsm, dtrsv
from scipy.linalg.lapack import dtrtri

from lbp_solvers.arrays import Array, cholesky
from lbp_solvers.designs.blocks import row_chunks

FEW_EFFECTS = 120
"""Up to this many random effects, a dense factorisation is quicker than one by blocks."""


class Elimination(Protocol):
    """A factorisation ``L L'``, which is used only through these products."""

    log_determinant: float

    def whiten(self, right: Array) -> Array:
        """``L^-1 right``."""

    def colour(self, right: Array) -> Array:
        """``L^-T right``."""

    def squares(self, rows: Any) -> Array:
        """The diagonal of ``rows (L L')^-1 rows'``."""


def eliminate(matrix: Any, parts: Sequence[tuple[int, int]]) -> Elimination:
    """Factor a positive definite matrix, by blocks if it is large, sparse and starts block diagonal.

    ``parts`` has the size of each leading part, and the width of the blocks that it may consist of.
    """
    if sparse.issparse(matrix) and matrix.shape[0] > FEW_EFFECTS:
        size, width = parts[0]
        matrix = sparse.csr_array(matrix)
        head = (matrix if size == matrix.shape[0] else matrix[:size, :size]).tocoo()
        if (head.row // width == head.col // width).all():
            blocks = np.zeros((size // width, width, width))
            blocks[head.row // width, head.row % width, head.col % width] = head.data
            return _Blocks(blocks, matrix, parts[1:])
    return _Dense(matrix.toarray() if sparse.issparse(matrix) else matrix)


def block_diagonal(blocks: Array) -> Any:
    """The sparse matrix with this stack of square blocks on its diagonal."""
    count, width = blocks.shape[:2]
    columns = np.arange(count * width).reshape(count, 1, width).repeat(width, axis=1)
    return sparse.csr_array(
        (blocks.ravel(), columns.ravel(), np.arange(count * width + 1) * width), (count * width,) * 2
    )


class _Dense:
    def __init__(self, matrix: Array) -> None:
        self._lower = cholesky(matrix) if matrix.size else matrix
        self.log_determinant = 2 * float(np.log(self._lower.diagonal()).sum())

    def _solve(self, right: Array, transposed: bool) -> Array:
        if not right.size:
            return right
        if right.ndim == 1:
            return np.asarray(dtrsv(self._lower, right, lower=True, trans=transposed))
        return np.asarray(dtrsm(1.0, self._lower, right, lower=True, trans_a=transposed))

    def whiten(self, right: Array) -> Array:
        return self._solve(right, False)

    def colour(self, right: Array) -> Array:
        return self._solve(right, True)

    @cached_property
    def _root(self) -> Array:
        return np.ascontiguousarray(np.tril(dtrtri(self._lower, lower=True)[0]).T) if self._lower.size else self._lower

    def squares(self, rows: Any) -> Array:
        parts = (rows[some] @ self._root for some in row_chunks(*rows.shape))
        return np.concatenate([np.einsum("ij,ij->i", part, part) for part in parts])


class _Blocks:
    """Eliminates the leading diagonal blocks, and then factors their Schur complement as ``_rest``."""

    def __init__(self, blocks: Array, matrix: Any, parts: Sequence[tuple[int, int]]) -> None:
        is_diagonal = blocks.shape[1] == 1
        size = blocks.shape[0] * blocks.shape[1]
        lower = np.sqrt(blocks) if is_diagonal else np.linalg.cholesky(blocks)
        self._size = size
        self._inverse = block_diagonal(1 / lower if is_diagonal else np.linalg.inv(lower))
        self._coupling = self._inverse @ matrix[:size, size:]
        self._rest = eliminate(matrix[size:, size:] - self._coupling.T @ self._coupling, parts)
        self._inverse_back = self._inverse.T
        self._coupling_back = self._coupling.T
        self.log_determinant = 2 * float(np.log(lower.diagonal(axis1=1, axis2=2)).sum()) + self._rest.log_determinant

    def whiten(self, right: Array) -> Array:
        top = self._inverse @ right[: self._size]
        return np.concatenate([top, self._rest.whiten(right[self._size :] - self._coupling_back @ top)])

    def colour(self, right: Array) -> Array:
        bottom = self._rest.colour(right[self._size :])
        return np.concatenate([self._inverse_back @ (right[: self._size] - self._coupling @ bottom), bottom])

    def squares(self, rows: Any) -> Array:
        top = rows[:, : self._size] @ self._inverse_back
        rest = sparse.csr_array(rows[:, self._size :] - top @ self._coupling)
        return np.asarray(top.multiply(top).sum(axis=1) + self._rest.squares(rest))
