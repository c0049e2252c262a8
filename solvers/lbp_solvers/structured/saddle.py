"""Newton's equations as one sparse saddle-point matrix ``[[H, R'], [R, -1 / w]]``, with a border of dense rows.

``R`` has a row for each entry of the atoms, and one for the direction of each run. Its pattern never changes.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from lbp_solvers.arrays import Array
from lbp_solvers.atoms.base import Structure
from lbp_solvers.structured.border import BORDER_DAMPING, Border
from lbp_solvers.structured.composite import Composite, row_pairs
from lbp_solvers.structured.hessians import LONG, SplitHessian, is_dense_row
from lbp_solvers.structured.ldl import BLAS_SPEED, Factor, Pattern

Solve: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]
"""From the residual and the shift to ``dc`` and ``du``."""


class Rows:
    """The matrix ``R`` of a composite whose runs have at most one direction each."""

    def __init__(self, composite: Composite) -> None:
        affine = composite.affine
        size = affine.matrix.shape[1]
        self.run_of = np.full(affine.offset.size, -1)
        """The row of each entry's direction, or -1 if it never has one."""
        count = affine.offset.size
        for atom, span in composite:
            if atom.most_directions:
                self.run_of[span] = count + atom.run_of
                count += atom.sizes.size
        in_run = self.run_of[affine.rows] >= 0
        self._entries = affine.rows[in_run]
        self._factors = affine.matrix.data[in_run]
        self._fixed = affine.matrix.data
        cells = self.run_of[self._entries] * size + affine.matrix.indices[in_run]
        cells, self._cell_of = np.unique(cells, return_inverse=True)
        self.row = np.append(affine.rows, cells // size)
        self.column = np.append(affine.matrix.indices, cells % size)
        self.counts = np.bincount(self.row, minlength=count)
        self.edges = np.append(0, np.cumsum(self.counts))
        self.is_dense = is_dense_row(self.counts, size)
        self.shape = (count, size)

    def at(self, curvature: Structure) -> tuple[Any, Array, Array]:
        """``R``, the weights ``w``, and each entry's part in its run's direction."""
        axes = np.zeros(self.run_of.size)
        axes[curvature.entry] = curvature.value
        weights = np.zeros(self.counts.size)
        weights[: axes.size] = curvature.across
        weights[self.run_of[curvature.entry]] = curvature.excess[curvature.number]
        values = np.append(self._fixed, np.bincount(self._cell_of, axes[self._entries] * self._factors))
        return sparse.csr_array((values, self.column, self.edges), self.shape), weights, axes


class Layout:
    """Where each row goes, for Hessians with the pattern of ``stored``.

    A row is added to the Hessian, as in the normal equations; or it is ``kept``, with its ``du`` as an unknown of the
    sparse matrix; or it is dense, and in the border.
    """

    def __init__(self, stored: Any, rows: Rows) -> None:
        self.rows = rows
        self._indptr = stored.indptr
        self._indices = stored.indices
        cells = stored.tocoo()
        self._is_below = cells.row > cells.col
        self.is_added = _rows_to_add(rows, stored.diagonal() > 0)
        is_kept = ~(self.is_added | rows.is_dense)
        self.kept = np.flatnonzero(is_kept)
        self._linked = np.flatnonzero(is_kept[rows.row])
        self._pairs = row_pairs(rows.edges, self.is_added)
        size = rows.shape[1]
        unknowns = size + self.kept.searchsorted(rows.row[self._linked])
        self.pattern = Pattern(
            np.concatenate([rows.column[self._pairs[0]], cells.row[self._is_below], unknowns]),
            np.concatenate([rows.column[self._pairs[1]], cells.col[self._is_below], rows.column[self._linked]]),
            size + self.kept.size,
        )

    def fits(self, stored: Any) -> bool:
        return np.array_equal(stored.indptr, self._indptr) and np.array_equal(stored.indices, self._indices)

    def work(self, hessian: SplitHessian) -> float:
        """The products in one factorisation."""
        pattern = self.pattern
        n_dense = len(hessian.root) + self.rows.is_dense.sum()
        border = n_dense * (pattern.n_filled + n_dense * pattern.order.size / 2) / BLAS_SPEED
        return float(self._pairs[0].size + pattern.work + border)

    def factor(self, stored: Any, diagonal: Array, values: Array, weights: Array) -> Factor:
        """Of the sparse matrix. ``diagonal`` replaces that of ``stored``, and ``values`` are those of ``R``."""
        rows = self.rows
        weighted = values * (weights * self.is_added).take(rows.row)
        products = weighted.take(self._pairs[0]) * values.take(self._pairs[1])
        entries = np.concatenate([products, stored.data[self._is_below], values[self._linked]])
        diagonal = diagonal + np.bincount(rows.column, weighted * values, diagonal.size)
        with np.errstate(divide="ignore"):
            return self.pattern.factor(entries, np.append(diagonal, -1 / weights[self.kept]))


def _rows_to_add(rows: Rows, is_curved: Array) -> Array:
    """The short rows that cause no fill, and those without which a pivot might vanish.

    Those are the rows on a column that the loss leaves flat, and a run's, whose direction may have a negative weight.
    """
    in_run = np.ones(rows.counts.size, dtype=bool)
    in_run[: rows.run_of.size] = rows.run_of >= 0
    on_flat = np.bincount(rows.row, ~is_curved[rows.column], in_run.size) > 0
    return np.asarray(((rows.counts <= 2) | in_run | on_flat) & (rows.counts <= LONG))


class Saddle:
    """The `System` of a layout. Its border holds the root of the Hessian, and then the dense rows of ``R``."""

    is_band = False

    def __init__(self, layout: Layout, hessian: SplitHessian, scale: Array, regularisation: float) -> None:
        self.regularisation = regularisation
        self._layout = layout
        self._hessian = hessian
        self._dense = np.flatnonzero(layout.rows.is_dense)
        has_border = bool(len(hessian.root) or self._dense.size)
        self._diagonal = hessian.stored.diagonal() + BORDER_DAMPING * has_border * scale

    def factor(self, curvature: Structure, damping: Array) -> Solve:
        layout = self._layout
        run_of = layout.rows.run_of
        dense = self._dense
        root = self._hessian.root
        matrix, weights, axes = layout.rows.at(curvature)
        transposed = matrix.T
        added = weights * layout.is_added
        factor = layout.factor(self._hessian.stored, self._diagonal + damping, matrix.data, weights)
        border = Border(factor, root, matrix[dense].toarray() if dense.size else root[:0], weights[dense])

        def solve(residual: Array, shift: Array) -> tuple[Array, Array]:
            shifts = np.bincount(run_of + 1, axes * shift, weights.size + 1)[1:]
            shifts[: shift.size] = shift
            right = np.append(residual + transposed @ (added * shifts), shifts[layout.kept])
            found, dense_change = border.solve(-right, -shifts[dense])
            move = found[: residual.size]
            change = added * (matrix @ move + shifts)
            change[layout.kept] = found[residual.size :]
            change[dense] = dense_change
            return move, change[: shift.size] + axes * change.take(run_of)

        return solve
