"""Pairs on a long table by running sums.

A product of two spline columns is a polynomial in each cell of their variables' knots, so all of a pair's columns need
only 25 sums in each cell.
"""

from typing import NamedTuple

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.compiled import compiled
from lbp_solvers.designs.long import N_POWERS, LongDesign, Piecewise
from lbp_solvers.designs.monomials import ABSENT

_MOST_CELLS = 40_000  # of one pair's knots; the sums of more would not stay in the processor's cache


class _Side(NamedTuple):
    """One variable of a pair, and which of its columns each product takes."""

    piece: Piecewise
    columns: Array

    @property
    def n_bins(self) -> int:
        return int(self.piece.table.shape[1])

    def table(self) -> Array:
        return self.piece.table[self.columns].reshape(self.columns.size, -1)


class Surfaces:
    """Products of two columns of a long design, gathered by pair."""

    def __init__(self, pairs: list[tuple[Array, _Side, _Side]], n_products: int) -> None:
        self._pairs = pairs
        self._n_products = n_products

    @classmethod
    def of(cls, base: LongDesign, factors: Array) -> "Surfaces | None":
        """These products by pair, or None unless each has two factors that are polynomials between a few knots."""
        owners = np.full(base.shape[1], ABSENT)
        for k, piece in enumerate(base.pieces):
            owners[piece.start : piece.start + len(piece.table)] = k
        last = np.sort(factors[:, -2:], axis=1)  # so that a pair is met in one order only
        if (factors[:, :-2] != ABSENT).any() or (last == ABSENT).any() or (owners[last] == ABSENT).any():
            return None
        keys = owners[last] @ [len(base.pieces), 1]
        pairs = []
        for key in np.unique(keys).tolist():
            products = np.flatnonzero(keys == key)
            pieces = (base.pieces[k] for k in divmod(key, len(base.pieces)))
            left, right = (_Side(piece, last[products, side] - piece.start) for side, piece in enumerate(pieces))
            if left.n_bins * right.n_bins > _MOST_CELLS:
                return None
            pairs.append((products, left, right))
        return cls(pairs, len(factors))

    def sums(self, residual: Array) -> Array:
        """Each product's sum over the rows, weighted by ``residual``."""
        out = np.empty(self._n_products)
        for products, left, right in self._pairs:
            moments = np.zeros((left.n_bins, right.n_bins, N_POWERS, N_POWERS))
            _add_moments(left.piece.bins, left.piece.local, right.piece.bins, right.piece.local, residual, moments)
            flat = moments.swapaxes(1, 2).reshape(left.n_bins * N_POWERS, -1)
            out[products] = np.einsum("ki,ki->k", left.table() @ flat, right.table())
        return out

    def add_to(self, out: Array, weights: Array) -> None:
        """Add the products with these weights to ``out``."""
        for products, left, right in self._pairs:
            if weights[products].any():
                flat = left.table().T * weights[products] @ right.table()
                table = flat.reshape(left.n_bins, N_POWERS, right.n_bins, N_POWERS).swapaxes(1, 2).copy()
                _add_values(left.piece.bins, left.piece.local, right.piece.bins, right.piece.local, table, out)


@compiled(nogil=True, fastmath={"contract"})
def _add_moments(a: Array, s: Array, b: Array, t: Array, residual: Array, out: Array) -> None:
    for i in range(a.size):
        cell = out[np.uint32(a[i]), np.uint32(b[i])]
        part = residual[i]
        x = t[i]
        square = x * x
        powers = (1.0, x, square, square * x, square * square)
        for p in range(N_POWERS):
            for q in range(N_POWERS):
                cell[p, q] += part * powers[q]
            part *= s[i]


@compiled(nogil=True, fastmath={"contract"})
def _add_values(a: Array, s: Array, b: Array, t: Array, table: Array, out: Array) -> None:
    for i in range(a.size):
        cell = table[np.uint32(a[i]), np.uint32(b[i])]
        x = t[i]
        total = 0.0
        for p in range(N_POWERS - 1, -1, -1):
            total = total * s[i] + cell[p, 0] + x * (cell[p, 1] + x * (cell[p, 2] + x * (cell[p, 3] + x * cell[p, 4])))
        out[i] += total
