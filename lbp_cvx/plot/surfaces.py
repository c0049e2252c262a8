"""A term of two variables: a surface, lines for the levels of a factor, or points for the cells of two."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator
from scipy.spatial import KDTree

from lbp_cvx.data.table import encode_column
from lbp_cvx.estimators.curves import pair_of, surface_of, term_named, variable_grid
from lbp_cvx.plot import scales
from lbp_cvx.plot.canvas import GREY, TEXT, colour, inches, label_levels, legend, new_axes, wrapped
from lbp_cvx.plot.reading import column_of, numbers, percent, predictor_position, scale_name
from lbp_cvx.plot.solutions import as_estimator
from lbp_cvx.saving.stored import StoredModel, stored_model
from lbp_cvx.terms.pieces import Factor
from lbp_cvx.terms.point_formulas import on_sphere
from lbp_solvers.arrays import Array

_MOST_LINES = 10
_MOST_CELLS = 60  # that are drawn as points
_TOO_FAR = 0.1  # of the axes, from the nearest row
_MOST_POINTS = 2000
_INCHES_A_LEVEL = 0.2


class _Side(NamedTuple):
    """One variable: its grid, its scale, and where the grid and the user's rows lie along the axis."""

    index: pd.Index
    stretch: scales.Stretch
    grid: Array
    rows: Array | None

    @property
    def discrete(self) -> bool:
        return scales.is_discrete(self.index)

    def distance(self, places: Array) -> Array:
        """On a scale where the axis is 1 long, or on which levels are 1 apart."""
        if self.discrete:
            return places
        start, end = self.stretch.forward(self.grid[[0, -1]])
        return np.asarray((self.stretch.forward(places.clip(*self.grid[[0, -1]])) - start) / (end - start))


def interaction(
    model: Any,
    term: str,
    *,
    X: Any = None,
    with_main_effects: bool = False,
    predictor: Any = None,
    ratios: bool = False,
    debiased: bool = False,
    level: float | None = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """A term of two variables: a surface, a line with a band for each level of a factor, or points for two factors.

    A key of ``kernel=`` is drawn as a map, which is blank far from the data.

    Parameters
    ----------
    model : fitted estimator, or solved LBPProblem or COSSOProblem
    term : str
        Such as ``"age:bmi"``, in either order. In LPS that is the sum of the two columns' patterns, or of their
        adjusted products.
    X : table, optional
        Shows the rows, and hides the regions that have none.
    with_main_effects : bool
        Add the two variables' main effects.
    predictor : optional
        With several linear predictors, the name of one, such as a class or a response.
    ratios : bool
        Give odds, rate or hazard ratios in place of the linear predictor. With a factor they are against its first
        level, and a continuous variable's median; the interaction alone is then a ratio of ratios.
    debiased : bool
        Draw the surface of the model that gives the intervals.
    level : float or None
        Of the pointwise bands and intervals, which a problem lacks. Under None there are none, and two factors are
        drawn as coloured cells, as they also are beyond 60 cells.
    ax : Axes, optional
    """
    model = as_estimator(model, ["debiased"] if debiased else [])
    fitted = stored_model(model)
    which = predictor_position(model, predictor)
    term = term_named(fitted, term)
    first, second = pair_of(fitted, term)
    reference, note = _reference(fitted, [first, second]) if ratios and not _joint_factor(fitted, term) else ([], "")
    centred = not hasattr(model, "patterns_")
    tables = surface_of(fitted, term, with_main_effects, which, debiased, level, centred=centred, reference=reference)
    surface = tables["estimate"]
    across = _side(model, X, first, surface.columns)
    down = _side(model, X, second, surface.index)
    label = scale_name(model, ratios) + ("" if predictor is None else f": {wrapped(predictor, 35)}")
    if (factor := _joint_factor(fitted, term)) is not None:
        return _draw_map(ax, factor, across, down, surface.to_numpy(), ratios, label)
    label = f"ratio of {label.replace(' ratio', ' ratios', 1)}" if reference and not with_main_effects else label
    label += "\nwith main effects" if with_main_effects else "\ninteraction alone"
    layers = np.dstack(list(tables.values()))  # the estimate, and then any bounds
    has_bounds = bool(np.isfinite(layers[..., 1:]).any())
    as_points = across.discrete and down.discrete and has_bounds and surface.size <= _MOST_CELLS
    # Of two factors, the one with more levels goes across as points, and down as cells, where its names have room.
    if across.discrete and (not down.discrete or (len(down.index) < len(across.index)) != as_points):
        across, down, layers = down, across, layers.swapaxes(0, 1)
    if down.discrete and len(down.index) <= _MOST_LINES and (as_points or not across.discrete):
        if level is not None and has_bounds:
            label += f", {percent(level)} {'intervals' if as_points else 'bands'}"
        ax = new_axes(ax, 5.5 + inches(wrapped(name, 40) for name in down.index))
        _draw_levels(ax, across, down, layers, ratios, label)
    else:
        levels = [wrapped(name, 45) for name in down.index] if down.discrete else []
        ax = new_axes(ax, 6.0 + inches(levels), max(4.0, 1 + _INCHES_A_LEVEL * len(levels)))
        _draw_surface(ax, across, down, np.ma.masked_where(_is_empty(across, down), layers[..., 0]), ratios, label)
        _label_axis(ax, "y", down)
    _label_axis(ax, "x", across)
    if not surface_of(fitted, term, False, which, debiased)["estimate"].to_numpy().any():
        note = f"the interaction is zero in this fit\n{note}".strip()
    if note:
        ax.set_title(note, fontsize="medium", **TEXT)
    return ax


def _reference(fitted: StoredModel, variables: list[int]) -> tuple[list[Any], str]:
    """Each factor's first level and a continuous variable's median, also in words; none without a factor."""
    grids = [variable_grid(fitted, j, 3) for j in variables]
    if not any(map(scales.is_discrete, grids)):
        return [], "against the average row"
    values = []
    words = []
    for j, grid in zip(variables, grids, strict=True):
        is_factor = scales.is_discrete(grid)
        values.append(grid[0] if is_factor else np.median(fitted.function.dictionary.axes[j].landmarks or grid))
        words.append(f"{grid.name} = {scales.level_names(grid)[0] if is_factor else f'{values[-1]:g}'}")
    return values, wrapped("against " + " and ".join(words), 55)


def _joint_factor(fitted: StoredModel, term: str) -> Factor | None:
    """A factor of the term, if that is one function of both variables."""
    functions = [fitted.function, *(fitted.uncertainty.functions if fitted.uncertainty else ())]
    factors = (piece.factors[0] for function in functions for piece in function.dictionary.only(term).pieces)
    return next((factor for factor in factors if factor.others), None)


def _draw_map(
    ax: Axes | None, factor: Factor, across: _Side, down: _Side, heights: Array, ratios: bool, label: str
) -> Axes:
    """With north up and true proportions. Without rows, the anchors show where the data were."""
    known = _points(across, down)
    grid = np.dstack(np.meshgrid(across.grid, down.grid)).reshape(-1, 2)
    is_sphere = factor.formula == "sphere"
    anchors, known, grid = (on_sphere(points) if is_sphere else points for points in (factor.anchors, known, grid))
    gaps = KDTree(anchors).query(anchors, 2)[0][:, 1]
    radius = max(np.median(gaps) * (1.0 if len(known) else 1.5), _TOO_FAR / 4 * np.ptp(grid, axis=0).max())
    far = KDTree(known if len(known) else anchors).query(grid)[0] > radius
    masked = np.ma.masked_where(far.reshape(heights.shape), heights)
    if is_sphere or str(across.index.name).lower().startswith("lat"):
        across, down, masked = down, across, masked.T
    ax = new_axes(ax, 6.0, 4.5)
    across, down = (side._replace(stretch=scales.LINEAR) for side in (across, down))
    _draw_surface(ax, across, down, masked, ratios, label)
    _label_axis(ax, "x", across)
    _label_axis(ax, "y", down)
    aspect = 1 / np.cos(np.radians(down.grid.mean())) if is_sphere else 1.0
    ax.set_aspect(aspect if 0.2 < aspect * np.ptp(down.grid) / np.ptp(across.grid) < 5 else "auto")
    return ax


def _side(model: Any, X: Any, variable: int, index: pd.Index) -> _Side:
    axis = stored_model(model).function.dictionary.axes[variable]
    values = column_of(model, X, variable)
    if not scales.is_discrete(index):
        rows = None if values is None else numbers(values)
        return _Side(index, scales.stretch_of(axis, values), index.to_numpy(), rows)
    if values is None:
        return _Side(index, scales.LINEAR, np.arange(len(index)), None)
    codes = encode_column(axis.column, values) if axis.column.levels else index.get_indexer(numbers(values))
    return _Side(index, scales.LINEAR, np.arange(len(index)), np.where(codes >= 0, codes, np.nan))


def _points(across: _Side, down: _Side) -> Array:
    """The user's rows that have both variables, as places on the two axes."""
    if across.rows is None or down.rows is None:
        return np.zeros((0, 2))
    points = np.column_stack([across.rows, down.rows])
    return np.asarray(points[np.isfinite(points).all(axis=1)])


def _is_empty(across: _Side, down: _Side) -> Array:
    """A mask of the grid's points that are far from every one of the user's rows."""
    x, y = np.meshgrid(across.distance(across.grid), down.distance(down.grid))
    if not len(points := _points(across, down)):
        return np.zeros(x.shape, dtype=bool)
    rows = np.unique(np.column_stack([across.distance(points[:, 0]), down.distance(points[:, 1])]), axis=0)
    return np.asarray(KDTree(rows).query(np.dstack([x, y]))[0] > _TOO_FAR)


def _draw_levels(ax: Axes, across: _Side, levels: _Side, layers: Array, ratios: bool, label: str) -> None:
    """A line or a set of points for each level, with any bounds. Each goes only as far as the level's rows do."""
    lines = []
    points = _points(across, levels)
    for k, table in enumerate(scales.as_ratios(layers) if ratios else layers):
        x = points[points[:, 1] == k, 0] if len(points) else across.grid
        if across.discrete:
            seen = np.isin(across.grid, x)
            places = across.grid + 0.6 * (k + 0.5) / len(layers) - 0.3
        else:
            seen = (across.grid >= x.min(initial=np.inf)) & (across.grid <= x.max(initial=-np.inf))
            places = across.grid
        estimate, *bounds = table[seen].T
        lines += ax.plot(places[seen], estimate, "o" if across.discrete else "-", color=colour(k), markersize=5)
        if bounds and across.discrete:
            ax.vlines(places[seen], *bounds, color=colour(k))
        elif bounds:
            ax.fill_between(places[seen], *bounds, color=colour(k), alpha=0.2, linewidth=0)
    ax.axhline(float(ratios), color=GREY, linewidth=0.8, zorder=1)
    title = wrapped(levels.index.name, 30)
    legend(ax, lines, scales.level_names(levels.index), title=title, loc="upper left", bbox_to_anchor=(1, 1))
    scales.set_scale(ax, "y", scales.LOG if ratios else scales.LINEAR)
    ax.set_ylabel(label, **TEXT)


def _draw_surface(ax: Axes, across: _Side, down: _Side, heights: Any, ratios: bool, label: str) -> None:
    limit = float(np.abs(heights.filled(0)).max()) or 1.0
    mesh = ax.pcolormesh(_edges(across), _edges(down), heights, cmap="RdBu_r", vmin=-limit, vmax=limit, rasterized=True)
    ax.set_facecolor("#e4e4e4")  # apart from the white of a zero effect
    ticks = scales.round_logs(limit) if ratios else MaxNLocator(8, steps=[1, 2, 5, 10]).tick_values(-limit, limit)
    text = FuncFormatter(lambda value, _: scales.short(np.exp(value) if ratios else value))
    bar = ax.figure.colorbar(mesh, ax=ax, ticks=[tick for tick in ticks if abs(tick) <= limit], format=text)
    bar.set_label(label, **TEXT)
    inside = [tick for tick in ticks if heights.min() < tick < heights.max()]
    if not (across.discrete or down.discrete) and inside:
        ax.contour(across.grid, down.grid, heights, inside, colors="black", linewidths=0.6)
    if not across.discrete:
        points = _points(across, down)
        ax.plot(*points[:: 1 + len(points) // _MOST_POINTS].T, ".", color="black", alpha=0.3, markersize=2.5)


def _edges(side: _Side) -> Array:
    if side.discrete:
        return np.arange(side.grid.size + 1) - 0.5
    return np.concatenate([side.grid[:1], (side.grid[1:] + side.grid[:-1]) / 2, side.grid[-1:]])


def _label_axis(ax: Axes, which: scales.Side, side: _Side) -> None:
    axis, set_limits = (ax.xaxis, ax.set_xlim) if which == "x" else (ax.yaxis, ax.set_ylim)
    if not side.discrete:
        scales.set_scale(ax, which, side.stretch)
    elif which == "x":
        label_levels(ax, scales.level_names(side.index), 4.0)
    else:
        ax.set_yticks(side.grid, [wrapped(name, 45) for name in scales.level_names(side.index)], **TEXT)
    set_limits(*_edges(side)[[0, -1]])
    axis.set_label_text(wrapped(f"{side.index.name}{side.stretch.note}", 45 if which == "x" else 35), **TEXT)
