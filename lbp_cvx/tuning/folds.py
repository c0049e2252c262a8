"""Cross-validation. A fold is the same model with zero weight on the fold's rows, on the same dictionary."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from lbp_cvx import checks
from lbp_cvx.families.base import Response
from lbp_cvx.parallel import spread
from lbp_cvx.seeds import stream
from lbp_cvx.slices.slices import Slices
from lbp_cvx.tuning.scores import price_of
from lbp_cvx.tuning.search import Lambdas, Trial
from lbp_solvers.arrays import Array


class FoldFit(NamedTuple):
    """The linear predictor on all rows, or None if the fit failed; and where the fold's next fit should start."""

    f: Array | None
    status: str
    start: Any
    complete: bool = True


FoldFitter = Callable[[int, Array, Any, Lambdas], FoldFit]
"""Takes the fold's number, the training weights, a start (at first None) and the lambdas."""


def fold_labels(cv: Any, response: Response, random_state: Any) -> Array:
    """Each row's fold."""
    strata = response.family.strata(response)
    weights = response.weights
    if not isinstance(cv, Integral):
        labels = np.asarray(cv)
        if labels.shape != strata.shape or np.unique(labels[weights > 0]).size < 2:
            raise ValueError("cv must be a number of folds, or one fold label for each row with at least two folds.")
        return np.asarray(np.unique(labels, return_inverse=True)[1])
    n_folds = checks.whole_number("cv", cv, 2)
    used = np.flatnonzero(weights)
    if response.groups is not None:  # dealt out in the order of their size, so that the folds are about equal
        shuffled = stream(random_state, "folds").permutation(response.groups.max() + 1)
        order = shuffled[np.argsort(np.bincount(response.groups, weights).round(9)[shuffled], kind="stable")]
        return np.asarray(order.argsort()[response.groups] % n_folds)
    # Rows are dealt out in the order of their strata, so that each fold has its share of every stratum.
    shuffled = stream(random_state, "folds").permutation(used)
    labels = np.zeros(strata.size, dtype=np.int64)
    labels[shuffled[np.argsort(strata[shuffled], kind="stable")]] = np.arange(used.size) % n_folds
    return labels


class CrossValidation:
    """Scores a batch of lambdas by the held-out loss."""

    def __init__(self, response: Response, fitter: FoldFitter, labels: Array, n_jobs: int | None) -> None:
        self._response = response
        self._fitter = fitter
        self._n_jobs = n_jobs
        self._held = [labels == label for label in np.unique(labels[response.weights > 0])]
        self._starts: list[Any] = [None] * len(self._held)

    def __call__(self, batch: Sequence[Lambdas]) -> Iterator[Trial]:
        results = spread(partial(self._run, batch), range(len(self._held)), self._n_jobs)
        self._starts = [start for start, _ in results]
        for folds in zip(*(trials for _, trials in results), strict=True):
            status = next((fold.status for fold in folds if fold.status != "optimal"), "optimal")
            yield folds[0]._replace(score=sum(fold.score for fold in folds), status=status)

    def _run(self, batch: Sequence[Lambdas], folds: Sequence[int]) -> Iterator[tuple[Any, list[Trial]]]:
        """For each of these folds, where its next fit should start, and its part of each trial."""
        weights = self._response.weights
        for fold in folds:
            held = self._held[fold]
            start = self._starts[fold]
            trials = []
            for lambdas in batch:
                f, status, start, complete = self._fitter(fold, weights * ~held, start, lambdas)
                trials.append(Trial(np.inf, np.nan, status) if f is None else self._trial(f, held, status, complete))
            yield start, trials

    def _trial(self, f: Array, held: Array, status: str, complete: bool) -> Trial:
        response = self._response
        point = response.at(f)
        loss = response.family.held_out(response, f, held)
        observed = point.value / response.total - loss
        return Trial(loss, np.nan, status, price_of(response, point), complete, observed=observed)


class ProblemFitter:
    """The `FoldFitter` of a CVXPY problem. Each fold's problem is set up once in each process."""

    def __init__(self, slices: Slices) -> None:
        self._slices = slices
        self._folds: dict[int, Slices] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_folds": {}}

    def __call__(self, fold: int, weights: Array, start: Any, lambdas: Lambdas) -> FoldFit:
        if fold not in self._folds:
            self._folds[fold] = self._slices.weighted(weights)
        else:
            start = None  # its own last solution is a better one
        fit = self._folds[fold].attempt(lambdas, start=start)
        if not fit.usable:
            return FoldFit(None, fit.status, start)
        return FoldFit(fit.f, fit.status, (fit.index, fit.coef), fit.is_complete())


def labels_of_splits(splits: Any, n_rows: int, used: Array | slice = slice(None)) -> Array:
    """Each row's fold, from pairs of training and test rows. Rows that are not ``used`` may be in any or none."""
    labels = np.zeros(n_rows, dtype=np.int64)
    tested = np.zeros(n_rows, dtype=np.int64)
    is_partition = True
    for fold, (train, test) in enumerate(splits):
        seen = np.zeros(n_rows, dtype=np.int64)
        try:
            seen[train] += 1
            seen[test] += 1
        except IndexError:
            raise ValueError(f"cv names rows that X, with {n_rows} rows, does not have.") from None
        labels[test] = fold
        tested[test] += 1
        is_partition &= bool((seen[used] == 1).all())
    if not is_partition or (tested[used] != 1).any():
        raise ValueError("cv must test every row once and train on all the others, as KFold does.")
    return labels
