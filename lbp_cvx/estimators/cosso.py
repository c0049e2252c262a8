"""COSSO: the adaptive default, the convex problem, or the paper's algorithm."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from lbp_cvx import checks
from lbp_cvx.dictionaries.layout import lay_out, row_identities
from lbp_cvx.dictionaries.pieces import Dictionary
from lbp_cvx.estimators.base import documented, options
from lbp_cvx.estimators.outcomes import Classifier, Regressor
from lbp_cvx.estimators.smooth import SmoothEstimator, Tuned
from lbp_cvx.estimators.training import Training
from lbp_cvx.problems.cosso import COSSOProblem
from lbp_cvx.seeds import stream
from lbp_cvx.selection.adaptive import adapted
from lbp_cvx.selection.garrote import Garrote, tune_garrote
from lbp_cvx.selection.resampling import Sampler
from lbp_cvx.tuning.tune import grid_values


@options
class COSSOEstimator(SmoothEstimator):
    """Further parameters and results of the COSSO estimators. The nonzero terms are the selected ones.

    Parameters
    ----------
    algorithm : "adaptive", "convex" or "garrote"
        Equation (2.5) with term weights from a smoothing-spline pilot; (2.5) as it stands; or the paper's
        Algorithms 1 and 2, whose ``lambda0`` and ``M`` are chosen by cross-validation. A ``penalty`` of your
        own replaces that of the first two, which are tuned by ``criterion="alo"`` unless told otherwise.
    n_basis : int, optional
        Number of basis points. By default 50, or 100 with interactions, of whose kernel only the leading
        directions are kept, more of them as the rows grow. A number keeps all directions.

    Attributes
    ----------
    theta_ : Series
        With ``algorithm="garrote"``, each term's theta.
    """

    algorithm: str = "adaptive"
    n_basis: int | None = None

    _default_criterion = "alo"

    def _fit(self, data: Training, seed: int) -> dict[str, Any]:
        return self._results(self._tuned(data, seed), data)

    def _tuned(self, data: Training, seed: int) -> Tuned:
        algorithm = checks.one_of("algorithm", self.algorithm, ("adaptive", "convex", "garrote"))
        n_basis = (50 if self.interactions is False else 100) if self.n_basis is None else self.n_basis
        layout: dict[str, Any] = self._layout_options(data, seed) | {"n_basis": n_basis}
        if algorithm == "garrote":
            return self._garrote(data, seed, layout)
        # A cubic spline needs about n^(2/9) basis functions.
        rank = min(round(3.5 * data.weights.sum() ** (2 / 9)), 24) if self.n_basis is None else None
        problem: Any = COSSOProblem(data.table, data.y, rank=rank, **layout, **self._problem_options(data))
        if algorithm == "adaptive" and self.penalty is None:
            problem = adapted(problem, lambda pilot: self._tune(pilot, data, seed, pilot=True)[2])
        return self._from_slices(*self._tune(problem, data, seed))

    def _garrote(self, data: Training, seed: int, layout: dict[str, Any]) -> Tuned:
        for name in ("penalty", "constraints", "solver", "solver_options", "tie", "criterion"):
            value = getattr(self, name)
            if value is not None and (name, value) not in (("solver", "lbp"), ("criterion", "cv")):
                raise ValueError(
                    f"algorithm='garrote' is a fixed procedure and takes no {name}. Use 'adaptive' or 'convex'."
                )
        if not isinstance(self.grid, Mapping | None):
            raise ValueError("With algorithm='garrote', grid must map 'lambda0' or 'M' to values.")
        grid = grid_values(self.grid or {}, ("lambda0", "M"))
        if "lambda0" in grid:
            checks.positive("lambda0", grid["lambda0"].min())
        table, response = self._table_and_response(data)
        garrote = Garrote(lay_out(table, response.weights, **layout), table.values, response)
        lambdas, fit, scores = tune_garrote(garrote, grid, self._folds(data), seed, self.n_jobs, self.verbose)
        dictionary = garrote.dictionary

        def resample(n_samples: int, seed: int) -> list[Dictionary]:
            f, weights = fit.predictor + response.offset, response.weights
            sampler = Sampler(response, row_identities(table.values, dictionary.axes), f, df=1.0)
            responses = (sampler.draw(stream(seed, "bands", k), f) for k in range(n_samples))
            fits = (garrote.fit(y, weights, lambdas, fit.predictor, tol=1e-3) for y in responses)
            return [dictionary.combine(garrote.coefficients(again)) for again in fits]

        results = {
            "lambdas_": lambdas,
            "scores_": scores,
            "theta_": pd.Series(fit.theta, list(dictionary.terms), name="theta"),
        }
        return Tuned(
            dictionary.combine(garrote.coefficients(fit)), fit.intercept, dictionary.variables, results, resample
        )

    def _summary(self) -> tuple[pd.DataFrame, list[str]]:
        table, notes = super()._summary()
        if hasattr(self, "theta_"):
            table.insert(1, "theta", self.theta_)
        return table, notes


@documented
@options
class COSSOClassifier(Classifier, COSSOEstimator):
    """COSSO for a response with two classes."""


@documented
@options
class COSSORegressor(Regressor, COSSOEstimator):
    """COSSO for a numeric response."""
