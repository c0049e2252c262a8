"""What makes an estimator one of survival: Cox's family, the baseline hazard, curves and concordance."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from lbp_cvx import checks
from lbp_cvx.estimators.fitted import Results
from lbp_cvx.estimators.readers import SurvivalReader
from lbp_cvx.estimators.training import Training
from lbp_cvx.families import FollowUp
from lbp_cvx.inference.hazards import ALL_TERMS, baseline, concordance, proportionality
from lbp_cvx.types import TableLike
from lbp_solvers.arrays import Array

_DOUBT = 0.05  # the level at which the summary names a term, after allowing for their number


class Survival(BaseEstimator):
    """Cox's model. ``y`` is a frame with ``time`` and ``event``, or scikit-survival's structured array.

    It may also have ``entry``, after which a row is at risk, and ``strata``, each with a baseline of its own.

    Attributes
    ----------
    baseline_ : DataFrame
        The cumulative hazard and the survival after each event time, of a row whose prediction is zero.
    proportional_hazards_ : DataFrame
        For each term in the fit, and for all together, a test that its effect does not change with time. ``trend``
        is the standardised score, which is positive if the effect grows.
    """

    def _reader(self) -> SurvivalReader:
        return SurvivalReader()

    def _fit(self, data: Training, seed: int) -> Any:
        results: Results = super()._fit(data, seed)
        function, uncertainty, response = results.function, results.uncertainty, results.response
        f = results.f - function.intercept[0]  # what centring took out of the terms belongs to the baseline
        if uncertainty is not None:
            joint = uncertainty.joint
            uncertainty = replace(uncertainty, joint=replace(joint, intercept=0 * joint.intercept))
        terms = [term for term in results.edf_.index if term in function.centres]
        components = {term: function.component(term, results.values)[:, 0] for term in terms}
        more = {"baseline_": baseline(response, f), "proportional_hazards_": proportionality(response, f, components)}
        return replace(
            results, function=replace(function, intercept=np.zeros(1)), f=f, uncertainty=uncertainty, more=more
        )

    def _summary(self) -> tuple[pd.DataFrame, list[str]]:
        table, notes = super()._summary()
        if "coef" in table:
            with np.errstate(over="ignore"):
                table = table.assign(hazard_ratio=np.exp(table["coef"]))
        p_values = self.proportional_hazards_["p_value"]
        if len(p_values):
            own = p_values.drop(ALL_TERMS)
            doubtful = own.index[own * own.size < _DOUBT]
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
        f, times = self.predict(X, offset), checks.numbers("times", np.ravel(times), np.size(times))
        if (times < 0).any():
            raise ValueError(f"times must be zero or more, but it has {times.min():g}.")
        logs = np.empty((f.size, times.size))
        for rows, own in _baselines(self.baseline_, strata, f.size):
            logs[rows] = own["log_cumulative_hazard"].to_numpy()[own["time"].searchsorted(times, side="right") - 1]
        with np.errstate(over="ignore"):
            return np.asarray(np.exp(-np.exp(logs + f[:, None])))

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
