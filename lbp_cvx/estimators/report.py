"""The table for a paper: a fitted model's effects as differences or ratios, from the model that gives the intervals."""

import warnings
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from lbp_cvx.estimators.counts import ANY_VALUE, compared, counts_in, name_of, patterns
from lbp_cvx.estimators.intervals import Setting, as_patterns, combination, effect_rows, rows_with, uncertainty_of
from lbp_cvx.inference.uncertainty import given_zero
from lbp_cvx.methods.endpoints import predictor_index
from lbp_cvx.saving.stored import StoredModel
from lbp_cvx.terms.function import form_of
from lbp_cvx.terms.pieces import Piece
from lbp_solvers.arrays import Array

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
    if (axis.kind == "continuous" or axis.knots.size < 2) and _is_raw(model, variable):
        return [_Comparison(1.0, 0.0, ("per unit", ""))]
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


def _is_raw(model: StoredModel, variable: int) -> bool:
    """Whether the variable enters as it is: adjusted for in LPS, or under ``terms=``. Its range need not be saved."""
    functions = [model.function, *uncertainty_of(model).functions]
    factors = (factor for function in functions for piece in function.dictionary.pieces for factor in piece.factors)
    return any((factor.variable, factor.formula) == (variable, "raw") for factor in factors)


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
    """The level and the reference of a line. An interaction's names each comparison, since it is of no two cells."""
    if len(row) == 1:
        return row[0].labels
    parts = (" vs ".join(filter(None, comparison.labels)) for comparison in row)
    return " by ".join(f"({part})" for part in parts), "no interaction"


def _with_counts(model: StoredModel, table: pd.DataFrame, term: str, cells: Array, references: Array) -> pd.DataFrame:
    """The table with the rows and any events in each line's cell, and in that of its reference."""
    if model.counts is None or term not in model.counts:
        return table
    names = list(model.metadata.predictors)
    lines = np.arange(len(table)) * len(cells) // len(table)
    predictors = pd.Index(names).get_indexer(table.index.get_level_values(-1)) if names else 0
    columns = {}
    for prefix, keys in (("", cells), ("reference_", references)):
        counts = counts_in(model.counts[term], keys)
        columns[f"{prefix}rows"] = counts[lines, 0]
        if counts.shape[1] > 1:
            columns[f"{prefix}events"] = counts[lines, 1 + predictors]
    return table.assign(**columns)


def _cells(model: StoredModel, variables: Sequence[int], rows: Sequence[Sequence[_Comparison]]) -> tuple[Array, Array]:
    """The cell of each line's levels, and that of its references. Continuous variables alone have no reference."""
    is_continuous = np.array([model.function.dictionary.axes[j].kind == "continuous" for j in variables])
    values = np.array([[comparison.value for comparison in row] for row in rows], dtype=float)
    references = np.array([[comparison.reference for comparison in row] for row in rows], dtype=float)
    of_reference = np.nan if is_continuous.all() else ANY_VALUE
    return np.where(is_continuous, ANY_VALUE, values), np.where(is_continuous, of_reference, references)


def _term_table(
    model: StoredModel, term: str, variables: list[int], level: float, reference: object
) -> pd.DataFrame | None:
    """The lines that compare values of these variables, if they vary."""
    dictionary = model.function.dictionary.only(term)
    is_line = form_of(dictionary) == "linear"
    rows = list(product(*(_comparisons(model, term, j, is_line) for j in variables)))
    if not rows:
        return None
    name = name_of(model, variables)
    index = pd.MultiIndex.from_tuples([(name, *_labels(row)) for row in rows], names=_LABELS)
    settings = list(_settings(model, variables, rows))
    table = combination(_as_line(model, term) if is_line else model, settings, index, level, reference, debiased=True)
    return _with_counts(model, table, name, *_cells(model, variables, rows))


def _pattern_table(model: StoredModel, pattern: Piece, level: float, reference: object) -> pd.DataFrame:
    """A pattern's own coefficient, in the predictors that have it."""
    (random,) = uncertainty_of(model).joint.dictionary.only(pattern.term).pieces
    labels = ("per copy", "") if pattern.factors[0].formula == "copies" else ("present", "absent")
    index = pd.MultiIndex.from_tuples([(pattern.term, *labels)], names=_LABELS)
    estimate, draws = (np.asarray(piece.mixing) for piece in (pattern, random))
    table = effect_rows(model, estimate, [draws], index, level, reference, debiased=True)
    table = _with_counts(model, table, pattern.term, np.ones((1, 1)), np.zeros((1, 1)))
    return table[table["estimate"] != 0] if model.metadata.predictors else table


def report(model: StoredModel, terms: Collection[str], level: float, reference: object) -> pd.DataFrame:
    """The table of these terms: main effects in the order of the columns, and then the interactions."""
    uncertainty_of(model)
    if model.counts is None:
        warnings.warn("A model saved in formats 1 to 3 has no counts of rows and events. Fit it again.", stacklevel=3)
    tables = [
        (variables, _term_table(model, term, list(variables), level, reference))
        for variables, term in compared(model, terms).items()
    ]
    tables += [
        (tuple(sorted(pattern.variables)), _pattern_table(as_patterns(model), pattern, level, reference))
        for pattern in patterns(model.function)
    ]
    tables.sort(key=lambda entry: (len(entry[0]), entry[0]))
    if all(table is None for _, table in tables):
        index = predictor_index(model.metadata.predictors, pd.MultiIndex.from_tuples([], names=_LABELS))
        return pd.DataFrame(columns=["estimate", "lower", "upper", "p_value"], index=index, dtype=float)
    return pd.concat([table for _, table in tables if table is not None])
