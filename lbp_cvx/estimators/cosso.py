"""COSSO: with weights from the evidence or from a pilot, as it stands, or by the paper's algorithm."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from lbp_cvx import checks
from lbp_cvx.data.training import Training
from lbp_cvx.dictionaries.function import Function
from lbp_cvx.estimators.base import documented, options
from lbp_cvx.estimators.outcomes import Classifier, Regressor
from lbp_cvx.estimators.smooth import SmoothEstimator, SmoothResults
from lbp_cvx.estimators.survival import Survival
from lbp_cvx.families.base import Family
from lbp_cvx.inference.resampling import Sampler
from lbp_cvx.methods.cosso.adaptive import adapted
from lbp_cvx.methods.cosso.blocks import declare
from lbp_cvx.methods.cosso.garrote import Garrote, tune_garrote
from lbp_cvx.problems.cosso import COSSOProblem, cosso_model
from lbp_cvx.seeds import stream
from lbp_cvx.slices.slices import require_solved
from lbp_cvx.terms.layout import LayoutOptions, lay_out, row_identities
from lbp_cvx.tuning.evidence.search import EvidenceFit
from lbp_cvx.tuning.scores import gacv_of
from lbp_cvx.tuning.tune import Tuning, grid_values
from lbp_cvx.types import Criterion

Algorithm: TypeAlias = Literal["auto", "evidence", "adaptive", "convex", "garrote"]

_N_BASIS, _N_BASIS_WITH_INTERACTIONS = 50, 100
_RANK_FACTOR, _MOST_RANK = 3.5, 24  # a cubic spline needs about n^(2/9) basis functions


@options
class COSSOEstimator(SmoothEstimator):
    """Further parameters and results of the COSSO estimators. The nonzero terms are the selected ones.

    Parameters
    ----------
    algorithm : "auto", "evidence", "adaptive", "convex" or "garrote"
        ``"evidence"`` is equation (2.5) with a weight for each term's line, smooth part, rough part and steps,
        found from the marginal likelihood. ``"adaptive"`` has one weight a term, from a smoothing-spline pilot,
        and ``"convex"`` has none; both are tuned by ``criterion``, and take a ``penalty`` of your own.
        ``"garrote"`` is the paper's Algorithms 1 and 2, with ``lambda0`` and ``M`` from cross-validation.
        ``"auto"`` is ``"evidence"``, or ``"adaptive"`` with a grid, tie, criterion, penalty or loss of your own.
    n_basis : int, optional
        Under ``"evidence"``, the functions in a smooth part: at most 32, and by default more as the rows grow.
        Otherwise the number of basis points: by default 50, or 100 with interactions, of whose kernel only the
        leading directions are kept. A number keeps all directions.

    Attributes
    ----------
    theta_ : Series
        With ``algorithm="garrote"``, each term's theta.
    """

    algorithm: Algorithm = "auto"
    n_basis: int | None = None

    def _default_criterion(self, family: Family) -> Criterion:
        return family.group_criterion

    def _fit(self, data: Training, seed: int) -> SmoothResults:
        return self._with_inference(*self._estimate(data, seed), data)

    def _untested(self, data: Training, seed: int) -> SmoothResults:
        return self._estimate(data, seed)[0]

    def _estimate(self, data: Training, seed: int) -> tuple[SmoothResults, EvidenceFit | None]:
        """Whatever the algorithm, tests and intervals come from an evidence fit."""
        algorithm, evidence = self._chosen_algorithm(data.response.family), None
        n_basis = None if self.n_basis is None else checks.whole_number("n_basis", self.n_basis, 1)
        if data.response.family.has_curvature:
            reported = algorithm == "evidence"
            evidence = self._evidence_fit(data, seed, n_basis if reported else None, reported=reported)
            data = replace(data, response=evidence.response)
            if reported:
                results = self._declared(evidence, data)
                left = self._constrained(evidence, results)
                return results if left is evidence else self._declared(left, data), left
        default = _N_BASIS if self.interactions is False else _N_BASIS_WITH_INTERACTIONS
        options = self._layout_options(data, seed, n_basis or default)
        if algorithm == "garrote":
            return self._garrote(data, seed, options), evidence
        rank = None if n_basis else min(round(_RANK_FACTOR * data.response.total ** (2 / 9)), _MOST_RANK)
        model = cosso_model(data.table, data.response, options, rank, self.penalty, self.constraints)
        if algorithm == "adaptive" and self.penalty is None:
            model = adapted(model, lambda pilot: self._tune(pilot, data, seed, pilot=True).fit)
        return self._results_of(self._tune(model, data, seed), data, evidence), evidence

    def _chosen_algorithm(self, family: Family) -> str:
        algorithm = checks.one_of("algorithm", self.algorithm, get_args(Algorithm))
        searching = [name for name in ("grid", "tie", "criterion", "penalty") if getattr(self, name) is not None]
        searching += [] if family.has_curvature else ["loss without a known curvature"]
        if algorithm == "evidence" and searching:
            raise ValueError(
                f"algorithm='evidence' finds its own weights and takes no {searching[0]}. Use 'adaptive' or 'convex'."
            )
        return algorithm if algorithm != "auto" else "adaptive" if searching else "evidence"

    def _declared(self, evidence: EvidenceFit, data: Training) -> SmoothResults:
        model, lambdas, start = declare(evidence, self.constraints)
        slices = self._slices(model)
        fit = require_solved(slices.solve(lambdas, start=start))
        score, df = gacv_of(fit, exact=False) if fit.has_sensitivity else (np.nan, np.nan)
        scores = pd.DataFrame([lambdas | {"score": score, "df": df, "status": fit.status}])
        return self._results_of(Tuning(scores, fit, slices), data, evidence)

    def _garrote(self, data: Training, seed: int, layout: LayoutOptions) -> SmoothResults:
        for name in ("penalty", "constraints", "solver", "solver_options", "tie", "criterion", "adjust"):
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
        garrote = Garrote(lay_out(table, response.table_weights, layout), table.values, response)
        lambdas, fit, scores = tune_garrote(garrote, grid, self._folds(data), seed, self.n_jobs, self.verbose)
        dictionary = garrote.dictionary

        def resample(n_samples: int, seed: int) -> list[Function]:
            f, weights = fit.predictor + response.offset, response.weights
            sampler = Sampler(response, row_identities(table.values, dictionary.axes), f, df=1.0)
            responses = (sampler.draw(stream(seed, "bands", k), f) for k in range(n_samples))
            fits = (garrote.fit(y, weights, lambdas, fit.predictor, tol=1e-3) for y in responses)
            return list(map(garrote.function, fits))

        theta = pd.Series(fit.theta, list(dictionary.terms), name="theta")
        return self._results(
            data,
            garrote.function(fit),
            dictionary.variables,
            f=fit.predictor + response.offset,
            edf_=theta.where(theta == 0).rename("edf"),
            lambdas_=lambdas,
            scores_=scores,
            resample=resample,
            theta_=theta,
        )

    def _summary(self) -> tuple[pd.DataFrame, list[str]]:
        table, notes = super()._summary()
        if hasattr(self, "theta_"):
            table.insert(1, "theta", self.theta_)
        return table, notes


@documented(COSSOProblem)
@options
class COSSOClassifier(Classifier, COSSOEstimator):
    """COSSO for two or more classes, or for several yes/no endpoints.

    The component selection and smoothing operator fits a smooth function for each term, under a penalty that sets
    whole terms to zero. The nonzero terms are the selected ones.

    Examples
    --------
    >>> import lbp_cvx as lc
    >>> data = lc.datasets.lbp_simulation(1, random_state=0)  # simulated
    >>> model = lc.COSSOClassifier().fit(data.X, data.y)
    >>> sorted(model.p_values_.index[model.p_values_ < 0.05])
    ['x1', 'x3', 'x6', 'x8']
    """


@documented(COSSOProblem)
@options
class COSSORegressor(Regressor, COSSOEstimator):
    """COSSO for a numeric response.

    The component selection and smoothing operator fits a smooth function for each term, under a penalty that sets
    whole terms to zero. The nonzero terms are the selected ones.

    Examples
    --------
    >>> import numpy as np
    >>> import lbp_cvx as lc
    >>> data = lc.datasets.lbp_simulation(1, random_state=0)  # simulated
    >>> y = np.random.default_rng(1).normal(data.logit)
    >>> model = lc.COSSORegressor().fit(data.X, y)
    >>> sorted(model.p_values_.index[model.p_values_ < 0.05])
    ['x1', 'x3', 'x6', 'x8']
    """


@documented(COSSOProblem)
@options
class COSSOSurvival(Survival, COSSOEstimator):
    """COSSO for times to an event, by Cox's model.

    The component selection and smoothing operator fits a smooth function for each term, under a penalty that sets
    whole terms to zero. The nonzero terms are the selected ones.

    ``y`` is a frame with ``time`` and ``event``, or scikit-survival's structured array. It may also have ``entry``,
    after which a row is at risk, and ``strata``, each with a baseline of its own.

    Examples
    --------
    >>> import numpy as np
    >>> import lbp_cvx as lc
    >>> data = lc.datasets.lbp_simulation(1, random_state=0)  # simulated
    >>> time = np.random.default_rng(1).exponential(np.exp(-data.logit))
    >>> y = {"time": time.clip(max=5), "event": time < 5}
    >>> model = lc.COSSOSurvival().fit(data.X, y)
    >>> sorted(model.p_values_.index[model.p_values_ < 0.05])
    ['x1', 'x3', 'x6', 'x8']
    """
