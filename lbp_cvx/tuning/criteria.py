"""Turns a criterion's name into a function that scores a batch of lambdas."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from lbp_cvx import checks
from lbp_cvx.tuning.scores import Probes, Score, acv_of, alo_of, gacv_of
from lbp_cvx.tuning.search import Lambdas, Scorer, Trial
from lbp_cvx.tuning.slices import Fit, Slices

CRITERIA = ("gacv", "bgacv", "acv", "alo", "ran_gacv", "ckl", "cv")


def fit_scorer(slices: Slices, criterion: str, truth: Any, n_probes: int, random_state: Any) -> Scorer:
    """A scorer for any criterion but cross-validation."""
    score: Callable[[Fit], Score]
    response = slices.problem._response
    if criterion == "ckl":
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
            elif fit.usable:
                price = response.family.price(fit.y, fit.f, response.weights)
                yield Trial(*score(fit), fit.status, price, fit.is_complete(), (fit.index, fit.coef))
            else:
                yield Trial(np.inf, np.nan, fit.status)

    return scorer
