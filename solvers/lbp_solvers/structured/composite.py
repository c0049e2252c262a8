"""A sum of atoms of one affine map."""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from lbp_solvers.arrays import Array
from lbp_solvers.atoms.base import Atom, Structure

SHORT = 6  # entries of a row whose products are listed; longer rows are quicker as a dense matrix
NEARLY_SINGULAR = 1e-4  # a relative singular value, whose square leaves a Gram matrix half of its digits
DENSE_ENOUGH = 0.1  # share of stored entries from which BLAS multiplies faster
_FEW_CELLS = 100_000  # of a dense matrix that takes no longer to fill than SciPy takes to set up a sparse one


def linked(pairs: Array, size: int) -> Array:
    """The connected component of each of ``size`` nodes, in the graph whose edges are the columns of ``pairs``."""
    if not pairs.size:
        return np.arange(size)
    graph = sparse.csr_array((np.ones(pairs.shape[1]), tuple(pairs)), (size, size))
    return np.asarray(connected_components(graph, directed=False)[1])


def row_pairs(edges: Array, chosen: Array) -> tuple[Array, Array]:
    """Each pair of different stored entries in one of the ``chosen`` rows of a CSR matrix: the later, the earlier."""
    counts = np.diff(edges)
    n_earlier = (np.arange(edges[-1]) - np.repeat(edges[:-1], counts)) * np.repeat(chosen, counts)
    later = np.repeat(np.arange(edges[-1]), n_earlier)
    return later, later + np.arange(later.size) - np.repeat(np.cumsum(n_earlier), n_earlier)


class AffineMap:
    """``matrix @ coef + offset``, with a sparse matrix by rows. It outlives the slices that change only weights."""

    def __init__(self, matrix: Any, offset: Array) -> None:
        matrix.sum_duplicates()
        self.matrix = matrix
        self.offset = offset
        self.counts = np.diff(matrix.indptr)
        self.rows = np.repeat(np.arange(offset.size), self.counts)
        """The row of each stored entry."""
        self.forward = matrix.toarray() if matrix.nnz > DENSE_ENOUGH * np.prod(matrix.shape) else matrix
        self.backward = self.forward.T
        self.sizes = abs(self.forward)
        self.back_sizes = self.sizes.T
        self._taken: tuple[Array, Array, AffineMap] | None = None

    def at(self, coef: Array) -> Array:
        return np.asarray(self.forward @ coef + self.offset)

    def terms(self, coef: Array) -> Array:
        """For each entry, the sum of the absolute values of its terms, which scales its rounding error."""
        return np.asarray(self.sizes @ np.abs(coef) + np.abs(self.offset))

    def natural_steps(self, scale: Array) -> Array:
        """The diagonal of ``A diag(1 / scale) A'``, where ``scale`` is about each coefficient's curvature.

        That is how far each entry moves for a unit change of its dual, and so the natural length of its proximal step.
        """
        return np.bincount(self.rows, self.matrix.data**2 / scale[self.matrix.indices], self.offset.size)

    def take(self, entries: Array, index: Array) -> "AffineMap":
        """The map to these entries from the columns in ``index`` alone. The last one is cached."""
        if (entries.size, index.size) == self.matrix.shape:
            return self
        if not (self._taken and np.array_equal(entries, self._taken[0]) and np.array_equal(index, self._taken[1])):
            matrix = self.matrix[entries] if entries.size < self.offset.size else self.matrix
            matrix = matrix[:, index] if index.size < matrix.shape[1] else matrix
            self._taken = entries, index, AffineMap(matrix, self.offset[entries])
        return self._taken[2]

    @cached_property
    def entered(self) -> Array:
        """A mask of the columns that have a nonzero entry."""
        return np.bincount(self.matrix.indices, minlength=self.matrix.shape[1]) > 0

    @cached_property
    def blocks(self) -> Array:
        """A label for each column. Columns that meet in a row of the matrix have the same label."""
        columns = self.matrix.indices
        size = self.matrix.shape[1]
        return linked(np.array([columns[1:], columns[:-1]])[:, self.rows[1:] == self.rows[:-1]], size)

    @cached_property
    def singular_blocks(self) -> list[tuple[Array, Array]]:
        """The column numbers and the submatrix of each of the `blocks` that is dense and nearly singular."""
        found = []
        rows = np.flatnonzero(self.counts)
        labels = self.blocks[self.matrix.indices[self.matrix.indptr[rows]]]
        for label in np.unique(labels[self.counts[rows] > SHORT]):
            columns = np.flatnonzero(self.blocks == label)
            block_rows = rows[labels == label]
            if self.counts[block_rows].sum() > DENSE_ENOUGH * block_rows.size * columns.size and block_rows.size > 1:
                block = self.forward[block_rows][:, columns]
                block = block.toarray() if sparse.issparse(block) else block
                values = np.linalg.eigvalsh(block.T @ block)
                if values[0] < NEARLY_SINGULAR**2 * values[-1]:
                    found.append((columns, block))
        return found

    @cached_property
    def lone(self) -> tuple[Array, Array, Array]:
        """The entries that depend on one coefficient alone, with the column and the factor of each."""
        entries = np.flatnonzero(self.counts == 1)
        stored = self.matrix.indptr[entries]
        return entries, self.matrix.indices[stored], self.matrix.data[stored]

    @cached_property
    def differences(self) -> tuple[Array, Array]:
        """The entries that are a multiple of the difference of two coefficients, and those two columns."""
        entries = np.flatnonzero((self.counts == 2) & (self.offset == 0))
        stored = self.matrix.indptr[entries] + np.array([[0], [1]])
        opposite = self.matrix.data[stored].sum(axis=0) == 0
        return entries[opposite], self.matrix.indices[stored[:, opposite]]

    @cached_property
    def _is_long(self) -> Array:
        """Which rows are multiplied as a dense matrix. A listed product costs as much as hundreds of those."""
        return np.asarray(self.counts > max(SHORT, DENSE_ENOUGH**2 * self.matrix.shape[1]))

    @cached_property
    def _products(self) -> tuple[Array, Array, Array]:
        """For each pair of stored entries in a short row: the row, their place in a Gram matrix, and their product."""
        matrix = self.matrix
        later, earlier = row_pairs(matrix.indptr, ~self._is_long)
        same = np.flatnonzero(~self._is_long[self.rows])
        left = np.concatenate([later, earlier, same])
        right = np.concatenate([earlier, later, same])
        places = matrix.indices[left].astype(np.int64) * matrix.shape[1] + matrix.indices[right]
        return self.rows[left], places, matrix.data[left] * matrix.data[right]

    @cached_property
    def _long(self) -> tuple[Array, Any, Array]:
        """The long rows, where their Gram matrix belongs, and their entries in the columns that they span."""
        rows = np.flatnonzero(self._is_long)
        used = self.matrix.indices[self._is_long[self.rows]]
        span = slice(used.min(), used.max() + 1) if used.size else slice(0, 0)
        block: Any = self.forward[rows][:, span] if used.size else np.zeros((0, 0))
        return rows, (span, span), block.toarray() if sparse.issparse(block) else block

    def along(self, structure: Structure) -> Any:
        """``A' D``, where the columns of ``D`` are the structure's directions. It is sparse if they are many."""
        shape = (self.offset.size, structure.along.size)
        if shape[0] * shape[1] > _FEW_CELLS:
            moves = self.backward @ sparse.csc_array((structure.value, (structure.entry, structure.number)), shape)
            is_full = sparse.issparse(moves) and moves.nnz > DENSE_ENOUGH * np.prod(moves.shape)
            return moves.toarray() if is_full else moves
        directions = np.zeros(shape)
        directions[structure.entry, structure.number] = structure.value
        return np.asarray(self.backward @ directions)

    def add_curvature(self, structure: Structure, hessian: Array) -> None:
        """Add a finite curvature of the entries to a dense Hessian of the coefficients, which is in C order."""
        rows, places, products = self._products
        np.add.at(hessian.ravel(), places, products * structure.across[rows])
        rows, square, block = self._long
        if (curved := np.flatnonzero(structure.across[rows])).size:
            scaled = block[curved] * np.sqrt(structure.across[rows[curved], None])
            hessian[square] += scaled.T @ scaled
        if structure.along.size:
            moves = self.along(structure)
            product = moves * structure.excess @ moves.T
            hessian += product.toarray() if sparse.issparse(product) else product


class Composite:
    """The penalty ``sum_k atom_k(z[span_k])``, where ``z = affine.at(coef)`` and the spans are consecutive."""

    def __init__(self, affine: AffineMap, atoms: list[Atom]) -> None:
        self.affine = affine
        self.atoms = atoms
        edges = np.cumsum([0, *(atom.sizes.sum() for atom in atoms)]).tolist()
        self.spans = [slice(*span) for span in pairwise(edges)]

    def __iter__(self) -> Iterator[tuple[Atom, slice]]:
        return zip(self.atoms, self.spans, strict=True)

    @property
    def is_entrywise(self) -> bool:
        """Whether the curvature is always diagonal."""
        return not any(atom.most_directions for atom in self.atoms)

    @property
    def keeps_pattern(self) -> bool:
        """Whether the curvature's sparse pattern is the same at every point."""
        return all(atom.most_directions <= 1 for atom in self.atoms)

    def value(self, z: Array) -> float:
        return sum(atom.value(z[span]) for atom, span in self)

    def step(self, v: Array, length: Array) -> Array:
        """As `Atom.step`, with each run's length repeated for its entries."""
        z = np.empty(v.size)
        for atom, span in self:
            z[span] = atom.step(v[span], atom.sums(length[span]) / atom.sizes)
        return z

    def violation(self, v: Array) -> Array:
        return np.concatenate([v[:0], *(atom.violation(v[span]) for atom, span in self)])

    def structure(self, z: Array, dual: Array) -> Structure:
        parts = [atom.structure(z[span], dual[span]) for atom, span in self]
        return Structure.joined(parts) if parts else Structure(np.zeros(0))

    def pooled(self, values: Array) -> Array:
        """For each entry, the mean over its run."""
        means = np.empty(values.size)
        for atom, span in self:
            means[span] = (atom.sums(values[span]) / atom.sizes)[atom.run_of]
        return means

    def on(self, index: Array) -> tuple[Array, "Composite"]:
        """The penalty when only the columns in ``index`` may be nonzero, after the entries that it keeps.

        Runs that are then zero, or have no weight, are left out.
        """
        affine = self.affine
        inside = np.zeros(self.affine.matrix.shape[1])
        inside[index] = 1.0
        used = affine.terms(inside)
        atoms = []
        kept = np.zeros(affine.offset.size, dtype=bool)
        for atom, span in self:
            if (runs := (atom.sums(used[span]) > 0) & atom.live).any():
                atoms.append(atom if runs.all() else atom.take(runs))
                kept[span] = runs[atom.run_of]
        entries = np.flatnonzero(kept)
        return entries, Composite(affine.take(entries, index), atoms)

    def selecting(self) -> tuple[Array, Array, Array]:
        """As `AffineMap.lone`, for the entries that may hold their coefficient at zero."""
        selects = self.affine.offset == 0
        for atom, span in self:
            selects[span] &= atom.selects & atom.live[atom.run_of]
        entries, columns, factors = self.affine.lone
        return entries[selects[entries]], columns[selects[entries]], factors[selects[entries]]
