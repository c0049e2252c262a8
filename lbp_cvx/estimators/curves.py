"""A fitted model's terms on grids of their variables."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lbp_cvx.checks import unknown
from lbp_cvx.data.table import encode_column
from lbp_cvx.estimators.counts import name_of
from lbp_cvx.estimators.intervals import by_predictor, rows_with, uncertainty_of
from lbp_cvx.inference.uncertainty import interval, leeway_at, unless_aliased
from lbp_cvx.saving.stored import StoredModel
from lbp_cvx.terms.function import Function
from lbp_cvx.terms.pieces import Factor
from lbp_solvers.arrays import Array

_GRID_SIZES = {1: 200, 2: 30, 3: 10}  # for each variable, by their number
_MOST_VARIABLES = 5


def _pairs(model: StoredModel) -> dict[str, list[int]]:
    return {name_of(model, variables): variables for variables in model.terms.values() if len(variables) == 2}


def term_named(model: StoredModel, name: str) -> str:
    """The model's own name for an interaction whose columns are given in any order. Any other name stays as it is."""
    known = [*model.terms, *_pairs(model)]
    parts = sorted(str(name).split(":"))
    return name if name in known else next((term for term in known if sorted(term.split(":")) == parts), name)


def _variables(model: StoredModel, term: str) -> list[int]:
    if term not in model.terms:
        raise ValueError(unknown("term", term, model.terms))
    return model.terms[term]


def variable_grid(model: StoredModel, variable: int, size: int) -> pd.Index:
    """A variable's levels, or values over its range that are dense wherever its curve can bend."""
    axis = model.function.dictionary.axes[variable]
    if axis.column.levels is not None:
        return pd.Index(axis.column.levels, dtype=object, name=axis.column.name)
    if not axis.knots.size:
        raise ValueError(f"{axis.column.name!r} is in no smooth term, so the saved model does not have its range.")
    spaced = axis.at(np.linspace(0, 1, size)) if axis.kind == "continuous" else axis.knots
    factors = (factor for piece in model.function.dictionary.pieces for factor in piece.factors)
    steps = [end for f in factors if (f.variable, f.formula) == (variable, "step") for end in f.anchors.ravel()]
    return pd.Index(np.unique([*spaced, *axis.knots, *steps]), name=axis.column.name)


def _rows(model: StoredModel, columns: dict[int, Any]) -> Array:
    """`rows_with`, from the user's values."""
    return rows_with(model, {j: encode_column(model.columns[j], column) for j, column in columns.items()})


def term_grid(model: StoredModel, term: str) -> tuple[pd.Index, Array]:
    """Values of a term's variables, for the user and as rows of a table. A missing value with an effect comes last."""
    variables = _variables(model, term)
    if piece := model.function.dictionary.random.get(term):
        return _level_grid(model, piece.factors[0])
    if len(variables) > _MOST_VARIABLES:
        raise ValueError(f"{term!r} has {len(variables)} variables, too many for a grid. Use components or contrast.")
    grids = [variable_grid(model, j, _GRID_SIZES.get(len(variables), 5)) for j in variables]
    for k, column in enumerate(model.columns[j] for j in variables):
        if column.missing and column.levels is None:
            grids[k] = grids[k].insert(len(grids[k]), np.nan)
    index = grids[0] if len(grids) == 1 else pd.MultiIndex.from_product(grids)
    return index, _rows(model, {j: index.get_level_values(k) for k, j in enumerate(variables)})


def _level_grid(model: StoredModel, lookup: Factor) -> tuple[pd.Index, Array]:
    """The levels or cells that have random effects, where a slope's variable is 1."""
    values = np.ones((len(lookup.anchors), len(model.columns)))
    values[:, lookup.variables] = lookup.anchors.reshape(len(values), -1)
    grids = [variable_grid(model, j, 0)[values[:, j].astype(int)] for j in lookup.variables]
    return pd.MultiIndex.from_arrays(grids) if lookup.others else grids[0], values


def effect_table(
    model: StoredModel, term: str, index: pd.Index, values: Array, level: float | None, **options: bool
) -> pd.DataFrame:
    """A term at ``values``, with a band at ``level`` if the model has one. ``options`` are those of `interval`."""
    columns = {"effect": model.function.component(term, values)}
    if level is not None and (model.uncertainty is not None or any(options.values())):
        uncertainty = uncertainty_of(model)
        random = uncertainty.apart.get(term, uncertainty.joint)
        table = uncertainty.leeways.get(term)
        leeway = None if table is None else leeway_at(table, values[:, model.terms[term][0]])
        draws = random.component(term, values)
        band = interval(columns["effect"], [draws], level, uncertainty.df, leeway=leeway, selection=None, **options)
        # One of too many interactions has no band, and neither has a constant column or an aliased effect.
        nan_if_unknown: Any = 0.0 if term in random.centres else np.nan
        if uncertainty.aliased:
            nan_if_unknown += unless_aliased(uncertainty.aliased.component(term, values))
        columns = {"effect": band.pop("estimate")} | {name: column + nan_if_unknown for name, column in band.items()}
    return by_predictor(model, columns, index)


def centred_curve(term: str, grid: Array, training: Array, weights: Array, function: Function) -> Array:
    """A term on the ``grid``, less its weighted mean over the ``training`` rows."""
    return np.ravel(function.component(term, grid) - np.average(function.component(term, training), 0, weights))


def pair_of(model: StoredModel, term: str) -> list[int]:
    """The two variables of a term. In LPS, ``"a:b"`` also names all the patterns and products of these two columns."""
    known = _pairs(model) | model.terms
    if term not in known:
        raise ValueError(unknown("term", term, known))
    variables = known[term]
    if len(variables) != 2:
        raise ValueError(f"This needs a term of 2 variables, but {term!r} has {len(variables)}.")
    if term in model.function.dictionary.random:
        raise ValueError(f"{term!r} has an effect for each level. Use lbp_cvx.plot.effect, or model.effects.")
    return variables


def surface_of(
    model: StoredModel,
    term: str,
    with_main_effects: bool,
    predictor: int,
    debiased: bool,
    level: float | None = None,
    *,
    centred: bool = True,
    reference: Sequence[Any] = (),
) -> dict[str, pd.DataFrame]:
    """A term of two variables as ``estimate``, with its first across and its second down.

    At a ``level``, a model with a covariance also gives ``lower`` and ``upper``. LPS's terms are not ``centred``.
    A ``reference`` has a value of each variable. The surface is then the difference from that point, or without the
    main effects the difference of differences.
    """
    a, b = pair_of(model, term)
    across = variable_grid(model, a, 80)
    down = variable_grid(model, b, 80)
    values = _rows(model, {a: np.tile(across, len(down)), b: np.repeat(down.to_numpy(), len(across))})
    terms = [term] if term in model.terms else [name for name, js in model.terms.items() if set(js) == {a, b}]
    if with_main_effects:
        terms += [name for name, variables in model.terms.items() if variables in ([a], [b])]

    def at(function: Function, rows: Array) -> Array:
        if with_main_effects and not centred:
            # To leave the other terms out would be to set their columns to zero.
            return np.asarray(function.averaged(rows, {a, b}) - function.averaged(rows[:1], set()))
        return _sum_of(function, terms, rows)

    def height(function: Function) -> Array:
        if not reference:
            return at(function, values)
        point = _rows(model, {a: [reference[0]], b: [reference[1]]})
        if with_main_effects:
            return np.asarray(at(function, values) - at(function, point))
        at_a, at_b = (np.where(np.arange(point.size) == j, point, values) for j in (a, b))
        return np.asarray((at(function, values) - at(function, at_a)) - (at(function, at_b) - at(function, point)))

    columns = {"estimate": height(model.function)}
    if debiased or (level is not None and model.uncertainty):
        band = _band_of_sum(model, terms, height, 0.9 if level is None else level, debiased)
        columns = {name: band[name] for name in ("estimate", *("lower", "upper") * (level is not None))}
    shape = len(down), len(across)
    return {name: pd.DataFrame(column[:, predictor].reshape(shape), down, across) for name, column in columns.items()}


def _sum_of(function: Function, terms: Sequence[str], values: Array) -> Array:
    return sum((function.component(term, values) for term in terms), np.zeros((len(values), function.intercept.size)))


def _band_of_sum(
    model: StoredModel, terms: Sequence[str], height: Callable[[Function], Array], level: float, debiased: bool
) -> dict[str, Array]:
    """The interval of the ``height`` of these terms; NaN where aliased, or if the first is one of too many to test."""
    uncertainty = uncertainty_of(model)
    apart = [uncertainty.apart[term] for term in terms if term in uncertainty.apart.keys() - uncertainty.joint.centres]
    estimate, *parts = map(height, [model.function, uncertainty.joint, *apart])
    band = uncertainty.interval(estimate, parts, level, debiased=debiased)
    nan_if_unknown: Any = 0.0 if terms[0] in uncertainty.apart or terms[0] in uncertainty.joint.centres else np.nan
    if uncertainty.aliased:
        nan_if_unknown += unless_aliased(height(uncertainty.aliased))
    return band | {name: band[name] + nan_if_unknown for name in ("lower", "upper")}
