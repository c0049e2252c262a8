"""Newton's equations as one sparse saddle-point matrix ``[[H, R'], [R, -1 / w]]``, with a border of dense rows.

``R`` has a row for each entry of the atoms, and one for the direction of each run. Its pattern never changes.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgetrf, dgetrs

from lbp_solvers.arrays import Array
from lbp_solvers.atoms.base import Structure
from lbp_solvers.structured.composite import Composite
from lbp_solvers.structured.hessians import LONG, SplitHessian, is_dense_row
from lbp_solvers.structured.ldl import Factor, Pattern, least_fill_order

Solve: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]
"""From the residual and the shift to ``dc`` and ``du``."""

BLAS_SPEED = 10
"""Products that BLAS makes in dense matrices, in the time of one in a sparse factorisation."""

_BORDER_DAMPING = 1e-8
"""Of a column's curvature. The sparse part may be singular without the border, whose solve then loses the inverse of
this to cancellation. The root of the rounding error makes both errors alike."""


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
        self.is_dense = is_dense_row(self.counts, size)
        self.shape = (count, size)

    def values(self, curvature: Structure) -> tuple[Array, Array, Array]:
        """The stored entries of ``R``, the weights ``w``, and each entry's part in its run's direction."""
        axes = np.zeros(self.run_of.size)
        axes[curvature.entry] = curvature.value
        weights = np.zeros(self.counts.size)
        weights[: axes.size] = curvature.across
        weights[self.run_of[curvature.entry]] = curvature.excess[curvature.number]
        return np.append(self._fixed, np.bincount(self._cell_of, axes[self._entries] * self._factors)), weights, axes


class Layout:
    """The order of elimination, for Hessians with the pattern of ``stored``. A dense row's own unknown stays idle."""

    def __init__(self, stored: Any, rows: Rows) -> None:
        self.rows = rows
        self._indptr = stored.indptr
        self._indices = stored.indices
        cells = stored.tocoo()
        self.is_below = cells.row > cells.col
        self.in_border = rows.is_dense[rows.row]
        kept = ~self.in_border
        links = sparse.csr_array((np.ones(kept.sum()), (rows.row[kept], rows.column[kept])), rows.shape)
        is_first = self._goes_first(links, stored.diagonal() > 0)
        self.n_first = int(is_first.sum())
        size = rows.shape[1]
        first = links[is_first]
        later = links[~is_first]
        graph = abs(stored) + first.T @ first
        graph = sparse.block_array([[graph, later.T], [later, None]]) if later.shape[0] else graph
        others = np.append(np.arange(size), size + np.flatnonzero(~is_first))
        self.pattern = Pattern(
            np.append(cells.row[self.is_below], size + rows.row[kept]),
            np.append(cells.col[self.is_below], rows.column[kept]),
            np.append(size + np.flatnonzero(is_first), others[least_fill_order(graph)]),
        )

    def _goes_first(self, links: Any, is_curved: Array) -> Array:
        """The short rows that are added to the Hessian, as in the normal equations.

        Those are the ones that cause no fill, and those without which a pivot might vanish: rows on a column that the
        loss leaves flat, and the rows of a run, whose direction may have a negative weight.
        """
        rows = self.rows
        in_run = np.ones(rows.counts.size, dtype=bool)
        in_run[: rows.run_of.size] = rows.run_of >= 0
        is_needed = (rows.counts <= 2) | in_run | (links @ ~is_curved > 0)
        return np.asarray(rows.is_dense | (is_needed & (rows.counts <= LONG)))

    def fits(self, stored: Any) -> bool:
        return np.array_equal(stored.indptr, self._indptr) and np.array_equal(stored.indices, self._indices)

    def work(self, hessian: SplitHessian) -> float:
        """The products in one factorisation."""
        n_dense = len(hessian.root) + self.rows.is_dense.sum()
        n_later = self.pattern.order.size - self.n_first
        return float(self.pattern.work + n_dense * (self.pattern.n_filled + n_dense * n_later / 2) / BLAS_SPEED)


class Saddle:
    """The `System` of a layout."""

    def __init__(self, layout: Layout, hessian: SplitHessian, scale: Array, regularisation: float) -> None:
        self.layout = layout
        self.regularisation = regularisation
        self._root = hessian.root
        self._below = hessian.stored.data[layout.is_below]
        self._has_border = bool(len(hessian.root) or layout.in_border.any())
        self._diagonal = hessian.stored.diagonal() + _BORDER_DAMPING * self._has_border * scale

    def factor(self, curvature: Structure, damping: Array) -> Solve:
        layout = self.layout
        rows = layout.rows
        size = damping.size
        values, weights, axes = rows.values(curvature)
        with np.errstate(divide="ignore"):
            corner = -1 / np.where(rows.is_dense, 0.0, weights)
        entries = np.append(self._below, values[~layout.in_border])
        factor = layout.pattern.factor(entries, np.append(self._diagonal + damping, corner))
        border = _Border(layout, factor, self._root, values, weights) if self._has_border else None

        def solve(residual: Array, shift: Array) -> tuple[Array, Array]:
            shifts = np.bincount(rows.run_of + 1, axes * shift, weights.size + 1)[1:]
            shifts[: shift.size] = shift
            halfway = factor.forward(-np.append(residual, shifts))
            dense_change = border.eliminate(halfway, shifts[rows.is_dense]) if border else 0.0
            found = factor.backward(halfway)
            change = found[size:]
            change[rows.is_dense] = dense_change
            return found[:size], change[: shift.size] + axes * change[rows.run_of]

        return solve


class _Border:
    """The equations in the dense rows alone, once the sparse part is eliminated: Woodbury's identity.

    The root of the Hessian comes first, and then the dense rows of ``R``, each times the root of its weight's size.
    """

    def __init__(self, layout: Layout, factor: Factor, root: Array, values: Array, weights: Array) -> None:
        rows = layout.rows
        self._start = layout.n_first
        self._n_root = len(root)
        self._units = np.sqrt(np.abs(weights[rows.is_dense]))
        place = layout.pattern.place - self._start
        columns = np.zeros((place.size - self._start, len(root) + self._units.size))
        columns[place[: rows.shape[1]], : len(root)] = root.T
        number = (np.cumsum(rows.is_dense) - 1)[rows.row[layout.in_border]]
        scaled = values[layout.in_border] * self._units[number]
        columns[place[rows.column[layout.in_border]], len(root) + number] = scaled
        inverses = factor.inverses[self._start :]
        self._roots = np.sqrt(np.abs(inverses))
        self._signs = np.sign(inverses)
        self._columns = factor.forward_many(columns, self._start)
        self._columns *= self._roots[:, None]
        negative = self._columns[inverses < 0]
        schur = self._columns.T @ self._columns - 2 * negative.T @ negative
        schur.ravel()[:: len(schur) + 1] += np.append(np.ones(len(root)), np.where(weights[rows.is_dense] < 0, -1, 1))
        self._factors, self._pivots, is_singular = dgetrf(schur)
        if is_singular:
            raise np.linalg.LinAlgError("The equations in the dense rows are singular.")

    def eliminate(self, halfway: Array, shifts: Array) -> Array:
        """The change of the dense rows' dual. Its effect is taken off ``halfway``, which `Factor.forward` gave."""
        later = halfway[self._start :]
        right = (later * self._roots * self._signs) @ self._columns
        right[self._n_root :] += shifts * self._units
        change = dgetrs(self._factors, self._pivots, right)[0]
        later -= self._columns @ change / np.where(self._roots > 0, self._roots, np.inf)
        return np.asarray(change[self._n_root :] * self._units)
