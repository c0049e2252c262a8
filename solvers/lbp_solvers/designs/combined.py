"""Designs that are made of others: blocks side by side, and one design repeated for several predictors."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.designs.base import DenseDesign, Design, EnumerableDesign, Violators
from lbp_solvers.designs.blocks import Block, DenseBlock, row_chunks
from lbp_solvers.designs.grids import RowSample
from lbp_solvers.losses.base import Point
from lbp_solvers.penalties import Penalty, RunPenalty


def joined(blocks: Sequence[Block], row_sample: RowSample) -> EnumerableDesign:
    """The design that has these blocks side by side. It is held in memory unless the table is long."""
    if row_sample.thins and blocks:
        return _JoinedDesign(blocks, row_sample)
    columns = np.concatenate([np.zeros((0, row_sample.n_rows)), *(block.on(slice(None)) for block in blocks)])
    return DenseDesign(columns.T, np.concatenate([np.zeros(0), *(block.norms for block in blocks)]))


class _JoinedDesign(EnumerableDesign):
    lazy = True
    patience = 0.1

    def __init__(self, blocks: Sequence[Block], row_sample: RowSample) -> None:
        self.blocks = blocks
        self.row_sample = row_sample
        self.norms = np.concatenate([block.norms for block in blocks])
        self.shape = (row_sample.n_rows, self.norms.size)

    def columns(self, index: Array) -> Block:
        return _JoinedBlock(self, index)

    def correlate(self, residual: Array) -> Array:
        return np.concatenate([block.correlate(residual) for block in self.blocks])


class _JoinedBlock(Block):
    def __init__(self, design: _JoinedDesign, index: Array) -> None:
        self._row_sample = design.row_sample
        self.norms = design.norms[index]
        self._parts = []
        """Each block in use, where its columns lie in this one, and which of its columns they are."""
        start = 0
        for block in design.blocks:
            span = slice(*index.searchsorted([start, start + block.norms.size]))
            if span.stop > span.start:
                self._parts.append((block, span, index[span] - start))
            start += block.norms.size

    def times(self, coef: Array) -> Array:
        out = np.zeros(self._row_sample.n_rows)
        for block, span, chosen in self._parts:
            if coef[span].any():
                out += block.times(np.bincount(chosen, coef[span], block.norms.size))
        return out

    def correlate(self, residual: Array) -> Array:
        return np.concatenate([np.zeros(0), *(block.correlate(residual)[chosen] for block, _, chosen in self._parts)])

    def on(self, rows: slice | Array) -> Array:
        nothing = np.zeros((0, self._row_sample.n_rows))[:, rows]
        return np.vstack([nothing, *(block.on(rows)[chosen] for block, _, chosen in self._parts)])

    def chunks(self) -> Iterator[tuple[slice, Array]]:
        return ((rows, self.on(rows)) for rows in row_chunks(self._row_sample.n_rows, self.norms.size))

    @cached_property
    def _sampled(self) -> DenseBlock:
        rows = self._row_sample.rows
        pieces = []
        for block, _, chosen in self._parts:
            sampled = block.on(rows) if isinstance(block, DenseBlock) else block.sample()[2].on(slice(None))
            pieces.append(sampled[chosen])
        return DenseBlock(np.vstack(pieces) if pieces else self.on(rows), self.norms)

    def sample(self) -> tuple[slice | Array, Array | float, Block]:
        return self._row_sample.rows, self._row_sample.shares, self._sampled


class StackedBlock(Block):
    """Column ``c`` is column ``source[c]`` of ``base`` in predictor ``predictor[c]``."""

    def __init__(self, base: Block, source: Array, predictor: Array, n_predictors: int) -> None:
        self.base = base
        self.source = source
        self.predictor = predictor
        self.n_predictors = n_predictors
        self.norms = base.norms[source]

    def times(self, coef: Array) -> Array:
        table = np.zeros((self.n_predictors, self.base.norms.size))
        table[self.predictor, self.source] = coef
        if isinstance(self.base, DenseBlock):
            return np.asarray(table @ self.base.transposed).T.ravel()
        return np.column_stack(list(map(self.base.times, table))).ravel()

    def correlate(self, residual: Array) -> Array:
        each = residual.reshape(-1, self.n_predictors)
        if isinstance(self.base, DenseBlock):
            return np.asarray((self.base.transposed @ each)[self.source, self.predictor])
        table = np.array(list(map(self.base.correlate, each.T.copy())))
        return np.asarray(table[self.predictor, self.source])

    def gram(self, weights: Array) -> Array:
        each = weights.reshape(-1, self.n_predictors).T.copy()
        total = np.zeros((self.norms.size,) * 2)
        for k, row_weights in enumerate(each):
            if k == 0 or not np.array_equal(row_weights, each[k - 1]):
                gram = self.base.gram(row_weights)
            members = np.flatnonzero(self.predictor == k)
            total[np.ix_(members, members)] = gram[np.ix_(self.source[members], self.source[members])]
        return total

    def sample(self) -> tuple[slice | Array, Array | float, Block]:
        rows, shares, base = self.base.sample()
        count = self.n_predictors
        if isinstance(rows, slice):
            return rows, shares, self
        entries = np.add.outer(rows * count, np.arange(count)).ravel()
        return entries, np.repeat(shares, count), StackedBlock(base, self.source, self.predictor, count)

    def squares(self, weights: Array) -> Array:
        table = np.array(list(map(self.base.squares, weights.reshape(-1, self.n_predictors).T.copy())))
        return np.asarray(table[self.predictor, self.source])

    def by_row(self, values: Array, n_predictors: int = 1) -> Array:
        return np.asarray(self.base.on(slice(None))[self.source] * values.reshape(-1, n_predictors).T[self.predictor]).T

    def leverages(self, root: Array) -> Array:
        table = np.zeros((self.n_predictors, self.base.norms.size, root.shape[1]))
        table[self.predictor, self.source] = root
        return np.column_stack(list(map(self.base.leverages, table))).ravel()

    def chunks(self) -> Iterator[tuple[slice, Array]]:
        top = 0
        for _, piece in self.base.chunks():
            whole = np.zeros((self.source.size, piece.shape[1], self.n_predictors))
            whole[np.arange(self.source.size), :, self.predictor] = piece[self.source]
            rows = slice(top, top + piece.shape[1] * self.n_predictors)
            top = rows.stop
            yield rows, whole.reshape(self.source.size, rows.stop - rows.start)


def stacked(base: Design, n_predictors: int) -> Design:
    """The design that has a copy of ``base`` for each predictor."""
    if n_predictors == 1:
        return base
    if isinstance(base, EnumerableDesign):
        return _EnumerableStack(base, n_predictors)
    return _SearchedStack(base, n_predictors)


class Stack(Design):
    """A copy of ``base`` for each of ``K`` predictors.

    Row ``i K + k`` is row ``i`` in predictor ``k``, and column ``j K + k`` is column ``j`` in it.
    """

    def __init__(self, base: Design, n_predictors: int) -> None:
        self.base = base
        self.n_predictors = n_predictors
        self.lazy = base.lazy
        self.patience = base.patience
        self.shape = (base.shape[0] * n_predictors, base.shape[1] * n_predictors)

    def columns(self, index: Array) -> StackedBlock:
        used, source = np.unique(index // self.n_predictors, return_inverse=True)
        return StackedBlock(self.base.columns(used), source, index % self.n_predictors, self.n_predictors)


class _EnumerableStack(Stack, EnumerableDesign):
    def __init__(self, base: Design, n_predictors: int) -> None:
        super().__init__(base, n_predictors)
        self.norms = np.repeat(cast(EnumerableDesign, base).norms, n_predictors)

    @property
    def n_stored(self) -> int:
        return cast(EnumerableDesign, self.base).n_stored * self.n_predictors

    def correlate(self, residual: Array) -> Array:
        each = residual.reshape(-1, self.n_predictors).T.copy()
        return np.column_stack(list(map(cast(EnumerableDesign, self.base).correlate, each))).ravel()


@dataclass
class _Residual:
    """All of a `Point` that a search reads."""

    gradient: Array
    magnitude: float


class _SearchedStack(Stack):
    """Each predictor is searched apart, which is exact since such a design takes no groups."""

    def check(self, penalty: Penalty | RunPenalty) -> None:
        for k in range(self.n_predictors):
            self.base.check(penalty.every(self.n_predictors, k))

    def violators(
        self, point: Point, penalty: Penalty | RunPenalty, index: Array, coef: Array, limit: int, tol: float
    ) -> Violators:
        count = self.n_predictors
        columns = []
        worst = 0.0
        for k in range(count):
            in_predictor = index % count == k
            residual = cast(Point, _Residual(point.gradient[k::count].copy(), point.magnitude))
            needed = tol if worst <= tol else -1.0  # after one violator, the others need give only candidates
            columns_in = index[in_predictor] // count
            found = self.base.violators(
                residual, penalty.every(count, k), columns_in, coef[in_predictor], limit, needed
            )
            columns.append(found.columns * count + k)
            worst = max(worst, found.worst)
        return Violators(np.concatenate(columns), worst)
