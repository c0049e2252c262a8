"""The COSSO paper's procedure, Section 3.3: lambda0, then M, each by cross-validation."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lbp_cvx.dictionaries.layout import Layout
from lbp_cvx.dictionaries.memory import require_memory
from lbp_cvx.dictionaries.rkhs import kernel_dictionary
from lbp_cvx.errors import ConvergenceWarning
from lbp_cvx.problems.base import Response
from lbp_cvx.problems.families import Known
from lbp_cvx.tuning.criteria import Lambdas, Trial, fold_labels
from lbp_cvx.tuning.parallel import progress, spread
from lbp_cvx.tuning.search import Ladder, Search
from lbp_solvers.arrays import Array
from lbp_solvers.garrote import GarroteFit, Kernels, fit_garrote


class Garrote:
    """Algorithm 1, or Algorithm 2 when there are fewer basis points than rows, on one table."""

    def __init__(self, layout: Layout, values: Array, response: Response) -> None:
        n_rows, n_terms, n_basis = len(values), len(layout.terms), len(layout.points)
        require_memory(
            3 * n_terms * n_basis * (n_rows + n_basis),
            f"algorithm='garrote' with {n_basis:,} basis points, {n_terms:,} terms and {n_rows:,} rows",
            "Lower n_basis, or use algorithm='adaptive'.",
        )
        if not isinstance(response.family, Known):
            raise ValueError("algorithm='garrote' needs a known family. Use 'adaptive' or 'convex' with your own loss.")
        self.dictionary, self.response, self.family = kernel_dictionary(layout), response, response.family
        at_rows, at_basis = (
            np.array([self.dictionary.piece_matrix(piece, rows) for piece in self.dictionary.pieces])
            for rows in (values, layout.points)
        )
        self.kernels = Kernels(at_rows, at_basis)

    def fit(
        self, y: Array, weights: Array, lambdas: Lambdas, start: Array | None = None, tol: float = 1e-6
    ) -> GarroteFit:
        if start is None:  # the link of the mean
            mean = float(np.average(self.response.y, weights=self.response.weights))
            start = np.full(y.size, self.family.link(mean) - np.average(self.response.offset, weights=weights))
        loss = self.family.loss(y, weights / weights.sum(), self.response.offset)
        return fit_garrote(self.kernels, loss, start, lambdas["lambda0"], lambdas.get("M"), tol=tol)

    def coefficients(self, fit: GarroteFit) -> Array:
        """The fit's coefficients on the columns of `dictionary`."""
        return np.outer(fit.theta, self.kernels.root @ fit.coef).ravel()


@dataclass
class _Folds:
    garrote: Garrote
    held: list[Array]
    starts: list[Array | None]
    n_jobs: int | None

    def __call__(self, batch: Sequence[Lambdas]) -> Iterator[Trial]:
        with progress("folds", False) as bar:
            results = spread(partial(self._run, batch), range(len(self.held)), self.n_jobs, bar)
        self.starts = [start for start, _, _ in results]
        for k in range(len(batch)):
            status = "optimal" if all(converged[k] for _, _, converged in results) else "optimal_inaccurate"
            yield Trial(sum(losses[k] for _, losses, _ in results), np.nan, status)

    def _run(self, batch: Sequence[Lambdas], folds: Sequence[int]) -> Iterator[Any]:
        response = self.garrote.response
        for fold in folds:
            held, start, losses, converged = self.held[fold], self.starts[fold], [], []
            for lambdas in batch:
                fit = self.garrote.fit(response.y, response.weights * ~held, lambdas, start, tol=1e-2)
                start, shares = fit.predictor, response.weights * held / response.weights.sum()
                losses.append(response.family.value(response.y, start + response.offset, shares))
                converged.append(fit.converged)
            yield start, losses, converged


def tune_garrote(
    garrote: Garrote, grid: dict[str, Array], cv: Any, seed: int, n_jobs: int | None, verbose: Any
) -> tuple[Lambdas, GarroteFit, pd.DataFrame]:
    """The chosen lambda0 and M, the fit there, and the trials. ``grid`` may give values for either."""
    response, n_terms = garrote.response, len(garrote.dictionary.pieces)
    labels = fold_labels(cv, response.y, response.weights, seed)
    held = [labels == label for label in np.unique(labels)]
    flat = garrote.fit(response.y, response.weights, {"lambda0": 1.0, "M": 0.0}).predictor + response.offset
    curvature = response.family.point(response.y, flat, response.weights / response.weights.sum()).diagonal
    top = float((curvature @ garrote.kernels.plain[0] ** 2).sum()) / n_terms or 1.0
    budgets = np.append(np.arange(0, 5, 0.5), 5 * 1.15 ** np.arange(max(1, np.log(0.8 * n_terms) / np.log(1.15))))
    chosen: Lambdas = {}
    rows = []
    with progress("tuning", verbose) as bar:
        for default in (Ladder.around(("lambda0",), top, 2.0), Ladder(("M",), budgets)):
            name = default.names[0]
            fixed = [Ladder((other,), np.array([value])) for other, value in chosen.items()]
            ladder = Ladder((name,), grid[name]) if name in grid else default
            search = Search(
                [*fixed, ladder],
                _Folds(garrote, held, [None] * len(held), n_jobs),
                bar,
                most_df=np.inf,
                batch=2,
            )
            search.grid() if name in grid else search.descend()
            chosen = search.lambdas(search.best())
            rows += [search.lambdas(where) | trial._asdict() for where, trial in search.trials.items()]
    fit = garrote.fit(response.y, response.weights, chosen)
    if not fit.converged:
        message = "The garrote iteration did not settle. Use algorithm='adaptive', which solves a convex problem."
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    return chosen, fit, pd.DataFrame(rows, columns=["lambda0", "M", *Trial._fields])
