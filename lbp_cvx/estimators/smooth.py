"""What the LBP and COSSO estimators share: smooth terms, their effects and their bands."""

from collections.abc import Sequence
from functools import partial
from typing import cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lbp_cvx import checks
from lbp_cvx.data.splits import subsample
from lbp_cvx.data.training import Training
from lbp_cvx.estimators.curves import centred_curve, effect_table, term_grid, term_named
from lbp_cvx.estimators.report import report
from lbp_cvx.estimators.stability import Selector, SubsampledEstimator, quiet_copy
from lbp_cvx.methods.base import fit_estimating_shape, options
from lbp_cvx.methods.responses import in_units
from lbp_cvx.methods.results import Results
from lbp_cvx.methods.smooth import SmoothMethod, SmoothResults
from lbp_cvx.saving.stored import stored_model
from lbp_cvx.terms.function import form_of
from lbp_cvx.types import TableLike
from lbp_solvers.arrays import Array, one_blas_thread

_N_BAND_SAMPLES = 200


@options
class SmoothEstimator(SubsampledEstimator, SmoothMethod):
    """The tables of the LBP and COSSO estimators."""

    def _summary(self) -> tuple[pd.DataFrame, list[str]]:
        table = self.importances_.to_frame()
        dictionary = stored_model(self).function.dictionary
        table["form"] = [form_of(dictionary.only(term)) for term in table.index]
        if hasattr(self, "edf_"):
            table["edf"] = self.edf_
        if hasattr(self, "random_effects_"):
            table["sd"] = self.random_effects_["sd"]
        if hasattr(self, "p_values_") and self.p_values_.notna().any():
            table["p_value"] = self.p_values_
        return table.assign(selected=table.index.isin(self.selected_)), []

    def _is_same_fit(self, results: Results) -> bool:
        """Importances do not tell the order or the units of several responses, but the sizes of their noise do."""
        is_same = super()._is_same_fit(results)
        if not (is_same and stored_model(self).responses):
            return is_same
        variances = results.response.family.reported_dispersion(results.response, results.f, results.df)
        return np.shape(variances) == self.dispersion_.shape and np.allclose(variances / self.dispersion_, 1, rtol=1e-2)

    def _selector(self, data: Training, seed: int) -> Selector:
        return partial(quiet_copy(self)._selected_on, data, seed)

    def _selected_on(self, data: Training, seed: int, rows: Array) -> list[str]:
        part = subsample("share", data, rows)
        quiet = quiet_copy(self)
        if not isinstance(self.basis, str):
            quiet.basis = np.intersect1d(self.basis, np.flatnonzero(part.rows))
        return quiet._selected_in(part, seed)

    def _selected_in(self, data: Training, seed: int) -> list[str]:
        return fit_estimating_shape(self._fit_to_select, data, seed).selected_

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
        debiased: bool = False,
        simultaneous: bool = False,
    ) -> dict[str, pd.DataFrame]:
        """Each term over its variables' training range, on the scale of the linear predictor, with a band.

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
        debiased : bool
            Give the curve of the model that gives the band, and its ``p_value`` against zero.
        simultaneous : bool
            A band that holds the whole curve at this level, in place of a pointwise one.

        Returns
        -------
        dict from term to DataFrame
            Indexed by the variables' values, with ``effect``, ``lower`` and ``upper``. A random term has its
            predicted intercept or slope for each level.
        """
        model = stored_model(self)
        if terms is None:
            terms = [term for term in self.selected_ if len(model.terms[term]) == 1]
        asked = [terms] if isinstance(terms, str) else terms
        grids = {term: term_grid(model, term) for term in (term_named(model, name) for name in asked)}
        bootstraps = y is not None and (n_samples is not None or model.uncertainty is None)
        if bootstraps and (debiased or simultaneous):
            raise ValueError(
                "Bands from the bootstrap are neither debiased nor simultaneous. Leave out y and n_samples."
            )
        drawn = [term for term in grids if bootstraps and term not in model.function.dictionary.random]
        table_of = partial(effect_table, model, debiased=debiased, simultaneous=simultaneous)
        tables = {term: table_of(term, *grid, None if term in drawn else level) for term, grid in grids.items()}
        if not drawn:
            return tables
        tails = [(1 - checks.positive("level", level, below=1.0)) / 2, (1 + level) / 2]
        count = _N_BAND_SAMPLES if n_samples is None else checks.whole_number("n_samples", n_samples, 2)
        if model.metadata.n_groups or model.metadata.sampled:
            raise ValueError("The bootstrap allows for neither groups nor sampling weights. Leave out n_samples.")
        tuned = cast(SmoothResults, self._again(self._read_training(self._aligned(X), y, sample_weight, offset)))
        with one_blas_thread():
            functions = [in_units(refit, tuned.response) for refit in tuned.resample(count, model.metadata.seed)]
        for term in drawn:
            curve = partial(centred_curve, term, grids[term][1], tuned.values, tuned.response.weights)
            tables[term] = _with_bootstrap_band(tables[term], np.array([curve(refit) for refit in functions]), tails)
        return tables

    def report(self, level: float = 0.95, *, reference: object = None) -> pd.DataFrame:
        """A table for a paper: each adjusted or selected effect, debiased, with its interval and its p-value.

        A level is compared with the first, a line is for each unit, and a curve goes from its lower quartile to its
        upper one; where that would hide most of it, four percentiles are compared with the median. An interaction is
        the difference of such differences. Random effects and surfaces have no row.
        ``reference`` and the columns are as in `contrast`. The p-values do not allow for the number of lines.
        ``rows`` and any ``events`` are those at a line's level; ``reference_rows`` and ``reference_events`` are those
        at its reference. Main effects come in the order of the columns, and then the interactions.
        """
        return report(stored_model(self), self.selected_, level, reference)


def _with_bootstrap_band(table: pd.DataFrame, curves: Array, tails: list[float]) -> pd.DataFrame:
    """The table of an effect with ``lower`` and ``upper``, from the refits' ``curves``, one a row."""
    effect = table["effect"]
    mean = curves.mean(axis=0)
    # Refits fall short of the fit as the fit falls short of the truth, so the band is extended by that much.
    shortfall = effect - mean
    low, high = np.quantile(curves - mean, tails, axis=0)
    lower = effect + shortfall.clip(upper=0) - high.clip(0)
    upper = effect + shortfall.clip(lower=0) - low.clip(None, 0)
    return table.assign(lower=lower, upper=upper)
