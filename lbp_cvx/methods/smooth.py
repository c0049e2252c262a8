"""What LBP and COSSO share: the list of terms, the evidence on them, the results, and the tests."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, get_args

import numpy as np
import pandas as pd

from lbp_cvx import checks
from lbp_cvx.data.training import Training
from lbp_cvx.families import Mixed
from lbp_cvx.families.base import Response
from lbp_cvx.inference.diagnostics import edf_by_term
from lbp_cvx.inference.reference import infer
from lbp_cvx.inference.resampling import Resampler
from lbp_cvx.inference.significance import least_p_value
from lbp_cvx.methods.base import Method, options
from lbp_cvx.methods.endpoints import terms_by_predictor
from lbp_cvx.methods.random import with_random_effects
from lbp_cvx.methods.responses import with_fitted_noise
from lbp_cvx.methods.results import R, Results, measure
from lbp_cvx.problems.model import Model
from lbp_cvx.problems.spellings import is_unconstrained
from lbp_cvx.progress import progress
from lbp_cvx.seeds import stream
from lbp_cvx.slices.fit import Fit
from lbp_cvx.terms.base import TermKey
from lbp_cvx.terms.choices import LayoutOptions, random_keys
from lbp_cvx.terms.function import Function
from lbp_cvx.terms.layout import Layout, lay_out
from lbp_cvx.tuning.evidence.candidates import Candidates
from lbp_cvx.tuning.evidence.mode import BlockFit
from lbp_cvx.tuning.evidence.tuner import evidence_fit
from lbp_cvx.tuning.scores import price_of
from lbp_cvx.tuning.tune import Tuning
from lbp_cvx.types import Basis, Forms, Interactions, Kernels, Norm, Scaling
from lbp_solvers.arrays import Array

_FAR_SHORT = 0.1  # of the dispersion: a mean loss this far above the evidence's has missed a strong effect
_LEVEL = 0.05  # at which a term of grouped rows is significant, and so must be fitted
_MOST_LOWERINGS = 30  # of the lambdas, until the significant terms are in the fit
_HELD_BACK = 0.9  # of its size without the constraints: a term with less is held back by them


@dataclass(frozen=True, kw_only=True)
class SmoothResults(Results):
    """``resample(n, seed)`` gives the function again for ``n`` responses drawn from it."""

    resample: Callable[[int, int], list[Function]]
    theta_: pd.Series | None = None
    p_values_: pd.Series | None = None
    by_predictor_: pd.DataFrame | None = None
    random_effects_: pd.DataFrame | None = None


class Evidence(NamedTuple):
    """A table's terms; and, if the loss has a curvature, the blocks that they offer and the evidence's fit of those.

    Groups make any choice of terms or lambdas timid. So with groups, ``significant`` lists the terms that pass a test,
    which must then be fitted.
    """

    layout: Layout
    candidates: Candidates | None = None
    fit: BlockFit | None = None
    significant: Collection[TermKey] = ()


class Estimate(NamedTuple):
    """The results before any test, and what the tests start from. Constraints keep the ``held_back`` terms small."""

    results: SmoothResults
    evidence: Evidence
    tuning: Tuning | None = None
    held_back: Collection[str] = ()


@options
class SmoothMethod(Method):
    """Further parameters of the LBP and COSSO estimators.

    Parameters
    ----------
    norm : "l1" or "l2"
        The norm that measures importance.

    Attributes
    ----------
    p_values_ : Series
        For each term, given the others, and allowing for their number. A term in ``adjust`` has its joint test, with
        no such allowance. NaN without a test.
    random_effects_ : DataFrame
        For each random term, if there are any: its standard deviation ``sd``, a slope's ``correlation`` with its
        intercept, and the number of ``levels``.
    """

    interactions: Interactions = False
    forms: Forms | None = None
    basis: Basis = "auto"
    kernel: Kernels = "spline"
    scaling: Scaling = "robust"
    norm: Norm = "l1"

    def _estimate(self, data: Training, seed: int) -> Estimate:
        """Declare the method's problem, and tune it."""
        raise NotImplementedError

    def _fit_without_tests(self, data: Training, seed: int) -> SmoothResults:
        estimate = self._estimate(data, seed)
        return self._with_random_effects(estimate.results, estimate)

    def _fit_to_select(self, data: Training, seed: int) -> SmoothResults:
        """Results with the method's ``selected_``, and no more than that takes."""
        return self._fit_without_tests(data, seed)

    def _random_keys(self) -> list[Any]:
        return random_keys(self.forms)

    def _with_random_effects(self, results: R, estimate: Estimate) -> R:
        if estimate.tuning and isinstance(results.response.family, Mixed):
            return with_random_effects(results, estimate.tuning.fit, self.norm)
        return results

    def _find_evidence(self, data: Training, seed: int, **layout_options: Any) -> tuple[Evidence, Training]:
        """List the terms and fit them by the evidence. The data come back with the family that this estimated."""
        layout = self._layout(data, seed, **layout_options)
        if layout.groupings:
            data = replace(data, response=Mixed.around(data.response, layout.groupings))
        if not data.response.family.has_curvature:
            return Evidence(layout), data
        candidates = Candidates(layout, data.response)
        response = with_fitted_noise(data.response, partial(_fitted_by_evidence, candidates))
        fit = evidence_fit(candidates, response, self.verbose, finds_shape=data.finds_shape)
        significant = _significant_terms(fit, candidates) if data.response.groups is not None else []
        left_out = set(significant) - {block.term for block in fit.blocks}
        if left_out:
            fit = evidence_fit(candidates, fit.response, self.verbose, significant=left_out)
        return Evidence(layout, candidates, fit, significant), replace(data, response=fit.response)

    def _layout(self, data: Training, seed: int, **more: Any) -> Layout:
        """The table's terms. ``more`` are further `LayoutOptions`."""
        basis: Any = self.basis
        if not isinstance(basis, str) and not data.rows.all():
            if not np.isin(basis, np.flatnonzero(data.rows)).all():
                raise ValueError("basis names rows that have missing values or zero weight. Choose other rows.")
            basis = np.searchsorted(np.flatnonzero(data.rows), basis)
        choices = LayoutOptions(
            interactions=self.interactions,
            forms=self.forms,
            basis=basis,
            kernel=self.kernel,
            scaling=self.scaling,
            random_state=seed,
            adjust=self.adjust,
            **more,
        )
        return lay_out(data.table, data.response, choices)

    def _by_search(self, model: Model, data: Training, seed: int, evidence: Evidence) -> Estimate:
        """The model at the lambdas that the criterion chooses, with the evidence's fit as a guide."""
        is_free = is_unconstrained(model)
        weights = self._scoring_weights(evidence.fit)
        attainable = _attainable_score(evidence.fit, weights) if evidence.fit and is_free else np.inf
        tuning = self._tune(model, data, seed, weights=weights, attainable=attainable)
        required = set(map(evidence.layout.name, evidence.significant)) & set(model.columns.terms)
        if required and self.grid is None and is_free:
            tuning = _lowered_for(required, tuning)
        results = self._results_of(tuning, data, evidence.layout)
        return Estimate(results, evidence, tuning, self._held_back(tuning, results))

    def _scoring_weights(self, fit: BlockFit | None) -> Array | None:
        """Unless the user names a criterion, copies of a row are scored once. None leaves the rows' own weights."""
        return fit.weights_without_copies if fit and self.criterion is None else None

    def _held_back(self, tuning: Tuning, results: SmoothResults) -> list[str]:
        """The terms that would be clearly larger at the same lambdas without the constraints."""
        if len(tuning.slices.problem.constraints) == 1:  # the definition of the predictor
            return []
        terms = list(results.terms)
        slices = tuning.slices.of(replace(tuning.fit.model, constraints=None))
        unconstrained = slices.attempt({name: tuning.fit.lambdas[name] for name in slices.tunable})
        if unconstrained.status != "optimal":
            return terms
        _, sizes = measure(unconstrained.function(), terms, results.values, results.response.weights, self.norm)
        return [term for term in terms if results.importances_[term] < _HELD_BACK * sizes[term]]

    def _results_of(self, tuning: Tuning, data: Training, layout: Layout) -> SmoothResults:
        """`_results` of a tuned problem."""
        scores, fit, slices = tuning

        def resample(n_samples: int, seed: int) -> list[Function]:
            streams = [stream(seed, "bands", k) for k in range(n_samples)]
            with progress("bands", self.verbose, n_samples) as bar:
                return Resampler(slices, fit, self.n_jobs).run(fit.f, (fit.index, fit.coef), streams, Fit.function, bar)

        function = fit.function()
        terms = layout.reported(function.dictionary)
        return self._results(
            data,
            layout,
            function,
            terms,
            edf=edf_by_term(fit, list(terms)),
            f=fit.f,
            lambdas_=dict(fit.lambdas),
            scores_=scores,
            resample=resample,
            problem=tuning.problem,
        )

    def _results(
        self,
        data: Training,
        layout: Layout,
        function: Function,
        terms: dict[str, list[int]],
        edf: pd.Series,
        **more: Any,
    ) -> SmoothResults:
        """Results in which the nonzero terms and the adjusted columns are selected. ``more`` are further fields."""
        norm = checks.one_of("norm", self.norm, get_args(Norm))
        values = data.table.values
        weights = data.response.weights
        function, sizes = measure(function, list(terms), values, weights, norm)
        is_adjusted = sizes.index.isin([layout.name(term) for term in layout.adjusted])
        return SmoothResults(
            function=function.with_margins(values, weights),
            response=data.response,
            values=values,
            terms=terms,
            importances_=sizes,
            selected_=sizes.index[(sizes > 0) | is_adjusted].tolist(),
            edf_=edf[sizes.index],
            **more,
        )

    def _reference(self, estimate: Estimate) -> BlockFit | None:
        """The fit that tests and intervals start from. Neither the user's penalty nor constraints shape it."""
        return estimate.evidence.fit

    def _with_inference(self, estimate: Estimate, data: Training) -> SmoothResults:
        """The results with p-values and intervals. Without a curvature, the p-values are NaN."""
        layout = estimate.evidence.layout
        candidates = estimate.evidence.candidates
        reference = self._reference(estimate)
        order = estimate.results.importances_.index
        results = replace(estimate.results, p_values_=pd.Series(np.nan, order, name="p_value"))
        by_predictor = list[dict[str, float]]()
        if reference and candidates:
            terms = {name: layout.key(variables) for name, variables in results.terms.items()}
            p_values, uncertainty, by_predictor = infer(reference, candidates, terms, list(results.function.centres))
            floored = partial(_floored_by_fit, estimate, reference.dispersion)
            by_predictor = list(map(floored, by_predictor, np.eye(len(by_predictor))))
            tests = pd.Series(floored(p_values, 1.0), name="p_value")[order]
            results = replace(results, p_values_=tests, uncertainty=uncertainty, aliasing=layout.aliasing)
        if data.response.family.selects_together:
            return results
        return replace(results, by_predictor_=terms_by_predictor(results, data.predictors, by_predictor, self.norm))


def _fitted_by_evidence(candidates: Candidates, response: Response) -> tuple[Array, float]:
    """The linear predictor and its degrees of freedom. Groups would only make this fit timid."""
    fit = evidence_fit(candidates, replace(response, groups=None), False)
    return fit.f, fit.df


def _significant_terms(fit: BlockFit, candidates: Candidates) -> list[TermKey]:
    """Those of the declared terms, and of the fit's, that pass the test."""
    layout = candidates.layout
    mains = [(j,) for j in layout.mains]
    fitted = [block.term for block in fit.penalised]
    terms = {layout.name(term): term for term in [*mains, *layout.listed, *fitted]}
    p_values = infer(fit, candidates, terms, list(map(layout.name, fitted))).p_values
    return [terms[name] for name, p in p_values.items() if p <= _LEVEL and terms[name] not in layout.adjusted]


def _attainable_score(fit: BlockFit, weights: Array | None) -> float:
    """A score that the evidence's fit clearly beats, so that the search for lambdas does not stop above it.

    A score can rise before it falls again: a quick wave, say, enters only long after noise has.
    """
    response = fit.response if weights is None else replace(fit.response, weights=weights)
    point = response.at(fit.f)
    allowance = price_of(response, point) * (2 * fit.df + _FAR_SHORT * response.total)
    return float(point.value / response.total + allowance)


def _lowered_for(terms: set[str], tuning: Tuning) -> Tuning:
    """The tuning with all lambdas lowered, step by step, until these terms are in the fit; unchanged if that fails."""

    def has_terms(fit: Fit) -> bool:
        return fit.usable and terms <= fit.function().centres.keys()

    fit = tuning.fit
    for _ in range(_MOST_LOWERINGS):
        if not fit.usable or has_terms(fit):
            break
        fit = tuning.slices.attempt({name: value / fit.model.step for name, value in fit.lambdas.items()})
    return tuning._replace(fit=fit) if has_terms(fit) else tuning


def _floored_by_fit(
    estimate: Estimate, dispersion: float, p_values: dict[str, float], predictors: Array | float
) -> dict[str, float]:
    """The p-values, with no term that is held back more significant than it is in the constrained fit.

    ``predictors`` is 1 for the predictors that are tested, and 0 for the others.
    """
    results = estimate.results
    floored = dict(p_values)
    for term in estimate.held_back:
        if p_values.get(term, 1) < 1:
            component = results.function.component(term, results.values) * predictors
            floor = least_p_value(results.response, results.f, component, dispersion=dispersion)
            floored[term] = max(p_values[term], floor)
    return floored
