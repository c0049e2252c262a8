"""Main effects, and LPS's varying coefficients, as curves or as marks for levels."""

from inspect import signature
from math import ceil
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from lbp_cvx import checks
from lbp_cvx.data.table import MISSING
from lbp_cvx.plot import panels, scales
from lbp_cvx.plot.canvas import BLUE, GREY, TEXT, colour, label_levels, labelled_rows, legend, say, wrapped
from lbp_cvx.plot.reading import (
    column_of,
    numbers,
    percent,
    predictor_position,
    predictors_shown,
    result_of,
    scale_in,
    scale_name,
)
from lbp_cvx.plot.solutions import as_estimator
from lbp_cvx.saving.stored import stored_model
from lbp_cvx.terms.axes import Axis

_LEVELS_A_PANEL = 10
_SORTED_FROM = 9  # levels; fewer keep their own order
_MOST_NAMED = 20  # random levels
_MOST_RUG_MARKS = 1000
_MISSING_AT = 0.14  # where a missing value's mark lies beyond the curve's end, as a share of the curve's length
_MISSING_STRIP = 0.24  # and how far its strip goes
_MARGIN = 0.07
_LETTERS_A_LINE = 28  # of a label along one panel
_WIDEST_BAND = 3.0  # typical band widths; where a band flares beyond that, it runs off the panel


class _Panel(NamedTuple):
    """A term, a table for each linear predictor, its variable's axis, and the user's values of it."""

    term: str
    tables: list[pd.DataFrame]
    axis: Axis
    values: pd.Series | None

    @property
    def width(self) -> int:
        levels = self.tables[0].index
        is_named = scales.is_discrete(levels) and not self.is_ranked
        return min(ceil(len(levels) / _LEVELS_A_PANEL), panels.MOST_ACROSS) if is_named else 1

    @property
    def is_ranked(self) -> bool:
        """Whether its levels are random, and too many to name."""
        return self.axis.column.random and len(self.tables[0]) > _MOST_NAMED


def effect(model: Any, term: str, X: Any = None, y: Any = None, *, ax: Axes | None = None, **options: Any) -> Axes:
    """One main effect with its band, and a rug if ``X`` is given. ``options`` are those of `effects`."""
    estimator = as_estimator(model)
    result_of(estimator, "effects", "an estimator")
    if stored_model(estimator).responses:  # one panel has the units of one response
        predictor_position(estimator, options.get("predictor"))
    return effects(model, X, y, terms=[term], axes=None if ax is None else [ax], **options)[0]


def effects(
    model: Any,
    X: Any = None,
    y: Any = None,
    *,
    terms: Any = None,
    predictor: Any = None,
    axes: Any = None,
    ratios: bool = False,
    xscale: str = "auto",
    **options: Any,
) -> Any:
    """A panel for each main effect, against the average training row. Returns an array of axes.

    Parameters
    ----------
    model : fitted estimator, or solved LBPProblem or COSSOProblem
        Of an LPS model, the coefficients that vary with ``by`` are drawn. A problem has no bands, and its nonzero
        terms count as selected.
    X, y : optional
        ``X`` adds a rug of the rows. Only bands from the bootstrap need ``y``.
    terms : list of str, optional
        By default the selected main effects.
    predictor : optional
        With several linear predictors, the name of one to draw alone. Otherwise classes and endpoints share a panel,
        and numeric responses, whose units may differ, get their panels one after the other.
    axes : array of Axes, optional
    ratios : bool
        Draw odds, rate or hazard ratios on a log axis, in place of the linear predictor. Levels are then compared with
        the first, and debiased, as in ``model.report``.
    xscale : "auto" or "linear"
        Under ``"auto"`` a skewed variable gets a log axis, or a log-like one if it is not positive.
    **options
        Go to ``model.effects``, such as ``level``, ``debiased`` and ``simultaneous``.
    """
    model = as_estimator(model, [*options, *["y"] * (y is not None)])
    method = result_of(model, "effects", "an estimator")
    scale = scale_name(model, ratios)
    apart = stored_model(model).responses if predictor is None else ()
    shown = {name: predictors_shown(model, name) for name in apart or [predictor]}
    stretched = checks.one_of("xscale", xscale, ("auto", "linear")) == "auto"
    level = options.get("level", signature(method).parameters["level"].default)
    drawn = []
    for term, table in method(X, y, terms=terms, **options).items():
        variable = _variable_of(model, table)
        axis = stored_model(model).function.dictionary.axes[variable]
        if ratios and _has_reference(axis) and not hasattr(model, "patterns_"):
            table = _against_first(model, axis, table, level, options)
        drawn.append(_Panel(term, _by_predictor(model, axis, table), axis, column_of(model, X, variable)))
    if not drawn and hasattr(model, "patterns_") and not model.by:
        raise ValueError("Curves need an LBP or COSSO estimator, or LPS with by=. Use lbp_cvx.plot.patterns.")
    n_panels = len(drawn) * len(shown)
    if new := axes is None:
        axes = panels.new_panels([panel.width for panel in drawn] or [1], len(shown) if drawn else 1)
    axes = np.ravel(axes)[: max(n_panels, 1)]
    if len(axes) < n_panels:
        raise ValueError(f"axes holds {len(axes)} axes, but there are {n_panels} effects to draw.")
    if not drawn:
        labelled_rows(axes[0], [])
        return axes
    band = f"\nwith {percent(level)} {'simultaneous band' if options.get('simultaneous') else 'band'}"
    for block, (name, which) in zip(np.split(axes, len(shown)), shown.items(), strict=True):
        label = wrapped(scale_in(model, scale, name), _LETTERS_A_LINE) + band * ("lower" in drawn[0].tables[0])
        _draw_panels(block, [panel._replace(tables=panel.tables[which]) for panel in drawn], ratios, stretched, label)
        if len(names := stored_model(model).metadata.predictors[which]) > 1:
            legend(block[0], [Line2D([], [], color=colour(k)) for k in range(len(names))], names)
    if new:
        panels.fit_height_to_labels(axes)
    return axes


def _has_reference(axis: Axis) -> bool:
    return axis.kind in ("categorical", "binary") and not axis.column.random


def _variable_of(model: Any, table: pd.DataFrame) -> int:
    """The position of the one variable of a table from ``model.effects``."""
    fitted = stored_model(model)
    if table.index.nlevels > 1 + bool(fitted.metadata.predictors):
        raise ValueError("Only main effects are drawn as curves. Use lbp_cvx.plot.interaction for a pair.")
    return [column.name for column in fitted.columns].index(table.index.names[0])


def _against_first(model: Any, axis: Axis, table: pd.DataFrame, level: float, options: dict[str, Any]) -> pd.DataFrame:
    """The effects of a variable's levels less that of its first."""
    fitted = stored_model(model)
    count = len(fitted.metadata.predictors) or 1
    if fitted.uncertainty is None:  # the bootstrap's bands are not those of a difference
        return table[["effect"]] - np.resize(table["effect"].iloc[:count], (len(table), 1))
    labels = table.index.get_level_values(0)[::count].tolist()
    if options.get("simultaneous"):
        level = 1 - (1 - level) / (len(labels) - 1)
    name = axis.column.name
    values = [np.nan if axis.column.missing and label == MISSING else label for label in labels]
    contrast = model.contrast({name: values}, {name: values[0]}, level, debiased=options.get("debiased", True))
    return contrast[["estimate", "lower", "upper"]].rename(columns={"estimate": "effect"}).set_axis(table.index)


def _by_predictor(model: Any, axis: Axis, table: pd.DataFrame) -> list[pd.DataFrame]:
    """A table for each linear predictor. Many levels without an order are sorted by their effect in the first."""
    count = len(stored_model(model).metadata.predictors)
    parts = [table.iloc[k::count].droplevel("predictor") for k in range(count)] or [table]
    parts = [part.set_axis(part.index.astype(object if axis.column.levels else float)) for part in parts]
    if axis.column.levels and len(axis.column.levels) >= _SORTED_FROM and _has_no_order(axis):
        order = parts[0]["effect"].to_numpy().argsort(kind="stable")
        parts = [part.iloc[order] for part in parts]
    return parts


def _has_no_order(axis: Axis) -> bool:
    return axis.column.random or (not axis.column.ordered and isinstance((axis.column.levels or [None])[0], str))


def _limits(drawn: list[_Panel], axes: Any) -> list[tuple[float, float]]:
    extents = [_extent(panel) for panel in drawn]
    if len(axes) > 1 and axes[0].get_shared_y_axes().joined(axes[0], axes[1]):
        extents = [(min(low for low, _ in extents), max(high for _, high in extents))] * len(extents)
    return panels.shared_limits(extents)


def _extent(panel: _Panel) -> tuple[float, float]:
    """The range of heights to show: zero, the effect, and its band except where that flares."""
    table = pd.concat(panel.tables)
    low = min(table["effect"].min(), 0.0)
    high = max(table["effect"].max(), 0.0)
    if "lower" not in table or table["lower"].isna().all():
        return low, high
    margin = max(_WIDEST_BAND * (table["upper"] - table["lower"]).median() / 2, (high - low) / 2)
    return min(max(table["lower"].min(), low - margin), low), max(min(table["upper"].max(), high + margin), high)


def _set_height(ax: Axes, limits: tuple[float, float], ratios: bool, label: str) -> None:
    ends = np.array(limits) + _MARGIN * (limits[1] - limits[0]) * np.array([-1.5, 1])  # more below, for the rug
    scales.set_scale(ax, "y", scales.LOG if ratios else scales.LINEAR)
    ax.set_ylim(*(scales.as_ratios(ends) if ratios else ends))
    if (spec := ax.get_subplotspec()) is None or spec.is_first_col():
        ax.set_ylabel(label, **TEXT)


def _draw_panels(axes: Any, drawn: list[_Panel], ratios: bool, stretched: bool, label: str) -> None:
    for ax, panel, limits in zip(axes, drawn, _limits(drawn, axes), strict=True):
        _draw_panel(ax, panel, ratios, stretched)
        _set_height(ax, limits, ratios, label)


def _draw_panel(ax: Axes, panel: _Panel, ratios: bool, stretched: bool) -> None:
    index = panel.tables[0].index
    count = len(panel.tables)
    discrete = scales.is_discrete(index)
    stretch = scales.stretch_of(panel.axis, panel.values) if stretched and not discrete else scales.LINEAR
    ax.axhline(float(ratios), color=GREY, linewidth=0.8)
    for k, on_link_scale in enumerate(panel.tables):
        table = scales.as_ratios(on_link_scale) if ratios else on_link_scale
        ink = colour(k) if count > 1 else BLUE
        shift = 0.6 * (k + 0.5) / count - 0.3
        if panel.is_ranked:
            _draw_curve(ax, table.set_axis(np.arange(len(table))), stretch, ink, shift)
        elif discrete:
            _draw_marks(ax, np.arange(len(table)) + shift, table, ink)
        else:
            _draw_curve(ax, table, stretch, ink, shift)
    if discrete and not panel.is_ranked:
        label_levels(ax, scales.level_names(index), ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi)
        ax.set_xlim(-0.5, len(index) - 0.5)
    elif not discrete:
        _finish_curves(ax, index, stretch, panel.values)
    if not any(table["effect"].any() for table in panel.tables):
        say(ax, "zero in this fit", 0.9)
    note = ", by rank" if panel.is_ranked else stretch.note
    if ratios and discrete and _has_reference(panel.axis):
        levels = pd.Index(panel.axis.column.levels or panel.axis.knots, dtype=object)
        note = f", against {scales.level_names(levels)[0]}"
    ax.set_xlabel(wrapped(f"{panel.term}{note}", _LETTERS_A_LINE * panel.width), **TEXT)


def _draw_marks(ax: Axes, places: Any, table: pd.DataFrame, ink: Any) -> None:
    ax.plot(places, table["effect"], "o", color=ink, markersize=5)
    if "lower" in table:
        ax.vlines(places, table["lower"], table["upper"], color=ink)


def _along(index: pd.Index, stretch: scales.Stretch, share: float) -> float:
    """The value that lies this share of the way along the stretched axis."""
    start, end = stretch.forward(np.array([index.min(), index.max()]))
    return float(stretch.inverse(start + share * (end - start)))


def _draw_curve(ax: Axes, table: pd.DataFrame, stretch: scales.Stretch, ink: Any, shift: float) -> None:
    curve = table[table.index.notna()]
    missing = table[table.index.isna()]
    ax.plot(curve.index, curve["effect"], color=ink)
    if "lower" in curve:
        ax.fill_between(curve.index, curve["lower"], curve["upper"], color=ink, alpha=0.2, linewidth=0)
    if len(missing):
        _draw_marks(ax, [_along(curve.index, stretch, 1 + _MISSING_AT * (1 + shift))], missing, ink)


def _finish_curves(ax: Axes, index: pd.Index, stretch: scales.Stretch, values: pd.Series | None) -> None:
    """The rug, the scale, and a strip of its own for a missing value."""
    if values is not None:
        known = np.sort(numbers(values.dropna()))
        marks = known[np.linspace(0, known.size - 1, min(known.size, _MOST_RUG_MARKS)).round().astype(int)]
        ax.plot(marks, np.full(marks.size, 0.02), "|", color="black", alpha=0.3, transform=ax.get_xaxis_transform())
    scales.set_scale(ax, "x", stretch, last=_along(index, stretch, 1.01))
    ax.set_xlim(_along(index, stretch, -0.03), _along(index, stretch, 1 + (_MISSING_STRIP if index.hasnans else 0.03)))
    if index.hasnans:
        ax.axvline(_along(index, stretch, 1.04), color=GREY, linewidth=0.8)
        place = (_along(index, stretch, 1 + _MISSING_AT), 0)
        style: dict[str, Any] = {"textcoords": "offset points", "rotation": 90, "ha": "center", "va": "top"}
        ax.annotate("missing", place, (0, -3), xycoords=ax.get_xaxis_transform(), fontsize="x-small", **style)
