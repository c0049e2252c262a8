"""Columns that are straight between the knots of their variables, so that sums over bins stand for sums over rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.compiled import FEW_CELLS, compiled
from lbp_solvers.designs.blocks import Block, DenseBlock, row_chunks


class Grid(NamedTuple):
    """Row ``i`` lies ``fraction[i]`` of the way from knot ``bins[i]`` to the next.

    A table on the grid has ``size`` rows: one for each knot, and a last one for missing values.
    """

    bins: Array
    fraction: Array
    size: int

    @classmethod
    def of(cls, x: Array, knots: Array) -> "Grid":
        """Locate each value between the knots. Values beyond them count as the nearest end."""
        bins = np.empty(x.size, dtype=np.int32)
        fraction = np.empty(x.size)
        _locate(np.ascontiguousarray(x, dtype=float), np.ascontiguousarray(knots, dtype=float), bins, fraction)
        return cls(bins, fraction, knots.size + 1)

    def on(self, rows: slice | Array) -> "Grid":
        return Grid(self.bins[rows], self.fraction[rows], self.size)

    def values(self, table: Array) -> Array:
        """Each column of the table, interpolated at each row: an array of columns by rows."""
        tables = np.ascontiguousarray(table.T)
        if len(tables) * self.bins.size <= FEW_CELLS and not _interpolate.is_due:
            # The kernel's formula in NumPy, so that a first small fit neither compiles it nor interprets its loops.
            near = tables.take(self.bins, axis=1)
            far = tables.take(self.bins + 1, axis=1)
            return np.asarray(near * (1 - self.fraction) + far * self.fraction)
        return np.asarray(_interpolate(self.bins, self.fraction, tables))

    def sums(self, values: Array) -> Array:
        """The transpose of `values`: what a vector, or each column of a matrix, adds up to at each knot."""
        if values.ndim == 1:
            return np.asarray(_vector_sums(self.bins, self.fraction, np.ascontiguousarray(values), self.size))
        return np.asarray(_matrix_sums(self.bins, self.fraction, np.ascontiguousarray(values), self.size))

    def bands(self, weights: Array) -> tuple[Array, Array]:
        """The diagonal and the first off-diagonal of the knots' weighted Gram matrix, which is tridiagonal."""
        beside = np.bincount(self.bins, weights * self.fraction * (1 - self.fraction), self.size)[:-1]
        diagonal = self.sums(weights)
        diagonal[:-1] -= beside
        diagonal[1:] -= beside
        return diagonal, beside


@compiled(nogil=True)
def _locate(x: Array, knots: Array, bins: Array, fraction: Array) -> None:
    """Fill each value's bin and fraction, by bisection."""
    last = knots.size - 1
    for i in range(x.size):
        value = x[i]
        low = 0
        count = last
        while count > 1:  # without a branch on the data
            half = count >> 1
            low += half * (knots[low + half] <= value)
            count -= half
        if value != value or value >= knots[last] or last == 0:  # the missing row is the far end of the last bin
            bins[i] = last
            fraction[i] = 1.0 if value != value else 0.0
        else:
            bins[i] = low
            fraction[i] = max(value - knots[low], 0.0) / (knots[low + 1] - knots[low])


@compiled(nogil=True)
def _interpolate(bins: Array, fraction: Array, tables: Array) -> Array:
    out = np.empty((len(tables), bins.size))
    for c in range(len(tables)):
        table = tables[c]
        row = out[c]
        for i in range(bins.size):
            b = np.uint32(bins[i])
            t = fraction[i]
            row[i] = (1 - t) * table[b] + t * table[b + np.uint32(1)]
    return out


@compiled(nogil=True)
def _vector_sums(bins: Array, fraction: Array, values: Array, size: int) -> Array:
    out = np.zeros(size)
    for i in range(bins.size):
        b = np.uint32(bins[i])
        far = fraction[i] * values[i]
        out[b] += values[i] - far
        out[b + np.uint32(1)] += far
    return out


@compiled(nogil=True)
def _matrix_sums(bins: Array, fraction: Array, values: Array, size: int) -> Array:
    out = np.zeros((size, values.shape[1]))
    for i in range(bins.size):
        near = out[bins[i]]
        far = out[bins[i] + 1]
        row = values[i]
        t = fraction[i]
        for c in range(row.size):
            near[c] += (1 - t) * row[c]
        if t:
            for c in range(row.size):
                far[c] += t * row[c]
    return out


@compiled(nogil=True)
def _surface_values(a: Array, s: Array, b: Array, t: Array, table: Array) -> Array:
    """Bilinear interpolation of the table, at the bins ``a`` and ``b`` with the fractions ``s`` and ``t``."""
    out = np.empty(a.size)
    for i in range(a.size):
        near = table[a[i]]
        far = table[a[i] + 1]
        j = b[i]
        low = (1 - t[i]) * near[j] + t[i] * near[j + 1]
        high = (1 - t[i]) * far[j] + t[i] * far[j + 1]
        out[i] = (1 - s[i]) * low + s[i] * high
    return out


@compiled(nogil=True)
def _surface_sums(a: Array, s: Array, b: Array, t: Array, values: Array, out: Array) -> None:
    """The transpose of `_surface_values`, added to ``out``."""
    for i in range(a.size):
        near = out[a[i]]
        far = out[a[i] + 1]
        j = b[i]
        low = (1 - s[i]) * values[i]
        high = s[i] * values[i]
        near[j] += (1 - t[i]) * low
        near[j + 1] += t[i] * low
        far[j] += (1 - t[i]) * high
        far[j + 1] += t[i] * high


class RowSample(NamedTuple):
    """The rows from which Hessians are taken, and how many rows each stands for."""

    n_rows: int
    rows: slice | Array
    shares: Array | float

    @property
    def thins(self) -> bool:
        """Whether the sample leaves rows out, as it does for a long table."""
        return not isinstance(self.rows, slice)


def gridded(grids: Sequence[Grid], tables: Sequence[Array], row_sample: RowSample) -> Block:
    """The block whose column ``c`` is the product, over the grids, of column ``c`` of each one's table.

    It is held in memory unless the table of data is long.
    """
    block = _GridBlock(tuple(grids), tuple(tables), row_sample)
    return block if row_sample.thins else block.sample()[2]


@dataclass
class _GridBlock(Block):
    grids: tuple[Grid, ...]
    tables: tuple[Array, ...]
    row_sample: RowSample

    def __post_init__(self) -> None:
        self.norms = (
            np.sqrt(self._sampled.transposed**2 @ self.row_sample.shares) if self.row_sample.thins else np.zeros(0)
        )

    def on(self, rows: slice | Array) -> Array:
        out = self.grids[0].on(rows).values(self.tables[0])
        for grid, table in zip(self.grids[1:], self.tables[1:], strict=True):
            out *= grid.on(rows).values(table)
        return out

    @cached_property
    def _sampled(self) -> DenseBlock:
        return DenseBlock(self.on(self.row_sample.rows))

    def sample(self) -> tuple[slice | Array, Array | float, Block]:
        return self.row_sample.rows, self.row_sample.shares, self._sampled

    def chunks(self) -> Iterator[tuple[slice, Array]]:
        return ((rows, self.on(rows)) for rows in row_chunks(self.row_sample.n_rows, self.norms.size))

    def times(self, coef: Array) -> Array:
        if len(self.grids) == 1:
            return np.asarray(self.grids[0].values(self.tables[0] @ coef[:, None])[0])
        if len(self.grids) == 2:
            surface = self.tables[0] * coef @ self.tables[1].T
            return np.asarray(_surface_values(*self.grids[0][:2], *self.grids[1][:2], surface))
        return np.concatenate([coef @ piece for _, piece in self.chunks()])

    def correlate(self, residual: Array) -> Array:
        if len(self.grids) == 1:
            return np.asarray(self.grids[0].sums(residual) @ self.tables[0])
        if len(self.grids) == 2:
            sums = np.zeros([grid.size for grid in self.grids])
            _surface_sums(*self.grids[0][:2], *self.grids[1][:2], residual, sums)
            return np.asarray((sums @ self.tables[1] * self.tables[0]).sum(axis=0))
        return np.asarray(sum(piece @ residual[rows] for rows, piece in self.chunks()))
