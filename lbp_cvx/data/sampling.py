"""How the rows were sampled: what their weights mean, and which of them belong together."""

import warnings
from dataclasses import replace
from itertools import chain, islice
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from lbp_cvx.data.table import Table
from lbp_cvx.families.base import Response, is_whole
from lbp_cvx.frames import as_labels, require_exact_labels, require_one_type
from lbp_solvers.arrays import Array

_FEW_GROUPS = 10
_FEW_REPEATS = 4  # of a row, on average
_SURE_PAIRS = 5.0  # of equal rows that are expected: a sample has none less than once in a hundred times
_FEW_CELLS = 200  # rows: fewer than a survey has
_AMBIGUOUS = (
    "sample_weight may hold the counts of a cross-table that has further columns, or survey weights, and the intervals "
    "differ greatly. Set sampling_weights=False for counts, or sampling_weights=True for survey weights."
)
_MOST_RANKED = 20  # columns: enough to tell groups apart


def stated_reading(sampling_weights: Any, sample_weight: Any) -> bool | None:
    """Whether the user says that these are sampling weights; None if the weights are to show it."""
    if isinstance(sampling_weights, str) and sampling_weights == "auto":
        return None
    if not isinstance(sampling_weights, bool | np.bool_):
        raise ValueError(
            "sampling_weights must be 'auto', True or False. Pass the weights themselves as sample_weight."
        )
    if sampling_weights and sample_weight is None:
        raise ValueError("sampling_weights=True says what sample_weight holds, but fit got none. Pass the weights.")
    return bool(sampling_weights)


def as_sampled(response: Response, table: Table, sampled: bool | None, groups: Any, rows: Array) -> Response:
    """The response with its groups, and its weights read as sampling weights or as repeats.

    With ``sampled=None`` the weights decide. ``rows`` says which of the user's rows, and so of ``groups``, it has.
    """
    counted = response.family.regrouped(response)
    if sampled is None:
        are_trials = counted is not response and is_whole(counted.y * counted.weights)
        sampled = not (are_trials or _are_repeats(response, table))
    if sampled:  # the weights then sum to Kish's effective number of rows
        weights = response.weights / response.weights.max()
        response = replace(
            response, weights=weights * weights.sum() / (weights @ weights), repeated=False, sampled=True
        )
    else:
        response = counted
        _warn_of_fractions(response)
    return response if groups is None else response.grouped(_by_content(_numbered(groups, rows), response, table))


def _are_repeats(response: Response, table: Table) -> bool:
    """Whether the weights are plainly counts: small whole numbers, as a resample has, or those of a table's cells.

    Any other weights are safer taken as sampling weights, under which true repeats only get too wide intervals.
    """
    weights = response.weights
    y = response.y.reshape(len(response.y), -1)
    if (weights == 1).all():
        return True
    if not is_whole(weights) or weights.min() < 0.5:
        return False
    rows = np.column_stack([table.values, y])
    shares = [np.unique(column, return_counts=True)[1] / len(rows) for column in rows.T]
    n_pairs = len(rows) ** 2 / 2 * np.prod([share @ share for share in shares])  # equal rows, if independent
    n_cells = prod(map(len, shares))
    # A sample of people would have equal rows, if its columns have so few values.
    if (n_pairs >= _SURE_PAIRS or 3 * n_cells <= 4 * len(rows)) and len(np.unique(rows, axis=0)) == len(rows):
        return True
    sizes = len(np.unique(weights))
    outcomes = len(np.unique(y, axis=0))
    pairs = len(np.unique(np.column_stack([weights, y]), axis=0))
    if sizes > 1 and pairs == outcomes <= weights.size / _FEW_REPEATS:  # one weight for each class
        return False
    if weights.mean() <= _FEW_REPEATS and weights.max() <= max(_FEW_REPEATS, 2 * sizes):
        return True
    if n_cells <= 2 * len(rows) and sizes > 2 and (weights.min() <= _FEW_REPEATS or len(rows) <= _FEW_CELLS):
        raise ValueError(_AMBIGUOUS)
    return False


def _warn_of_fractions(response: Response) -> None:
    weights = response.weights
    if response.repeated and np.ptp(weights) > 1e-9 * weights.max() and not is_whole(weights):
        warnings.warn(
            "sample_weight has fractions, as survey or class weights do, but a weight counts as repeats of its row, "
            "so tests and intervals will not hold. For such weights, set sampling_weights=True.",
            stacklevel=5,
        )


def group_labels(groups: Any, n_rows: int) -> Array:
    labels = as_labels(groups)
    labels = labels[:, 0] if labels.shape[1:] == (1,) else labels
    if labels.shape != (n_rows,):
        raise ValueError(f"groups has shape {labels.shape}, but X has {n_rows} rows. Give each row's group.")
    require_exact_labels("groups", labels)
    return labels


def _numbered(groups: Any, rows: Array) -> Array:
    numbers, distinct = pd.factorize(group_labels(groups, rows.size)[rows])
    if (numbers < 0).any():
        raise ValueError(f"groups is missing in {(numbers < 0).sum()} rows. Give such a row a group of its own.")
    require_one_type("groups", distinct)
    if distinct.size < 2:
        raise ValueError("groups puts every row in one group, so nothing shows how groups vary. Leave it out.")
    if distinct.size < _FEW_GROUPS:
        warnings.warn(
            f"groups has only {distinct.size} groups, so tests will be weak and intervals may be too narrow. "
            "Consider adjusting for the group as a categorical column instead.",
            stacklevel=5,
        )
    return np.asarray(numbers)


def _by_content(numbers: Array, response: Response, table: Table) -> Array:
    """The groups renumbered by their mean ranks, so that neither the rows' order nor their names decide the folds."""
    numeric = (table.values[:, j] for j, column in enumerate(table.columns) if column.levels is None)
    totals = np.zeros(numbers.size)
    for x in chain(response.y.reshape(numbers.size, -1).T[:1], islice(numeric, _MOST_RANKED)):
        totals += np.sqrt(np.pi + np.unique(x, return_inverse=True)[1])
    means = np.bincount(numbers, totals * response.weights) / np.bincount(numbers, response.weights)
    return np.asarray(np.argsort(means.round(9), kind="stable").argsort()[numbers])
