"""A fitted model's terms on grids of their variables."""

from typing import Any

import numpy as np
import pandas as pd

from lbp_cvx.checks import unknown
from lbp_cvx.dictionaries.function import Function
from lbp_cvx.dictionaries.table import encode_column
from lbp_cvx.estimators.fitted import Fitted
from lbp_solvers.arrays import Array


def _variables(model: Fitted, term: str, count: int) -> list[int]:
    if term not in model.terms:
        raise ValueError(unknown("term", term, model.terms))
    if len(model.terms[term]) != count:
        raise ValueError(f"This needs a term of {count} variable(s), but {term!r} has {len(model.terms[term])}.")
    return model.terms[term]


def _variable_grid(model: Fitted, variable: int, size: int) -> pd.Index:
    """A variable's levels, or values over its range that are dense wherever its curve can bend."""
    axis = model.function.dictionary.axes[variable]
    if axis.column.levels is not None:
        return pd.Index(axis.column.levels, dtype=object, name=axis.column.name)
    if not axis.knots.size:
        raise ValueError(f"{axis.column.name!r} is in no smooth term, so the saved model does not have its range.")
    spaced = axis.at(np.linspace(0, 1, size)) if axis.kind == "continuous" else axis.knots
    return pd.Index(np.unique([*spaced, *axis.knots]), name=axis.column.name)


def _rows(model: Fitted, columns: dict[int, Any]) -> Array:
    """Rows of a table in which only these variables matter."""
    values = np.zeros((len(next(iter(columns.values()))), len(model.columns)))
    for variable, column in columns.items():
        values[:, variable] = encode_column(model.columns[variable], column)
    return values


def curve_grid(model: Fitted, term: str) -> tuple[pd.Index, Array]:
    """Values of a main effect's variable, for the user and as rows of a table."""
    (variable,) = _variables(model, term, 1)
    index = _variable_grid(model, variable, 200)
    return index, _rows(model, {variable: index})


def centred_curve(term: str, grid: Array, training: Array, weights: Array, function: Function) -> Array:
    return np.ravel(function.component(term, grid) - np.average(function.component(term, training), 0, weights))


def surface_of(model: Fitted, term: str, with_main_effects: bool) -> pd.DataFrame:
    """An interaction, with its first variable across and its second down."""
    a, b = _variables(model, term, 2)
    across, down = _variable_grid(model, a, 80), _variable_grid(model, b, 80)
    values = _rows(model, {a: np.tile(across, len(down)), b: np.repeat(down.to_numpy(), len(across))})
    terms = [term, *(name for name, variables in model.terms.items() if with_main_effects and variables in ([a], [b]))]
    heights = np.sum([model.function.component(name, values) for name in terms], axis=0)
    return pd.DataFrame(heights.reshape(len(down), len(across)), down, across)
