"""What the LBP and COSSO estimators share: smooth terms, their effects and their bands."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lbp_cvx import checks
from lbp_cvx.data.table import as_list
from lbp_cvx.data.training import Training
from lbp_cvx.dictionaries.forms import form_of
from lbp_cvx.dictionaries.function import Function
from lbp_cvx.dictionaries.kernels import BUILT_IN, Spline
from lbp_cvx.estimators.base import Estimator, options, with_shape
from lbp_cvx.estimators.curves import centred_curve, effect_table, term_grid
from lbp_cvx.inference.goodness import edf_by_term
from lbp_cvx.inference.reference import infer
from lbp_cvx.inference.resampling import Resampler
from lbp_cvx.inference.significance import least_p_value
from lbp_cvx.methods.endpoints import terms_by_predictor
from lbp_cvx.methods.results import Results, measure
from lbp_cvx.progress import progress
from lbp_cvx.saving.stored import stored_model
from lbp_cvx.seeds import stream
from lbp_cvx.slices.fit import Fit
from lbp_cvx.terms.layout import LayoutOptions, lay_out
from lbp_cvx.tuning.evidence.candidates import Candidates
from lbp_cvx.tuning.evidence.search import EvidenceFit
from lbp_cvx.tuning.tune import Tuning
from lbp_cvx.types import Basis, Interactions, Kernels, Norm, Scaling, TableLike
from lbp_solvers.arrays import Array, one_blas_thread

_N_BAND_SAMPLES = 200
_ROUNDING = 1e-7  # of the predictor's spread: what a solver leaves of a term that a constraint removed


@dataclass(frozen=True, kw_only=True)
class SmoothResults(Results):
    """``resample(n, seed)`` gives the function again for ``n`` responses drawn from it."""

    resample: Callable[[int, int], list[Function]]
    theta_: pd.Series | None = None
    p_values_: pd.Series | None = None
    by_predictor_: pd.DataFrame | None = None


@options
class SmoothEstimator(Estimator):
    """Further parameters of the LBP and COSSO estimators.

    Parameters
    ----------
    norm : "l1" or "l2"
        The norm that measures importance.

    Attributes
    ----------
    p_values_ : Series
        For each term, given the others, and adjusted for their number. NaN for an adjusted column, or without a test.
    """

    interactions: Interactions = False
    basis: Basis = "random"
    kernel: Kernels = "spline"
    scaling: Scaling = "robust"
    norm: Norm = "l1"

    def _layout_options(self, data: Training, seed: int, n_basis: int) -> LayoutOptions:
        basis: Any = self.basis
        if not isinstance(basis, str) and not data.rows.all():
            if not np.isin(basis, np.flatnonzero(data.rows)).all():
                raise ValueError("basis names rows that have missing values or zero weight. Choose other rows.")
            basis = np.searchsorted(np.flatnonzero(data.rows), basis)
        return LayoutOptions(
            interactions=self.interactions,
            n_basis=n_basis,
            basis=basis,
            kernel=self.kernel,
            scaling=self.scaling,
            random_state=seed,
            adjust=self.adjust,
            absorb=data.response.absorb,
        )

    def _untested(self, data: Training, seed: int) -> SmoothResults:
        """The results without any test."""
        raise NotImplementedError

    def _evidence_fit(
        self, data: Training, seed: int, n_waves: int | None = None, *, reported: bool = False
    ) -> EvidenceFit:
        """Unless it is the fit that is ``reported``, a spline stands in for a kernel of the user's own."""
        layout = lay_out(data.table, data.response.table_weights, self._layout_options(data, seed, n_waves or 1))
        if not reported:
            kernels = {j: k if type(k) in BUILT_IN.values() else Spline() for j, k in layout.kernels.items()}
            layout = replace(layout, kernels=kernels)
        candidates = Candidates(layout, data.table.values, data.response, n_waves)
        fit = EvidenceFit(candidates, data.response, finds_shape=data.finds_shape)
        with progress("weighing terms", self.verbose, unit=" rounds") as bar:
            fit.run(bar)
        return fit

    def _constrained(self, evidence: EvidenceFit, results: SmoothResults) -> EvidenceFit:
        """Without the terms that the user's constraints removed."""
        if self.constraints is None:
            return evidence
        sizes = results.importances_
        with progress("weighing terms", self.verbose, unit=" rounds") as bar:
            return evidence.without(sizes.index[sizes <= _ROUNDING * results.f.std()], bar)

    def _with_inference(self, results: SmoothResults, evidence: EvidenceFit | None, data: Training) -> SmoothResults:
        """With p-values and intervals; without an evidence fit there are none."""
        terms, each = results.importances_.index, list[dict[str, float]]()
        results = replace(results, p_values_=pd.Series(np.nan, terms, name="p_value"))
        if evidence is not None:
            evidence = self._constrained(evidence, results)
            p_values, uncertainty, each = infer(evidence, results.terms, list(results.function.centres))
            if any(option is not None for option in (self.penalty, self.constraints, self.grid)):
                p_values, each = _as_steered(results, evidence.dispersion, p_values, each)
            results = replace(
                results,
                p_values_=pd.Series(p_values, name="p_value")[terms],
                uncertainty=uncertainty,
                aliasing=evidence.candidates.layout.aliasing,
            )
        if data.response.family.selects_together:
            return results
        return replace(results, by_predictor_=terms_by_predictor(results, data.predictors, each, self.norm))

    def _adjusted(self, data: Training) -> list[str]:
        return [data.table.names[data.table.position(key, "adjust")] for key in as_list(self.adjust)]

    def _results(self, data: Training, function: Function, terms: dict[str, list[int]], **more: Any) -> SmoothResults:
        """With the nonzero terms and the adjusted columns as the selected ones."""
        norm, values, weights = (
            checks.one_of("norm", self.norm, get_args(Norm)),
            data.table.values,
            data.response.weights,
        )
        function, sizes = measure(function, list(terms), values, weights, norm)
        return SmoothResults(
            function=function.with_margins(values, weights),
            response=data.response,
            values=values,
            terms=terms,
            importances_=sizes,
            selected_=sizes.index[(sizes > 0) | sizes.index.isin(self._adjusted(data))].tolist(),
            **more | {"edf_": more["edf_"][sizes.index]},
        )

    def _results_of(self, tuning: Tuning, data: Training, evidence: EvidenceFit | None) -> SmoothResults:
        layout = evidence.candidates.layout if evidence else None
        scores, fit, slices = tuning

        def resample(n_samples: int, seed: int) -> list[Function]:
            streams = [stream(seed, "bands", k) for k in range(n_samples)]
            with progress("bands", self.verbose, n_samples) as bar:
                return Resampler(slices, fit, self.n_jobs).run(fit.f, (fit.index, fit.coef), streams, Fit.function, bar)

        function, columns = fit.function(), fit.model.columns
        terms = layout.reported(function.dictionary) if layout else columns.take(np.arange(columns.size)).variables
        edf, lambdas = edf_by_term(fit, list(terms)), dict(fit.lambdas)
        return self._results(
            data, function, terms, f=fit.f, edf_=edf, lambdas_=lambdas, scores_=scores, resample=resample
        )

    def _summary(self) -> tuple[pd.DataFrame, list[str]]:
        table, dictionary = self.importances_.to_frame(), stored_model(self).function.dictionary
        table["form"] = [form_of(dictionary.only(term)) for term in table.index]
        if hasattr(self, "edf_"):
            table["edf"] = self.edf_
        if hasattr(self, "p_values_") and self.p_values_.notna().any():
            table["p_value"] = self.p_values_
        return table.assign(selected=table.index.isin(self.selected_)), []

    def _again(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> tuple[SmoothResults, Training]:
        """The tuned fit, made again from the training data, which a fitted model does not keep."""
        model, data = stored_model(self), self._read_training(X, y, sample_weight, offset)
        if model.metadata.n_groups or model.metadata.sampled:
            raise ValueError("The bootstrap allows for neither groups nor sampling weights. Leave out n_samples.")
        with one_blas_thread():
            data = replace(data, finds_shape=data.finds_shape and hasattr(self, "shape_"))  # format 1 took it as 1
            tuned = with_shape(self._untested, data, model.metadata.seed)
        old, new = self.importances_, tuned.importances_
        if tuned.terms != model.terms or not np.allclose(new[old.index], old, rtol=0, atol=1e-3 * old.max()):
            raise ValueError("This needs the data, weights, offset and parameters of the fit; these give another fit.")
        return tuned, data

    def effects(
        self,
        X: TableLike | None = None,
        y: ArrayLike | None = None,
        *,
        terms: str | Sequence[str] | None = None,
        level: float = 0.9,
        n_samples: int | None = None,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> dict[str, pd.DataFrame]:
        """Each term over its variables' training range, on the scale of the linear predictor, with a pointwise band.

        Parameters
        ----------
        X, y, sample_weight, offset : optional
            The arguments of ``fit``. Only bands from the bootstrap need them.
        terms : list of str, optional
            Main effects or interactions, whether selected or not. By default the selected main effects.
        level : float
        n_samples : int, optional
            Asks for bands from a parametric bootstrap at the chosen lambdas, which allow for only part of the bias
            of smoothing. A model without a stored covariance has no others, and takes 200 samples by default.

        Returns
        -------
        dict from term to DataFrame
            Indexed by the variables' values, with ``effect``, ``lower`` and ``upper``.
        """
        model = stored_model(self)
        if terms is None:
            terms = [term for term in self.selected_ if len(model.terms[term]) == 1]
        grids = {term: term_grid(model, term) for term in ([terms] if isinstance(terms, str) else terms)}
        bootstraps = y is not None and (n_samples is not None or model.uncertainty is None)
        tables = {term: effect_table(model, term, *grid, None if bootstraps else level) for term, grid in grids.items()}
        if not bootstraps or not tables:
            return tables
        tails = [(1 - checks.positive("level", level, below=1.0)) / 2, (1 + level) / 2]
        count = _N_BAND_SAMPLES if n_samples is None else checks.whole_number("n_samples", n_samples, 2)
        tuned, data = self._again(X, y, sample_weight, offset)
        with one_blas_thread():
            functions = tuned.resample(count, model.metadata.seed)
        for term, table in tables.items():
            curve = partial(centred_curve, term, grids[term][1], data.table.values, data.response.weights)
            curves = np.array([curve(function) for function in functions])
            # Refits fall short of the fit as the fit falls short of the truth, so the band reaches out by that much.
            shortfall = table["effect"] - curves.mean(axis=0)
            low, high = np.quantile(curves - curves.mean(axis=0), tails, axis=0)
            table["lower"] = table["effect"] + shortfall.clip(upper=0) - high.clip(0)
            table["upper"] = table["effect"] + shortfall.clip(lower=0) - low.clip(None, 0)
        return tables


def _as_steered(
    results: SmoothResults, dispersion: float, p_values: dict[str, float], each: list[dict[str, float]]
) -> tuple[dict[str, float], list[dict[str, float]]]:
    """The p-values, overall and by predictor, with no term more significant than the user's own fit makes it."""

    def bounded(own: dict[str, float], mask: Array | float) -> dict[str, float]:
        components = {term: results.function.component(term, results.values) for term, p in own.items() if p < 1}
        least = partial(least_p_value, results.response, results.f, dispersion=dispersion)
        return own | {term: max(own[term], least(component * mask)) for term, component in components.items()}

    return bounded(p_values, 1.0), list(map(bounded, each, np.eye(len(each))))
