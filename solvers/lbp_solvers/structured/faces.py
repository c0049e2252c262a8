"""What a structure of the atoms' entries means for the coefficients: which are fixed or equal, and how all can move."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from lbp_solvers.arrays import Array
from lbp_solvers.atoms.base import Structure
from lbp_solvers.structured.composite import SHORT, AffineMap, Composite, linked
from lbp_solvers.structured.systems import sparse_factor

_DEPENDENT, _DEPENDENT_DENSE = 1e-10, 1e-5
"""A pivot among rows of unit length, at which a row adds nothing to the others. Differences of high order are exact,
and need the first. Dense rows, such as a spline's slopes on a grid, are nearly dependent in ever more ways. Below the
second they resist Newton's equations less than the loss does, and are met to the tolerance without holding anything."""
_FEW = 300  # columns up to which a dense factorisation finds a null space faster
_SPARE = 5  # random vectors beyond a null space's dimension


class Clusters(NamedTuple):
    """Coefficients with one ``label`` are equal. Where ``fixed`` is not NaN, it is that label's value."""

    label: Array
    fixed: Array

    def place(self, coef: Array) -> Array:
        common = np.zeros(self.fixed.size)
        common[self.label] = coef
        return np.asarray(np.where(np.isnan(self.fixed), common, self.fixed)[self.label] + 0.0)


def fused(affine: AffineMap, held: Array) -> Clusters:
    """The clusters when the ``held`` entries are zero, as far as entries of one or two coefficients show them."""
    size, (entries, pairs) = affine.matrix.shape[1], affine.differences
    label = linked(pairs[:, held[entries]], size)
    entries, columns, factors = (part[held[affine.lone[0]]] for part in affine.lone)
    fixed = np.full(size, np.nan)
    fixed[label[columns]] = -affine.offset[entries] / factors
    return Clusters(label, fixed)


@dataclass(frozen=True)
class Face:
    """Where a solution lies. ``composite`` is on its working set, and has the ``entries`` of the whole one.

    ``dual`` has all entries, and ``scale`` is about each column's curvature. ``hessian`` serves the next slice.
    """

    composite: Composite
    entries: Array
    z: Array
    dual: Array
    scale: Array
    hessian: Any

    @cached_property
    def structure(self) -> Structure:
        return self.composite.structure(self.z, self.dual[self.entries])

    @cached_property
    def _axes(self) -> Any:
        """The structure's directions, as the rows of a sparse matrix."""
        own = self.structure
        return sparse.csr_array((own.value, (own.number, own.entry)), (own.along.size, self.z.size))

    def tangent(self, support: Array) -> Array:
        """A basis of the moves of the ``support`` that keep the structure, with a row for each column."""
        affine, rigid = self.composite.affine, self.structure.across == np.inf
        held = rigid & (np.bincount(self.structure.entry, minlength=rigid.size) == 0)
        label, fixed = fused(affine, held)
        moving = support[np.isnan(fixed)[label[support]]]
        cluster = np.unique(label[moving], return_inverse=True)[1]
        unit = np.bincount(cluster, self.scale[moving]) ** -0.5
        basis = sparse.csr_array((unit[cluster], (moving, cluster)), (self.scale.size, unit.size))
        for settled in (affine.lone[0], affine.differences[0]):
            rigid[settled] &= ~held[settled]
        if not (rigid.any() and unit.size):
            return np.asarray(basis.toarray())
        normals = affine.matrix @ basis
        if (rigid & ~held).any():
            normals = normals - self._axes.T @ (self._axes @ normals)
        rows, reach = np.flatnonzero(rigid & (np.diff(normals.indptr) > 0)), affine.reach(self.scale)
        lengths = np.sqrt(np.where(held, reach, self.composite.pooled(reach))[rows])
        least = _DEPENDENT_DENSE if (affine.counts[rows] > SHORT).any() else _DEPENDENT
        return np.asarray(basis @ _null_space(sparse.diags_array(1 / lengths) @ normals[rows], least))

    def curvature(self, tangent: Array) -> Array:
        """The atoms' Hessian in that basis."""
        bend = replace(self.structure, across=np.where(self.structure.across == np.inf, 0.0, self.structure.across))
        if not (bend.across.any() or bend.along.any()):
            return np.zeros((tangent.shape[1],) * 2)
        moves = self.composite.affine.forward @ tangent
        along = self._axes @ moves
        return np.asarray(moves.T * bend.across @ moves + along.T * bend.excess @ along)


def _null_space(normals: Any, least: float) -> Array:
    """An orthonormal basis of it, for sparse rows of at most unit length."""
    n_rows, size = normals.shape
    if not n_rows:
        return np.eye(size)
    if size <= _FEW or n_rows >= size or normals.nnz > _FEW * size / 10:
        axes, triangle, _ = linalg.qr(normals.T.toarray(), pivoting=True, check_finite=False)
        return np.asarray(axes[:, np.count_nonzero(np.abs(triangle.diagonal()) > least) :])
    # Random vectors are projected by sparse least squares, until there are more of them than they have dimensions.
    corners = _DEPENDENT * sparse.eye_array(size), -(_DEPENDENT**2) * sparse.eye_array(n_rows)
    factor = sparse_factor(
        sparse.block_array([[corners[0], normals.T], [normals, corners[1]]], format="csc"), pivots=True
    )
    count = size - n_rows + _SPARE
    while True:
        right = np.zeros((size + n_rows, count), order="F")
        right[:size] = np.random.default_rng(0).normal(size=(size, count))
        projected = _DEPENDENT * factor.solve(right)[:size]
        values, vectors = np.linalg.eigh(projected.T @ projected)
        if not (kept := values > _DEPENDENT * values[-1]).all():
            return np.asarray(projected @ (vectors[:, kept] / np.sqrt(values[kept])))
        count *= 2
