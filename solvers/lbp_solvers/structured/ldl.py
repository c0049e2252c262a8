"""``L D L'`` of sparse quasi-definite matrices that share a pattern, which is ordered and analysed once.

Such a matrix has a positive and a negative definite block, so any order of pivots exists (Vanderbei 1995).
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from lbp_solvers.arrays import Array
from lbp_solvers.compiled import compiled

_LEAST_PIVOT = 1e-15  # of the terms that cancel in a pivot: below it, rounding has decided even its sign
_HUB = 10  # times the root of the size: the neighbours of a node that is ordered last, as in Amestoy and others' AMD


class Pattern:
    """The diagonal, the entries at ``(rows, columns)`` beside it, and their mirror images. Repeats are added up.

    ``work`` is the number of products in one factorisation, which is known before any is made.
    """

    def __init__(self, rows: Array, columns: Array, size: int) -> None:
        by_degree = _by_minimum_degree(rows, columns, size)
        tree = _elimination_tree(*_signed(_lower_triangle(by_degree, rows, columns)))
        self.n_filled = int(tree[1].sum())
        self.work = float(np.square(tree[1], dtype=float).sum() / 2)
        renumbered = _postorder(*tree)  # which leaves the fill as it is, and keeps related columns in the cache
        self.place = renumbered[by_degree]
        """Of each unknown among the pivots."""
        self.order = _inverse(self.place)
        self._tree = np.array([renumbered[tree[0]], tree[1]])[:, _inverse(renumbered)]
        ends = self.place[rows], self.place[columns]
        cells, self._cell_of = np.unique(np.minimum(*ends) * size + np.maximum(*ends), return_inverse=True)
        edges = cells.searchsorted(np.arange(size + 1) * size)
        self._by_rows = sparse.csc_array((np.ones(cells.size), cells % size, edges), (size, size)).tocsr()
        self._lower = edges.astype(np.uint64), (cells % size).astype(np.uint32)

    @cached_property
    def filled(self) -> tuple[Array, Array]:
        """The edges of the factor's columns, and their rows."""
        return self._layout[:2]

    @cached_property
    def _layout(self) -> tuple[Array, Array, Array, Array, Array]:
        """As `filled`, with the first column of each column's supernode, and the updates that each column needs.

        A supernode is a run of columns that have the same rows below it.
        """
        parent, counts = self._tree
        columns = np.arange(parent.size)
        continues = np.append(False, (parent[:-1] == columns[1:]) & (counts[:-1] == counts[1:] + 1))
        first = np.maximum.accumulate(np.where(continues, 0, columns))
        edges = np.append(0, np.cumsum(counts))
        rows = np.empty(edges[-1], dtype=np.uint32)
        update_edges = np.zeros(edges.size, dtype=np.uint64)
        updates = np.empty((counts[first == columns].sum(), 2), dtype=np.uint32)
        _fill(*_signed(self._by_rows), parent, first, edges, rows, update_edges, updates)
        return edges.astype(np.uint64), rows, first.astype(np.uint64), update_edges, updates

    def factor(self, entries: Array, diagonal: Array) -> "Factor":
        """An infinite entry of the ``diagonal`` leaves its unknown at zero. Each pivot keeps its entry's sign."""
        lower = np.bincount(self._cell_of, entries).astype(float, copy=False)
        values = np.empty(self.n_filled)
        inverses = _factor(*self._lower, lower, diagonal[self.order], *self._layout, values)
        if not np.isfinite(inverses).all():
            raise np.linalg.LinAlgError("The sparse equations are singular.")
        return Factor(self, values, inverses)


class Factor:
    """``values`` are those of ``L D`` below the diagonal, and ``inverses`` those of the pivots ``D``."""

    def __init__(self, pattern: Pattern, values: Array, inverses: Array) -> None:
        self.pattern = pattern
        self.values = values
        self.inverses = inverses

    def solve(self, right: Array) -> Array:
        pattern = self.pattern
        return np.asarray(_solve(*pattern.filled, self.values, self.inverses, right[pattern.order])[pattern.place])

    def gram(self, rows: Array) -> Array:
        """As `Inverse.gram`, by half a solve for each row."""
        halves = np.zeros((self.inverses.size, len(rows)))
        halves[self.pattern.place[: rows.shape[1]]] = rows.T
        _whiten(*self.pattern.filled, self.values, self.inverses, halves)
        negative = halves[self.inverses < 0]
        return np.asarray(halves.T @ halves - 2 * (negative.T @ negative))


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
    update_edges: Array, updates: Array,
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
                if column + 1 == row or first[column + 1] != first[column]:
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
    """Fill ``values`` a column at a time, from the supernodes to its left, and return the pivots' inverses."""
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
        inverses[j] = sign / max(abs(diagonal[j] + column[j]), _LEAST_PIVOT * terms)
        for stored in range(edges[j], edges[j + 1]):
            values[stored] = column[rows[stored]]
            column[rows[stored]] = 0.0
    return inverses


@compiled(nogil=True, fastmath={"reassoc", "contract"})
def _solve(edges: Array, rows: Array, values: Array, inverses: Array, x: Array) -> Array:
    """In place."""
    for j in range(x.size):
        share = x[j] * inverses[j]
        for stored in range(edges[j], edges[j + 1]):
            x[rows[stored]] -= values[stored] * share
    for j in range(x.size - 1, -1, -1):
        rest = x[j]
        for stored in range(edges[j], edges[j + 1]):
            rest -= values[stored] * x[rows[stored]]
        x[j] = rest * inverses[j]
    return x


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
