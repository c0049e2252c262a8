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
from lbp_cvx.inference.diagnostics import edf_by_term
from lbp_cvx.inference.reference import infer
from lbp_cvx.inference.resampling import Resampler
from lbp_cvx.inference.significance import least_p_value
from lbp_cvx.methods.base import Method, options
from lbp_cvx.methods.endpoints import terms_by_predictor
from lbp_cvx.methods.random import R, with_random_effects
from lbp_cvx.methods.results import Results, measure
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
from lbp_cvx.tuning.evidence.search import evidence_fit
from lbp_cvx.tuning.scores import price_of
from lbp_cvx.tuning.tune import Tuning
from lbp_cvx.types import Basis, Forms, Interactions, Kernels, Norm, Scaling
from lbp_solvers.arrays import Array

_FAR_SHORT = 0.1  # of the dispersion: a mean loss this far above the evidence's has missed a strong effect
_LEVEL = 0.05
_MOST_LOWERINGS = 30  # of the lambdas, until the terms that passed the test are in the fit
_HELD_BACK = 0.9  # of its size without the constraints: a term with less is held back by them


@dataclass(frozen=True, kw_only=True)
class SmoothResults(Results):
    """``resample(n, seed)`` gives the function again for ``n`` responses drawn from it."""

    resample: Callable[[int, int], list[Function]]
    theta_: pd.Series | None = None
    p_values_: pd.Series | None = None
    by_predictor_: pd.DataFrame | None = None
    random_effects_: pd.DataFrame | None = None


class Weighed(NamedTuple):
    """A table's terms, the blocks that they offer, and the evidence's fit of those, if the loss has a curvature.

    With groups, which make any choice of terms or lambdas timid, those that have ``passed`` the test must be fitted.
    """

    layout: Layout
    candidates: Candidates | None = None
    fit: BlockFit | None = None
    passed: Collection[TermKey] = ()


class Estimate(NamedTuple):
    """The results without any test, and what the tests start from. Constraints keep the ``held`` terms small."""

    results: SmoothResults
    weighed: Weighed
    tuning: Tuning | None = None
    held: Collection[str] = ()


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
        For each term, given the others, and adjusted for their number. NaN for an adjusted column, or without a test.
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
        raise NotImplementedError

    def _untested(self, data: Training, seed: int) -> SmoothResults:
        return self._with_random((estimate := self._estimate(data, seed)).results, estimate)

    def _random_keys(self) -> list[Any]:
        return random_keys(self.forms)

    def _with_random(self, results: R, estimate: Estimate) -> R:
        return with_random_effects(results, estimate.tuning.fit, self.norm) if estimate.tuning else results

    def _weighed(self, data: Training, seed: int, **more: Any) -> tuple[Weighed, Training]:
        """The terms, and the data with any shape of the family estimated. ``more`` are further `LayoutOptions`."""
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
        layout = lay_out(data.table, data.response, choices)
        if layout.groupings:
            data = replace(data, response=Mixed.around(data.response, layout.groupings))
        if not data.response.family.has_curvature:
            return Weighed(layout), data
        candidates = Candidates(layout, data.response)
        fit = evidence_fit(candidates, data.response, self.verbose, finds_shape=data.finds_shape)
        passed = _passed(fit, candidates) if data.response.groups is not None else []
        if left_out := set(passed) - {block.term for block in fit.blocks}:
            fit = evidence_fit(candidates, fit.response, self.verbose, passed=left_out)
        return Weighed(layout, candidates, fit, passed), replace(data, response=fit.response)

    def _scored_weights(self, evidence: BlockFit | None) -> Array | None:
        """Unless the user names a criterion, copies of a row are scored once. None leaves the rows' own weights."""
        return evidence.weights_without_copies if evidence and self.criterion is None else None

    def _guidance(self, evidence: BlockFit | None, is_free: bool) -> dict[str, Any]:
        """The `SearchOptions` that the evidence's fit has to offer.

        The ``attainable`` score is one that it clearly beats. A quick wave, say, enters only long after noise has.
        """
        if evidence is None:
            return {}
        weights = self._scored_weights(evidence)
        response = evidence.response if weights is None else replace(evidence.response, weights=weights)
        point = response.at(evidence.f)
        allowance = price_of(response, point) * (2 * evidence.df + _FAR_SHORT * response.total)
        score = point.value / response.total + allowance
        return {"weights": weights, "attainable": score if is_free else np.inf}

    def _reference(self, estimate: Estimate) -> BlockFit | None:
        """The fit that tests and intervals start from. Neither the user's penalty nor constraints shape it."""
        return estimate.weighed.fit

    def _tuned(self, model: Model, data: Training, seed: int, weighed: Weighed) -> Estimate:
        is_free = is_unconstrained(model)
        tuning = self._tune(model, data, seed, **self._guidance(weighed.fit, is_free))
        wanted = set(map(weighed.layout.name, weighed.passed)) & set(model.columns.terms)
        if wanted and self.grid is None and is_free:
            tuning = _lowered_for(wanted, tuning)
        return self._estimate_of(tuning, data, weighed)

    def _estimate_of(self, tuning: Tuning, data: Training, weighed: Weighed) -> Estimate:
        results = self._results_of(tuning, data, weighed.layout)
        return Estimate(results, weighed, tuning, self._held_back(tuning, results))

    def _held_back(self, tuning: Tuning, results: SmoothResults) -> list[str]:
        """The terms that would be clearly larger at the same lambdas without the constraints."""
        (_, fit, slices) = tuning
        terms = list(results.terms)
        if len(slices.problem.constraints) == 1:  # the definition of the predictor
            return []
        free = slices.of(replace(fit.model, constraints=None))
        loose = free.attempt({name: fit.lambdas[name] for name in free.tunable})
        if loose.status != "optimal":
            return terms
        sizes = measure(loose.function(), terms, results.values, results.response.weights, self.norm)[1]
        return [term for term in terms if results.importances_[term] < _HELD_BACK * sizes[term]]

    def _with_inference(self, estimate: Estimate, data: Training) -> SmoothResults:
        """With p-values and intervals, where there are any."""
        results = estimate.results
        (layout, candidates, *_) = estimate.weighed
        reference = self._reference(estimate)
        order = results.importances_.index
        each = list[dict[str, float]]()
        results = replace(results, p_values_=pd.Series(np.nan, order, name="p_value"))
        if reference and candidates:
            terms = {name: layout.key(variables) for name, variables in results.terms.items()}
            p_values, uncertainty, each = infer(reference, candidates, terms, list(results.function.centres))
            p_values, each = _as_held(results, estimate.held, reference.dispersion, p_values, each)
            tests = pd.Series(p_values, name="p_value")[order]
            results = replace(results, p_values_=tests, uncertainty=uncertainty, aliasing=layout.aliasing)
        if data.response.family.selects_together:
            return results
        return replace(results, by_predictor_=terms_by_predictor(results, data.predictors, each, self.norm))

    def _results(
        self, data: Training, layout: Layout, function: Function, terms: dict[str, list[int]], **more: Any
    ) -> SmoothResults:
        """With the nonzero terms and the adjusted columns as the selected ones."""
        norm = checks.one_of("norm", self.norm, get_args(Norm))
        values = data.table.values
        weights = data.response.weights
        function, sizes = measure(function, list(terms), values, weights, norm)
        return SmoothResults(
            function=function.with_margins(values, weights),
            response=data.response,
            values=values,
            terms=terms,
            importances_=sizes,
            selected_=sizes.index[(sizes > 0) | sizes.index.isin(list(map(layout.name, layout.adjusted)))].tolist(),
            **more | {"edf_": more["edf_"][sizes.index]},
        )

    def _results_of(self, tuning: Tuning, data: Training, layout: Layout) -> SmoothResults:
        scores, fit, slices = tuning

        def resample(n_samples: int, seed: int) -> list[Function]:
            streams = [stream(seed, "bands", k) for k in range(n_samples)]
            with progress("bands", self.verbose, n_samples) as bar:
                return Resampler(slices, fit, self.n_jobs).run(fit.f, (fit.index, fit.coef), streams, Fit.function, bar)

        function = fit.function()
        terms = layout.reported(function.dictionary)
        tuned = {"lambdas_": dict(fit.lambdas), "scores_": scores, "edf_": edf_by_term(fit, list(terms))}
        return self._results(data, layout, function, terms, f=fit.f, resample=resample, problem=tuning.problem, **tuned)


def _lowered_for(terms: set[str], tuning: Tuning) -> Tuning:
    """With all lambdas lowered, step by step, until these terms are in the fit."""
    fit = tuning.fit
    for _ in range(_MOST_LOWERINGS):
        if not fit.usable or terms <= fit.function().centres.keys():
            break
        fit = tuning.slices.attempt({name: value / fit.model.step for name, value in fit.lambdas.items()})
    return tuning._replace(fit=fit) if fit.usable and terms <= fit.function().centres.keys() else tuning


def _passed(fit: BlockFit, candidates: Candidates) -> list[TermKey]:
    """The declared terms, and those of the fit, that are significant."""
    layout = candidates.layout
    fitted = [block.term for block in fit.penalised]
    terms = {layout.name(term): term for term in [*((j,) for j in layout.mains), *layout.listed, *fitted]}
    p_values = infer(fit, candidates, terms, list(map(layout.name, fitted))).p_values
    return [terms[name] for name, p in p_values.items() if p <= _LEVEL]


def _as_held(
    results: SmoothResults,
    held: Collection[str],
    dispersion: float,
    p_values: dict[str, float],
    each: list[dict[str, float]],
) -> tuple[dict[str, float], list[dict[str, float]]]:
    """The p-values, overall and by predictor, with no ``held`` term more significant than it is in the fit."""

    def bounded(own: dict[str, float], mask: Array | float) -> dict[str, float]:
        components = {term: results.function.component(term, results.values) for term in held if own.get(term, 1) < 1}
        least = partial(least_p_value, results.response, results.f, dispersion=dispersion)
        return own | {term: max(own[term], least(component * mask)) for term, component in components.items()}

    return bounded(p_values, 1.0), list(map(bounded, each, np.eye(len(each))))
