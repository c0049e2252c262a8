"""Turns a criterion's name into a function that scores a batch of lambdas."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from lbp_cvx import checks
from lbp_cvx.problems.base import ModelProblem, redeclare
from lbp_cvx.seeds import stream
from lbp_cvx.tuning.parallel import is_serial, progress, spread
from lbp_cvx.tuning.scores import Probes, Score, acv_of, alo_of, gacv_of
from lbp_cvx.tuning.slices import Fit, Slices
from lbp_solvers.arrays import Array

CRITERIA = ("gacv", "bgacv", "acv", "alo", "ran_gacv", "ckl", "cv")


class Trial(NamedTuple):
    score: float
    df: float
    status: str


Lambdas = dict[str, float]
Scorer = Callable[[Sequence[Lambdas]], Iterator[Trial]]


def fit_scorer(slices: Slices, criterion: str, truth: Any, n_probes: int, random_state: Any) -> Scorer:
    """A scorer for any criterion but cross-validation."""
    score: Callable[[Fit], Score]
    if criterion == "ckl":
        response = slices.problem._response
        mean = checks.numbers("truth", truth, response.y.size)
        if response.family.name in ("bernoulli", "binomial") and not 0 <= mean.min() <= mean.max() <= 1:
            raise ValueError("truth must be the true mean of y, a probability here, not the true logit.")

        def score(fit: Fit) -> Score:
            return Score(response.family.value(mean, fit.f, response.weights / response.weights.sum()), np.nan)
    elif criterion == "ran_gacv":
        score = Probes(slices, n_probes, 0.25, random_state).score
    elif criterion in ("acv", "alo"):
        score = acv_of if criterion == "acv" else alo_of
    else:
        score = partial(gacv_of, sparse=criterion == "bgacv", exact=False)

    def scorer(batch: Sequence[Lambdas]) -> Iterator[Trial]:
        for lambdas in batch:
            fit = slices.solve(lambdas)
            if fit.usable and fit.solution is None and not slices.conic and criterion != "ckl":
                yield Trial(np.inf, np.nan, "no sensitivity")
            else:
                yield Trial(*score(fit), fit.status) if fit.usable else Trial(np.inf, np.nan, fit.status)

    return scorer


def fold_labels(cv: Any, y: Array, weights: Array, random_state: Any) -> Array:
    """Each row's fold. Rows are dealt out in the order of y, so that a rare class is spread over the folds."""
    if not isinstance(cv, Integral):
        labels = np.asarray(cv)
        if labels.shape != y.shape or np.unique(labels[weights > 0]).size < 2:
            raise ValueError("cv must be a number of folds, or one fold label for each row with at least two folds.")
        return np.asarray(np.unique(labels, return_inverse=True)[1])
    n_folds, used = checks.whole_number("cv", cv, 2), np.flatnonzero(weights)
    shuffled = stream(random_state, "folds").permutation(used)
    labels = np.zeros(y.size, dtype=np.int64)
    labels[shuffled[np.argsort(y[shuffled], kind="stable")]] = np.arange(used.size) % n_folds
    return labels


class CrossValidation:
    """Scores by the held-out loss. A fold is the problem with zero weight on its rows, on the same dictionary."""

    def __init__(self, slices: Slices, cv: Any, random_state: Any, n_jobs: int | None) -> None:
        self._state, self._n_jobs = slices.problem._state(), n_jobs
        self._solver = slices.solver, slices.options
        response = self._state[1].response
        labels = fold_labels(cv, response.y, response.weights, random_state)
        self._held = [labels == label for label in np.unique(labels[response.weights > 0])]
        self._starts: list[Any] = [None] * len(self._held)
        self._kept: dict[int, ModelProblem] | None = {} if is_serial(n_jobs) else None

    def __call__(self, batch: Sequence[Lambdas]) -> Iterator[Trial]:
        with progress("folds", False) as bar:
            results = spread(partial(self._run, batch), range(len(self._held)), self._n_jobs, bar)
        self._starts = [start for start, _ in results]
        for folds in zip(*(trials for _, trials in results), strict=True):
            status = next((fold.status for fold in folds if fold.status != "optimal"), "optimal")
            yield Trial(sum(fold.score for fold in folds), np.nan, status)

    def _run(self, batch: Sequence[Lambdas], folds: Sequence[int]) -> Iterator[tuple[Any, list[Trial]]]:
        cls, declaration, values = self._state
        response = declaration.response
        kept = {} if self._kept is None else self._kept
        for fold in folds:
            held = self._held[fold]
            if fold not in kept:
                training = replace(response, weights=response.weights * ~held)
                kept[fold] = redeclare(cls, replace(declaration, response=training), values)
            slices = Slices(kept[fold], *self._solver)
            slices.program.start = self._starts[fold]
            shares, trials = response.weights[held] / response.weights.sum(), []
            for lambdas in batch:
                fit = slices.solve(lambdas)
                loss = response.family.value(response.y[held], fit.f[held], shares) if fit.usable else np.inf
                trials.append(Trial(loss, np.nan, fit.status))
            yield slices.program.start, trials
