"""The rows and events behind each line of a report, which a model counts when it is fitted."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from lbp_cvx.methods.results import Results
from lbp_cvx.saving.stored import StoredModel
from lbp_cvx.terms.function import Function
from lbp_cvx.terms.pieces import Piece
from lbp_cvx.terms.risk_factors import KIND
from lbp_solvers.arrays import Array

ANY_VALUE = 0.0
"""The one cell of a continuous variable, which has all the rows where that is known."""


def name_of(model: StoredModel, variables: Sequence[int]) -> str:
    return ":".join(model.columns[j].name for j in variables)


def compared(model: StoredModel, terms: Collection[str]) -> dict[tuple[int, ...], str]:
    """The sets of variables whose values a report of these terms compares, each with the first term that has it.

    A term that is a sum, as under ``terms=``, has a set for each variable. Surfaces and random effects have none.
    """
    dictionary = model.function.dictionary
    surfaces = {piece.term for piece in dictionary.pieces if piece.factors[0].others}
    left_out = surfaces | dictionary.random.keys() | {piece.term for piece in dictionary.pieces if piece.kind == KIND}
    found = dict[tuple[int, ...], str]()
    for term in (term for term in model.terms if term in terms and term not in left_out):
        variables = model.terms[term]
        pieces = dictionary.only(term).pieces
        is_sum = bool(pieces) and all(len(piece.variables) == 1 for piece in pieces)
        found = dict.fromkeys(zip(variables) if is_sum else [tuple(variables)], term) | found
    return found


def patterns(function: Function) -> list[Piece]:
    """Those of an LPS model, without the curves along which their coefficients may vary."""
    return [piece for piece in function.dictionary.pieces if piece.kind == KIND and piece.factors[-1].formula != "wave"]


def count_cells(model: StoredModel, results: Results) -> dict[str, Array]:
    """For each term, a row for each cell that occurs: its values, its number of rows, and its events if there are any.

    Repeats and trials count as rows, and sampling weights do not. There is a column of events for each predictor.
    """
    response = results.response if results.estimated_on is None else results.estimated_on
    family = response.family
    weights = 1.0 * (response.weights > 0) if response.sampled else response.weights
    y = response.y.reshape(len(weights), -1)
    is_class = (family.is_binary or family.fixes_variance) and "thresholds_" not in results.more
    has_events = is_class or family.ratio == "rate_ratio"
    summed = [weights, *(y.T * weights if has_events else ())]
    tables = {}
    for name, keys in _keys(model, {*results.selected_, *model.function.centres}, results.values):
        rows = np.flatnonzero(~np.isnan(keys).any(axis=1))
        cell = np.zeros(rows.size, dtype=np.int64)
        for key in keys[rows].T:
            codes, levels = pd.factorize(key, sort=True)
            cell = pd.factorize(cell * levels.size + codes, sort=True)[0]
        cells = np.zeros((cell.max(initial=-1) + 1, keys.shape[1]))
        cells[cell] = keys[rows]
        tables[name] = np.column_stack([cells, *(np.bincount(cell, column[rows]) for column in summed)])
    return tables


def _keys(model: StoredModel, terms: Collection[str], values: Array) -> Iterator[tuple[str, Array]]:
    """Each term's name, and the values that put each row in one of its cells."""
    dictionary = model.function.dictionary
    for variables in compared(model, terms):
        keys = values[:, variables]
        is_continuous = np.array([dictionary.axes[j].kind == "continuous" for j in variables])
        yield name_of(model, variables), np.where(is_continuous & ~np.isnan(keys), ANY_VALUE, keys)
    for piece in patterns(model.function):
        yield piece.term, 1.0 * (dictionary.piece_matrix(replace(piece, mixing=None), values) > 0)


def counts_in(table: Array, cells: Array) -> Array:
    """From a table of `count_cells`, the rows and events in each of these cells; NaN for a cell with a NaN."""
    width = cells.shape[1]
    found = {tuple(row[:width]): row[width:] for row in table.tolist()}
    empty = [0.0] * (table.shape[1] - width)
    counts = np.array([found.get(tuple(cell), empty) for cell in cells.tolist()])
    return np.asarray(counts + 0 * cells.sum(axis=1, keepdims=True))
