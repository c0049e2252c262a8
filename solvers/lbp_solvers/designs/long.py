"""The design of a long table, which is never held.

A spline column is a quartic between the knots of its variable, so all of a variable's columns need only
five running sums in each interval. Any other column is computed again, a chunk of rows at a time.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.compiled import compiled
from lbp_solvers.designs.base import EnumerableDesign
from lbp_solvers.designs.blocks import Block, DenseBlock, row_chunks
from lbp_solvers.designs.grids import RowSample

N_POWERS = 5
_SAMPLE_ROWS = 15_000
_FEWEST_IN_A_BIN = 40


def sample_rows(n_rows: int, binnings: Iterable[Array]) -> RowSample:
    """A random sample of the rows, for Hessians. Rare intervals and levels are oversampled, so none is missed."""
    chance = np.full(n_rows, _SAMPLE_ROWS / n_rows)
    for bins in binnings:
        least = _FEWEST_IN_A_BIN / np.bincount(bins).clip(1)
        if least.max() > _SAMPLE_ROWS / n_rows:
            chance = np.maximum(chance, least[bins])
    rows = np.flatnonzero(np.random.default_rng(n_rows).random(n_rows) < chance)
    return RowSample(n_rows, rows, 1 / np.minimum(chance[rows], 1.0))


@dataclass(frozen=True)
class Piecewise:
    """Columns from ``start`` on. In row ``i``, column ``c`` is ``sum_p table[c, bins[i], p] local[i]^p``."""

    start: int
    bins: Array
    local: Array
    table: Array


@compiled(nogil=True, fastmath={"contract"})
def _add_values(bins: Array, local: Array, table: Array, out: Array) -> None:
    """Add the piecewise quartic whose coefficients are ``table`` to each row of ``out``."""
    for i in range(bins.size):
        b = np.uint32(bins[i])
        t = local[i]
        out[i] += table[b, 0] + t * (table[b, 1] + t * (table[b, 2] + t * (table[b, 3] + t * table[b, 4])))


@compiled(nogil=True, fastmath={"contract"})
def _add_moments(bins: Array, local: Array, residual: Array, out: Array) -> None:
    """Add each bin's sums of ``residual * local^p``, for ``p`` from 0 to 4, to ``out``."""
    for i in range(bins.size):
        b = np.uint32(bins[i])
        r = residual[i]
        t = local[i]
        square = r * t * t
        out[b, 0] += r
        out[b, 1] += r * t
        out[b, 2] += square
        out[b, 3] += square * t
        out[b, 4] += square * t * t


class LongDesign(EnumerableDesign):
    """A design of `Piecewise` columns, and of others that are computed when they are needed.

    ``evaluate(rows, index)`` gives those others, one in each row of its result.
    """

    lazy = True
    patience = 0.1

    def __init__(
        self, shape: tuple[int, int], pieces: list[Piecewise], evaluate: Callable[[slice | Array, Array], Array]
    ) -> None:
        self.shape = shape
        self.pieces = pieces
        self.evaluate = evaluate
        _, self.sample_rows, self.sample_shares = sample_rows(shape[0], [p.bins for p in pieces])
        self.norms = np.zeros(shape[1])
        for index in np.array_split(np.arange(shape[1]), -(-shape[1] // 200)):
            self.norms[index] = np.sqrt(self.columns(index).on(self.sample_rows) ** 2 @ self.sample_shares)

    def columns(self, index: Array) -> "LongBlock":
        return LongBlock(self, index)

    @property
    def whole(self) -> "LongBlock":
        return self.columns(np.arange(self.shape[1]))

    def correlate(self, residual: Array) -> Array:
        return self.whole.correlate(residual)


class LongBlock(Block):
    def __init__(self, design: LongDesign, index: Array) -> None:
        self._design = design
        self._index = index
        self.norms = design.norms[index]
        self._parts: list[tuple[Piecewise, slice, Array]] = []
        covered = np.zeros(index.size, dtype=bool)
        for piece in design.pieces:
            span = slice(*index.searchsorted([piece.start, piece.start + len(piece.table)]))
            if span.stop > span.start:
                self._parts.append((piece, span, piece.table[index[span] - piece.start]))
                covered[span] = True
        self._others = np.flatnonzero(~covered)

    def _row_chunks(self, width: int) -> Iterator[slice]:
        return row_chunks(self._design.shape[0] if width else 0, width)

    def on(self, rows: slice | Array) -> Array:
        size = len(range(self._design.shape[0])[rows]) if isinstance(rows, slice) else rows.size
        out = np.zeros((self._index.size, size))
        for piece, span, tables in self._parts:
            bins = piece.bins[rows]
            local = piece.local[rows]
            for table, row in zip(tables, out[span], strict=True):
                _add_values(bins, local, table, row)
        if self._others.size:
            out[self._others] = self._design.evaluate(rows, self._index[self._others])
        return out

    def times(self, coef: Array) -> Array:
        out = np.zeros(self._design.shape[0])
        for piece, span, tables in self._parts:
            if coef[span].any():
                _add_values(
                    piece.bins, piece.local, (coef[span] @ tables.reshape(len(tables), -1)).reshape(-1, N_POWERS), out
                )
        others = self._others[coef[self._others] != 0]
        for rows in self._row_chunks(others.size):
            out[rows] += coef[others] @ self._design.evaluate(rows, self._index[others])
        return out

    def correlate(self, residual: Array) -> Array:
        out = np.zeros(self._index.size)
        for piece, span, tables in self._parts:
            moments = np.zeros(tables.shape[1:])
            _add_moments(piece.bins, piece.local, residual, moments)
            out[span] = tables.reshape(len(tables), -1) @ moments.ravel()
        for rows in self._row_chunks(self._others.size):
            out[self._others] += self._design.evaluate(rows, self._index[self._others]) @ residual[rows]
        return out

    def chunks(self) -> Iterator[tuple[slice, Array]]:
        return ((rows, self.on(rows)) for rows in row_chunks(self._design.shape[0], self._index.size))

    @cached_property
    def _sampled(self) -> DenseBlock:
        return DenseBlock(self.on(self._design.sample_rows), self.norms)

    def sample(self) -> tuple[slice | Array, Array | float, Block]:
        return self._design.sample_rows, self._design.sample_shares, self._sampled
