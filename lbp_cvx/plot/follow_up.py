"""Survival curves and cumulative incidences: of single rows, and of risk groups beside what was observed."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.lines import Line2D

from lbp_cvx import checks
from lbp_cvx.estimators.causes import cause_of
from lbp_cvx.families import FollowUp
from lbp_cvx.frames import row_labels
from lbp_cvx.inference.observed import product_limit
from lbp_cvx.plot.canvas import BLUE, RED, colour, legend, new_axes
from lbp_cvx.plot.reading import causes_shown, result_of
from lbp_solvers.arrays import Array

_RISK = LinearSegmentedColormap.from_list("risk", [BLUE, "#c99a2e", RED])
_DASHES = ("-", "--", ":", "-.")
_MOST_NAMED = 10
_MOST_TIMES = 2000
_TIMES_OF_A_MEAN = 100


def survival(
    model: Any, X: Any, *, strata: Any = None, offset: Any = None, level: float | None = None, ax: Axes | None = None
) -> Axes:
    """The survival curve of each row of ``X``, named by its label if there are few, with a band at any ``level``."""
    times = _step_times(model)
    curves = model.predict_survival(X, times, strata=strata, offset=offset)
    ax = new_axes(ax)
    few = len(curves) <= _MOST_NAMED
    lines = [
        ax.step(times, curve, where="post", color=colour(k) if few else BLUE, alpha=1 if few else 0.2)[0]
        for k, curve in enumerate(curves)
    ]
    if level is not None:
        band = model.predict_survival_interval(X, times, level, strata=strata, offset=offset)
        bounds = (band[name].to_numpy().reshape(curves.shape) for name in ("lower", "upper"))
        for line, lower, upper in zip(lines, *bounds, strict=True):
            ax.fill_between(times, lower, upper, step="post", color=line.get_color(), alpha=0.2, linewidth=0)
    if few:
        legend(ax, lines, X.index if isinstance(X, pd.DataFrame) else range(len(curves)))
    return _with_labels(ax)


def incidence(
    model: Any,
    X: Any,
    *,
    cause: int | None = None,
    level: float | None = 0.95,
    strata: Any = None,
    offset: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The cumulative incidence of each cause, or of one ``cause``, for each row of ``X``, with a band at any ``level``.

    Causes differ in their dashes. Rows differ in colour and are named by their labels; more than ten get no bands.
    """
    times = _step_times(model)
    curves = model.predict_incidence(X, times, strata=strata, offset=offset)
    causes = causes_shown(cause, curves.shape[2])
    few = len(curves) <= _MOST_NAMED
    band = None
    if few and level is not None:
        table = model.predict_incidence_interval(X, times, level, strata=strata, offset=offset)
        band = table[["lower", "upper"]].to_numpy().reshape(*curves.shape, 2)
    ax = new_axes(ax)
    lines = {}
    for row, (place, code) in product(range(len(curves)), enumerate(causes)):
        ink = colour(row if few and len(curves) > 1 else place)
        style = {"color": ink, "linestyle": _DASHES[place % len(_DASHES)], "alpha": 1 if few else 0.2}
        (lines[row, code],) = ax.step(times, curves[row, :, code - 1], where="post", **style)
        if band is not None:
            lower, upper = band[row, :, code - 1].T
            ax.fill_between(times, lower, upper, step="post", color=ink, alpha=0.2, linewidth=0)
    labels = row_labels(X, len(curves))
    named = [(row, code) for row, code in lines if few or row == 0]
    names = [[str(labels[row])] * few + [f"cause {code}"] * (len(causes) > 1) for row, code in named]
    if any(names):
        legend(ax, [lines[key] for key in named], [", ".join(name) for name in names], loc="upper left")
    ax.set(xlabel="time", ylabel="cumulative incidence" + f" of cause {cause}" * (cause is not None), ylim=(0, None))
    return ax


def _step_times(model: Any) -> Array:
    """Zero and the times of the events, thinned if there are many."""
    fits = getattr(model, "causes_", {0: model}).values()
    times = np.unique(np.concatenate([result_of(fit, "baseline_", "a survival estimator")["time"] for fit in fits]))
    return np.union1d(times[:: 1 + times.size * len(fits) ** 2 // _MOST_TIMES], times[-1])


def risk_groups(model: Any, X: Any, y: Any, *, n_groups: int = 3, offset: Any = None, ax: Axes | None = None) -> Axes:
    """Kaplan-Meier curves of the rows, in equal groups by predicted risk, beside the model's mean curve for each.

    Groups far apart show that the model ranks well, and dashes near their steps that it is calibrated. Use rows that
    ``fit`` did not see. Rows of equal risk stay together, so there may be fewer than ``n_groups``.
    """
    if hasattr(model, "causes_") or cause_of(model):
        raise ValueError("Kaplan-Meier curves give no risks if causes compete. Use plot.calibration with time=.")
    result_of(model, "baseline_", "a survival estimator")
    risk = model.predict(X, offset)
    seen = FollowUp.read(y, risk.size)
    ax = new_axes(ax, width=8.0)
    lines = []
    names = []
    edges = np.quantile(risk, np.linspace(0, 1, checks.whole_number("n_groups", n_groups, 1) + 1)[1:-1])
    groups = np.unique(edges.searchsorted(risk), return_inverse=True)[1]
    times = np.linspace(0, seen.time.max(), _TIMES_OF_A_MEAN)
    strata = None if seen.strata is None else np.array(seen.levels, dtype=object)[seen.strata]
    curves = model.predict_survival(X, times, strata=strata, offset=offset)
    last = groups.max()
    for k in range(last + 1):
        rows = groups == k
        ink = _RISK(k / max(last, 1))
        lines += ax.step(*_kaplan_meier(seen, rows), where="post", color=ink)
        followed = times <= seen.time[rows].max()
        ax.plot(times[followed], curves[rows].mean(axis=0)[followed], "--", color=ink, linewidth=1)
        name = "all" if last == 0 else {0: "lowest risk", last: "highest risk"}.get(k, f"group {k + 1}")
        names.append(f"{name}: {seen.event[rows].sum():,} events in {rows.sum():,}")
    dashes = Line2D([], [], color="dimgrey", linestyle="--")
    legend(ax, [*lines, dashes], [*names, "the model's mean curve"], loc="upper left", bbox_to_anchor=(1, 1))
    return _with_labels(ax)


def _kaplan_meier(seen: FollowUp, rows: Array) -> tuple[Array, Array]:
    curve = product_limit(seen.taken(rows), np.ones(rows.sum()))
    heights = np.append(1.0, curve.survival)
    return np.r_[0.0, curve.times, seen.time[rows].max()], np.append(heights, heights[-1])


def _with_labels(ax: Axes) -> Axes:
    ax.set(xlabel="time", ylabel="chance of no event yet", ylim=(0, 1.02))
    return ax
