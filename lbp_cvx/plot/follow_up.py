"""Survival curves: of single rows, and of risk groups beside what was observed."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.lines import Line2D

from lbp_cvx import checks
from lbp_cvx.families import FollowUp
from lbp_cvx.plot.canvas import BLUE, RED, colour, legend, new_axes
from lbp_cvx.plot.reading import result_of
from lbp_solvers.arrays import Array

_RISK = LinearSegmentedColormap.from_list("risk", [BLUE, "#c99a2e", RED])
_MOST_NAMED = 10
_MOST_TIMES = 2000
_TIMES_OF_A_MEAN = 100


def survival(
    model: Any, X: Any, *, strata: Any = None, offset: Any = None, level: float | None = None, ax: Axes | None = None
) -> Axes:
    """The survival curve of each row of ``X``, named by its label if there are few, with a band at any ``level``."""
    times = np.unique(result_of(model, "baseline_", "a survival estimator")["time"])
    times = np.union1d(times[:: 1 + times.size // _MOST_TIMES], times[-1])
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


def risk_groups(model: Any, X: Any, y: Any, *, n_groups: int = 3, offset: Any = None, ax: Axes | None = None) -> Axes:
    """Kaplan-Meier curves of the rows, in equal groups by predicted risk, beside the model's mean curve for each.

    Groups far apart show that the model ranks well, and dashes near their steps that it is calibrated. Use rows that
    ``fit`` did not see. Rows of equal risk stay together, so there may be fewer than ``n_groups``.
    """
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
    ends = np.sort(seen.time[rows])
    times, events = np.unique(seen.time[rows & seen.event], return_counts=True)
    entered = ends.size if seen.entry is None else np.sort(seen.entry[rows]).searchsorted(times)
    curve = np.cumprod(np.append(1.0, 1 - events / (entered - ends.searchsorted(times))))
    return np.concatenate([[0.0], times, ends[-1:]]), np.append(curve, curve[-1])


def _with_labels(ax: Axes) -> Axes:
    ax.set(xlabel="time", ylabel="chance of no event yet", ylim=(0, 1.02))
    return ax
