"""The implicit design of LASSO-Patternsearch."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.designs.base import NEAR_MISS, Design, Violators
from lbp_solvers.designs.blocks import DenseBlock
from lbp_solvers.designs.patterns.bits import Factors
from lbp_solvers.designs.patterns.kernel import bit_sums
from lbp_solvers.designs.patterns.numbering import Numbering
from lbp_solvers.designs.patterns.scan import ClusterScan, Hits, Request, ScanData, scan_on_threads
from lbp_solvers.losses.base import Point
from lbp_solvers.penalties import Penalty, RunPenalty
from lbp_solvers.subproblems.active_set import TIE

_POOL_SIZE = 1000
_MOST_UNPENALISED = 5000


class PatternDesign(Design):
    """The columns of ``free``, then one column for every pattern, in the order of `Numbering`.

    A pattern that is empty, constant, or identical to an earlier one never enters a solution. Memory follows
    the data and a pool of candidates; a pass over all patterns runs only when the pool holds no violator.

    ``workers()`` gives a number of threads or a Dask client for the next pass.
    """

    lazy = True
    patience = 0.01

    def __init__(self, factors: Factors, max_order: int, free: Array, workers: Callable[[], Any]) -> None:
        self.factors, self.numbering = factors, Numbering(factors.n_factors, max_order)
        self._free, self._n_free, self._workers = np.ascontiguousarray(free.T), free.shape[1], workers
        self.shape = (factors.n_rows, self._n_free + int(self.numbering.edges[-1]))
        self._data = ScanData(factors, max_order)
        self._cluster: ClusterScan | None = None
        self._is_first: dict[int, bool] = {}
        self._pool = self._candidates(np.zeros(0, dtype=np.int64))
        self.n_passes = 0

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_cluster": None}

    def _bits(self, index: Array) -> Array:
        return self.factors.rows(self.numbering.patterns(index - self._n_free))

    def _candidates(self, index: Array) -> tuple[Array, Array]:
        """These columns and all of order 1, with their bitsets."""
        index = np.union1d(index, self._n_free + np.arange(self.factors.n_factors))
        return index, self._bits(index)

    def columns(self, index: Array) -> DenseBlock:
        split = index.searchsorted(self._n_free)
        return DenseBlock(np.vstack([self._free[index[:split]], self.factors.unpack(self._bits(index[split:]))]))

    def _thresholds(self, penalty: Penalty | RunPenalty) -> Array:
        edges = self._n_free + self.numbering.edges
        return np.array([np.inf, *(penalty.smallest_slope(a, b) for a, b in pairwise(edges))])

    def check(self, penalty: Penalty | RunPenalty) -> None:
        sizes = np.diff(self.numbering.edges)[self._thresholds(penalty)[1:] <= 0]
        if sizes.sum() > _MOST_UNPENALISED:
            raise ValueError(
                f"The optimum cannot be certified over {sizes.sum():,} patterns of which some have no l1 weight. "
                "Give every pattern a positive l1 weight, or lower max_order."
            )

    def violators(
        self, point: Point, penalty: Penalty | RunPenalty, index: Array, coef: Array, limit: int, tol: float
    ) -> Violators:
        found = self._best_of(self._pool, point, penalty, index, limit)
        thresholds, edges = self._thresholds(penalty), self._n_free + self.numbering.edges
        listed = [np.arange(edges[k - 1], edges[k]) for k in np.flatnonzero(thresholds <= 0)]
        request = Request(point.gradient, np.where(thresholds > 0, thresholds, np.inf), _POOL_SIZE)
        while found.worst <= tol and self.numbering.max_order > 1:
            hits = self._scan(request)
            numbers = self._n_free + self.numbering.numbers(hits.patterns)
            self._pool = pool = self._candidates(np.concatenate([numbers, *listed]))
            found = self._best_of(pool, point, penalty, index, limit)
            if hits.cut <= 1:
                break
            request = request._replace(capacity=8 * request.capacity)  # the buffer held only false alarms
        return found

    def _scan(self, request: Request) -> Hits:
        self.n_passes += 1
        workers = self._workers()
        if isinstance(workers, int):
            return scan_on_threads(self._data, request, workers)
        if self._cluster is None or self._cluster.client is not workers:
            self._cluster = ClusterScan(workers, self._data)
        return self._cluster(request)

    def _best_of(
        self, pool: tuple[Array, Array], point: Point, penalty: Penalty | RunPenalty, index: Array, limit: int
    ) -> Violators:
        """The pool's worst violators and near misses, by their exact gradients."""
        columns, bits = pool
        noise = np.full(columns.size, point.magnitude)
        scores = penalty.take(columns).optimality(bit_sums(bits, point.gradient), np.zeros(columns.size), noise).scores
        close = np.flatnonzero(scores > NEAR_MISS)
        close = close[~np.isin(columns[close], index)]
        close = close[np.argsort(-np.round(scores[close] / TIE), kind="stable")]
        kept = []
        for position, pattern in zip(close, self.numbering.patterns(columns[close] - self._n_free), strict=True):
            column = int(columns[position])
            if column not in self._is_first:
                self._is_first[column] = self.factors.is_first(
                    tuple(pattern[pattern < self.factors.n_factors].tolist())
                )
            if self._is_first[column]:
                kept.append(position)
                if len(kept) == limit:
                    break
        return Violators(columns[kept], float(scores[kept].max(initial=0.0)))
