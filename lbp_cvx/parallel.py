"""The one way that work is spread over joblib."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from joblib import Parallel, delayed, effective_n_jobs

from lbp_cvx.progress import progress
from lbp_solvers.arrays import one_blas_thread


def is_serial(n_jobs: int | None) -> bool:
    return bool(effective_n_jobs(n_jobs) == 1)


def spread(
    work: Callable[[Sequence[Any]], Iterator[Any]], items: Sequence[Any], n_jobs: int | None, bar: Any = None
) -> list[Any]:
    """The results that ``work(items)`` yields, one an item, in order.

    With several jobs each gets a batch of the items, so a result must not depend on the items before it.
    """
    results, bar = [], progress("", False) if bar is None else bar
    if is_serial(n_jobs):
        for result in work(items):
            results.append(result)
            bar.update()
        return results
    size = -(-len(items) // (2 * effective_n_jobs(n_jobs)))
    tasks = [delayed(_batch)(work, items[start : start + size]) for start in range(0, len(items), size)]
    try:
        batches = Parallel(n_jobs, return_as="generator")(tasks)
    except ValueError:  # a backend that cannot stream its results
        batches = Parallel(n_jobs)(tasks)
    for batch in batches:
        results += batch
        bar.update(len(batch))
    return results


def _batch(work: Callable[[Sequence[Any]], Iterator[Any]], items: Sequence[Any]) -> list[Any]:
    with one_blas_thread():
        return list(work(items))
