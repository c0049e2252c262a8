"""The score, and the terms, as the lambdas change."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm

from lbp_cvx import checks
from lbp_cvx.plot.canvas import BLUE, GREY, RED, TEXT, legend, new_axes
from lbp_cvx.plot.reading import result_of
from lbp_cvx.problems.model import ModelProblem
from lbp_cvx.tuning.paths import Path, path_through, sizes_along
from lbp_cvx.tuning.search import COLUMNS
from lbp_solvers.arrays import Array

_COLOURS = ("C0", "C1", "C2", "C3", "C4", "C5", "C6", "C9")  # of the leading terms; the others are grey


def scores(trials: Any, lambdas: Any = None, *, ax: Axes | None = None) -> Axes:
    """The score over one or two lambdas, from an estimator or the table that `tune` returns.

    ``lambdas`` names them; by default they are the first two that vary. Each point is the best over the others.
    """
    table = trials if isinstance(trials, pd.DataFrame) else result_of(trials, "scores_", "an estimator")
    known = [name for name in table.columns if name not in ("score", "df", "status")]
    if "M" in known and "lambda0" in known and lambdas is None:
        lambdas = "M"
    if lambdas is None:
        varying = [name for name in table[known].T.drop_duplicates().index if table[name].nunique() > 1]
        lambdas = varying[:2] or known[:1]
    names = [checks.one_of("lambda", name, known) for name in ([lambdas] if isinstance(lambdas, str) else lambdas)]
    if len(names) not in (1, 2):
        raise ValueError("The score can be drawn over one or two lambdas.")
    best = table[np.isfinite(table["score"])].groupby(names)["score"].min()
    ax = new_axes(ax)
    ax.set_xscale("log" if best.index.get_level_values(0).min() > 0 else "linear")
    ax.set_xlabel(names[0], **TEXT)
    if len(names) == 1:
        ax.plot(best.index, best, ".-", color=BLUE)
        ax.plot(best.idxmin(), best.min(), "*", color=RED, markersize=13)
        ax.set_ylabel("score")
        return ax
    grid = best.unstack(0)
    top = best.quantile(0.7)
    if grid.notna().to_numpy().mean() > 0.6 and min(grid.shape) > 2 and top > best.min():
        levels = best.min() + (top - best.min()) * np.linspace(0, 1, 13) ** 2  # finest near the best
        marks: Any = ax.contourf(grid.columns, grid.index, grid, levels, norm=BoundaryNorm(levels, 256), extend="max")
    else:
        marks = ax.scatter(
            best.index.get_level_values(0), best.index.get_level_values(1), c=best, vmax=top, marker="s", s=70
        )
    ax.figure.colorbar(marks, ax=ax, label="score", extend="max", format="%.4g")
    ax.plot(*best.idxmin(), "*", color=RED, markersize=13, markeredgecolor="white")
    ax.set_yscale("log" if grid.index.min() > 0 else "linear")
    ax.set_ylabel(names[1], **TEXT)
    return ax


def path(problem: Any, *, factors: Any = None, coefficients: bool = False, ax: Axes | None = None) -> Axes:
    """Each term's L1 norm, or each coefficient, along a path from `lbp_cvx.path`, with a line at its best score.

    A tuned problem in place of the path has its lambdas all multiplied by ``factors``. By default those run from where
    the model is empty to a little past the present lambdas. A problem written by hand shows its largest variable.
    """
    if isinstance(problem, Path):
        along = problem
        across, mark, label = _axis_of(problem.trials)
    else:
        along, across = path_through(problem, factors)
        mark = 1.0
        label = "multiple of the present lambdas"
    table = sizes_along(along, coefficients).set_axis(across)
    ax = new_axes(ax)
    coefficients = coefficients or not isinstance(along.problem, ModelProblem)
    names = table.columns
    leading = list(table.abs().sum().groupby(level=0).sum().nlargest(len(_COLOURS)).index)
    lines = {}
    for k, name in enumerate(names):
        colour, order = (_COLOURS[leading.index(name)], 3) if name in leading else (GREY, 2)
        (lines[name],) = ax.plot(table.index, table.iloc[:, k], color=colour, zorder=order)
    ax.axvline(mark, color="black", linestyle=":", linewidth=1)
    ax.set(xscale="log" if min(across) > 0 else "linear", ylabel="coefficient" if coefficients else "L1 norm")
    ax.set_xlabel(label, **TEXT)
    if leading:
        legend(ax, [lines[name] for name in leading], leading)
    return ax


def _axis_of(trials: pd.DataFrame) -> tuple[Array, float, str]:
    """The values of a lambda that falls all along a path, its value at the best score, and its name."""
    names = [name for name in trials.columns.drop(list(COLUMNS)) if trials[name].is_unique]
    if not names:
        raise ValueError("This path crosses a grid of several lambdas. Give all but one a single value.")
    scores = trials["score"].dropna()
    return trials[names[0]].to_numpy(), trials[names[0]][scores.idxmin()] if len(scores) else np.nan, names[0]
