"""The implicit design of LASSO-Patternsearch."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.designs.base import NEAR_MISS, Design, Violators
from lbp_solvers.designs.blocks import DenseBlock
from lbp_solvers.designs.patterns.bits import Factors
from lbp_solvers.designs.patterns.numbering import Numbering
from lbp_solvers.designs.patterns.passes import Hits, Memory, Request
from lbp_solvers.designs.patterns.scan import ClusterScan, Watch, layout_of, scan_on_threads
from lbp_solvers.designs.patterns.sums import bit_sums
from lbp_solvers.losses.base import Point
from lbp_solvers.penalties import Penalty, RunPenalty
from lbp_solvers.subproblems.active_set import TIE

_POOL_SIZE = 1000
_MOST_UNPENALISED = 5000
_NEAR = 0.25  # of a residual's l1 norm: the bounds from one that is further away would prune nothing
_MOST_MEMORIES = 20  # passes whose bounds are kept
_MOST_REMEMBERED = 40_000_000  # of those bounds, in all


class _Pool(NamedTuple):
    """Candidate columns, with their patterns' bitsets, and their multipliers' numbers."""

    columns: Array
    bits: Array
    multipliers: Array


class PatternDesign(Design):
    """The columns of ``free``, then every pattern, in the order of `Numbering`, times each row of ``multipliers``.

    A pattern that is empty, constant, or identical to an earlier one never enters a solution. Memory follows
    the data and a pool of candidates; a pass over all patterns runs only when the pool holds no violator.

    ``workers()`` gives a number of threads or a Dask client for the next pass, and ``watch`` follows its tasks.
    """

    lazy = True
    patience = 0.01

    def __init__(
        self,
        factors: Factors,
        max_order: int,
        free: Array,
        multipliers: Array,
        workers: Callable[[], Any],
        watch: Watch,
    ) -> None:
        self.factors = factors
        self.numbering = Numbering(factors.n_factors, max_order)
        self._free = np.ascontiguousarray(free.T)
        self._n_free = free.shape[1]
        self._workers = workers
        self._multipliers = multipliers
        self._width = len(multipliers)
        self._watch = watch
        self._edges = self._n_free + self._width * self.numbering.edges
        self.shape = (factors.n_rows, int(self._edges[-1]))
        self._layout = layout_of(factors, max_order)
        self._cluster: ClusterScan | None = None
        singles = self._n_free + np.add.outer(self._width * factors.originals, np.arange(self._width))
        self._singles = self._candidates(singles.ravel())
        self._pool = self._candidates(np.zeros(0, dtype=np.int64))
        self._memories: list[Memory] = []
        self.n_passes = 0

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_cluster": None, "_memories": []}

    def _patterns(self, index: Array) -> Array:
        return self.numbering.patterns((index - self._n_free) // self._width)

    def _candidates(self, index: Array) -> _Pool:
        return _Pool(index, self.factors.rows(self._patterns(index)), (index - self._n_free) % self._width)

    def columns(self, index: Array) -> DenseBlock:
        split = index.searchsorted(self._n_free)
        out = np.empty((index.size, self.shape[0]))
        out[:split] = self._free[index[:split]]
        out[split:] = self.factors.unpack(self.factors.rows(self._patterns(index[split:])))
        if self._width > 1:
            out[split:] *= self._multipliers[(index[split:] - self._n_free) % self._width]
        return DenseBlock(out)

    def _thresholds(self, penalty: Penalty | RunPenalty) -> Array:
        return np.array([np.inf, *(penalty.smallest_slope(a, b) for a, b in pairwise(self._edges))])

    def check(self, penalty: Penalty | RunPenalty) -> None:
        sizes = np.diff(self._edges)[self._thresholds(penalty)[1:] <= 0]
        if sizes.sum() > _MOST_UNPENALISED:
            raise ValueError(
                f"The optimum cannot be certified over {sizes.sum():,} patterns of which some have no l1 weight. "
                "Give every pattern a positive l1 weight, or lower max_order."
            )

    def violators(
        self, point: Point, penalty: Penalty | RunPenalty, index: Array, coef: Array, limit: int, tol: float
    ) -> Violators:
        found = self._best(point, penalty, index, limit)
        thresholds = self._thresholds(penalty)
        capacity = _POOL_SIZE
        listed = [np.arange(*self._edges[k - 1 : k + 1]) for k in np.flatnonzero(thresholds <= 0)]
        thresholds = np.where(thresholds > 0, thresholds, np.inf)
        while found.worst <= tol and self.numbering.max_order > 1:
            hits = [self._scan(Request(point.gradient * row, thresholds, capacity)) for row in self._multipliers]
            numbers = [self._n_free + self._width * self.numbering.numbers(h.patterns) + m for m, h in enumerate(hits)]
            longer = np.concatenate([*numbers, *listed])
            old = self._pool
            self._pool = self._candidates(np.unique(longer[longer >= self._edges[1]]))
            suspects = np.concatenate(
                [*(columns[h.scores > 1] for columns, h in zip(numbers, hits, strict=True)), *listed]
            )
            if not np.isin(suspects[suspects >= self._edges[1]], old.columns).all():  # those have just been cleared
                found = self._best(point, penalty, index, limit)
            if max(h.cut for h in hits) <= 1:
                break
            capacity *= 8  # the buffer held only false alarms
        return found

    def _scan(self, request: Request) -> Hits:
        """It starts from the bounds of the pass with the nearest residual: that of the same predictor and curve."""
        self.n_passes += 1
        kept = list(self._memories)
        residual = request.residual
        distances = [np.abs(residual - memory.residual).sum() for memory in kept]
        if min(distances, default=np.inf) < _NEAR * np.abs(residual).sum():
            request = request._replace(memory=kept.pop(int(np.argmin(distances))))
        hits = self._dispatch(request)
        if hits.bounds.size:
            n_kept = min(_MOST_MEMORIES, _MOST_REMEMBERED // hits.bounds.size)
            self._memories = [Memory(residual, hits.bounds), *kept][: max(n_kept, 1)]
        return hits._replace(patterns=self.factors.with_stand_ins(hits.patterns))

    def _dispatch(self, request: Request) -> Hits:
        workers = self._workers()
        if isinstance(workers, int):
            return scan_on_threads(self._layout, request, workers, self._watch)
        if self._cluster is None or self._cluster.client is not workers:
            self._cluster = ClusterScan(workers, self._layout)
        return self._cluster(request, self._watch)

    def _gradient(self, pool: _Pool, point: Point) -> Array:
        gradient = np.empty(pool.columns.size)
        for m, row in enumerate(self._multipliers):
            members = pool.multipliers == m if self._width > 1 else slice(None)
            gradient[members] = bit_sums(pool.bits[members], point.gradient * row)
        return gradient

    def _best(self, point: Point, penalty: Penalty | RunPenalty, index: Array, limit: int) -> Violators:
        """The worst violators and near misses among the single factors and the pool, by their exact gradients."""
        pools = self._singles, self._pool
        columns = np.concatenate([pool.columns for pool in pools])
        gradient = np.concatenate([self._gradient(pool, point) for pool in pools])
        noise = np.full(columns.size, point.magnitude)
        scores = penalty.take(columns).optimality(gradient, np.zeros(columns.size), noise).scores
        close = np.flatnonzero(scores > NEAR_MISS)
        close = close[index.searchsorted(columns[close]) == index.searchsorted(columns[close], side="right")]
        close = close[np.argsort(-np.round(scores[close] / TIE), kind="stable")]
        kept = []
        for position, pattern in zip(close, self._patterns(columns[close]), strict=True):
            if self.factors.is_first(tuple(pattern[pattern < self.factors.n_factors].tolist())):
                kept.append(position)
                if len(kept) == limit:
                    break
        return Violators(columns[kept], float(scores[kept].max(initial=0.0)))
