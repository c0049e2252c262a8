"""Forest plots: estimates with their intervals, one a row."""

from collections.abc import Mapping
from typing import Any, cast

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lbp_cvx.plot import scales
from lbp_cvx.plot.canvas import BLUE, GREY, TEXT, labelled_rows, wrapped
from lbp_cvx.plot.reading import percent, predictor_position, ratio_of, result_of, scale_in, scale_name
from lbp_cvx.types import Values

_NUMBERS_WIDTH = 1.5  # inches


def contrasts(
    model: Any,
    pairs: Mapping[str, tuple[Values, Values]],
    *,
    level: float = 0.95,
    ratios: bool | None = None,
    reference: object = None,
    debiased: bool = True,
    predictor: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """A forest plot of ``model.contrast``.

    Parameters
    ----------
    model : fitted estimator
    pairs : mapping from label to (a, b)
        Such as ``{"60 against 50": ({"age": 60}, {"age": 50})}``.
    level : float
    ratios : bool, optional
        Whether to draw odds, rate or hazard ratios. By default it does if the family has them.
    reference : class, optional
        With three or more classes, the one that the others' odds are against.
    debiased : bool
        As in ``model.contrast``.
    predictor : optional
        With several linear predictors, the name of one to draw alone, such as a response in units of its own.
    ax : Axes, optional
    """
    contrast = result_of(model, "contrast", "an estimator")
    if not isinstance(pairs, Mapping) or not pairs or any(not _is_pair(pair) for pair in pairs.values()):
        raise ValueError("pairs must map labels to (a, b), such as {'60 against 50': ({'age': 60}, {'age': 50})}.")
    ratios = ratio_of(model) is not None if ratios is None else ratios
    label = f"{scale_in(model, scale_name(model, ratios, reference), predictor)}, with {percent(level)} interval"
    tables = {name: contrast(a, b, level, reference=reference, debiased=debiased) for name, (a, b) in pairs.items()}
    tables = {name: _rows_of(model, table, predictor) for name, table in tables.items()}
    names = [row for name, table in tables.items() for row in _row_names(name, table.index)]
    return _forest(ax, names, pd.concat(tables.values())[["estimate", "lower", "upper"]], ratios, label)


def _rows_of(model: Any, table: pd.DataFrame, predictor: Any) -> pd.DataFrame:
    """The rows of one linear predictor, or all if none is named."""
    if predictor is None:
        return table
    predictor_position(model, predictor)
    return table[table.index.get_level_values("predictor") == str(predictor)].droplevel("predictor")


def _is_pair(pair: Any) -> bool:
    return isinstance(pair, tuple | list) and len(pair) == 2


def _row_names(name: str, index: pd.Index) -> list[str]:
    """The label, and whatever tells a contrast's rows apart."""
    parts = [index.get_level_values(k) for k in range(index.nlevels)]
    telling = [part for part in parts if part.nunique() > 1]
    return [", ".join(map(str, row)) for row in zip([name] * len(index), *telling, strict=True)]


def patterns(model: Any, *, ratios: bool = False, predictor: Any = None, ax: Axes | None = None) -> Axes:
    """The coefficients of an LPS model with their 95% intervals, or with ``ratios`` their exponentials.

    With several linear predictors, ``predictor`` may name one to draw alone.
    """
    table = _rows_of(model, result_of(model, "patterns_", "an LPS estimator").loc[model.selected_], predictor)
    names = table.index.map(" in ".join) if table.index.nlevels > 1 and len(table) else table.index
    labels = [
        f"{name}  ({row.rows:,.0f} rows{', separated' if row.separated else ''})" if pd.notna(row.rows) else name
        for name, row in zip(names, table.itertuples(), strict=True)
    ]
    source = "after selection" if model.holdout is None else "from held-out rows"
    label = f"{scale_in(model, scale_name(model, ratios), predictor)},\nwith 95% interval {source}"
    return _forest(ax, labels, table[["coef", "lower", "upper"]], ratios, label)


def _forest(ax: Axes | None, names: list[str], table: pd.DataFrame, ratios: bool, label: str) -> Axes:
    estimate, lower, upper = (scales.as_ratios(table) if ratios else table).to_numpy().T
    drawn = labelled_rows(ax, [wrapped(name, 60) for name in names], spare=1)
    rows = range(len(names))
    drawn.axvline(float(ratios), color=GREY, linewidth=0.8)
    drawn.hlines(rows, lower, upper, color=BLUE)
    drawn.plot(estimate, rows, "o", color=BLUE)
    scales.set_scale(drawn, "x", scales.LOG if ratios else scales.LINEAR)
    for row, values in enumerate(zip(estimate, lower, upper, strict=True)):
        drawn.text(1.02, row, _in_words(*values), va="center", fontsize="small", transform=drawn.get_yaxis_transform())
    drawn.set_xlabel(label, **TEXT)
    if ax is None and (figure := drawn.get_figure()) is not None:
        cast(Figure, figure).set_figwidth(figure.bbox.width / figure.dpi + _NUMBERS_WIDTH)
    return drawn


def _in_words(*values: float) -> str:
    estimate, lower, upper = (scales.short(float(f"{value:.3g}")) for value in values)
    return f"{estimate} (no interval)" if pd.isna(values[1]) else f"{estimate} ({lower} to {upper})"
