"""The table for a paper: a fitted model's effects as differences or ratios, from the model that gives the intervals."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from lbp_cvx.estimators.intervals import Setting, combination, rows_with, uncertainty_of
from lbp_cvx.inference.uncertainty import given_zero
from lbp_cvx.methods.endpoints import predictor_index
from lbp_cvx.saving.stored import StoredModel
from lbp_cvx.terms.function import form_of

_LABELS = ["term", "level", "reference"]
_SHOWN = 0.35  # of a curve's range between its landmarks; a line on normal values shows 0.41 between the quartiles
_STRAIGHT = ("linear", "levels", "missing")


class _Comparison(NamedTuple):
    """Two values or codes of a variable, their labels, and the factor on their difference."""

    value: float
    reference: float
    labels: tuple[str, str]
    factor: float = 1.0


def _comparisons(model: StoredModel, term: str, variable: int, is_line: bool) -> list[_Comparison]:
    """Levels against the first; a line for each unit; a curve between its quartiles, if that shows most of it."""
    axis = model.function.dictionary.axes[variable]
    if (levels := axis.column.levels) is not None:
        return [_Comparison(k, 0, (str(levels[k]), str(levels[0]))) for k in range(1, len(levels))]
    if axis.knots.size < 2:
        return []
    low, high = axis.quartiles or axis.at(np.array([0.25, 0.75]))
    low, high = (low, high) if axis.kind == "continuous" and low < high else axis.knots[[0, -1]]
    if is_line and axis.kind == "continuous":
        return [_Comparison(high, low, ("per unit", ""), 1 / (high - low))]
    pairs = [(high, low)]
    if axis.kind == "continuous" and len(set(axis.landmarks)) > 1 and model.terms[term] == [variable]:
        heights = model.function.component(term, rows_with(model, {variable: [low, high, *axis.landmarks]}))
        if (np.abs(heights[1] - heights[0]) < _SHOWN * np.ptp(heights, axis=0)).any():
            median = float(np.median(axis.landmarks))
            pairs = [(value, median) for value in sorted({*axis.landmarks, low, high} - {median})]
    return [_Comparison(value, reference, (f"{value:g}", f"{reference:g}")) for value, reference in pairs]


def _as_line(model: StoredModel, term: str) -> StoredModel:
    """The model with the uncertainty that is left given that this term is straight, as its fit is."""
    uncertainty = uncertainty_of(model)
    count = len(model.metadata.predictors) or 1
    random = uncertainty.apart.get(term, uncertainty.joint)
    dictionary = random.dictionary.only(term)
    bent = [piece for piece in dictionary.pieces if form_of(replace(dictionary, pieces=(piece,))) not in _STRAIGHT]
    if not bent:
        return model
    coef = np.vstack(
        [np.asarray(piece.factors[0].mixing)[2:] if piece.mixing is None else piece.mixing for piece in bent]
    )
    random = random.mixed(sparse.block_diag([given_zero(coef.reshape(len(coef) * count, -1))] * count, format="csr"))
    change: dict[str, Any] = {"apart": {term: random}} if term in uncertainty.apart else {"joint": random}
    return replace(model, uncertainty=replace(uncertainty, **change))


def _settings(model: StoredModel, variables: list[int], rows: Sequence[Sequence[_Comparison]]) -> Iterator[Setting]:
    """The corners whose signed sum is a difference, or for an interaction a difference of differences."""
    for corner in product((0, 1), repeat=len(variables)):
        columns = {
            j: [row[k].reference if corner[k] else row[k].value for row in rows] for k, j in enumerate(variables)
        }
        factors = np.array([np.prod([comparison.factor for comparison in row]) for row in rows])
        yield Setting(rows_with(model, columns), set(variables), (-1) ** sum(corner) * factors[:, None])


def _labels(row: Sequence[_Comparison]) -> tuple[str, str]:
    """The level and the reference of a row of the report, which has a comparison for each variable."""
    level, reference = (", ".join(comparison.labels[k] for comparison in row if comparison.labels[k]) for k in (0, 1))
    return level, reference


def _tables_of(model: StoredModel, term: str, level: float, reference: object) -> Iterator[pd.DataFrame]:
    """The term's part of the report: one table, or one for each variable if it is a sum of them, as under terms=."""
    dictionary = model.function.dictionary.only(term)
    is_line = form_of(dictionary) == "linear"
    is_sum = all(len(piece.variables) == 1 for piece in dictionary.pieces)
    for variables in [[j] for j in model.terms[term]] if is_sum else [model.terms[term]]:
        rows = list(product(*(_comparisons(model, term, j, is_line) for j in variables)))
        if not rows:
            continue
        name = ":".join(model.columns[j].name for j in variables)
        index = pd.MultiIndex.from_tuples([(name, *_labels(row)) for row in rows], names=_LABELS)
        settings = list(_settings(model, variables, rows))
        yield combination(_as_line(model, term) if is_line else model, settings, index, level, reference, debiased=True)


def report(model: StoredModel, terms: Sequence[str], level: float, reference: object) -> pd.DataFrame:
    """The table of `SmoothEstimator.report`. Surfaces and random effects have no row."""
    dictionary = model.function.dictionary
    surfaces = {piece.term for piece in dictionary.pieces if piece.factors[0].others}
    reported = [term for term in terms if term not in surfaces and term not in dictionary.random]
    tables = [table for term in reported for table in _tables_of(model, term, level, reference)]
    if not tables:
        index = predictor_index(model.metadata.predictors, pd.MultiIndex.from_tuples([], names=_LABELS))
        return pd.DataFrame(columns=["estimate", "lower", "upper", "p_value"], index=index, dtype=float)
    return pd.concat(tables)
