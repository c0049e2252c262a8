"""What makes an estimator one of survival: Cox's family, the baseline hazard, curves and concordance."""

from copy import copy
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from lbp_cvx import checks
from lbp_cvx.data.training import SurvivalReader, Training, warn_if_misaligned
from lbp_cvx.estimators import risks
from lbp_cvx.estimators.causes import as_fitted, cause_fits, cause_of, fit_each_cause
from lbp_cvx.estimators.intervals import uncertainty_of
from lbp_cvx.estimators.marginal import populations, shares_of, warn_if_sides_misaligned
from lbp_cvx.estimators.risks import Hazard, baselines, event_times, logs_at, read_times
from lbp_cvx.families import FollowUp, count_causes, follow_up_frame, of_cause
from lbp_cvx.frames import row_labels
from lbp_cvx.inference.baseline import baseline_at, baseline_draws, stored_draws
from lbp_cvx.inference.hazards import ALL_TERMS, baseline, concordance, proportionality, untested_columns
from lbp_cvx.methods.results import Results
from lbp_cvx.saving.causes import install_causes
from lbp_cvx.saving.stored import fitted_attributes, install, stored_model
from lbp_cvx.types import TableLike, Values
from lbp_solvers.arrays import Array
from lbp_solvers.designs.blocks import row_chunks

_DOUBT = 0.05  # the level at which the summary names a term, after allowing for their number


@dataclass(frozen=True, eq=False)
class SurvivalCurve:
    """Called with times, gives the chance of no event yet: 1 at first, and ``y`` from each time in ``x`` on."""

    x: Array
    y: Array

    def __call__(self, times: ArrayLike) -> Any:
        at = read_times(times, self.x).reshape(np.shape(times))
        return np.append(1.0, self.y)[self.x.searchsorted(at, side="right")]


class Survival(BaseEstimator):
    """Cox's model. ``y`` is a frame with ``time`` and ``event``, or scikit-survival's structured array.

    It may also have ``entry``, after which a row is at risk, and ``strata``, each with a baseline of its own.

    Attributes
    ----------
    baseline_ : DataFrame
        The cumulative hazard and the survival after each event time, of a row whose prediction is zero.
    proportional_hazards_ : DataFrame
        For each term in the fit, each column without a main effect, and all together, a test that the effect does not
        change with time. ``trend`` is the standardised score, which is positive if the effect grows.
    unique_times_ : array
        The times of the events, at which `predict_survival_function` steps.
    causes_ : dict
        Under competing risks, the fitted estimator of each cause's hazard, by its code. The other results then come
        by cause, except that ``selected_`` has the terms of any.
    """

    def fit(
        self,
        X: TableLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
    ) -> Self:
        n_causes = 1 if y is None else count_causes(y)
        if n_causes == 1:
            super().fit(X, y, sample_weight, offset, groups=groups)
            return self
        warn_if_misaligned(X, y=y)

        def fit_cause(cause: int) -> "Survival":
            fit = copy(self)
            super(Survival, fit).fit(X, of_cause(y, cause), sample_weight, offset, groups=groups)
            model = stored_model(fit)
            attributes = fitted_attributes(fit) | {"baseline_": fit.baseline_.drop(columns="survival")}
            install(fit, replace(model, metadata=replace(model.metadata, cause=cause)), attributes)
            return fit

        install_causes(self, fit_each_cause(fit_cause, n_causes))
        return self

    def _reader(self) -> SurvivalReader:
        return SurvivalReader()

    def _fit(self, data: Training, seed: int) -> Any:
        results: Results = super()._fit(data, seed).without_constant()
        function = results.function
        response = results.response
        f = results.f
        terms = [term for term in results.edf_.index if term in function.centres.keys() - function.dictionary.random]
        components = {term: function.component(term, results.values)[:, 0] for term in terms}
        checked = proportionality(response, f, components, untested_columns(function.dictionary, results.values))
        more = {"baseline_": baseline(response, f), "proportional_hazards_": checked}
        if uncertainty := results.uncertainty:
            draws = baseline_draws(response, f, results.values, uncertainty)
            uncertainty = replace(uncertainty, baseline=draws)
        return replace(results, more=more, uncertainty=uncertainty)

    def _summary(self) -> tuple[pd.DataFrame, list[str]]:
        table, notes = super()._summary()
        if "coef" in table:
            with np.errstate(over="ignore"):
                table = table.assign(hazard_ratio=np.exp(table["coef"]))
        p_values = self.proportional_hazards_["p_value"]
        if len(p_values):
            of_terms = p_values.drop(ALL_TERMS)
            doubtful = of_terms.index[of_terms * of_terms.size < _DOUBT]
            changing = f"; the effect changes with time for {', '.join(doubtful)}" if len(doubtful) else ""
            notes = [f"test of proportional hazards: p = {p_values[ALL_TERMS]:.2g}{changing}", *notes]
        return table, notes

    def predict(self, X: TableLike, offset: ArrayLike | None = None) -> Array:
        """The log hazard ratio: against the average training row, or in LPS against a row with no pattern.

        Under competing risks it has a column for each cause.
        """
        return np.asarray(self._linear_predictor(X, offset))

    def predict_survival(
        self, X: TableLike, times: ArrayLike, *, strata: ArrayLike | None = None, offset: ArrayLike | None = None
    ) -> Array:
        """The chance of no event up to and at each time, with a row for each row of X and a column for each time.

        A curve stays level after the last event. A model with strata needs each row's, or one for all, in ``strata``.
        Under competing risks it is the chance of no event of any cause.
        """
        if hasattr(self, "causes_"):
            return np.asarray(1 - self.predict_incidence(X, times, strata=strata, offset=offset).sum(axis=2)).clip(0)
        self._require_all_causes()
        f = self.predict(X, offset)
        return _survival(self._baseline_logs[self._positions(times, strata, f.size)] + f[:, None])

    def predict_survival_interval(
        self,
        X: TableLike,
        times: ArrayLike,
        level: float = 0.95,
        *,
        strata: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> pd.DataFrame:
        """`predict_survival` as ``survival``, with pointwise ``lower`` and ``upper`` bounds, by row of X and time."""
        if hasattr(self, "causes_"):
            risk = risks.incidence_bounds(self._hazards(X, offset), times, strata, level, of_any=True)
            return _survival_table((1 - risk[:, :, 0, [0, 2, 1]]).clip(0), X, times)
        self._require_all_causes()
        uncertainty = uncertainty_of(stored_model(self))
        values = self._values(X)
        f = self.predict(X, offset)
        stored = stored_draws(uncertainty.baseline)
        positions = self._positions(times, strata, f.size)
        bounds = []
        logs = self._baseline_logs[positions]
        for rows in row_chunks(f.size, logs.shape[1] * uncertainty.joint.intercept.size):
            error, draws = baseline_at(stored, positions[rows].ravel())
            draws = draws.reshape(*logs[rows].shape, -1) + uncertainty.joint.predictor(values[rows])[:, None]
            draws[..., :1] -= stored_model(self).function.predictor(values[rows])[:, None]
            baseline_noise = np.column_stack([0 * error, error])  # a mean of zero and one independent draw
            changes = uncertainty.interval(np.zeros(logs[rows].shape), [draws, baseline_noise], level)
            bounds.append([changes[name] for name in ("estimate", "upper", "lower")])
        curves = _survival(np.concatenate(bounds, axis=1) + logs + f[:, None])
        return _survival_table(np.moveaxis(curves, 0, -1), X, times)

    def predict_incidence(
        self, X: TableLike, times: ArrayLike, *, strata: ArrayLike | None = None, offset: ArrayLike | None = None
    ) -> Array:
        """The chance of an event of each cause up to and at each time, as an array of rows by times by causes.

        With `predict_survival` these add up to one. ``strata`` and ``offset`` are as there.
        """
        return risks.fitted_incidences(self._hazards(X, offset), times, strata)

    def predict_incidence_interval(
        self,
        X: TableLike,
        times: ArrayLike,
        level: float = 0.95,
        *,
        strata: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> pd.DataFrame:
        """`predict_incidence` as ``incidence``, with pointwise ``lower`` and ``upper``, by row, time and cause."""
        bounds = risks.incidence_bounds(self._hazards(X, offset), times, strata, level, of_any=False)
        labels = [row_labels(X, len(bounds)), np.ravel(times), 1 + np.arange(bounds.shape[2])]
        index = pd.MultiIndex.from_product(labels, names=["row", "time", "cause"])
        return pd.DataFrame(bounds.reshape(-1, 3), index, ["incidence", "lower", "upper"])

    def marginal_effect(
        self,
        X: TableLike,
        a: Values,
        b: Values,
        *,
        times: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        level: float = 0.95,
        strata: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> pd.DataFrame:
        """The mean risk by each of the ``times`` over the rows of ``X``, with the values ``a`` set and with ``b``.

        Under competing risks, the risks are the cumulative incidences. ``strata`` is as in `predict_survival`, and
        the other arguments are as in `LBPClassifier.marginal_effect`.

        Returns
        -------
        DataFrame
            The rows ``a``, ``b``, ``difference`` and ``ratio``, each by time, and by cause if there are several. The
            columns are the debiased ``estimate``, ``lower``, ``upper``, and the ``p_value`` against no effect.
        """
        hazards = self._hazards(X, offset)
        if times is None:
            raise ValueError("A risk is that of an event by some time. Pass times=, such as times=[5, 10].")
        shares = shares_of(hazards[0].model, X, sample_weight, len(hazards[0].values))
        warn_if_sides_misaligned(X, a, b)
        pairs = [
            populations(model, values, shift, a, b, self.unseen == "average") for model, _, values, shift in hazards
        ]
        return risks.marginal_risks(hazards, list(zip(*pairs, strict=True)), shares, times, strata, level)

    def _hazards(self, X: Any, offset: Any) -> list[Hazard]:
        if hasattr(self, "causes_"):
            return [fit._hazard(X, offset) for fit in cause_fits(self).values()]
        self._require_all_causes()
        return [self._hazard(X, offset)]

    def _hazard(self, X: Any, offset: Any) -> Hazard:
        values = self._values(X)
        shift = np.broadcast_to(self._offset(offset, len(values)), (len(values), 1))
        return Hazard(stored_model(self), self.baseline_, values, shift)

    def _require_all_causes(self) -> None:
        if cause := cause_of(self):
            raise ValueError(
                f"This is the hazard of cause {cause} alone, which gives no risk or survival, as other causes compete "
                "with it. Use predict_incidence or marginal_effect of the model that has it in causes_."
            )

    @property
    def _baseline_logs(self) -> Array:
        return np.asarray(self.baseline_["log_cumulative_hazard"])

    def _positions(self, times: ArrayLike, strata: Any, n_rows: int) -> Array:
        """For each row and time, the row of ``baseline_`` that applies."""
        at = read_times(times, self.unique_times_)
        positions = np.empty((n_rows, at.size), dtype=np.int64)
        for rows, stratum in baselines(self.baseline_, strata, n_rows):
            positions[rows] = logs_at(stratum, at).index
        return positions

    @property
    def unique_times_(self) -> Array:
        check_is_fitted(self)
        return event_times(self.baseline_)

    def predict_survival_function(
        self,
        X: TableLike,
        return_array: bool = False,
        *,
        strata: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> Array:
        """Each row's curve as scikit-survival gives it: a function of time, with its steps in ``x`` and ``y``.

        With ``return_array``, `predict_survival` at ``unique_times_``.
        """
        times = self.unique_times_
        curves = self.predict_survival(X, times, strata=strata, offset=offset)
        return curves if return_array else np.array([SurvivalCurve(times, curve) for curve in curves])

    def score(
        self, X: TableLike, y: ArrayLike, sample_weight: ArrayLike | None = None, offset: ArrayLike | None = None
    ) -> float:
        """Harrell's concordance: how often a row with an event has a higher prediction than one that outlives it.

        Under competing risks it is the mean of the causes' concordances, weighted by their events.
        """
        f = self.predict(X, offset)
        weights = checks.row_weights("sample_weight", sample_weight, len(f))
        if f.ndim == 1:
            return concordance(FollowUp.read(as_fitted(self, y), f.size), f, weights)
        if not follow_up_frame(y, len(f))["event"].isin([0, *self.causes_]).all():
            raise ValueError(f"event must be 0 or one of the causes of fit, {checks.listing(self.causes_)}. Recode it.")
        causes = [FollowUp.read(of_cause(y, cause), len(f)) for cause in self.causes_]
        events = np.array([weights @ cause.event for cause in causes])
        seen = np.flatnonzero(events) if events.any() else [0]  # without any, concordance says what is wrong
        return float(np.average([concordance(causes[k], f[:, k], weights) for k in seen], weights=events[seen]))

    @property
    def feature_importances_(self) -> Array:
        if not hasattr(self, "causes_"):
            return np.asarray(super().feature_importances_)
        sizes = np.sum([fit.feature_importances_ for fit in self.causes_.values()], axis=0)
        return np.asarray(sizes / (sizes.sum() or 1.0))

    def get_support(self, indices: bool = False) -> Array:
        """Which columns of X take part in a selected term, of any cause, as a mask or as positions."""
        if not hasattr(self, "causes_"):
            return np.asarray(super().get_support(indices))
        mask = np.any([fit.get_support() for fit in self.causes_.values()], axis=0)
        return np.flatnonzero(mask) if indices else np.asarray(mask)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags


def _survival_table(curves: Array, X: Any, times: ArrayLike) -> pd.DataFrame:
    """From the survival and its lower and upper bound, by row and time."""
    index = pd.MultiIndex.from_product([row_labels(X, len(curves)), np.ravel(times)], names=["row", "time"])
    return pd.DataFrame(curves.reshape(-1, 3), index, ["survival", "lower", "upper"])


def _survival(log_cumulative_hazard: Array) -> Array:
    with np.errstate(over="ignore"):
        return np.asarray(np.exp(-np.exp(log_cumulative_hazard)))
