"""The risk by some time that censored rows show without a model, and the slope of that against predicted risks."""

from typing import NamedTuple

import numpy as np

from lbp_cvx.families import FollowUp, family_of
from lbp_solvers.arrays import Array
from lbp_solvers.methods.glm import fit_glm

_LEAST_RISK = 1e-12  # keeps the complementary log-log finite


class ProductLimit(NamedTuple):
    """At each of the ``times`` of events of any cause: the weight at risk, the hazard, and the survival after it."""

    times: Array
    at_risk: Array
    hazard: Array
    survival: Array


def product_limit(seen: FollowUp, weights: Array) -> ProductLimit:
    """Kaplan and Meier's estimate."""
    times, which = np.unique(seen.time[seen.event], return_inverse=True)
    first, last = _spans(seen, times)
    changes = np.bincount(first, weights, times.size + 1) - np.bincount(last, weights, times.size + 1)
    at_risk = changes.cumsum()[:-1]
    hazard = np.bincount(which, weights[seen.event], times.size) / at_risk
    hazard = np.where(np.isclose(hazard, 1.0, rtol=1e-9), 1.0, hazard)
    return ProductLimit(times, at_risk, hazard, np.cumprod(1 - hazard))


def _spans(seen: FollowUp, times: Array) -> tuple[Array, Array]:
    """For each row, the positions among these times from which, and before which, it is at risk."""
    entry = np.full(seen.time.size, -np.inf) if seen.entry is None else seen.entry
    return times.searchsorted(entry, side="right"), times.searchsorted(seen.time, side="right")


class ObservedRisk(NamedTuple):
    """Aalen and Johansen's ``risk``, and its derivative in each row's weight, the ``influence``.

    ``masses`` sum to one over the rows whose outcome is known, which so stand in for the censored ones.
    """

    risk: float
    influence: Array
    masses: Array


def observed_risk(seen: FollowUp, of_cause: Array, weights: Array, time: float) -> ObservedRisk | None:
    """Of the events in the mask ``of_cause`` by ``time``; None if some rows survive, but none is followed that long."""
    ends = seen.event & (seen.time <= time)
    curve = product_limit(FollowUp(seen.time, ends, seen.entry), weights)
    before = np.append(1.0, curve.survival)
    outlives = ~ends & (seen.time >= time) & (True if seen.entry is None else seen.entry < time)
    if before[-1] > 0 and not outlives.any():
        return None
    first, last = _spans(seen, curve.times)
    at_end = last[ends] - 1
    of_an_event = before[:-1] / curve.at_risk
    masses = weights * outlives * before[-1] / (weights @ outlives or 1.0)
    masses[ends] = weights[ends] * of_an_event[at_end]
    steps = np.bincount(at_end, (masses * of_cause)[ends], curve.times.size)
    # An event of any cause takes from all later steps, in proportion.
    taken = (steps.sum() - steps.cumsum()) / np.where(curve.hazard < 1, curve.at_risk * (1 - curve.hazard), np.inf)
    expected = np.append(0.0, np.cumsum(steps / curve.at_risk - taken * curve.hazard))
    influence = expected[first] - expected[last]
    influence[ends] += of_cause[ends] * of_an_event[at_end] - taken[at_end]
    return ObservedRisk(float(steps.sum()), influence, masses)


def calibration_slope(predicted: Array, happened: Array, masses: Array, repeats: Array) -> tuple[float, float] | None:
    """The slope of the outcome on the predicted risk, both as complementary log-logs, and its sandwich standard error.

    On that scale a Cox model's risk is its linear predictor plus a constant. None if no finite slope fits.
    """
    rows = masses > 0
    x = np.log(-np.log1p(-predicted[rows].clip(_LEAST_RISK, 1 - _LEAST_RISK)))
    y = happened[rows]
    if y.all() or not y.any() or x[y].min() >= x[~y].max() or x[~y].min() >= x[y].max():
        return None
    design = np.column_stack([np.ones(x.size), x - x.mean()])
    response = family_of("cloglog").read(1.0 * y, masses[rows] / masses[rows].mean(), None)
    fit = fit_glm(design, response.loss)
    point = response.at(fit.predictor)
    bread = np.linalg.inv(design.T * point.diagonal @ design)
    return float(fit.coef[1]), float(np.sqrt(np.sum((point.gradient * (design @ bread[1])) ** 2 / repeats[rows])))
