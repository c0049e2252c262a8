"""One pass over all patterns, shared among threads or among a Dask client's workers."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeAlias

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.designs.patterns.bits import Factors
from lbp_solvers.designs.patterns.pairs import Pairs
from lbp_solvers.designs.patterns.passes import Hits, Layout, Request
from lbp_solvers.designs.patterns.tree import Tree

_TASK_WORK = 2e10  # patterns times rows in one task: a few hundredths of a second, so that Ctrl-C is prompt
_SERIAL_WORK = 1e8

Watch: TypeAlias = Callable[[Iterable[Any], int], Iterable[Any]]
"""Takes a pass's results as they come, and their number, and yields them."""


def layout_of(factors: Factors, max_order: int) -> Layout:
    """Pairs need no pruning, and so no sums by sign. That lets one factor's sums follow from another's."""
    return Pairs(factors) if max_order == 2 else Tree(factors, max_order)


def _shares(layout: Layout, n_tasks: int) -> list[Array]:
    """The roots, dealt out so that the tasks cost about the same."""
    return [np.arange(k, layout.n_roots, n_tasks) for k in range(min(n_tasks, layout.n_roots))]


def _scan_share(layout: Layout, roots: Array, request: Request) -> Hits:
    return layout.scan(roots, request)


def merge(parts: Sequence[Hits], shares: Sequence[Array], capacity: int) -> Hits:
    patterns = np.concatenate([h.patterns for h in parts])
    scores = np.concatenate([h.scores for h in parts])
    cut = max(hits.cut for hits in parts)
    if scores.size > capacity:
        cut = max(cut, float(np.partition(scores, -capacity)[-capacity]))
    bounds = np.empty((sum(map(len, shares)), parts[0].bounds.shape[1]), dtype=np.float32)
    for roots, hits in zip(shares, parts, strict=True):
        bounds[roots] = hits.bounds
    return Hits(patterns[scores > cut], scores[scores > cut], cut, bounds)


def scan_on_threads(layout: Layout, request: Request, n_threads: int, watch: Watch) -> Hits:
    n_threads = 1 if layout.work < _SERIAL_WORK else n_threads
    shares = _shares(layout, n_threads * (1 + int(layout.work / _TASK_WORK / n_threads)))
    pool = ThreadPoolExecutor(n_threads)
    try:
        results = (map if n_threads == 1 else pool.map)(lambda roots: layout.scan(roots, request.of(roots)), shares)
        return merge(list(watch(results, len(shares))), shares, request.capacity)
    finally:
        pool.shutdown(cancel_futures=True)


class ClusterScan:
    """Passes on a Dask client. The data go to the workers once; after that only residuals, bounds and hits move.

    Dask runs a lost worker's tasks again elsewhere. If every copy of the data is lost, they are sent again.
    """

    def __init__(self, client: Any, layout: Layout) -> None:
        self.client = client
        self._layout = layout
        self._remote = None

    def __call__(self, request: Request, watch: Watch) -> Hits:
        from concurrent.futures import CancelledError

        from distributed import KilledWorker

        attempts = 3
        while True:
            try:
                return self._scan(request, watch)
            except (CancelledError, KilledWorker, OSError):
                self._remote = None
                attempts = attempts - 1
                if not attempts:
                    raise

    def _scan(self, request: Request, watch: Watch) -> Hits:
        client = self.client
        if self._remote is None:
            self._remote = client.scatter(self._layout, broadcast=True, hash=False)
        n_threads = max(1, sum(client.nthreads().values()))
        shares = _shares(self._layout, n_threads * int(np.clip(self._layout.work / _TASK_WORK / n_threads / 4, 1, 4)))
        futures = [client.submit(_scan_share, self._remote, roots, request.of(roots), pure=False) for roots in shares]
        try:
            return merge([future.result() for future in watch(futures, len(futures))], shares, request.capacity)
        except BaseException:
            client.cancel(futures)
            raise
