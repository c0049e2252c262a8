"""The table for a paper: a fitted model's effects as differences or ratios, from the model that gives the intervals."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from lbp_cvx.dictionaries.axes import Axis
from lbp_cvx.dictionaries.forms import form_of
from lbp_cvx.estimators.intervals import Setting, combination
from lbp_cvx.methods.endpoints import predictor_index
from lbp_cvx.saving.stored import StoredModel

_LABELS = ["term", "level", "reference"]


class _Comparison(NamedTuple):
    """Two values or codes of a variable, their labels, and the factor on their difference."""

    value: float
    reference: float
    labels: tuple[str, str]
    factor: float = 1.0


def _comparisons(axis: Axis, is_line: bool) -> list[_Comparison]:
    """Levels against the first; a line for each unit; a curve between its quartiles."""
    if (levels := axis.column.levels) is not None:
        return [_Comparison(k, 0, (str(levels[k]), str(levels[0]))) for k in range(1, len(levels))]
    if axis.knots.size < 2:
        return []
    low, high = axis.quartiles or axis.at(np.array([0.25, 0.75]))
    low, high = (low, high) if axis.kind == "continuous" and low < high else axis.knots[[0, -1]]
    if is_line and axis.kind == "continuous":
        return [_Comparison(high, low, ("per unit", ""), 1 / (high - low))]
    return [_Comparison(high, low, (f"{high:g}", f"{low:g}"))]


def _settings(model: StoredModel, variables: list[int], rows: Sequence[Sequence[_Comparison]]) -> Iterator[Setting]:
    """The corners whose signed sum is a difference, or for an interaction a difference of differences."""
    for corner in product((0, 1), repeat=len(variables)):
        values = np.zeros((len(rows), len(model.columns)))
        values[:, variables] = [[own[side] for own, side in zip(row, corner, strict=True)] for row in rows]
        factors = np.array([np.prod([own.factor for own in row]) for row in rows])
        yield Setting(values, set(variables), (-1) ** sum(corner) * factors[:, None])


def report(model: StoredModel, terms: Sequence[str], level: float, reference: object) -> pd.DataFrame:
    dictionary, tables = model.function.dictionary, []
    whole = {p.term for p in dictionary.pieces if p.factors[0].others} | dictionary.random.keys()
    for term in (term for term in terms if term not in whole):
        variables, is_line = model.terms[term], form_of(dictionary.only(term)) == "linear"
        apart = all(len(piece.variables) == 1 for piece in dictionary.only(term).pieces)  # as under terms=
        for own in [[j] for j in variables] if apart else [variables]:
            if rows := list(product(*(_comparisons(dictionary.axes[j], is_line) for j in own))):
                name = ":".join(model.columns[j].name for j in own)
                labels = [
                    (name, *(", ".join(filter(None, (c.labels[k] for c in row))) for k in (0, 1))) for row in rows
                ]
                index = pd.MultiIndex.from_tuples(labels, names=_LABELS)
                tables.append(combination(model, list(_settings(model, own, rows)), index, level, reference, True))
    if not tables:
        index = predictor_index(model.metadata.predictors, pd.MultiIndex.from_tuples([], names=_LABELS))
        return pd.DataFrame(columns=["estimate", "lower", "upper", "p_value"], index=index, dtype=float)
    return pd.concat(tables)
