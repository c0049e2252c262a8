"""``L D L'`` of sparse quasi-definite matrices that share a pattern, which is ordered and analysed once.

Such a matrix has a positive and a negative definite block, so any order of pivots exists (Vanderbei 1995).
"""

import math
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular
from scipy.sparse.linalg import spilu

from lbp_solvers.arrays import Array, cholesky
from lbp_solvers.compiled import compiled

BLAS_SPEED = 10
"""Products that BLAS makes in dense matrices, in the time of one in a sparse factorisation."""

_FEW_FULL = 300  # columns of a full block, up to which copying it for LAPACK costs as much as it saves
_HUGE = 1e200  # stands for an infinite pivot, whose root LAPACK could not divide by itself
_LEAST_PIVOT = 1e-15  # of the terms that cancel in a pivot: below it, rounding has decided even its sign
_HUB = 10  # times the root of the size: the neighbours of a node that is ordered last, as in Amestoy and others' AMD
_solve_lower = partial(solve_triangular, lower=True, check_finite=False)


class Pattern:
    """The diagonal, the entries at ``(rows, columns)`` beside it, and their mirror images. Repeats are added up.

    A *supernode* is a run of the factor's columns that have the same rows below it. The last one is a full matrix,
    and is left to LAPACK if it is large. ``work`` counts the products of a factorisation, before any is made.
    """

    def __init__(self, rows: Array, columns: Array, size: int) -> None:
        by_degree = _by_minimum_degree(rows, columns, size)
        parent, counts = _elimination_tree(*_signed(_lower_triangle(by_degree, rows, columns)))
        renumbered = _postorder(parent, counts)  # which leaves the fill as it is, and keeps related columns together
        self.place = renumbered[by_degree]
        """Of each unknown among the pivots."""
        self.order = _inverse(self.place)
        self._parent = renumbered[parent][_inverse(renumbered)]
        self._counts = counts[_inverse(renumbered)]
        self._first = _supernodes(self._parent, self._counts)
        self.n_sparse = int(self._first[-1] if size - self._first[-1] > _FEW_FULL else size)
        self.n_filled = int(counts.sum())
        products = np.square(self._counts, dtype=float) / 2
        self.work = float(products[: self.n_sparse].sum() + products[self.n_sparse :].sum() / BLAS_SPEED)
        ends = self.place[rows], self.place[columns]
        cells, self._cell_of = np.unique(np.minimum(*ends) * size + np.maximum(*ends), return_inverse=True)
        edges = cells.searchsorted(np.arange(size + 1) * size)
        self._by_rows = sparse.csc_array((np.ones(cells.size), cells % size, edges), (size, size)).tocsr()
        self._lower = edges.astype(np.uint64), (cells % size).astype(np.uint32)

    @cached_property
    def _filled(self) -> tuple[Array, Array, Array, Array, Array]:
        """The edges of the factor's columns, their rows, their supernodes, and the updates that each one needs."""
        first = self._first
        edges = np.append(0, np.cumsum(self._counts))
        rows = np.empty(edges[-1], dtype=np.uint32)
        update_edges = np.zeros(edges.size, dtype=np.uint64)
        updates = np.empty((self._counts[first == np.arange(first.size)].sum(), 2), dtype=np.uint32)
        _fill(*_signed(self._by_rows), self._parent, first, edges, rows, update_edges, updates, self.n_sparse)
        return edges.astype(np.uint64), rows, first.astype(np.uint64), update_edges, updates

    def factor(self, entries: Array, diagonal: Array) -> "Factor":
        """An infinite entry of the ``diagonal`` leaves its unknown at zero. Each pivot keeps its entry's sign."""
        lower = np.bincount(self._cell_of, entries).astype(float, copy=False)
        pivots = diagonal[self.order].clip(-_HUGE, _HUGE)
        is_positive = pivots[self.n_sparse :] > 0
        values = np.empty(self.n_filled)
        inverses = _factor(*self._lower, lower, pivots, *self._filled, values)[: self.n_sparse]
        if not (np.isfinite(inverses).all() and np.isfinite(pivots).all()):
            raise np.linalg.LinAlgError("The sparse equations are singular.")
        edges, rows, *_ = self._filled
        full = _FullBlock(pivots[self.n_sparse :], values[edges[self.n_sparse] :], is_positive)
        return Factor(self, (edges, rows, values, inverses), full)


class _FullBlock:
    """``L diag(signs) L'`` of a dense quasi-definite matrix, with the positive pivots first.

    ``below`` has the entries below the ``diagonal``, column by column.
    """

    def __init__(self, diagonal: Array, below: Array, is_positive: Array) -> None:
        matrix = np.diag(diagonal)
        matrix[~np.tri(diagonal.size, dtype=bool)] = below
        self.signs = np.where(is_positive, 1.0, -1.0)
        self._order = np.argsort(~is_positive, kind="stable")
        matrix += np.triu(matrix, 1).T
        if is_positive.all():
            self._factor = cholesky(matrix) if diagonal.size else matrix
            return
        self.signs = self.signs[self._order]
        self._factor = np.asfortranarray(matrix[self._order].take(self._order, axis=1).T)
        k = is_positive.sum()
        if k:
            self._factor[:k, :k] = cholesky(self._factor[:k, :k])
            self._factor[k:, :k] = _solve_lower(self._factor[:k, :k], self._factor[:k, k:]).T
        self._factor[k:, k:] = cholesky(self._factor[k:, :k] @ self._factor[k:, :k].T - self._factor[k:, k:])

    def whiten(self, right: Array) -> Array:
        """``L^-1 right``, in the order of the ``signs``."""
        return np.asarray(_solve_lower(self._factor, right[self._order]))

    def solve(self, right: Array) -> Array:
        found = _solve_lower(self._factor, self.signs * self.whiten(right), trans="T")
        return np.asarray(found[_inverse(self._order)])


class Factor:
    """The `Inverse` of a matrix. The ``columns`` are ``L D`` below the diagonal, in CSC form, and ``1 / D``."""

    def __init__(self, pattern: Pattern, columns: tuple[Array, Array, Array, Array], full: _FullBlock) -> None:
        self._pattern = pattern
        self._columns = columns
        self._full = full

    def solve(self, right: Array) -> Array:
        x = right[self._pattern.order]
        _forward(*self._columns, x)
        if (last := x[self._pattern.n_sparse :]).size:
            last[:] = self._full.solve(last)
        _backward(*self._columns, x)
        return np.asarray(x[self._pattern.place])

    def gram(self, rows: Array) -> Array:
        """By half a solve for each row."""
        place = self._pattern.place
        halves = np.zeros((place.size, len(rows)))
        halves[place[: rows.shape[1]]] = rows.T
        _whiten(*self._columns, halves)
        if (last := halves[self._pattern.n_sparse :]).size:
            last[:] = self._full.whiten(last)
        negative = halves[np.append(self._columns[-1], self._full.signs) < 0]
        return np.asarray(halves.T @ halves - 2 * (negative.T @ negative))


def _supernodes(parent: Array, counts: Array) -> Array:
    """The first column of each column's supernode."""
    columns = np.arange(parent.size)
    continues = np.append(False, (parent[:-1] == columns[1:]) & (counts[:-1] == counts[1:] + 1))
    return np.maximum.accumulate(np.where(continues, 0, columns))


def _by_minimum_degree(rows: Array, columns: Array, size: int) -> Array:
    """Each node's place in an order that keeps the fill of a symmetric pattern small."""
    nodes = np.arange(size)
    negligible = np.full(rows.size, 1e-30)

    def matrix(kept: Array) -> Any:
        cells = np.append(rows[kept], nodes), np.append(columns[kept], nodes)
        return sparse.csc_array((np.append(negligible[kept], np.ones(size)), cells), (size, size))

    graph = matrix(negligible > 0)
    is_hub = np.diff(graph.indptr) + np.bincount(graph.indices) > _HUB * size**0.5
    graph = matrix(~(is_hub[rows] | is_hub[columns])) if is_hub.any() else graph
    # SciPy gives SuperLU's order only with a factorisation, so it gets one that drops all but the diagonal.
    options = {"SymmetricMode": True, "Equil": False, "RowPerm": "NOROWPERM"}
    factor = spilu(
        graph, drop_tol=0.5, drop_rule="basic", fill_factor=1, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0,
        relax=1, panel_size=1, options=options,
    )  # fmt: skip
    return _inverse(np.argsort(factor.perm_c + size * is_hub))


def _inverse(permutation: Array) -> Array:
    inverse = np.empty(permutation.size, dtype=np.int64)
    inverse[permutation] = np.arange(permutation.size)
    return inverse


def _lower_triangle(place: Array, rows: Array, columns: Array) -> Any:
    ends = place[rows], place[columns]
    return sparse.csr_array((np.ones(rows.size), (np.maximum(*ends), np.minimum(*ends))), (place.size,) * 2)


def _signed(matrix: Any) -> tuple[Array, Array]:
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)


@compiled(eager=True, nogil=True)
def _elimination_tree(edges: Array, columns: Array) -> Array:
    """From the rows of the lower triangle: each column's parent, and its count of entries below the diagonal."""
    size = edges.size - 1
    tree = np.zeros((2, size), dtype=np.int64)
    visited = np.empty(size, dtype=np.int64)
    for row in range(size):
        visited[row] = row
        for stored in range(edges[row], edges[row + 1]):
            column = columns[stored]
            while visited[column] != row:
                visited[column] = row
                if tree[1, column] == 0:
                    tree[0, column] = row
                tree[1, column] += 1
                column = tree[0, column]
    return tree


@compiled(eager=True, nogil=True)
def _postorder(parent: Array, counts: Array) -> Array:
    """New numbers for the columns, under which each one's descendants come just before it. A root's count is zero."""
    sizes = np.ones(parent.size, dtype=np.int64)
    for column in range(parent.size):
        if counts[column]:
            sizes[parent[column]] += sizes[column]
    numbers = np.empty(parent.size, dtype=np.int64)
    unused = np.full(parent.size + 1, parent.size)  # the end of the numbers that are left for a column's children
    for column in range(parent.size - 1, -1, -1):
        above = parent[column] if counts[column] else parent.size
        numbers[column] = unused[column] = unused[above] - 1
        unused[above] -= sizes[column]
    return numbers


@compiled(eager=True, nogil=True)
def _fill(
    edges: Array, columns: Array, parent: Array, first: Array, filled_edges: Array, filled_rows: Array,
    update_edges: Array, updates: Array, n_sparse: int,
) -> None:  # fmt: skip
    """Fill in the factor's rows. An update is a supernode's last column so far, and its count of rows that remain."""
    size = parent.size
    visited = np.empty(size, dtype=np.int64)
    following = filled_edges.copy()
    count = 0
    for row in range(size):
        visited[row] = row
        for stored in range(edges[row], edges[row + 1]):
            column = columns[stored]
            while visited[column] != row:
                visited[column] = row
                if column < n_sparse and (column + 1 == row or first[column + 1] != first[column]):
                    updates[count, 0] = column
                    updates[count, 1] = filled_edges[column + 1] - following[column]
                    count += 1
                filled_rows[following[column]] = row
                following[column] += 1
                column = parent[column]
        update_edges[row + 1] = count


# Indices are unsigned below, since Numba's test for a negative one would keep the loops from being vectorised.


@compiled(nogil=True, fastmath={"contract"})
def _factor(
    lower_edges: Array, lower_rows: Array, lower: Array, diagonal: Array, edges: Array, rows: Array, first: Array,
    update_edges: Array, updates: Array, values: Array,
) -> Array:  # fmt: skip
    """Fill ``values`` a column at a time, from the supernodes to its left, and return the pivots' inverses.

    ``diagonal`` becomes the pivots. The full block has no updates of its own, and so is left as the Schur complement.
    """
    one = np.uint64(1)
    inverses = np.empty(diagonal.size)
    column = np.zeros(diagonal.size)
    sums = np.zeros(diagonal.size)
    for j in range(diagonal.size):
        for stored in range(lower_edges[j], lower_edges[j + 1]):
            column[lower_rows[stored]] = lower[stored]
        terms = abs(diagonal[j])
        for update in range(update_edges[j], update_edges[j + 1]):
            last = np.uint64(updates[update, 0])
            count = np.uint64(updates[update, 1])
            k = first[last]
            while k + np.uint64(3) < last:
                a = edges[k + one] - count
                b = edges[k + np.uint64(2)] - count
                c = edges[k + np.uint64(3)] - count
                d = edges[k + np.uint64(4)] - count
                fa = values[a] * inverses[k]
                fb = values[b] * inverses[k + one]
                fc = values[c] * inverses[k + np.uint64(2)]
                fd = values[d] * inverses[k + np.uint64(3)]
                for i in range(count):
                    sums[i] += fa * values[a + i] + fb * values[b + i] + fc * values[c + i] + fd * values[d + i]
                k += np.uint64(4)
            while k < last:
                a = edges[k + one] - count
                fa = values[a] * inverses[k]
                for i in range(count):
                    sums[i] += fa * values[a + i]
                k += one
            a = edges[last + one] - count
            fa = values[a] * inverses[last]
            terms += abs(sums[0] + fa * values[a])
            for i in range(count):
                column[rows[a + i]] -= sums[i] + fa * values[a + i]
                sums[i] = 0.0
        sign = 1.0 if diagonal[j] > 0 else -1.0
        diagonal[j] = sign * max(abs(diagonal[j] + column[j]), _LEAST_PIVOT * terms)
        inverses[j] = 1 / diagonal[j]
        for stored in range(edges[j], edges[j + 1]):
            values[stored] = column[rows[stored]]
            column[rows[stored]] = 0.0
    return inverses


@compiled(nogil=True, fastmath={"contract"})
def _forward(edges: Array, rows: Array, values: Array, inverses: Array, x: Array) -> None:
    """``L^-1 x`` in place."""
    for j in range(inverses.size):
        share = x[j] * inverses[j]
        for stored in range(edges[j], edges[j + 1]):
            x[rows[stored]] -= values[stored] * share


@compiled(nogil=True, fastmath={"reassoc", "contract"})
def _backward(edges: Array, rows: Array, values: Array, inverses: Array, x: Array) -> None:
    """``L^-T D^-1 x`` in place."""
    for j in range(inverses.size - 1, -1, -1):
        rest = x[j]
        for stored in range(edges[j], edges[j + 1]):
            rest -= values[stored] * x[rows[stored]]
        x[j] = rest * inverses[j]


@compiled(nogil=True, fastmath={"contract"})
def _whiten(edges: Array, rows: Array, values: Array, inverses: Array, x: Array) -> None:
    """``|D|^-1/2 L^-1 x`` in place, for a matrix ``x``."""
    for j in range(inverses.size):
        source = x[j]
        for stored in range(edges[j], edges[j + 1]):
            target = x[rows[stored]]
            share = values[stored] * inverses[j]
            for k in range(source.size):
                target[k] -= share * source[k]
        root = math.sqrt(abs(inverses[j]))
        for k in range(source.size):
            source[k] *= root
