"""The loss's Hessian in the coefficients: a dense matrix, or a sparse one beside the root of its few dense rows."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lbp_solvers.arrays import Array, require_room_for_hessian
from lbp_solvers.designs.base import DenseDesign, EnumerableDesign, SparseDesign
from lbp_solvers.designs.blocks import Block, SparseBlock
from lbp_solvers.losses.base import Loss, Point
from lbp_solvers.losses.rowwise import RowPoint
from lbp_solvers.structured.composite import DENSE_ENOUGH

FEW_COLUMNS = 400
"""So many cost less in a dense factorisation than in a sparse one, or in the rounds that would choose among them."""

LONG = 40
"""Entries of a row whose products would fill a sparse matrix."""

_SPARSE_GRAM = 30  # products of stored entries for each column, up to which a Gram matrix is always kept sparse


@dataclass(frozen=True)
class SplitHessian:
    """``stored + root' root``, where ``stored`` is sparse and ``root`` is dense, with few rows or none."""

    stored: Any
    root: Array

    @classmethod
    def of(cls, matrix: Any) -> "SplitHessian":
        """Any matrix, stored whole."""
        return cls(sparse.csr_array(matrix), np.zeros((0, matrix.shape[1])))

    def diagonal(self) -> Array:
        return np.asarray(self.stored.diagonal() + np.einsum("ij,ij->j", self.root, self.root))

    def __matmul__(self, right: Array) -> Array:
        return np.asarray(self.stored @ right + self.root.T @ (self.root @ right))

    def toarray(self) -> Array:
        require_room_for_hessian(self.root.shape[1])
        return np.asarray(self.stored.toarray() + self.root.T @ self.root)


class SplitRows(NamedTuple):
    """Some columns of a design: the ``short`` rows as a sparse matrix, and those that are ``dense`` as an array."""

    short: Any
    is_dense: Array
    dense: Array

    @classmethod
    def of_short(cls, matrix: Any) -> "SplitRows":
        return cls(matrix, np.zeros(matrix.shape[0], dtype=bool), np.zeros((0, matrix.shape[1])))

    def hessian(self, point: Point) -> SplitHessian:
        """Unless the loss is a sum over rows, all rows must be dense."""
        stored = sparse.csr_array(self.short.T @ (sparse.diags_array(point.diagonal[~self.is_dense]) @ self.short))
        stored.sort_indices()  # so that the Hessians of one solve list their entries alike
        if isinstance(point, RowPoint):
            return SplitHessian(stored, self.dense * np.sqrt(point.diagonal[self.is_dense, None]))
        values, vectors = np.linalg.eigh(point.apply(np.eye(len(self.dense))))
        return SplitHessian(stored, (vectors * np.sqrt(values.clip(0.0))).T @ self.dense)


def is_dense_row(counts: Array, size: int) -> Array:
    """Which rows, with these counts of entries in ``size`` columns, are quicker as a dense matrix."""
    return np.asarray(counts > max(LONG, DENSE_ENOUGH * size))


def are_few(n_dense_rows: int, size: int) -> bool:
    """Whether equations in the dense rows cost less than those in ``size`` columns."""
    return 2 * n_dense_rows <= size


def sparse_rows(design: EnumerableDesign, loss: Loss) -> SplitRows | None:
    """The whole design, if the loss's Hessian is so sparse that a working set would gain nothing."""
    (n_rows, size) = design.shape
    most = _SPARSE_GRAM * size
    if size <= _SPARSE_GRAM or not isinstance(design, SparseDesign | DenseDesign):
        return None
    if isinstance(design, SparseDesign):
        matrix = design.transposed.T
    elif np.count_nonzero(design.matrix[0]) ** 2 <= _SPARSE_GRAM and np.count_nonzero(design.matrix) <= most:
        matrix = sparse.csc_array(design.matrix)
    else:
        return None
    counts = np.bincount(matrix.indices, minlength=n_rows)
    if counts @ counts > most and counts.max() ** 2 > _SPARSE_GRAM:
        return None
    return SplitRows.of_short(matrix) if isinstance(loss.at(np.zeros(n_rows)), RowPoint) else None


def split_rows(block: Block, point: Point) -> SplitRows | None:
    """The block, if its Hessian is far from filling a dense matrix, or has a low rank."""
    n_rows = point.gradient.size
    size = block.norms.size
    if size <= FEW_COLUMNS:
        return None
    if isinstance(block, SparseBlock) and isinstance(point, RowPoint):
        matrix = sparse.csr_array(block.transposed.T)
        counts = np.diff(matrix.indptr).astype(float)
        is_dense = is_dense_row(counts, size)
        if are_few(is_dense.sum(), size) and counts**2 @ ~is_dense <= LONG * size**2:
            return SplitRows(matrix[~is_dense], is_dense, matrix[is_dense].toarray())
    if are_few(n_rows, size):
        return SplitRows(sparse.csr_array((0, size)), np.ones(n_rows, dtype=bool), block.toarray())
    return None
