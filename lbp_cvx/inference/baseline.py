"""The uncertainty of a Cox model's baseline, for the bands of survival curves."""

import numpy as np
import pandas as pd

from lbp_cvx.families.base import Response
from lbp_cvx.inference.hazards import baseline, cox_loss
from lbp_cvx.inference.uncertainty import Uncertainty
from lbp_solvers.arrays import Array
from lbp_solvers.designs.blocks import DenseBlock
from lbp_solvers.losses.cox import CoxPoint

_MOST_ROWS = 4000  # from which the means in one stratum's risk sets are taken
_SHARES = np.linspace(0.2, 1, 5)  # of the event times, up to which a design effect is measured
_N_KEPT = 24  # times of a stratum, evenly spaced in rank, and as many more that crowd toward its start


def baseline_draws(response: Response, f: Array, values: Array, uncertainty: Uncertainty) -> Array:
    """The uncertainty of the log cumulative hazard, in a table with a row for each of some event times.

    A row has the time's position in `baseline`, the precision at known coefficients, and then draws that go with those
    of ``joint``: the baseline falls by the mean, over the risk sets so far, of what the predictor gains. They are
    changes from the baseline at ``f``, exact as far as the uncertainty's origin and linear from there.
    """
    origin = uncertainty.at_origin(values)
    point = cox_loss(response).at(origin + response.offset)
    time, _, events = point.loss.risk_sets.steps
    strata = point.loss.risk_sets.spans.strata
    rows = slice(None, None, 1 if strata.any() else 1 + f.size // _MOST_ROWS)
    gains = uncertainty.joint.predictor(values[rows])
    gains[:, 0] -= origin[rows]
    jumps = events / point.sums
    parts = pd.DataFrame(np.column_stack([jumps, jumps / point.sums, jumps[:, None] * _means(point, rows, gains)]))
    sums = parts.groupby(time).sum().groupby(strata).cumsum().to_numpy()
    precision = sums[:, 0] ** 2 / sums[:, 1] / _design_effects(response, point)
    positions = np.arange(strata.size) + strata + 1
    draws = -sums[:, 2:] / sums[:, :1]
    draws[:, 0] += np.log(sums[:, 0]) - point.top - baseline(response, f)["log_cumulative_hazard"].to_numpy()[positions]
    table = np.column_stack([positions, precision, draws])
    return np.asarray(table[_kept(strata)])


def _means(point: CoxPoint, rows: slice, columns: Array) -> Array:
    """The risk-weighted means of ``columns``, which are known only on ``rows``, in each step's risk set."""
    sets = point.loss.risk_sets
    risk = np.zeros(point.risk.size)
    whole = np.zeros((columns.shape[1], point.risk.size))
    risk[rows] = point.risk[rows]
    whole[:, rows] = columns.T
    totals = sets.sums(risk)
    means = sets.block_sums(DenseBlock(whole), risk) / np.where(totals > 0, totals, np.nan)
    return np.asarray(pd.DataFrame(means.T).ffill().fillna(0.0))


def _design_effects(response: Response, point: CoxPoint) -> Array | float:
    """By how much groups or sampling weights raise the variance of the count of events up to each event time.

    That grows with time under groups, since a group's effect shows only once it has had several events.
    """
    if response.groups is None and not response.sampled:
        return 1.0
    sets = point.loss.risk_sets
    ranks = pd.Series(sets.spans.times).groupby(sets.spans.strata).rank(pct=True).to_numpy()
    is_counted = ranks <= _SHARES[:, None]
    expected = point.risk * sets.spread(is_counted[:, sets.steps.time] * point.counts / point.sums)
    observed = (point.diagonal - point.gradient) * is_counted[:, np.minimum(sets.spans.stop, ranks.size - 1)]
    variances = np.sum(response.independent((observed - expected).T) ** 2, axis=0)
    effects = variances / np.maximum(expected.sum(axis=1), np.finfo(float).tiny)
    return np.asarray(np.interp(ranks, _SHARES, np.maximum(effects, 1.0)))


def _kept(strata: Array) -> Array:
    """The positions of the event times that are stored."""
    _, firsts, counts = np.unique(strata, return_index=True, return_counts=True)
    ranks = np.hstack([spaced(1, counts, _N_KEPT, axis=1) for spaced in (np.linspace, np.geomspace)])
    return np.unique(firsts[:, None] + ranks.round().astype(int) - 1)


def stored_draws(draws: Array | None) -> Array:
    if draws is None:
        raise ValueError("A model saved in format 2 lacks the covariance of its baseline. Fit it again.")
    return draws


def baseline_at(draws: Array, positions: Array) -> tuple[Array, Array]:
    """The standard deviation and the draws at any rows of `baseline` after an event."""
    precision, *others = (np.interp(positions, draws[:, 0], column) for column in draws.T[1:])
    return 1 / np.sqrt(precision), np.column_stack(others)
