"""Absolute risks from the stored hazards of one or more causes: of single rows, and of a population."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lbp_cvx import checks
from lbp_cvx.estimators.intervals import uncertainty_of
from lbp_cvx.estimators.marginal import effect_table, unless_estimable
from lbp_cvx.families import rounding_of
from lbp_cvx.inference.incidence import Incidences, Jumps, incidences, log_jumps
from lbp_cvx.inference.standardised import LOG_HAZARD, Population, predictor_expansion
from lbp_cvx.saving.stored import StoredModel
from lbp_solvers.arrays import Array
from lbp_solvers.designs.blocks import row_chunks

_MOST_STEPS = 2000  # event times of a stratum; merging more errs only by the square of a merged step's hazard


class Hazard(NamedTuple):
    """One cause's model and ``baseline_``, with the rows of X as it reads them, and their offset."""

    model: StoredModel
    baseline: pd.DataFrame
    values: Array
    shift: Array


class _Stratum(NamedTuple):
    """Its ``rows`` of X, and its steps of time, of which the ``asked`` end at the user's times.

    For each cause, ``logs`` has the log cumulative hazard after each step, indexed by the position in its baseline.
    """

    rows: Array
    asked: Array
    logs: list[pd.Series]

    def jumps(self, hazards: Sequence[Hazard]) -> list[Jumps]:
        pairs = zip(hazards, self.logs, strict=True)
        return [
            Jumps.of(uncertainty_of(hazard.model), logs.to_numpy(), logs.index.to_numpy()) for hazard, logs in pairs
        ]


def read_times(times: ArrayLike, events: Array) -> Array:
    """The checked times, each moved up by its rounding error, so that an event at the same time has happened."""
    values = checks.numbers("times", np.ravel(times), np.size(times))
    if (values < 0).any():
        raise ValueError(f"times must be zero or more, but it has {values.min():g}.")
    return np.asarray(values + rounding_of(values, events))


def event_times(baseline: pd.DataFrame) -> Array:
    return np.unique(baseline["time"][baseline["log_cumulative_hazard"] > -np.inf])


def baselines(table: pd.DataFrame, strata: Any, n_rows: int) -> list[tuple[Array, pd.DataFrame]]:
    """The rows of each stratum, and its baseline."""
    if ("stratum" in table) == (strata is None):
        raise ValueError(
            "This model has a baseline for each stratum. Pass strata=, with one label a row or one for all."
            if strata is None
            else "This model was fitted without strata. Leave out strata=."
        )
    if strata is None:
        return [(np.arange(n_rows), table)]
    labels = np.asarray(strata, dtype=object)
    if labels.shape not in ((), (n_rows,)):
        raise ValueError(f"strata has shape {labels.shape}, but X has {n_rows} rows. Give one label a row.")
    codes, levels = pd.factorize(np.broadcast_to(labels, n_rows), use_na_sentinel=False)
    known = table.groupby("stratum", sort=False).indices
    for level in levels:
        if level not in known:
            raise ValueError("strata: " + checks.unknown("stratum", level, known))
    return [(np.flatnonzero(codes == k), table.iloc[known[level]]) for k, level in enumerate(levels)]


def logs_at(baseline: pd.DataFrame, times: Array) -> pd.Series:
    """One stratum's log cumulative hazard at times from `read_times`, indexed by the position in ``baseline_``."""
    return baseline["log_cumulative_hazard"].iloc[baseline["time"].searchsorted(times, side="right") - 1]


def _strata(hazards: Sequence[Hazard], times: ArrayLike, strata: Any) -> Iterator[_Stratum]:
    """The strata of the rows. The order of events matters only if causes compete."""
    if not np.size(times):
        raise ValueError("times is empty. Give the times at which you want the risks.")
    at = read_times(times, np.concatenate([event_times(hazard.baseline) for hazard in hazards]))
    for causes in zip(*(baselines(hazard.baseline, strata, len(hazard.values)) for hazard in hazards), strict=True):
        rows, tables = zip(*causes, strict=True)
        events = np.unique(np.concatenate([table["time"] for table in tables]))
        events = events[:: 1 + events.size // _MOST_STEPS] if len(tables) > 1 else events[:0]
        ends = np.union1d(at, events[events < at.max()])
        yield _Stratum(rows[0], ends.searchsorted(at), [logs_at(table, ends) for table in tables])


def fitted_incidences(hazards: Sequence[Hazard], times: ArrayLike, strata: Any) -> Array:
    """By row, time and cause."""
    f = np.hstack([hazard.model.function.predictor(hazard.values) + hazard.shift for hazard in hazards])
    risks = np.empty((len(f), np.size(times), len(hazards)))
    for rows, asked, logs in _strata(hazards, times, strata):
        jumps = np.column_stack([log_jumps(of_cause.to_numpy()) for of_cause in logs])
        for chunk in row_chunks(rows.size, jumps.size):
            risks[rows[chunk]] = incidences(jumps, f[rows[chunk]])[:, asked]
    return risks


def incidence_bounds(hazards: Sequence[Hazard], times: ArrayLike, strata: Any, level: float, *, of_any: bool) -> Array:
    """The fitted incidence and its lower and upper bound, by row, time and cause; or those ``of_any`` cause."""
    causes = [uncertainty_of(hazard.model) for hazard in hazards]
    merged = np.ones((1, len(hazards))) if of_any else np.eye(len(hazards))
    fitted = fitted_incidences(hazards, times, strata) @ merged.T
    bounds = np.stack([fitted] * 3, axis=-1)
    uncertainty = None
    for stratum in _strata(hazards, times, strata):
        jumps = stratum.jumps(hazards)
        for row, predictors in _row_expansions(hazards, stratum.rows):
            found = Incidences.of_row(jumps, stratum.asked, predictors)
            uncertainty = uncertainty or found.uncertainty(causes)
            draws = LOG_HAZARD.stepped(merged @ found.expansion().reshape(stratum.asked.size, len(hazards), -1))
            band = uncertainty.interval(draws[..., 0], [draws], level)
            bounds[row, ..., 1] = np.minimum(LOG_HAZARD.unlinked(band["lower"]), fitted[row])
            bounds[row, ..., 2] = np.maximum(LOG_HAZARD.unlinked(band["upper"]), fitted[row])
    return bounds


def _row_expansions(hazards: Sequence[Hazard], rows: Array) -> Iterator[tuple[int, Sequence[Array]]]:
    """Each row with the expansion of its predictor for each cause."""
    causes = [uncertainty_of(hazard.model) for hazard in hazards]
    for chunk in row_chunks(rows.size, sum(cause.joint.intercept.size for cause in causes)):
        some = rows[chunk]
        expansions = [
            predictor_expansion(cause, hazard.values[some], hazard.shift[some], 1)[:, 0]
            for cause, hazard in zip(causes, hazards, strict=True)
        ]
        yield from zip(some, zip(*expansions, strict=True), strict=True)


def marginal_risks(
    hazards: Sequence[Hazard],
    sides: Sequence[Sequence[Population]],
    shares: Array,
    times: ArrayLike,
    strata: Any,
    level: float,
) -> pd.DataFrame:
    """The table of ``marginal_effect``. Each of the two ``sides`` has the rows as each cause's model reads them."""
    steps = [(stratum, stratum.jumps(hazards)) for stratum in _strata(hazards, times, strata)]
    expansions = []
    for side in sides:
        found = Incidences.summed(
            [
                Incidences.of_population(jumps, asked, [cause.take(rows) for cause in side], shares[rows])
                for (rows, asked, _), jumps in steps
            ]
        )
        unknown = sum(unless_estimable(cause, hazard.values) for cause, hazard in zip(side, hazards, strict=True))
        expansions.append(found.expansion() + unknown)
    uncertainty = found.uncertainty([cause.uncertainty for cause in sides[0]])
    labels = {"time": np.ravel(times)} | ({"cause": 1 + np.arange(len(hazards))} if len(hazards) > 1 else {})
    return effect_table(uncertainty, expansions, [side[0] for side in sides], LOG_HAZARD, level, labels)
