"""Newton's equations ``H dc + A' du = -residual`` and ``du = W (A dc + shift)``: dense, sparse or banded.

``H`` is the loss's Hessian, ``A`` the matrix of the affine map, and ``W`` the atoms' finite curvature.
"""

from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from lbp_solvers.arrays import Array
from lbp_solvers.atoms.base import Structure
from lbp_solvers.linear import cholesky, cholesky_solve
from lbp_solvers.structured.bands import Band
from lbp_solvers.structured.composite import AffineMap

Solve: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]
"""From the residual and the shift to ``dc`` and ``du``."""

FEW_COLUMNS = 400
"""So many cost less in a dense factorisation than in a sparse one, or in the rounds that would choose among them."""

_LONG = 40  # entries of a row whose products would fill a sparse matrix
_GIVE = 1e-9
_GIVE_BORDERED = 1e-26
"""How far a held entry yields, beside a free one. Added to a Hessian, a stiffer row would swamp it in rounding. A row
with an equation of its own can be rigid, as differences of high order over long stretches must be."""


class System(Protocol):
    give: float

    def factor(self, curvature: Structure, damping: Array) -> Solve:
        """Raises LinAlgError if rounding has made the equations singular."""


def system_for(hessian: Any, affine: AffineMap, scale: Array, reach: Array, *, bordered: bool) -> System:
    """``scale`` is about the Hessian's diagonal, and ``reach`` how far a unit force moves each entry."""
    if not (bordered or sparse.issparse(hessian)):
        return _Dense(hessian, affine)
    system = _Sparse(sparse.csr_array(hessian), affine, scale, reach, bordered)
    return system if bordered or system.band or scale.size > FEW_COLUMNS else _Dense(hessian.toarray(), affine)


def can_border(affine: AffineMap) -> bool:
    """Whether every row can have an equation of its own. Many long rows would fill the factors."""
    return bool(np.count_nonzero(affine.counts > _LONG) <= _LONG)


class _Dense:
    give = _GIVE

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
    """Long rows, and in a band or if ``bordered`` all rows, keep ``du`` as an unknown."""

    def __init__(self, hessian: Any, affine: AffineMap, scale: Array, reach: Array, bordered: bool) -> None:
        self.affine = affine
        self.bordered = bordered
        self.unit = scale**-0.5
        self.row_unit = reach**-0.5
        self.hessian = _scaled(hessian, self.unit, self.unit)
        self.matrix = _scaled(affine.matrix, self.row_unit, self.unit)
        self.band = Band.of(self.hessian, self.matrix)
        independent = self.band is not None and affine.offset.size <= scale.size
        self.give = _GIVE_BORDERED if bordered or independent else _GIVE

    def factor(self, curvature: Structure, damping: Array) -> Solve:
        damping = damping * self.unit**2
        across = curvature.across / self.row_unit**2
        if self.band is None or curvature.along.size:
            return self._general(curvature, damping, across)
        inverse = self.band.factor(np.concatenate([damping, -1 / np.maximum(across, _GIVE_BORDERED)]))

        def solve(residual: Array, shift: Array) -> tuple[Array, Array]:
            found = inverse(np.concatenate([residual * self.unit, shift * self.row_unit]))
            return -found[: residual.size] * self.unit, -found[residual.size :] * self.row_unit

        return solve

    def _general(self, curvature: Structure, damping: Array, across: Array) -> Solve:
        """Each of the curvature's directions is one more row, whose weight is its excess."""
        n_entries = across.size
        entry = curvature.entry
        directions = sparse.csr_array((curvature.value, (curvature.number, entry)), (curvature.along.size, n_entries))
        spread = sparse.vstack([sparse.eye_array(n_entries), directions], format="csr")
        rows = sparse.csr_array(spread @ self.matrix)
        reach = np.ones(curvature.along.size)
        reach[curvature.number] = self.row_unit[entry] ** -2
        weights = np.append(across, curvature.excess * reach)
        apart = np.diff(rows.indptr) > _LONG
        if self.bordered:
            apart[:n_entries] |= np.bincount(entry, minlength=n_entries) == 0
        apart &= np.abs(weights) > _GIVE_BORDERED
        added = np.where(apart, 0.0, weights)
        border = rows[np.flatnonzero(apart)]
        inner = self.hessian + sparse.diags_array(damping) + rows.T @ _scaled(rows, added, np.ones(damping.size))
        whole = sparse.block_array([[inner, border.T], [border, sparse.diags_array(-1 / weights[apart])]], format="csc")
        factor = sparse_factor(whole, pivots=self.bordered)

        def solve(residual: Array, shift: Array) -> tuple[Array, Array]:
            shift = spread @ (shift * self.row_unit)
            found = -factor.solve(np.append(residual * self.unit + rows.T @ (added * shift), shift[apart]))
            forces = added * (rows @ found[: residual.size] + shift)
            forces[apart] = found[residual.size :]
            return found[: residual.size] * self.unit, spread.T @ forces * self.row_unit

        return solve


def sparse_factor(matrix: Any, *, pivots: bool) -> Any:
    """SuperLU's factors of a symmetric matrix in CSC form."""
    try:
        if pivots:
            return splu(matrix)
        return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError as error:
        raise np.linalg.LinAlgError(*error.args) from None


def _scaled(matrix: Any, rows: Array, columns: Array) -> Any:
    data = matrix.data * np.repeat(rows, np.diff(matrix.indptr)) * columns[matrix.indices]
    return sparse.csr_array((data, matrix.indices.copy(), matrix.indptr), matrix.shape)  # SciPy sorts them in place
