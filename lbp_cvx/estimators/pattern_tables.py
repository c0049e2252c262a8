"""Tables that a fitted LPS model gives: coefficients that vary, and the risk by combination of patterns."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from lbp_cvx.checks import unknown
from lbp_cvx.data.table import as_list
from lbp_cvx.estimators.curves import variable_grid
from lbp_cvx.estimators.intervals import as_patterns, by_predictor, uncertainty_of
from lbp_cvx.families.base import Response
from lbp_cvx.saving.stored import StoredModel
from lbp_cvx.terms.function import Function
from lbp_cvx.terms.pieces import Factor, Piece
from lbp_cvx.terms.risk_factors import KIND, pattern_name
from lbp_solvers.arrays import Array


def _binary(piece: Piece) -> tuple[Factor, ...]:
    return tuple(factor for factor in piece.factors if factor.formula != "wave")


def _coefficient(function: Function, pattern: str, variable: int, grid: Array) -> Array:
    """A pattern's coefficient along one variable. Curves of other variables, which average about zero, are left out."""
    dictionary = function.dictionary
    total = np.zeros((grid.size, function.intercept.size))
    for piece in dictionary.pieces:
        last = piece.factors[-1]
        is_curve = last.formula == "wave"
        if pattern_name(dictionary.axes, _binary(piece)) == pattern and (not is_curve or last.variable == variable):
            curve = dictionary.factor_matrix(last, grid) if is_curve else np.ones((grid.size, 1))
            total += curve @ np.asarray(piece.mixing)
    return total


def varying_coefficients(
    model: StoredModel, terms: str | Sequence[str] | None, level: float, **options: bool
) -> dict[str, pd.DataFrame]:
    dictionary = model.function.dictionary
    curves = {}
    tables = {}
    for piece in dictionary.pieces:
        if piece.kind == KIND and (last := piece.factors[-1]).formula == "wave":
            pattern = pattern_name(dictionary.axes, _binary(piece))
            curves[f"{pattern} by {model.columns[last.variable].name}"] = pattern, last.variable
    for name in curves if terms is None else as_list(terms):
        if name not in curves:
            raise ValueError(unknown("curve", name, curves))
        pattern, variable = curves[name]
        index = variable_grid(model, variable, 200)
        effect = _coefficient(model.function, pattern, variable, index.to_numpy())
        uncertainty = uncertainty_of(as_patterns(model))
        random = _coefficient(uncertainty.joint, pattern, variable, index.to_numpy())
        band = uncertainty.interval(effect, [random], level, **options)
        tables[name] = by_predictor(model, {"effect": band.pop("estimate")} | band, index)
    return tables


def risk_table(
    model: StoredModel, values: Array, response: Response, selected: Sequence[str], patterns: Sequence[str] | None
) -> pd.DataFrame:
    """The number of rows and their observed and fitted mean, for each combination of the patterns that occurs."""
    dictionary = model.function.dictionary
    in_model = [_binary(piece) for term in selected for piece in dictionary.only(term).pieces]
    single = [(factor,) for factors in in_model for factor in factors]
    known = {pattern_name(dictionary.axes, factors): factors for factors in [*in_model, *single]}
    if patterns is None:
        patterns = [pattern_name(dictionary.axes, factors) for factors in in_model]
    names = list(dict.fromkeys(as_list(patterns)))
    if not names:
        raise ValueError("The model has no pattern to tabulate.")
    if absent := [name for name in names if name not in known]:
        raise ValueError(unknown("pattern", absent[0], known))
    holds = replace(dictionary, pieces=tuple(Piece(name, KIND, known[name]) for name in names)).matrix(values) > 0.5
    combinations, which = np.unique(~holds, axis=0, return_inverse=True)
    shares = csr_array((response.weights, (which.ravel(), np.arange(len(values)))))
    rows = shares.sum(axis=1)[:, None]
    total = shares @ response.y.reshape(len(values), -1)
    columns = {"rows": rows + 0 * total, "total": total, "observed": total / rows}
    if response.family.has_intercept:
        f = model.function.predictor(values) + response.offset.reshape(len(values), -1)
        family = model.family if model.responses else response.family  # the model's responses are not whitened
        columns["fitted"] = shares @ family.mean(f) / rows
    return by_predictor(model, columns, pd.MultiIndex.from_arrays(list(~combinations.T), names=names))
