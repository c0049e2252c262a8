"""What a structure of the atoms' entries means for the coefficients: which are fixed or equal, and how all can move."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.linalg.lapack import dpstrf

from lbp_solvers.arrays import Array, require_room_for_hessian
from lbp_solvers.atoms.base import Structure
from lbp_solvers.structured.composite import SHORT, AffineMap, Composite, linked
from lbp_solvers.structured.systems import sparse_factor

_DEPENDENT = 1e-10  # a pivot among short rows of unit length, such as differences, at which one adds nothing
_DEPENDENT_DENSE = 1e-5
"""The same among dense rows, such as a spline's slopes on a grid, whose pivots fall to zero without a gap. A row below
it has less curvature in Newton's equations than the loss, so it is met to the tolerance and fixes no direction."""
_FEW = 300  # columns up to which a dense factorisation finds a null space faster
_SPARE = 5  # random vectors beyond a null space's dimension


class Clusters(NamedTuple):
    """Coefficients with one ``label`` are equal. Where ``fixed`` is not NaN, it is that label's value."""

    label: Array
    fixed: Array

    def means(self, coef: Array, weights: Array) -> Array:
        """For each coefficient, the weighted mean of its cluster."""
        return np.asarray((np.bincount(self.label, coef * weights) / np.bincount(self.label, weights))[self.label])

    def place(self, coef: Array) -> Array:
        """The coefficients, made exactly equal within each cluster and exactly its value if it has one."""
        common = np.zeros(self.fixed.size)
        common[self.label] = coef
        return np.asarray(np.where(np.isnan(self.fixed), common, self.fixed)[self.label] + 0.0)


def fused(affine: AffineMap, held: Array) -> Clusters:
    """The clusters when the ``held`` entries are zero, as far as entries of one or two coefficients show them."""
    size = affine.matrix.shape[1]
    entries, pairs = affine.differences
    label = linked(pairs[:, held[entries]], size)
    entries, columns, factors = (part[held[affine.lone[0]]] for part in affine.lone)
    fixed = np.full(size, np.nan)
    fixed[label[columns]] = -affine.offset[entries] / factors
    return Clusters(label, fixed)


@dataclass(frozen=True)
class Face:
    """The face of the penalty on which a solution lies: its zeros, its ties and its active constraints.

    ``composite`` is the penalty on the working set, and has these ``entries`` of the whole one. ``dual`` has all
    entries, and ``scale`` is about each column's curvature. ``hessian`` is kept for the next slice's warm start.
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

    def is_held(self) -> bool:
        """Whether an atom keeps its entries from moving in some direction."""
        dual = self.dual[self.entries]
        return any(atom.is_held(self.z[span], dual[span]) for atom, span in self.composite)

    def tangent(self, support: Array) -> Array:
        """A basis of the moves of the ``support`` that keep the structure, with a row for each column."""
        affine = self.composite.affine
        rigid = self.structure.across == np.inf
        held = self.structure.held
        label, fixed = fused(affine, held)
        moving = support[np.isnan(fixed)[label[support]]]
        cluster = np.unique(label[moving], return_inverse=True)[1]
        unit = np.bincount(cluster, self.scale[moving]) ** -0.5
        basis = sparse.csr_array((unit[cluster], (moving, cluster)), (self.scale.size, unit.size))
        for settled in (affine.lone[0], affine.differences[0]):
            rigid[settled] &= ~held[settled]
        if not (rigid.any() and unit.size):
            require_room_for_hessian(unit.size)
            return np.asarray(basis.toarray())
        is_loose = np.bincount(moving, np.bincount(cluster)[cluster] == 1, label.size) > 0
        if (directions := self._own_directions(rigid, is_loose)) is not None:
            columns, along = directions
            return np.hstack([basis[:, np.setdiff1d(cluster, basis[columns].indices)].toarray(), along])
        if not (rigid & (~held | (affine.counts > SHORT))).any():
            rows = np.flatnonzero(rigid & (affine.counts > 0))
            normals = sparse.diags_array(affine.natural_steps(self.scale)[rows] ** -0.5) @ affine.matrix[rows] @ basis
            return np.asarray(basis @ _null_space(normals[np.flatnonzero(np.diff(normals.indptr))]))
        return np.asarray(basis @ self._dense_null_space(basis, rigid, held))

    def _own_directions(self, rigid: Array, is_loose: Array) -> tuple[Array, Array] | None:
        """If each ``rigid`` entry has a loose column to itself: those columns, and the structure's directions in them.

        The directions are then a basis as they stand, as for a nuclear norm of a variable.
        """
        structure = self.structure
        affine = self.composite.affine
        entries, columns, factors = (part[rigid[affine.lone[0]]] for part in affine.lone)
        if np.unique(columns).size < np.count_nonzero(rigid) or not is_loose[columns].all():
            return None
        directions = np.zeros((rigid.size, structure.along.size))
        directions[structure.entry, structure.number] = structure.value
        along = np.zeros((is_loose.size, structure.along.size))
        along[columns] = directions[entries] / factors[:, None]
        return columns, along[:, along.any(axis=0)]

    def _dense_null_space(self, basis: Any, rigid: Array, held: Array) -> Array:
        """The null space, in ``basis``, of the ``rigid`` entries' squared distance from the structure."""
        affine = self.composite.affine
        natural_steps = affine.natural_steps(self.scale)
        weights = rigid / (np.where(held, natural_steps, self.composite.pooled(natural_steps)) + 1e-300)
        require_room_for_hessian(self.scale.size)
        gram = np.zeros((self.scale.size,) * 2)
        affine.add_curvature(replace(self.structure, across=weights, along=0 * self.structure.along), gram)
        # A run's columns may differ in scale by any factor, which must not pass for freedom.
        sizes = np.bincount(affine.matrix.indices, (weights * ~held)[affine.rows] * affine.matrix.data**2, len(gram))
        sizes = basis.power(2).T @ sizes
        unit = np.where(sizes, sizes, 1.0) ** -0.5
        triangle, order, rank, _ = dpstrf(
            unit * (basis.T @ (basis.T @ gram).T) * unit[:, None], tol=_DEPENDENT_DENSE**2
        )
        rank = int((triangle.diagonal()[:rank] > _DEPENDENT_DENSE).sum())
        null = np.empty((unit.size, unit.size - rank))
        null[order[rank:] - 1] = np.eye(unit.size - rank)
        null[order[:rank] - 1] = -linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:]) if rank else 0
        return np.asarray(null * unit[:, None])

    def curvature(self, tangent: Array) -> Array:
        """The atoms' Hessian in the basis that `tangent` returned."""
        affine = self.composite.affine
        structure = self.structure
        finite = replace(structure, across=np.where(structure.across == np.inf, 0.0, structure.across))
        curved = np.flatnonzero(finite.across)
        moves = affine.matrix[curved] @ tangent if curved.size else np.zeros((0, tangent.shape[1]))
        hessian = moves.T * finite.across[curved] @ moves
        if finite.excess.any():
            along = affine.along(finite).T @ tangent
            hessian += along.T * finite.excess @ along
        return np.asarray(hessian)


def _null_space(normals: Any) -> Array:
    """An orthonormal basis of the null space of a sparse matrix, whose rows have at most unit length."""
    n_rows, size = normals.shape
    if not n_rows:
        return np.eye(size)
    if size <= _FEW or n_rows >= size:
        axes, triangle, _ = linalg.qr(normals.T.toarray(), pivoting=True, check_finite=False)
        return np.asarray(axes[:, np.count_nonzero(np.abs(triangle.diagonal()) > _DEPENDENT) :])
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
        kept = values > _DEPENDENT * values[-1]
        if not kept.all():
            return np.asarray(projected @ (vectors[:, kept] / np.sqrt(values[kept])))
        count *= 2
