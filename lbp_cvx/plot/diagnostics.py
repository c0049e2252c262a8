"""Checks of a fit against rows whose response is known: residuals and calibration."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.special import ndtri
from sklearn.base import is_classifier, is_regressor

from lbp_cvx import checks
from lbp_cvx.families import (
    FAMILIES,
    FollowUp,
    MultivariateGaussian,
    family_of,
    follow_up_frame,
    one_column,
    responses_like,
    saved_family,
)
from lbp_cvx.inference.observed import calibration_slope, observed_risk
from lbp_cvx.plot import scales
from lbp_cvx.plot.canvas import BLUE, GREY, RED, TEXT, colour, legend, new_axes, wrapped
from lbp_cvx.plot.reading import causes_shown, event_name, predictor_position, predictors_shown
from lbp_cvx.saving.stored import stored_model
from lbp_solvers.arrays import Array

_Z = float(ndtri(0.975))
_MOST_POINTS = 5000
_TREND_BINS = 12
_LEAST_IN_A_BIN = 10
_ROUNDING = 1e-9


def residuals(
    model: Any,
    X: Any,
    y: Any,
    *,
    sample_weight: Any = None,
    offset: Any = None,
    predictor: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """A regressor's residuals against its predictions, with their mean in bins.

    Where the family's variance changes with the mean they are Pearson's residuals, so their spread should be even.
    ``sample_weight`` holds the trials of proportions or the exposures of rates. With several responses,
    ``predictor`` names one.
    """
    stored_model(model)
    if not is_regressor(model):
        raise ValueError("Residuals need a regressor. Use plot.calibration, which takes time= for survival.")
    which = predictor_position(model, predictor)
    mean, observed = (table[:, which] for table in _means(model, X, y, offset))
    weights = checks.row_weights("sample_weight", sample_weight, mean.size)
    rows = np.isfinite(observed) & (weights > 0)
    mean = mean[rows]
    observed = observed[rows]
    weights = weights[rows]
    family = stored_model(model).family
    values = _pearson(model, observed, mean, weights) if family.separates else observed - mean
    ax = new_axes(ax)
    some = slice(None, None, 1 + mean.size // _MOST_POINTS)
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.plot(mean[some], values[some], ".", color=BLUE, alpha=0.3, markersize=4)
    if _fits_means(model):
        bins = _binned(mean, values, np.ones(mean.size), _TREND_BINS)
        ax.plot(bins["predicted"], bins["observed"], "o-", color=RED, markersize=4, label="mean in bins")
        ax.legend(fontsize="small")
    stretch = scales.stretch_for(np.quantile(mean, np.linspace(0, 1, 5)))
    scales.set_scale(ax, "x", stretch)
    scales.set_scale(ax, "y")
    subject = "" if predictor is None else f" of {wrapped(predictor, 35)}"
    ax.set_xlabel(f"prediction{subject}{stretch.note}", **TEXT)
    ax.set_ylabel("Pearson residual" if family.separates else "residual")
    return ax


def _numbers(y: Any, n_rows: int) -> Array:
    return checks.numbers("y", y if hasattr(y, "iloc") else one_column(y, n_rows), n_rows, allow_missing=True)


def _fits_means(model: Any) -> bool:
    name = stored_model(model).metadata.family
    return name in (*FAMILIES, MultivariateGaussian.name) and saved_family(name).is_likelihood


def _pearson(model: Any, y: Array, mean: Array, weights: Array) -> Array:
    """The loss's slope over the root of its expected curvature."""
    family: Any = family_of(model.family, shape=getattr(model, "shape_", model.shape), power=model.power)
    point = family.information(family.read(y, weights, None), family.link(mean))
    return np.asarray(-point.gradient / np.sqrt(np.maximum(point.diagonal, np.finfo(float).tiny)))


def calibration(
    model: Any,
    X: Any,
    y: Any,
    *,
    n_bins: int = 10,
    time: float | None = None,
    cause: int | None = None,
    sample_weight: Any = None,
    offset: Any = None,
    predictor: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The observed against the predicted mean, in bins of equally many rows, with 95% intervals.

    A good model follows the diagonal. Use rows that ``fit`` did not see. With several classes, endpoints or
    responses, each has its own line, or only the one that ``predictor`` names. The intervals take the rows as
    independent, and a weight as that many repeats.

    A survival model needs a ``time``. Its risk by then is set against that of Kaplan and Meier, or under competing
    risks against Aalen and Johansen's, for each cause or for one ``cause``. The legend has the calibration slope, which
    is below 1 if the predictions are too extreme. Here a weight counts as repeats only if those of ``fit`` did.
    """
    n_bins = checks.whole_number("n_bins", n_bins, 1)
    if hasattr(model, "predict_incidence"):
        if predictor is not None:
            raise ValueError("Leave out predictor=. Under competing risks, cause= names one cause.")
        return _risk_calibration(model, X, y, n_bins, time, cause, sample_weight, offset, ax)
    stored_model(model)
    if time is not None or cause is not None:
        raise ValueError("time and cause are for a survival model. Leave them out.")
    if not (is_classifier(model) or (is_regressor(model) and _fits_means(model))):
        raise ValueError("Calibration needs predicted means. Use plot.residuals.")
    shares = is_classifier(model)
    predicted, observed = _events(model, X, y, offset) if shares else _means(model, X, y, offset)
    weights = checks.row_weights("sample_weight", sample_weight, len(predicted))
    ax = new_axes(ax, 4.8, 4.4)
    names = stored_model(model).metadata.predictors[: predicted.shape[1]]
    if predictor is not None and names:
        checks.one_of("predictor", str(predictor), names)  # an association of endpoints has no probability
    shown = predictors_shown(model, predictor)
    lines = []
    for k in range(predicted.shape[1])[shown]:
        rows = np.isfinite(observed[:, k]) & (weights > 0)
        bins = _binned(predicted[rows, k], observed[rows, k], weights[rows], n_bins)
        ink = colour(k) if names else BLUE
        lines += ax.plot(bins["predicted"], bins["observed"], "o-", color=ink, markersize=4, linewidth=1)
        ax.vlines(bins["predicted"], *(_wilson(bins) if shares else _normal(bins)), color=ink)
    subject = "probability" if shares else "mean"
    if shares and not names:
        subject += f" of {event_name(model)}"
    _finish(ax, subject, "share" if shares else "mean")
    if names:
        legend(ax, lines, names[shown])
    return ax


def _finish(ax: Axes, predicted: str, observed: str) -> None:
    """The diagonal, on equal scales, and the labels."""
    ends = np.array([ax.get_xlim(), ax.get_ylim()])
    diagonal = [ends.min(), ends.max()]
    ax.plot(diagonal, diagonal, color=GREY, linewidth=0.8, zorder=1)
    ax.set(xlim=diagonal, ylim=diagonal, ylabel=f"observed {observed}, with 95% interval")
    ax.set_xlabel(f"predicted {predicted}", **TEXT)
    scales.set_scale(ax, "x")
    scales.set_scale(ax, "y")


def _risk_calibration(
    model: Any, X: Any, y: Any, n_bins: int, time: Any, cause: Any, sample_weight: Any, offset: Any, ax: Axes | None
) -> Axes:
    if time is None:
        raise ValueError("The calibration of a survival model is that of its risk by some time. Pass time=.")
    time = checks.positive("time", time)
    frame = follow_up_frame(y, np.shape(X)[0])
    weights = checks.row_weights("sample_weight", sample_weight, len(frame))
    risks = model.predict_incidence(X, [time], strata=frame.get("strata"), offset=offset)[:, 0]
    causes = causes_shown(cause, risks.shape[1])
    rows = frame.notna().all(axis=1).to_numpy() & (weights > 0)
    events = frame["event"].to_numpy()[rows]
    if not np.isin(events, range(risks.shape[1] + 1)).all():
        raise ValueError(f"event must be coded as in fit, from 0 to {risks.shape[1]}. Recode it.")
    seen = FollowUp.read(frame[rows].assign(event=events > 0), events.size)
    if time > seen.time.max():
        raise ValueError(f"No row is followed up to time={time:g}, as the last ends at {seen.time.max():g}. Lower it.")
    are_repeats = stored_model(getattr(model, "causes_", {1: model})[1]).metadata.repeats
    repeats = weights[rows] if are_repeats else np.ones(events.size)
    found = [_risk_bins(risks[rows, k - 1], seen, events == k, weights[rows], repeats, time, n_bins) for k in causes]
    ax = new_axes(ax, 4.8, 4.4)
    lines = []
    names = []
    for place, (bins, note) in enumerate(found):
        ink = colour(place) if len(causes) > 1 else BLUE
        lines += ax.plot(bins["predicted"], bins["observed"], "o-", color=ink, markersize=4, linewidth=1)
        ax.vlines(bins["predicted"], *_wilson(bins), color=ink)
        names.append(f"cause {causes[place]}: {note}" if risks.shape[1] > 1 else note)
    _finish(ax, f"risk by time {scales.short(time)}", "risk")
    legend(ax, lines, names, loc="upper left")
    return ax


def _risk_bins(
    predicted: Array, seen: FollowUp, of_cause: Array, weights: Array, repeats: Array, time: float, n_bins: int
) -> tuple[pd.DataFrame, str]:
    """The bins that are followed up to the time, each with its effective ``total`` of rows; and the slope in words."""
    which = _bin_numbers(predicted, n_bins)
    masses = np.zeros(predicted.size)
    bins = []
    for rows in (which == k for k in range(which.max() + 1)):
        if (observed := observed_risk(seen.taken(rows), of_cause[rows], weights[rows], time)) is None:
            continue
        masses[rows] = observed.masses * weights[rows].sum()
        variance = np.sum((weights[rows] * observed.influence) ** 2 / repeats[rows])
        binomial = observed.risk * (1 - observed.risk)
        total = binomial / variance if binomial > _ROUNDING else 1 / np.sum(observed.masses**2 / repeats[rows])
        bins.append((np.average(predicted[rows], weights=weights[rows]), min(observed.risk, 1.0), total))
    note = "no slope"
    if fitted := calibration_slope(predicted, of_cause & (seen.time <= time), masses, repeats):
        slope, error = fitted
        note = f"slope {slope:.2f} ({slope - _Z * error:.2f} to {slope + _Z * error:.2f})"
    if n_short := which.max() + 1 - len(bins):
        note += f"; follow-up is too short in {n_short} of {which.max() + 1} bins"
    return pd.DataFrame(bins, columns=["predicted", "observed", "total"], dtype=float), note


def _means(model: Any, X: Any, y: Any, offset: Any) -> tuple[Array, Array]:
    mean = model.predict(X, offset)
    if mean.ndim == 2:
        return mean, responses_like(y, stored_model(model).metadata.predictors, len(mean))
    return mean[:, None], _numbers(y, mean.size)[:, None]


def _events(model: Any, X: Any, y: Any, offset: Any) -> tuple[Array, Array]:
    """The probability of each class or endpoint, and whether it came about; NaN where ``y`` is missing."""
    predicted = model.predict_proba(X, offset)
    classes = model.classes_
    labels = np.asarray(y if classes.ndim == 2 else one_column(y, len(predicted))[:, None], dtype=object)
    if classes.ndim == 2 and labels.shape != predicted.shape:
        raise ValueError(f"y has shape {labels.shape}, but {predicted.shape} is needed: a column an endpoint.")
    known = pd.notna(labels)
    labels = np.where(known, labels, np.array(None))
    matches = labels[..., None] == np.atleast_2d(classes).astype(object)
    if (known & ~matches.any(axis=-1)).any():
        raise ValueError(f"y must have the classes of fit: {checks.listing(classes.tolist())}.")
    observed = np.where(known, matches[..., 1] if classes.ndim == 2 else matches[:, 0], np.nan)
    first = int(classes.shape == (2,))  # of two classes, only the event
    return predicted[:, first:], observed[:, first:]


def _bin_numbers(predicted: Array, n_bins: int) -> Array:
    """Each row's bin, of about equally many rows. Equal predictions share a bin."""
    if not predicted.size:
        raise ValueError("No row has both a response and a positive weight. Pass the rows' y.")
    count = min(n_bins, max(predicted.size // _LEAST_IN_A_BIN, 1))
    edges = np.quantile(predicted, np.linspace(0, 1, count + 1)[1:-1])
    return np.asarray(np.unique(edges.searchsorted(predicted), return_inverse=True)[1])


def _binned(predicted: Array, observed: Array, weights: Array, n_bins: int) -> pd.DataFrame:
    """Weighted means in bins of the predictions."""
    which = _bin_numbers(predicted, n_bins)
    total = np.bincount(which, weights)
    means = [np.bincount(which, weights * values) / total for values in (predicted, observed)]
    variance = np.bincount(which, weights * (observed - predicted - (means[1] - means[0])[which]) ** 2) / total
    return pd.DataFrame({"predicted": means[0], "observed": means[1], "variance": variance, "total": total})


def _normal(bins: pd.DataFrame) -> tuple[Array, Array]:
    half_width = _Z * np.sqrt(bins["variance"] / bins["total"])
    return bins["observed"] - half_width, bins["observed"] + half_width


def _wilson(bins: pd.DataFrame) -> tuple[Array, Array]:
    """Wilson's interval for a share, which keeps a width when a bin has no event."""
    share = bins["observed"]
    prior_weight = _Z**2 / bins["total"]
    half_width = np.sqrt(prior_weight * share * (1 - share) + prior_weight**2 / 4)
    return (share + prior_weight / 2 - half_width) / (1 + prior_weight), (share + prior_weight / 2 + half_width) / (
        1 + prior_weight
    )
