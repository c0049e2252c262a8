"""Coding flips of a fitted LPS model, in the user's names."""

from typing import Any

import numpy as np
import pandas as pd

from lbp_cvx.data.table import CONSTANT, Column, as_list, position
from lbp_cvx.methods.endpoints import predictor_index
from lbp_cvx.methods.lps.flips import flip
from lbp_cvx.saving.stored import StoredModel
from lbp_cvx.terms.pieces import Factor
from lbp_cvx.terms.risk_factors import KIND, opposite, pattern_name
from lbp_solvers.arrays import Array


def _patterns(model: StoredModel) -> dict[frozenset[Any], tuple[str, Array]]:
    """The name and coefficients of each term, by its set of (variable, shape, anchor)."""
    patterns = {}
    for piece in model.function.dictionary.pieces:
        pattern = frozenset((factor.variable, factor.formula, factor.anchors[0]) for factor in piece.factors)
        patterns[pattern] = piece.term, np.asarray(piece.mixing).sum(axis=0)
    return patterns


def _factors_of(model: StoredModel, variables: set[int]) -> set[Any]:
    """The (variable, shape, anchor) of each yes/no factor of these variables."""
    return {
        key
        for pattern in _patterns(model)
        for key in pattern
        if key[0] in variables and key[1] not in ("raw", "wave", "copies")
    }


def _can_flip(column: Column) -> bool:
    """A number that may be missing is neither above a cut nor below it, so those two are not opposites."""
    return not column.missing or (column.levels is not None and not column.ordered)


def flipped(model: StoredModel, columns: Any) -> pd.Series:
    """The coefficients of the same model, by pattern, with the factors of these columns coded the other way."""
    names = [column.name for column in model.columns]
    axes = model.function.dictionary.axes
    variables = {position(key, names, None, "columns") for key in as_list(columns)}
    if stuck := [names[j] for j in variables if not _can_flip(model.columns[j])]:
        raise ValueError(f"{stuck[0]!r} has missing values, so it cannot be flipped. Fit again with risky= instead.")
    turned = _factors_of(model, variables)
    before: dict[frozenset[Any], Array] = {pattern: coef for pattern, (_, coef) in _patterns(model).items()}
    before[frozenset()] = model.function.intercept
    after: dict[str, Any] = {}
    for pattern, coef in sorted(flip(before, turned).items(), key=lambda item: (len(item[0]), sorted(item[0]))):
        keys: list[Any] = sorted(pattern)
        factors = [Factor(j, shape, np.array([anchor])) for j, shape, anchor in keys]
        factors = [opposite(axes, f) if key in turned else f for key, f in zip(keys, factors, strict=True)]
        name = pattern_name(axes, factors) or CONSTANT
        after[name] = after.get(name, 0.0) + coef
    index = predictor_index(model.metadata.predictors, pd.Index(list(after), name="term"))
    return pd.Series(np.ravel(list(after.values())), index, name="coef")


def sparser_flips(model: StoredModel, std_errors: pd.Series) -> list[str]:
    """The columns whose flip would leave fewer patterns, not counting those that cancel within two standard errors."""
    patterns = _patterns(model)
    coefficients = {pattern: coef for pattern, (_, coef) in patterns.items()}
    by_predictor = std_errors.to_frame()
    if predictors := list(model.metadata.predictors):
        by_predictor = std_errors.unstack(fill_value=0.0).reindex(columns=predictors, fill_value=0.0)
    errors = {pattern: by_predictor.loc[name].to_numpy() for pattern, (name, _) in patterns.items()}
    sparser = []
    searched = {j for piece in model.function.dictionary.pieces if piece.kind == KIND for j in piece.variables}
    for variable in sorted(j for j in searched if _can_flip(model.columns[j])):
        turned = _factors_of(model, {variable})
        n_remaining = 0
        for pattern, coef in flip(coefficients, turned).items():
            sources = [errors[other] for other in patterns if pattern <= other <= pattern | turned]
            # Only a sum can cancel. Its parts' errors mostly cancel too, so the largest of them stands for all.
            if pattern and (len(sources) == 1 or (np.abs(coef) > 2 * np.max(sources, axis=0)).any()):
                n_remaining += 1
        if n_remaining < len(patterns):
            sparser.append(model.columns[variable].name)
    return sparser
