"""What makes an estimator one of survival: Cox's family, the baseline hazard, curves and concordance."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from lbp_cvx import checks
from lbp_cvx.data.training import SurvivalReader, Training
from lbp_cvx.estimators.intervals import uncertainty_of
from lbp_cvx.families import FollowUp, rounding_of
from lbp_cvx.frames import row_labels
from lbp_cvx.inference.baseline import baseline_at, baseline_draws
from lbp_cvx.inference.hazards import ALL_TERMS, baseline, concordance, proportionality, untested_columns
from lbp_cvx.methods.results import Results
from lbp_cvx.saving.stored import stored_model
from lbp_cvx.types import TableLike
from lbp_solvers.arrays import Array
from lbp_solvers.designs.blocks import row_chunks

_DOUBT = 0.05  # the level at which the summary names a term, after allowing for their number


@dataclass(frozen=True, eq=False)
class SurvivalCurve:
    """Called with times, gives the chance of no event yet: 1 at first, and ``y`` from each time in ``x`` on."""

    x: Array
    y: Array

    def __call__(self, times: ArrayLike) -> Any:
        at = _read_times(times, self.x).reshape(np.shape(times))
        return np.append(1.0, self.y)[self.x.searchsorted(at, side="right")]


def _read_times(times: ArrayLike, events: Array) -> Array:
    """The checked times, each moved up by its rounding error, so that an event at the same time has happened."""
    values = checks.numbers("times", np.ravel(times), np.size(times))
    if (values < 0).any():
        raise ValueError(f"times must be zero or more, but it has {values.min():g}.")
    return np.asarray(values + rounding_of(values, events))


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
    """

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
            draws = baseline_draws(response, f, results.values, function, uncertainty.joint)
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
        """The log hazard ratio: against the average training row, or in LPS against a row with no pattern."""
        return np.asarray(self._linear_predictor(X, offset))

    def predict_survival(
        self, X: TableLike, times: ArrayLike, *, strata: ArrayLike | None = None, offset: ArrayLike | None = None
    ) -> Array:
        """The chance of no event up to and at each time, with a row for each row of X and a column for each time.

        A curve stays level after the last event. A model with strata needs each row's, or one for all, in ``strata``.
        """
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
        uncertainty = uncertainty_of(stored_model(self))
        values = self._values(X)
        f = self.predict(X, offset)
        if uncertainty.baseline is None:
            raise ValueError("A model saved in format 2 lacks the covariance of its baseline. Fit it again.")
        positions = self._positions(times, strata, f.size)
        bounds = []
        logs = self._baseline_logs[positions]
        for rows in row_chunks(f.size, logs.shape[1] * uncertainty.joint.intercept.size):
            error, draws = baseline_at(uncertainty.baseline, positions[rows].ravel())
            draws = draws.reshape(*logs[rows].shape, -1) + uncertainty.joint.predictor(values[rows])[:, None]
            draws[..., :1] -= stored_model(self).function.predictor(values[rows])[:, None]
            baseline_noise = np.column_stack([0 * error, error])  # a mean of zero and one independent draw
            changes = uncertainty.interval(np.zeros(logs[rows].shape), [draws, baseline_noise], level)
            bounds.append([changes[name] for name in ("estimate", "upper", "lower")])
        curves = _survival(np.concatenate(bounds, axis=1) + logs + f[:, None]).reshape(3, -1).T
        index = pd.MultiIndex.from_product([row_labels(X, f.size), np.ravel(times)], names=["row", "time"])
        return pd.DataFrame(curves, index, ["survival", "lower", "upper"])

    @property
    def _baseline_logs(self) -> Array:
        return np.asarray(self.baseline_["log_cumulative_hazard"])

    def _positions(self, times: ArrayLike, strata: Any, n_rows: int) -> Array:
        """For each row and time, the row of ``baseline_`` that applies."""
        at = _read_times(times, self.unique_times_)
        positions = np.empty((n_rows, at.size), dtype=np.int64)
        for rows, stratum in _baselines(self.baseline_, strata, n_rows):
            positions[rows] = stratum.index[stratum["time"].searchsorted(at, side="right") - 1]
        return positions

    @property
    def unique_times_(self) -> Array:
        stored_model(self)
        return np.unique(self.baseline_["time"][self.baseline_["log_cumulative_hazard"] > -np.inf])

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
        """Harrell's concordance: how often a row with an event has a higher prediction than one that outlives it."""
        f = self.predict(X, offset)
        return concordance(FollowUp.read(y, f.size), f, checks.row_weights("sample_weight", sample_weight, f.size))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags


def _survival(log_cumulative_hazard: Array) -> Array:
    with np.errstate(over="ignore"):
        return np.asarray(np.exp(-np.exp(log_cumulative_hazard)))


def _baselines(table: pd.DataFrame, strata: Any, n_rows: int) -> list[tuple[Array | slice, pd.DataFrame]]:
    """The rows of each stratum, and its baseline."""
    if ("stratum" in table) == (strata is None):
        raise ValueError(
            "This model has a baseline for each stratum. Pass strata=, with one label a row or one for all."
            if strata is None
            else "This model was fitted without strata. Leave out strata=."
        )
    if strata is None:
        return [(slice(None), table)]
    labels = np.asarray(strata, dtype=object)
    if labels.shape not in ((), (n_rows,)):
        raise ValueError(f"strata has shape {labels.shape}, but X has {n_rows} rows. Give one label a row.")
    codes, levels = pd.factorize(np.broadcast_to(labels, n_rows), use_na_sentinel=False)
    known = table.groupby("stratum", sort=False).indices
    for level in levels:
        if level not in known:
            raise ValueError("strata: " + checks.unknown("stratum", level, known))
    return [(codes == k, table.iloc[known[level]]) for k, level in enumerate(levels)]
