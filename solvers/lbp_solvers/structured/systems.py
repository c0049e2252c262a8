"""Newton's equations ``H dc + A' du = -residual`` and ``du = W (A dc + shift)``: dense, sparse or banded.

``H`` is the loss's Hessian, ``A`` the matrix of the affine map, and ``W`` the atoms' finite curvature.
"""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from lbp_solvers.arrays import Array, cholesky, cholesky_solve
from lbp_solvers.atoms.base import Structure
from lbp_solvers.structured.bands import Band
from lbp_solvers.structured.border import BORDER_DAMPING, Border
from lbp_solvers.structured.composite import AffineMap, Composite
from lbp_solvers.structured.hessians import FEW_COLUMNS, LONG, SplitHessian, are_few, is_dense_row
from lbp_solvers.structured.ldl import BLAS_SPEED
from lbp_solvers.structured.saddle import Layout, Rows, Saddle, Solve

_NEARLY_FULL = 0.25  # share of stored entries from which the factor fills, so that no order is worth seeking
_REGULARISATION = 1e-9
_REGULARISATION_BORDERED = 1e-26
"""A held entry's inverse curvature, relative to its natural step. Added to a Hessian, a stiffer row would swamp it in
rounding. A row with its own equation can be rigid, as differences of high order over long stretches must be."""


class System(Protocol):
    """Newton's equations for one Hessian of the loss. ``regularisation`` is the least that held entries need."""

    regularisation: float
    is_band: bool

    def factor(self, curvature: Structure, damping: Array) -> Solve:
        """Raises LinAlgError if rounding has made the equations singular."""


class Systems:
    """Chooses the cheapest form of a composite's equations, and keeps what serves for the next Hessian too."""

    def __init__(self, composite: Composite) -> None:
        self._composite = composite
        self._layout: Layout | None = None

    def of(self, hessian: Array | SplitHessian, scale: Array, natural_steps: Array, *, bordered: bool) -> System:
        """If ``bordered``, each row keeps its own equation.

        ``scale`` is about the Hessian's diagonal, and ``natural_steps`` is as in `AffineMap.natural_steps`.
        """
        composite = self._composite
        affine = composite.affine
        if not isinstance(hessian, SplitHessian):
            if not bordered:
                return _Dense(hessian, affine)
            hessian = SplitHessian.of(hessian)
        if bordered or not composite.keeps_pattern or (not self._layout and self._may_be_band(hessian)):
            system = _Sparse(hessian, composite, scale, natural_steps, bordered)
            if bordered or system.is_band or (scale.size > FEW_COLUMNS and not composite.keeps_pattern):
                return system
        if scale.size > FEW_COLUMNS and composite.keeps_pattern and (layout := self._sparse_layout(hessian)):
            return Saddle(layout, hessian, scale, _REGULARISATION)
        return _Dense(hessian.toarray(), affine)

    def _may_be_band(self, hessian: SplitHessian) -> bool:
        """A band solves for each dense row in turn, which repays only for the rigid rows of higher differences."""
        affine = self._composite.affine
        size = affine.matrix.shape[1]
        is_dense = is_dense_row(affine.counts, size)
        n_dense = len(hessian.root) + int(is_dense.sum())
        longest = affine.counts[~is_dense].max(initial=0)
        is_diagonal = longest <= 1 and size > FEW_COLUMNS  # such rows need no pivots
        if is_diagonal or longest > LONG or not self._composite.is_entrywise:
            return False
        return not n_dense or (longest > 2 and are_few(n_dense, size))

    def _sparse_layout(self, hessian: SplitHessian) -> Layout | None:
        """None if a dense factorisation would be quicker."""
        size = hessian.stored.shape[0]
        if hessian.stored.nnz > _NEARLY_FULL * size**2:
            return None
        if not (self._layout and self._layout.fits(hessian.stored)):
            rows = Rows(self._composite)
            if not are_few(len(hessian.root) + rows.is_dense.sum(), size):
                return None
            self._layout = Layout(hessian.stored, rows)
        return self._layout if self._layout.work(hessian) < size**3 / 6 / BLAS_SPEED else None


def can_border(affine: AffineMap, system: System, *, is_hurried: bool) -> bool:
    """Whether an equation for each row could do better than this system. Many long rows would fill the factors.

    Outside a band such equations need pivots, and take about ten times as long.
    """
    if system.regularisation == _REGULARISATION_BORDERED or np.count_nonzero(affine.counts > LONG) > LONG:
        return False
    return not is_hurried or system.is_band


class _Dense:
    """The normal equations ``H + A' W A``, by a dense Cholesky factor."""

    regularisation = _REGULARISATION
    is_band = False

    def __init__(self, hessian: Array, affine: AffineMap) -> None:
        self.hessian = hessian
        self.affine = affine

    def factor(self, curvature: Structure, damping: Array) -> Solve:
        affine = self.affine
        matrix = self.hessian.copy()
        affine.add_curvature(curvature, matrix)
        matrix.ravel()[:: len(matrix) + 1] += damping
        factor = cholesky(matrix)

        def solve(residual: Array, shift: Array) -> tuple[Array, Array]:
            move = -cholesky_solve(factor, residual + affine.backward @ curvature.times(shift))
            return move, curvature.times(affine.forward @ move + shift)

        return solve


class _Sparse:
    """The equations scaled to a unit diagonal, and factored as a band or by SuperLU.

    Long rows keep their ``du`` as an unknown, and so do all rows in a band or if ``bordered``. SuperLU serves where
    `Saddle` cannot: for rigid rows, which need pivots, and for directions whose pattern changes.
    """

    def __init__(
        self, hessian: SplitHessian, composite: Composite, scale: Array, natural_steps: Array, bordered: bool
    ) -> None:
        self.affine = affine = composite.affine
        self.bordered = bordered
        self.unit = scale**-0.5
        self.row_unit = natural_steps**-0.5
        self.hessian = _scaled(hessian.stored, self.unit, self.unit)
        self.root = hessian.root * self.unit
        self.matrix = _scaled(affine.matrix, self.row_unit, self.unit)
        is_dense = is_dense_row(affine.counts, scale.size)
        self.dense = np.flatnonzero(is_dense)
        self.short = np.flatnonzero(~is_dense) if self.dense.size else slice(None)
        self.dense_rows = self.matrix[self.dense].toarray() if self.dense.size else self.root[:0]
        self.band = Band.of(self.hessian, self.matrix[self.short] if self.dense.size else self.matrix)
        self.is_band = self.band is not None
        # A row of one column only adds to the diagonal, unless a direction ties it to others.
        n_linking = np.count_nonzero(affine.counts[self.short] > 1) if composite.is_entrywise else affine.offset.size
        independent = self.is_band and n_linking <= scale.size
        self.regularisation = _REGULARISATION_BORDERED if bordered or independent else _REGULARISATION

    def factor(self, curvature: Structure, damping: Array) -> Solve:
        damping = damping * self.unit**2
        across = curvature.across / self.row_unit**2
        if self.band is None or curvature.along.size:
            return self._general(curvature, damping + BORDER_DAMPING * bool(len(self.root)), across)
        damping += BORDER_DAMPING * bool(len(self.root) or self.dense.size)
        diagonal = np.concatenate([damping, -1 / np.maximum(across[self.short], _REGULARISATION_BORDERED)])
        inverse = _Pivoted(self.band.factor(diagonal), diagonal.size)
        border = Border(inverse, self.root, self.dense_rows, np.minimum(across[self.dense], 1 / _REGULARISATION))

        def solve(residual: Array, shift: Array) -> tuple[Array, Array]:
            shift = shift * self.row_unit
            change = np.empty(shift.size)
            right = np.concatenate([residual * self.unit, shift[self.short]])
            found, change[self.dense] = border.solve(right, shift[self.dense])
            change[self.short] = found[residual.size :]
            return -found[: residual.size] * self.unit, -change * self.row_unit

        return solve

    def _general(self, curvature: Structure, damping: Array, across: Array) -> Solve:
        """Factor by SuperLU. Each of the curvature's directions is one more row, whose weight is its excess."""
        n_entries = across.size
        entry = curvature.entry
        directions = sparse.csr_array((curvature.value, (curvature.number, entry)), (curvature.along.size, n_entries))
        spread = sparse.vstack([sparse.eye_array(n_entries), directions], format="csr")
        rows = sparse.csr_array(spread @ self.matrix)
        natural_steps = np.ones(curvature.along.size)
        natural_steps[curvature.number] = self.row_unit[entry] ** -2
        weights = np.append(across, curvature.excess * natural_steps)
        in_border = np.diff(rows.indptr) > LONG
        if self.bordered:
            in_border[:n_entries] |= np.bincount(entry, minlength=n_entries) == 0
        in_border &= np.abs(weights) > _REGULARISATION_BORDERED
        added = np.where(in_border, 0.0, weights)
        border = rows[np.flatnonzero(in_border)]
        inner = self.hessian + sparse.diags_array(damping) + rows.T @ _scaled(rows, added, np.ones(damping.size))
        whole = sparse.block_array(
            [[inner, border.T], [border, sparse.diags_array(-1 / weights[in_border])]], format="csc"
        )
        inverse = _Pivoted(sparse_factor(whole, pivots=self.bordered).solve, whole.shape[0])
        equations = Border(inverse, self.root, self.root[:0], weights[:0])

        def solve(residual: Array, shift: Array) -> tuple[Array, Array]:
            shift = spread @ (shift * self.row_unit)
            found = -equations.solve(
                np.append(residual * self.unit + rows.T @ (added * shift), shift[in_border]), shift[:0]
            )[0]
            dual_change = added * (rows @ found[: residual.size] + shift)
            dual_change[in_border] = found[residual.size :]
            return found[: residual.size] * self.unit, spread.T @ dual_change * self.row_unit

        return solve


class _Pivoted:
    """The `Inverse` of a matrix of this ``size``, from factors that are not symmetric."""

    def __init__(self, solve: Callable[[Array], Array], size: int) -> None:
        self.solve = solve
        self._size = size

    def gram(self, rows: Array) -> Array:
        zeros = np.zeros(self._size - rows.shape[1])
        return np.asarray(rows @ np.array([self.solve(np.append(row, zeros))[: row.size] for row in rows]).T)


def sparse_factor(matrix: Any, *, pivots: bool) -> Any:
    """SuperLU's factors of a symmetric matrix in CSC form."""
    try:
        if pivots:
            return splu(matrix)
        return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError as error:
        raise np.linalg.LinAlgError(*error.args) from None


def _scaled(matrix: Any, rows: Array, columns: Array) -> Any:
    """``diag(rows) @ matrix @ diag(columns)``, for a CSR matrix."""
    data = matrix.data * np.repeat(rows, np.diff(matrix.indptr)) * columns[matrix.indices]
    return sparse.csr_array((data, matrix.indices.copy(), matrix.indptr), matrix.shape)  # SciPy sorts them in place
