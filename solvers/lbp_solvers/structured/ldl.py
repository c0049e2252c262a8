"""``L D L'`` of sparse quasi-definite matrices that share a pattern, which is ordered and analysed once.

Such a matrix has a positive and a negative definite block, so any order of pivots exists (Vanderbei 1995).
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from lbp_solvers.arrays import Array
from lbp_solvers.compiled import compiled

_LEAST_PIVOT = 1e-15  # of the terms that cancel in a pivot: below it, rounding has decided even its sign
_HUB = 10  # times the root of the size: the neighbours of a node that is ordered last, as in Amestoy and others' AMD


def least_fill_order(graph: Any) -> Array:
    """The nodes of a symmetric pattern, by minimum degree."""
    graph = sparse.csr_array(graph)
    is_hub = np.diff(graph.indptr) > _HUB * graph.shape[0] ** 0.5
    others = np.flatnonzero(~is_hub)
    if not others.size:
        return np.flatnonzero(is_hub)
    graph = graph[others][:, others] if is_hub.any() else graph
    # SciPy gives SuperLU's order only with a factorisation, so it gets one that drops all but the diagonal.
    links = sparse.csc_array((np.zeros(graph.nnz) + 1e-30, graph.indices, graph.indptr), graph.shape)
    options = {"SymmetricMode": True, "Equil": False, "RowPerm": "NOROWPERM"}
    factor = spilu(
        sparse.csc_array(links + sparse.eye_array(others.size)), drop_tol=0.5, drop_rule="basic", fill_factor=1,
        permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, relax=1, panel_size=1, options=options,
    )  # fmt: skip
    return np.append(others[np.argsort(factor.perm_c)], np.flatnonzero(is_hub))


class Pattern:
    """The entries at ``(rows, columns)``, their mirror images and the diagonal, to be eliminated in this ``order``.

    ``work`` is the number of products in one factorisation, which is known before any is made.
    """

    def __init__(self, rows: Array, columns: Array, order: Array) -> None:
        self.order = order
        self.place = np.empty(order.size, dtype=np.int64)
        self.place[order] = np.arange(order.size)
        ends = self.place[rows], self.place[columns]
        numbered = np.arange(1.0, rows.size + 1), (np.maximum(*ends), np.minimum(*ends))
        self._by_rows = sparse.csr_array(numbered, (order.size,) * 2)
        self._tree = _elimination_tree(*_signed(self._by_rows))
        self.n_filled = int(self._tree[1].sum())
        self.work = float(np.square(self._tree[1], dtype=float).sum() / 2)

    @cached_property
    def _lower(self) -> tuple[Array, Array, Array]:
        """The entries below the diagonal by columns: their edges, their rows, and the number that each was given as."""
        lower = self._by_rows.tocsc()
        return lower.indptr.astype(np.uint64), lower.indices.astype(np.uint32), lower.data.astype(np.int64) - 1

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
        edges, rows, numbers = self._lower
        values = np.empty(self.n_filled)
        inverses = _factor(edges, rows, entries[numbers], diagonal[self.order], *self._layout, values)
        if not np.isfinite(inverses).all():
            raise np.linalg.LinAlgError("The sparse equations are singular.")
        return Factor(self, values, inverses)


class Factor:
    """``values`` are those of ``L D`` below the diagonal, and ``inverses`` those of the pivots ``D``."""

    def __init__(self, pattern: Pattern, values: Array, inverses: Array) -> None:
        self.pattern = pattern
        self.values = values
        self.inverses = inverses

    def forward(self, right: Array) -> Array:
        """``L^-1 right``, in the order of the pivots."""
        return np.asarray(_forward(*self.pattern.filled, self.values, self.inverses, right[self.pattern.order]))

    def forward_many(self, right: Array, start: int) -> Array:
        """``L^-1 right`` in place, for a matrix that holds the rows from pivot ``start`` on. The others are zero."""
        return np.asarray(_forward_many(*self.pattern.filled, self.values, self.inverses, right, start))

    def backward(self, right: Array) -> Array:
        """``L^-T D^-1 right``, which completes a solve that `forward` began. It overwrites ``right``."""
        return np.asarray(_backward(*self.pattern.filled, self.values, self.inverses, right)[self.pattern.place])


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


@compiled(nogil=True, fastmath={"contract"})
def _forward(edges: Array, rows: Array, values: Array, inverses: Array, x: Array) -> Array:
    for j in range(x.size):
        share = x[j] * inverses[j]
        for stored in range(edges[j], edges[j + 1]):
            x[rows[stored]] -= values[stored] * share
    return x


@compiled(nogil=True, fastmath={"contract"})
def _forward_many(edges: Array, rows: Array, values: Array, inverses: Array, x: Array, start: int) -> Array:
    for j in range(start, inverses.size):
        source = x[j - start]
        for stored in range(edges[j], edges[j + 1]):
            target = x[rows[stored] - start]
            share = values[stored] * inverses[j]
            for k in range(source.size):
                target[k] -= share * source[k]
    return x


@compiled(nogil=True, fastmath={"contract"})
def _backward(edges: Array, rows: Array, values: Array, inverses: Array, x: Array) -> Array:
    for j in range(x.size - 1, -1, -1):
        rest = x[j]
        for stored in range(edges[j], edges[j + 1]):
            rest -= values[stored] * x[rows[stored]]
        x[j] = rest * inverses[j]
    return x
