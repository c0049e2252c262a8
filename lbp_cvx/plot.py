"""Figures, in the user's units. Each function draws on the axes it is given, or on new ones, and returns them.

Needs the ``plot`` extra.
"""

from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd

from lbp_cvx import checks
from lbp_cvx.dictionaries.table import as_frame
from lbp_cvx.estimators.curves import surface_of
from lbp_cvx.estimators.fitted import Fitted, fitted_of
from lbp_cvx.selection.paths import norm_path

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.colors import BoundaryNorm
    from matplotlib.font_manager import FontProperties
    from matplotlib.lines import Line2D
    from matplotlib.textpath import TextToPath
except ImportError:
    raise ImportError('lbp_cvx.plot needs matplotlib. Install the extra: pip install ".[plot]".') from None

__all__ = ["bootstrap", "effect", "effects", "importances", "interaction", "path", "patterns", "scores", "survival"]

_BLUE, _GREY, _RED = "#1f5fa8", "#a9b0b8", "#c23b22"
_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}  # a name with dollar signs stays text


def _axes(ax: Axes | None, width: float = 6.0, height: float = 4.0) -> Axes:
    return ax or plt.subplots(figsize=(width, height), layout="constrained")[1]


def _inches(names: Any) -> float:
    """The width of the widest of these labels."""
    font = FontProperties(size=plt.rcParams["ytick.labelsize"])
    widths = (TextToPath().get_text_width_height_descent(str(name), font, ismath=False)[0] for name in names)
    return max(widths, default=0.0) / 72


def _wrapped(name: Any, width: int) -> str:
    return fill(str(name), width) if len(str(name)) > width else str(name)


def _rows(ax: Axes | None, names: Any, spare: int = 0) -> Axes:
    """Axes with a labelled row for each name. New ones are sized for the labels, and ``spare`` rows more."""
    ax = _axes(ax, max(6.0, 4.5 + _inches(names)), 1.3 + 0.27 * max(len(names) + spare, 3))
    ax.set_yticks(range(len(names)), list(names), **_TEXT)
    ax.set_ylim(max(len(names), 1) - 0.4, -0.6)
    if not len(names):
        ax.text(0.5, 0.5, "no terms", ha="center", transform=ax.transAxes)
    return ax


def _result(model: Any, name: str, whose: str) -> Any:
    fitted_of(model)
    if not hasattr(model, name):
        raise ValueError(f"This plot needs {whose}, not {type(model).__name__}.")
    return getattr(model, name)


def importances(model: Any, *, top: int = 25, ax: Axes | None = None) -> Axes:
    """The largest terms' norms, the selected ones in colour, with LBP's threshold."""
    norms = _result(model, "importances_", "an estimator").iloc[: checks.whole_number("top", top, 1)]
    ax = _rows(ax, norms.index)
    ax.barh(range(len(norms)), norms, color=[_BLUE if term in model.selected_ else _GREY for term in norms.index])
    if np.isfinite(threshold := getattr(model, "threshold_", np.inf)):
        ax.axvline(threshold, color=_RED, linestyle="--", label=f"threshold {threshold:.3g}")
        ax.legend(loc="lower right")
    ax.set_xlabel(f"{getattr(model, 'norm', 'l1').upper()} norm of the component")
    return ax


def effect(model: Any, term: str, X: Any = None, y: Any = None, *, ax: Axes | None = None, **options: Any) -> Axes:
    """A main effect, with a rug if ``X`` is given and a band if ``y`` is too. ``options`` go to ``model.effects``."""
    return effects(model, X, y, terms=[term], axes=None if ax is None else [ax], **options)[0]


def effects(model: Any, X: Any = None, y: Any = None, *, terms: Any = None, axes: Any = None, **options: Any) -> Any:
    """`effect` for several terms, by default the selected main effects; returns an array of axes."""
    tables = _result(model, "effects", "an LBP or COSSO estimator")(X, y, terms=terms, **options)
    count, new = max(len(tables), 1), axes is None
    width, height = min(count, 4), -(-count // 4)
    if new:
        figure, axes = plt.subplots(height, width, sharey=True, layout="constrained")
        for spare in np.ravel(axes)[count:]:
            spare.remove()
    axes = np.ravel(axes)[:count]
    if len(axes) < len(tables):
        raise ValueError(f"axes holds {len(axes)} axes, but there are {len(tables)} effects to draw.")
    for ax, (term, table) in zip(axes, tables.items(), strict=False):
        if table.index.nlevels > 1 + bool(fitted_of(model).facts.predictors):
            raise ValueError("Only main effects are drawn as curves. Use lbp_cvx.plot.interaction for a pair.")
        variable = [column.name for column in fitted_of(model).columns].index(table.index.names[0])
        _draw_effects(ax, table, None if X is None else _column(model, X, variable), fitted_of(model), variable)
        ax.set_xlabel(_wrapped(term, 30), **_TEXT)
        if (spec := ax.get_subplotspec()) is None or spec.is_first_col():
            ax.set_ylabel("effect on the linear predictor")
    if tables and (names := fitted_of(model).facts.predictors):
        _legend(axes[0], [Line2D([], [], color=_colour(k)) for k in range(len(names))], names)
    if not tables:
        _rows(axes[0], [])
    if new:
        labels = max(ax.xaxis.get_tightbbox().height for ax in axes) / figure.dpi
        figure.set_size_inches(0.8 + 2.8 * width, (2.5 + labels) * height)
    return axes


def _column(model: Any, X: Any, variable: int) -> pd.Series:
    frame, labels = as_frame(X)
    if labels is not None and fitted_of(model).facts.named:
        names, name = [str(label) for label in labels], fitted_of(model).columns[variable].name
        if name not in names:
            raise ValueError(f"X lacks the column {name!r}. Pass the table that the model was fitted on.")
        variable = names.index(name)
    return frame.iloc[:, variable].dropna()


def _label_levels(ax: Axes, levels: pd.Index, inches: float) -> None:
    """Names the places 0, 1, ... along the bottom, at a slant if they would not fit side by side in ``inches``."""
    crowded = len(levels) * _inches(levels) > inches
    slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    ax.set_xticks(range(len(levels)), [_wrapped(level, 20) for level in levels], **slant, **_TEXT)


def _colour(k: int) -> Any:
    """Twenty that differ, the stronger ten first."""
    return plt.get_cmap("tab20")((2 * k + k // 10) % 20)


def _legend(ax: Axes, lines: list[Any], names: Any) -> None:
    """Labels are set afterwards, as a legend would drop a name that begins with an underscore."""
    legend = ax.legend(lines, ["name"] * len(lines), fontsize="small", ncols=1 + len(lines) // 9)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=_wrapped(name, 40), **_TEXT)


def _draw_effects(ax: Axes, table: pd.DataFrame, rug: pd.Series | None, model: Fitted, variable: int) -> None:
    """A curve, or marks side by side, for each linear predictor."""
    predictors = model.facts.predictors
    ax.axhline(0, color=_GREY, linewidth=0.8)
    count = max(len(predictors), 1)
    for k in range(count):
        own = table.iloc[k::count].droplevel("predictor") if predictors else table
        own = own.set_axis(own.index.astype(object if model.columns[variable].levels else float))
        _draw_effect(ax, own, None if k else rug, _colour(k) if predictors else _BLUE, 0.6 * (k + 0.5) / count - 0.3)


def _draw_effect(ax: Axes, table: pd.DataFrame, rug: pd.Series | None, colour: Any, shift: float) -> None:
    if table.index.dtype == object or len(table) <= 2:
        places = np.arange(len(table)) + shift
        ax.plot(places, table["effect"], "o", color=colour)
        if "lower" in table:
            ax.vlines(places, table["lower"], table["upper"], color=colour)
        _label_levels(ax, table.index, 2.2)
        ax.set_xlim(-0.5, len(table) - 0.5)
        return
    ax.plot(table.index, table["effect"], color=colour)
    if "lower" in table:
        ax.fill_between(table.index, table["lower"], table["upper"], color=colour, alpha=0.2, linewidth=0)
    if rug is not None:
        marks = np.sort(rug.to_numpy(dtype=float))[:: max(1, len(rug) // 1000)]
        ax.plot(marks, np.full(marks.size, 0.02), "|", color="black", alpha=0.3, transform=ax.get_xaxis_transform())


def interaction(
    model: Any, term: str, *, with_main_effects: bool = False, predictor: Any = None, ax: Axes | None = None
) -> Axes:
    """A two-variable term as a surface, alone or with its variables' main effects added.

    A model with several linear predictors needs the name of one, such as a class, in ``predictor``.
    """
    _result(model, "effects", "an LBP or COSSO estimator")
    names = list(fitted_of(model).facts.predictors)
    if (predictor is None) == bool(names):
        raise ValueError(f"Pass predictor=, one of {checks.listing(names)}." if names else "Leave out predictor=.")
    which = names.index(checks.one_of("predictor", str(predictor), names)) if names else 0
    surface = surface_of(fitted_of(model), term, with_main_effects, which)
    ax, places = _axes(ax), []
    for index in (surface.columns, surface.index):
        discrete = index.dtype == object or len(index) <= 2
        places.append(np.arange(len(index)) if discrete else index.to_numpy())
        if discrete and index is surface.columns:
            _label_levels(ax, index, 3.5)
        elif discrete:
            ax.set_yticks(places[-1], [_wrapped(level, 20) for level in index], **_TEXT)
    reach = float(np.abs(surface.to_numpy()).max()) or 1.0
    mesh = ax.pcolormesh(*places, surface, cmap="RdBu_r", vmin=-reach, vmax=reach, shading="nearest", rasterized=True)
    ax.figure.colorbar(mesh, ax=ax).set_label(
        _wrapped("effect on the linear predictor" + f" of {predictor}" * bool(names), 45), **_TEXT
    )
    ax.set_xlabel(_wrapped(surface.columns.name, 45), **_TEXT)
    ax.set_ylabel(_wrapped(surface.index.name, 35), **_TEXT)
    return ax


def scores(trials: Any, lambdas: Any = None, *, ax: Axes | None = None) -> Axes:
    """The score over one or two lambdas, from an estimator or the table that `tune` returns.

    ``lambdas`` names them; by default they are the first two that vary. Each point is the best over the others.
    """
    table = trials if isinstance(trials, pd.DataFrame) else _result(trials, "scores_", "an estimator")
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
    ax = _axes(ax)
    ax.set_xscale("log" if best.index.get_level_values(0).min() > 0 else "linear")
    ax.set_xlabel(names[0], **_TEXT)
    if len(names) == 1:
        ax.plot(best.index, best, ".-", color=_BLUE)
        ax.plot(best.idxmin(), best.min(), "*", color=_RED, markersize=13)
        ax.set_ylabel("score")
        return ax
    grid, top = best.unstack(0), best.quantile(0.7)
    if grid.notna().to_numpy().mean() > 0.6 and min(grid.shape) > 2 and top > best.min():
        levels = best.min() + (top - best.min()) * np.linspace(0, 1, 13) ** 2  # finest near the best
        marks: Any = ax.contourf(grid.columns, grid.index, grid, levels, norm=BoundaryNorm(levels, 256), extend="max")
    else:
        marks = ax.scatter(
            best.index.get_level_values(0), best.index.get_level_values(1), c=best, vmax=top, marker="s", s=70
        )
    ax.figure.colorbar(marks, ax=ax, label="score", extend="max", format="%.4g")
    ax.plot(*best.idxmin(), "*", color=_RED, markersize=13, markeredgecolor="white")
    ax.set_yscale("log" if grid.index.min() > 0 else "linear")
    ax.set_ylabel(names[1], **_TEXT)
    return ax


def path(problem: Any, *, factors: Any = None, coefficients: bool = False, ax: Axes | None = None) -> Axes:
    """Each term's L1 norm, or each coefficient, as a tuned problem's lambdas are all multiplied by ``factors``.

    By default the factors run from where the model is empty to a little past the present lambdas.
    """
    table, ax = norm_path(problem, factors, coefficients), _axes(ax)
    names = table.columns
    leading = list(table.abs().sum().groupby(level=0).sum().nlargest(8).index)
    lines = {}
    for k, name in enumerate(names):
        colour, order = (f"C{[0, 1, 2, 3, 4, 5, 6, 9][leading.index(name)]}", 3) if name in leading else (_GREY, 2)
        (lines[name],) = ax.plot(table.index, table.iloc[:, k], color=colour, zorder=order)
    ax.axvline(1, color="black", linestyle=":", linewidth=1)
    ax.set(xscale="log", xlabel="multiple of the present lambdas", ylabel="coefficient" if coefficients else "L1 norm")
    if leading:
        _legend(ax, [lines[name] for name in leading], leading)
    return ax


def bootstrap(model: Any, *, ax: Axes | None = None) -> Axes:
    """For each step of LBP's test, the term's norm beside the bootstrap norms that it was compared with."""
    null = _result(model, "null_norms_", "an LBP estimator")
    if model.p_values_.isna().all():
        raise ValueError("The model was fitted without the bootstrap test. Fit it with n_bootstrap above 0.")
    ax = _rows(ax, [f"{term}  (p = {model.p_values_[term]:.2g})" for term in null.columns], spare=2)
    jitter = np.linspace(-0.2, 0.2, len(null))
    for row, term in enumerate(null.columns):
        ax.plot(null[term], row + jitter, ".", color=_GREY, label=None if row else "under the null")
        ax.plot(model.importances_[term], row, "D", color=_RED, label=None if row else "observed")
    ax.set_xlabel(f"{model.norm.upper()} norm")
    if len(null.columns):
        ax.legend(loc="lower right")
    return ax


def patterns(model: Any, *, ax: Axes | None = None) -> Axes:
    """The coefficients of an LPS model with their 95% intervals, which were computed after selection."""
    table = _result(model, "patterns_", "an LPS estimator").loc[model.selected_]
    notes = [f"{row.rows:,.0f} rows{', separated' * row.separated}" for row in table.itertuples()]
    names = table.index.map(" in ".join) if table.index.nlevels > 1 and len(table) else table.index
    ax = _rows(ax, [f"{term}  ({note})" for term, note in zip(names, notes, strict=True)])
    ax.axvline(0, color=_GREY, linewidth=0.8)
    ax.hlines(range(len(table)), table["lower"], table["upper"], color=_BLUE)
    ax.plot(table["coef"], range(len(table)), "o", color=_BLUE)
    ax.set_xlabel("coefficient, with 95% interval after selection")
    return ax


def survival(model: Any, X: Any, *, strata: Any = None, offset: Any = None, ax: Axes | None = None) -> Axes:
    """The survival curve of each row of ``X``, named by its label if there are few. See `predict_survival`."""
    times = np.unique(_result(model, "baseline_", "a survival estimator")["time"])
    times = np.union1d(times[:: 1 + times.size // 2000], times[-1])
    curves, ax = model.predict_survival(X, times, strata=strata, offset=offset), _axes(ax)
    few = len(curves) <= 10
    lines = [
        ax.step(times, curve, where="post", color=_colour(k) if few else _BLUE, alpha=1 if few else 0.2)[0]
        for k, curve in enumerate(curves)
    ]
    if few:
        _legend(ax, lines, X.index if isinstance(X, pd.DataFrame) else range(len(curves)))
    ax.set(xlabel="time", ylabel="chance of no event yet", ylim=(0, 1.02))
    return ax
