"""Turns a criterion's name into a function that scores a batch of lambdas."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from lbp_cvx import checks
from lbp_cvx.families.base import Response
from lbp_cvx.plugin.chain import USABLE
from lbp_cvx.slices.fit import Fit
from lbp_cvx.slices.reading import Unread
from lbp_cvx.slices.slices import Slices
from lbp_cvx.tuning.scores import PROBE_SIZE, Probes, Score, acv_of, alo_of, gacv_of, sparse_factor
from lbp_cvx.tuning.search import Lambdas, Scorer, Trial
from lbp_solvers.arrays import Array
from lbp_solvers.losses.base import Point

HeldOut: TypeAlias = Callable[[Array], float]
"""From the linear predictor on all rows, to the mean loss on those that the fit did not see."""


_OWN_PRICE = 1e-3  # of the user's score, whose noise is not known: a smaller difference does not end a walk


def price_of(response: Response, point: Point) -> float:
    """What fitting one idle degree of freedom adds to a score: the dispersion over the number of rows."""
    weights = np.repeat(response.weights, response.n_predictors)
    squares = np.divide(point.gradient**2, weights, out=np.zeros(weights.size), where=weights > 0)
    return float(squares.sum() / max(point.diagonal.sum(), 1e-300) / response.total)


def _plain(loss: HeldOut, fit: Fit) -> Score:
    return Score(loss(fit.f), np.nan)


def score_of(slices: Slices, criterion: str, truth: Any, n_probes: int, random_state: Any) -> Callable[[Fit], Score]:
    response = slices.response
    if criterion == "ckl":
        true = replace(response, y=checks.numbers("truth", np.ravel(truth), response.y.size).reshape(response.y.shape))
        response.family.check_mean(true.y)
        return partial(_plain, lambda f: true.at(f).value / true.total)
    if criterion == "ran_gacv":
        return Probes(slices, n_probes, PROBE_SIZE, random_state).score
    if criterion in ("acv", "alo"):
        return acv_of if criterion == "acv" else alo_of
    return partial(gacv_of, factor=sparse_factor(response) if criterion == "bgacv" else 1.0, exact=False)


def fit_scorer(
    slices: Slices, criterion: str, truth: Any, n_probes: int, random_state: Any, held_out: HeldOut | None
) -> Scorer:
    """A scorer for any criterion but cross-validation; or, if it is given, for the loss on a tuning set."""
    response = slices.response
    needs_sensitivity = criterion != "ckl" and not held_out
    score = partial(_plain, held_out) if held_out else score_of(slices, criterion, truth, n_probes, random_state)

    def scorer(batch: Sequence[Lambdas]) -> Iterator[Trial]:
        for lambdas in batch:
            fit = slices.attempt(lambdas)
            if fit.usable and fit.solution is None and slices.route != "conic" and needs_sensitivity:
                yield Trial(np.inf, np.nan, "no sensitivity")
            elif fit.usable:
                value, df = score(fit)
                price = price_of(response, fit.point)
                crowded = df > response.total / 2
                observed = fit.point.value / response.total
                yield Trial(value, df, fit.status, price, fit.is_complete(), fit, crowded=crowded, observed=observed)
            else:
                yield Trial(np.inf, np.nan, fit.status)

    return scorer


def own_scores(slices: Slices | Unread, criterion: Callable[[Any], float], batch: Sequence[Lambdas]) -> Iterator[Trial]:
    """With its first two arguments, the `Scorer` of the user's function of the solved problem."""
    for lambdas in batch:
        fit = slices.visit(lambdas)
        if fit.status not in USABLE:
            yield Trial(np.inf, np.nan, str(fit.status))
            continue
        score = criterion(slices.problem)
        if np.size(score) != 1 or np.asarray(score).dtype.kind not in "fiu":
            raise TypeError(f"criterion must return one number, not {score!r}. For an expression, return its .value.")
        score = float(np.nan_to_num(np.ravel(score)[0], nan=np.inf, posinf=np.inf))
        trial = Trial(score, np.nan, str(fit.status), _OWN_PRICE * abs(score) if np.isfinite(score) else 0.0)
        yield trial._replace(complete=fit.is_complete(), fit=fit) if isinstance(fit, Fit) else trial
