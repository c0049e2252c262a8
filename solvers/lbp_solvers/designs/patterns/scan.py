"""One pass over all patterns, shared among threads or among a Dask client's workers."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from math import comb
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.designs.patterns.bits import Factors, pack
from lbp_solvers.designs.patterns.kernel import add_drift, scan_roots

POOL_CUT = 0.75
"""Patterns this close to violating are kept as candidates for the next lambdas."""

_TASK_WORK = 2e10  # patterns times rows in one task: a few hundredths of a second, so that Ctrl-C is prompt
_SERIAL_WORK = 1e8


class Memory(NamedTuple):
    """A pass's residual, and in units of its largest entry a bound on the gradients below each pair of factors."""

    residual: Array
    bounds: Array


class Request(NamedTuple):
    """What a pass needs beyond the data: ``thresholds`` is indexed by order."""

    residual: Array
    thresholds: Array
    capacity: int
    memory: Memory | None = None

    def of(self, roots: Array) -> "Request":
        """With only the bounds that these roots need."""
        return self._replace(memory=self.memory and self.memory._replace(bounds=self.memory.bounds[roots]))


Watch: TypeAlias = Callable[[Iterable[Any], int], Iterable[Any]]
"""Takes a pass's results as they come, and their number, and yields them."""


class Hits(NamedTuple):
    """Patterns and their scores; none is missing whose score is above both 1 and ``cut``."""

    patterns: Array
    scores: Array
    cut: float
    bounds: Array
    """As in `Memory`, with a row for each root; without columns where pairs are the longest patterns."""


class ScanData:
    """The factors laid out for the kernel, rarest first, so that prefixes have few rows and prune early."""

    def __init__(self, factors: Factors, max_order: int) -> None:
        flags = factors.unpack(factors.bits[:-1])
        self.order = np.argsort(flags.sum(axis=1), kind="stable")
        self.bits, self.max_order = factors.bits[self.order], max_order
        p = factors.n_factors
        self.tiles = np.ascontiguousarray(pack(np.pad(flags[self.order], ((-p % 64, 0), (0, 0))).T).T)
        self.work = factors.n_rows * float(sum(comb(p, k) for k in range(2, max_order + 1)))

    def shares(self, n_tasks: int) -> list[Array]:
        """The roots, dealt out so that the tasks cost about the same."""
        roots = np.arange(len(self.bits) - 1)
        return [roots[k::n_tasks].copy() for k in range(min(n_tasks, roots.size))]


def _unit(residual: Array) -> float:
    return float(np.abs(residual).max()) or 1.0


def _by_sign(residual: Array, unit: float) -> tuple[Array, Array]:
    return pack(np.array([residual >= 0, residual < 0])), (np.abs(residual) / unit).astype(np.float32)


def scan_share(data: ScanData, roots: Array, request: Request) -> Hits:
    """``request`` is `Request.of` these roots."""
    residual, unit = request.residual, _unit(request.residual)
    thresholds = np.maximum(request.thresholds / unit, 1e-30)
    deeper = np.append(np.minimum.accumulate(thresholds[::-1])[::-1][1:], np.inf)
    found, scores = np.empty((request.capacity, data.max_order), dtype=np.int64), np.empty(request.capacity)
    if memory := request.memory:
        known = memory.bounds * np.float32(_unit(memory.residual) / unit)
        add_drift(data.bits, data.tiles, *_by_sign(residual - memory.residual, unit), roots, known)
    else:
        known = np.full((roots.size, len(data.bits) * (data.max_order > 2)), np.inf, dtype=np.float32)
    layout = data.bits, data.tiles, *_by_sign(residual, unit)
    count, cut = scan_roots(*layout, roots, thresholds, deeper, known, POOL_CUT, found, scores)
    patterns = np.sort(np.append(data.order, data.order.size)[found[:count]], axis=1)
    return Hits(patterns, scores[:count].copy(), cut, known)


def merge(parts: Sequence[Hits], shares: Sequence[Array], capacity: int) -> Hits:
    patterns, scores = np.concatenate([h.patterns for h in parts]), np.concatenate([h.scores for h in parts])
    cut = max(hits.cut for hits in parts)
    if scores.size > capacity:
        cut = max(cut, float(np.partition(scores, -capacity)[-capacity]))
    bounds = np.empty((sum(map(len, shares)), parts[0].bounds.shape[1]), dtype=np.float32)
    for roots, hits in zip(shares, parts, strict=True):
        bounds[roots] = hits.bounds
    return Hits(patterns[scores > cut], scores[scores > cut], cut, bounds)


def scan_on_threads(data: ScanData, request: Request, n_threads: int, watch: Watch) -> Hits:
    n_threads = 1 if data.work < _SERIAL_WORK else n_threads
    shares = data.shares(max(n_threads, int(data.work / _TASK_WORK)))
    pool = ThreadPoolExecutor(n_threads)
    try:
        results = (map if n_threads == 1 else pool.map)(
            lambda roots: scan_share(data, roots, request.of(roots)), shares
        )
        return merge(list(watch(results, len(shares))), shares, request.capacity)
    finally:
        pool.shutdown(cancel_futures=True)


class ClusterScan:
    """Passes on a Dask client. The data go to the workers once; after that only residuals, bounds and hits move.

    Dask runs a lost worker's tasks again elsewhere. If every copy of the data is lost, they are sent again.
    """

    def __init__(self, client: Any, data: ScanData) -> None:
        self.client, self._data, self._remote = client, data, None

    def __call__(self, request: Request, watch: Watch) -> Hits:
        from concurrent.futures import CancelledError

        from distributed import KilledWorker

        attempts = 3
        while True:
            try:
                return self._scan(request, watch)
            except (CancelledError, KilledWorker, OSError):
                self._remote, attempts = None, attempts - 1
                if not attempts:
                    raise

    def _scan(self, request: Request, watch: Watch) -> Hits:
        client = self.client
        if self._remote is None:
            self._remote = client.scatter(self._data, broadcast=True, hash=False)
        n_threads = max(1, sum(client.nthreads().values()))
        shares = self._data.shares(n_threads * int(np.clip(self._data.work / _TASK_WORK / n_threads / 4, 1, 4)))
        futures = [client.submit(scan_share, self._remote, roots, request.of(roots), pure=False) for roots in shares]
        try:
            return merge([future.result() for future in watch(futures, len(futures))], shares, request.capacity)
        except BaseException:
            client.cancel(futures)
            raise
