"""How work is spread: over joblib's jobs, or over threads."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from joblib import Parallel, cpu_count, delayed, effective_n_jobs
from joblib.parallel import get_active_backend

from lbp_cvx.progress import progress
from lbp_solvers.arrays import one_blas_thread


def is_serial(n_jobs: int | None) -> bool:
    return bool(effective_n_jobs(n_jobs) == 1)


def workers(n_jobs: int | None) -> Any:
    """The Dask client of joblib's active backend, or else a number of threads: all cores unless told otherwise."""
    backend, _ = get_active_backend()
    if backend.nesting_level:  # already inside a job
        return 1
    if (client := getattr(backend, "client", None)) is not None:
        from distributed.worker import thread_state

        # A task that waited for tasks of its own could leave no worker free to run them.
        return 1 if hasattr(thread_state, "execution_state") else client
    return int(cpu_count() if n_jobs is None else effective_n_jobs(n_jobs))


def on_threads(work: Callable[[Any], Any], items: Sequence[Any], n_jobs: int | None) -> Iterator[Any]:
    """``map``, for work that is mostly large products or compiled loops. Few results are held at once."""
    count = workers(n_jobs) if len(items) > 1 else 1
    if not isinstance(count, int) or count == 1:
        yield from map(work, items)
        return
    with ThreadPoolExecutor(count) as pool:
        for start in range(0, len(items), 2 * count):
            yield from pool.map(work, items[start : start + 2 * count])


def spread(
    work: Callable[[Sequence[Any]], Iterator[Any]], items: Sequence[Any], n_jobs: int | None, bar: Any = None
) -> list[Any]:
    """The results that ``work(items)`` yields, one an item, in order.

    With several jobs each gets a batch of the items, so a result must not depend on the items before it.
    """
    results = []
    bar = progress("", False) if bar is None else bar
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
