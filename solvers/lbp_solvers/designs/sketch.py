"""The gradients of all pairs' columns at once, roughly, with a proven error.

A variable's kernel columns lie close to a few directions. With ``M`` holding those of all variables, one small matrix
``M' diag(r) M`` gives nearly the sum of ``r`` times any product of two columns.
"""

from typing import NamedTuple

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.compiled import compiled
from lbp_solvers.designs.blocks import Block
from lbp_solvers.designs.monomials import ABSENT, Monomials

_LEFT_OUT = 0.15  # over the root of the number of rows; a gradient is then known to within about its own noise
_RUN = 2048  # rows that are summed in single precision
_ROUNDING = (_RUN + 16) * 2.0**-24
_MOST_CELLS = 64_000_000  # of M, a quarter of a gigabyte


class _Directions(NamedTuple):
    """One variable's ``columns`` are about ``loadings @ M``, where ``M = projection @ columns``."""

    columns: Array
    projection: Array
    loadings: Array


def sketch_of(table: Block, variables: Array, monomials: Monomials, n_rows: int) -> "Sketch | None":
    """A `Sketch` of the monomials' gradients, or None where it would not serve or would be too large.

    It serves only plain products of two columns: mixing magnifies the error, and longer products need a larger array
    than ``M' M``. ``variables`` labels the table's columns.
    """
    if monomials.is_mixed or monomials.factors.shape[1] != 2 or (monomials.factors == ABSENT).any():
        return None
    uses = np.bincount(monomials.factors.ravel(), minlength=variables.size)
    groups = [np.flatnonzero((variables == variable) & (uses > 0)) for variable in np.unique(variables[uses > 0])]
    grams = [np.zeros((group.size, group.size)) for group in groups]
    for _, piece in table.chunks():
        for group, gram in zip(groups, grams, strict=True):
            gram += piece[group] @ piece[group].T / n_rows
    left_out = _LEFT_OUT**2 / n_rows
    parts = [
        _Directions(group, *_leading(gram, uses[group], left_out)) for group, gram in zip(groups, grams, strict=True)
    ]
    width = sum(len(part.projection) for part in parts)
    return Sketch(table, parts, monomials, n_rows) if width * (n_rows + 4 * width) <= _MOST_CELLS else None


def _leading(gram: Array, uses: Array, left_out: float) -> tuple[Array, Array]:
    """The projection onto the leading principal directions, and their loadings.

    They leave out at most the share ``left_out`` of the variance, with each column counted as often as it is used.
    """
    scale = np.sqrt(uses / np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(gram * scale * scale[:, None])
    kept = np.cumsum(values) > left_out * values.sum()
    roots = np.sqrt(values[kept])
    return (vectors[:, kept] / roots).T * scale, vectors[:, kept] * roots / scale[:, None]


class Sketch:
    """Approximate gradients of the monomials.

    No entry of `correlate` is off by more than its entry of ``errors`` times the residual's norm.
    """

    def __init__(self, table: Block, parts: list[_Directions], monomials: Monomials, n_rows: int) -> None:
        edges = np.cumsum([0, *(len(part.projection) for part in parts)])
        size = table.norms.size
        self._monomials = monomials
        self._order = np.argsort(monomials.factors[:, 0], kind="stable")
        self._spans = np.zeros((size, 2), dtype=np.int64)
        self._loadings = np.zeros((size, np.diff(edges).max()))
        self._directions = np.empty((n_rows, edges[-1]), dtype=np.float32)
        for part, start, stop in zip(parts, edges, edges[1:], strict=False):
            self._spans[part.columns] = (start, stop)
            self._loadings[part.columns, : stop - start] = part.loadings
        whole, lost, uncancelled = self._project(table, parts)
        # By Hoelder's inequality, the 2-norm of a product is at most the product of the 4-norms.
        u, v = monomials.factors.T
        bounds = lost[u] * whole[v] + (whole[u] + lost[u]) * lost[v] + _ROUNDING * uncancelled[u] * uncancelled[v]
        self.errors: Array = np.abs(monomials.multipliers) * bounds

    def _project(self, table: Block, parts: list[_Directions]) -> tuple[Array, Array, Array]:
        """Fill ``M``. Return 4-norms of each column, of what ``M`` loses of it, and of its parts before they cancel."""
        whole, lost, uncancelled = np.zeros((3, table.norms.size))
        for rows, piece in table.chunks():
            for index, projection, loadings in parts:
                columns = piece[index]
                span = slice(*self._spans[index[0]])
                self._directions[rows, span] = (projection @ columns).T
                rounded = self._directions[rows, span].T.astype(float)
                whole[index] += _fourth_powers(columns)
                lost[index] += _fourth_powers(columns - loadings @ rounded)
                uncancelled[index] += _fourth_powers(np.abs(loadings) @ np.abs(rounded))
        return whole**0.25, lost**0.25, uncancelled**0.25

    def correlate(self, residual: Array) -> Array:
        size = np.abs(residual).max() or 1.0
        gram = np.zeros((self._directions.shape[1],) * 2)
        roots = np.sqrt(np.abs(residual) / size).astype(np.float32)
        for combine, signed in ((np.add, residual > 0), (np.subtract, residual < 0)):  # symmetric, so half the work
            for rows in np.array_split(np.flatnonzero(signed), np.count_nonzero(signed) // _RUN + 1):
                scaled = self._directions[rows]
                scaled *= roots[rows, None]
                combine(gram, scaled.T @ scaled, out=gram)
        monomials = self._monomials
        sums = _bilinear(gram, self._loadings * np.sqrt(size), self._spans, monomials.factors, self._order)
        return np.asarray(sums * monomials.multipliers)


def _fourth_powers(columns: Array) -> Array:
    squares = columns * columns
    return np.asarray(np.einsum("ki,ki->k", squares, squares))


@compiled(nogil=True, fastmath={"reassoc", "contract"})
def _bilinear(gram: Array, loadings: Array, spans: Array, factors: Array, order: Array) -> Array:
    """``loadings[u]' gram loadings[v]`` for each pair of factors. ``order`` brings equal first factors together."""
    out = np.empty(order.size)
    half = np.empty(len(gram))
    last = -1
    for p in order:
        u = factors[p, 0]
        v = factors[p, 1]
        if u != last:
            half[:] = 0.0
            last = u
            for a in range(spans[u, 1] - spans[u, 0]):
                loading = loadings[u, a]
                row = gram[spans[u, 0] + a]
                for b in range(row.size):
                    half[b] += loading * row[b]
        total = 0.0
        start = np.uint64(spans[v, 0])
        for c in range(np.uint64(spans[v, 1]) - start):
            total += loadings[v, c] * half[start + c]
        out[p] = total
    return out
