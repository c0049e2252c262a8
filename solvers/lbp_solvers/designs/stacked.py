"""One design for several predictors.

With ``K`` predictors, row ``i K + k`` is row ``i`` in predictor ``k``, and column ``j K + k`` is column ``j`` in it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import cast

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.designs.base import Design, EnumerableDesign, Violators
from lbp_solvers.designs.blocks import Block, DenseBlock
from lbp_solvers.losses.base import Point
from lbp_solvers.penalties import Penalty, RunPenalty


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
        for k, own in enumerate(each):
            if k == 0 or not np.array_equal(own, each[k - 1]):
                gram = self.base.gram(own)
            members = np.flatnonzero(self.predictor == k)
            total[np.ix_(members, members)] = gram[np.ix_(self.source[members], self.source[members])]
        return total

    def sample(self) -> tuple[slice | Array, Array | float, Block]:
        (rows, shares, base) = self.base.sample()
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
            rows = slice(top, top := top + piece.shape[1] * self.n_predictors)
            yield rows, whole.reshape(self.source.size, rows.stop - rows.start)


def stacked(base: Design, n_predictors: int) -> Design:
    if n_predictors == 1:
        return base
    return (_EnumerableStack if isinstance(base, EnumerableDesign) else _SearchedStack)(base, n_predictors)


class Stack(Design):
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
            own = index % count == k
            residual = cast(Point, _Residual(point.gradient[k::count].copy(), point.magnitude))
            found = self.base.violators(
                residual, penalty.every(count, k), index[own] // count, coef[own], limit, tol if worst <= tol else -1.0
            )
            columns.append(found.columns * count + k)
            worst = max(worst, found.worst)
        return Violators(np.concatenate(columns), worst)
