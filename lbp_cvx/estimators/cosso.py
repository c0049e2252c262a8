"""COSSO: the adaptive default, the convex problem, or the paper's algorithm."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Literal, TypeAlias, get_args

import pandas as pd

from lbp_cvx import checks
from lbp_cvx.dictionaries.function import Function
from lbp_cvx.dictionaries.layout import LayoutOptions, lay_out, row_identities
from lbp_cvx.estimators.base import documented, options
from lbp_cvx.estimators.outcomes import Classifier, Regressor
from lbp_cvx.estimators.smooth import SmoothEstimator, SmoothResults
from lbp_cvx.estimators.training import Training
from lbp_cvx.families.base import Family
from lbp_cvx.problems.cosso import cosso_model
from lbp_cvx.seeds import stream
from lbp_cvx.selection.adaptive import adapted
from lbp_cvx.selection.garrote import Garrote, tune_garrote
from lbp_cvx.selection.resampling import Sampler
from lbp_cvx.tuning.tune import grid_values
from lbp_cvx.types import Criterion

Algorithm: TypeAlias = Literal["adaptive", "convex", "garrote"]

_N_BASIS, _N_BASIS_WITH_INTERACTIONS = 50, 100
_RANK_FACTOR, _MOST_RANK = 3.5, 24  # a cubic spline needs about n^(2/9) basis functions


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

    algorithm: Algorithm = "adaptive"
    n_basis: int | None = None

    def _default_criterion(self, family: Family) -> Criterion:
        return family.group_criterion

    def _fit(self, data: Training, seed: int) -> SmoothResults:
        return self._untested(data, seed)

    def _untested(self, data: Training, seed: int) -> SmoothResults:
        algorithm = checks.one_of("algorithm", self.algorithm, get_args(Algorithm))
        n_basis = _N_BASIS if self.interactions is False else _N_BASIS_WITH_INTERACTIONS
        layout = self._layout_options(data, seed, n_basis if self.n_basis is None else self.n_basis)
        if algorithm == "garrote":
            return self._garrote(data, seed, layout)
        rank = min(round(_RANK_FACTOR * data.response.total ** (2 / 9)), _MOST_RANK) if self.n_basis is None else None
        model = cosso_model(data.table, data.response, layout, rank, self.penalty, self.constraints)
        if algorithm == "adaptive" and self.penalty is None:
            model = adapted(model, lambda pilot: self._tune(pilot, data, seed, pilot=True).fit)
        return self._results_of(self._tune(model, data, seed), data)

    def _garrote(self, data: Training, seed: int, layout: LayoutOptions) -> SmoothResults:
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
        table, response = data.table, data.response
        garrote = Garrote(lay_out(table, response.weights, layout), table.values, response)
        lambdas, fit, scores = tune_garrote(garrote, grid, self._folds(data), seed, self.n_jobs, self.verbose)
        dictionary = garrote.dictionary

        def resample(n_samples: int, seed: int) -> list[Function]:
            f, weights = fit.predictor + response.offset, response.weights
            sampler = Sampler(response, row_identities(table.values, dictionary.axes), f, df=1.0)
            responses = (sampler.draw(stream(seed, "bands", k), f) for k in range(n_samples))
            fits = (garrote.fit(y, weights, lambdas, fit.predictor, tol=1e-3) for y in responses)
            return list(map(garrote.function, fits))

        results = self._results(data, garrote.function(fit), dictionary.variables, lambdas, scores, resample)
        return replace(results, theta_=pd.Series(fit.theta, list(dictionary.terms), name="theta"))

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
