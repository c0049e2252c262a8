"""How the rows were sampled: what their weights mean, and which of them belong together."""

import warnings
from dataclasses import replace
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd

from lbp_cvx.data.table import Table
from lbp_cvx.families.base import Response, is_whole
from lbp_solvers.arrays import Array

_FEW_GROUPS = 20
_MOST_RANKED = 20  # columns: enough to tell groups apart


def as_sampled(response: Response, table: Table, sampling_weights: bool, groups: Any, rows: Array) -> Response:
    """``rows`` says which of the user's rows, and so of ``groups``, the response has."""
    weights = response.weights
    if sampling_weights:  # they then sum to Kish's effective number of rows
        weights = weights / weights.max()
        response = replace(
            response, weights=weights * weights.sum() / (weights @ weights), repeated=False, sampled=True
        )
    else:
        response = response.family.regrouped(response)
        _warn_of_fractions(response)
    return response if groups is None else response.grouped(_by_content(_numbered(groups, rows), response, table))


def _warn_of_fractions(response: Response) -> None:
    weights = response.weights
    if response.repeated and np.ptp(weights) > 1e-9 * weights.max() and not is_whole(weights):
        warnings.warn(
            "sample_weight has fractions, as survey or class weights do, but a weight counts as repeats of its row, "
            "so tests and intervals will not hold. For such weights, set sampling_weights=True.",
            stacklevel=5,
        )


def group_labels(groups: Any, n_rows: int) -> Array:
    labels = np.asarray(groups)
    labels = labels[:, 0] if labels.shape[1:] == (1,) else labels
    if labels.shape != (n_rows,):
        raise ValueError(f"groups has shape {labels.shape}, but X has {n_rows} rows. Give each row's group.")
    return labels


def _numbered(groups: Any, rows: Array) -> Array:
    numbers, distinct = pd.factorize(group_labels(groups, rows.size)[rows])
    if (numbers < 0).any():
        raise ValueError(f"groups is missing in {(numbers < 0).sum()} rows. Give such a row a group of its own.")
    if distinct.size < 2:
        raise ValueError("groups puts every row in one group, so nothing shows how groups vary. Leave it out.")
    if distinct.size < _FEW_GROUPS:
        warnings.warn(
            f"groups has only {distinct.size} groups, so tests will be weak and intervals too narrow. "
            "Consider adjusting for the group as a categorical column instead.",
            stacklevel=5,
        )
    return np.asarray(numbers)


def _by_content(numbers: Array, response: Response, table: Table) -> Array:
    """Numbered anew by their mean ranks, so that neither the rows' order nor the groups' names decide the folds."""
    numeric = (table.values[:, j] for j, column in enumerate(table.columns) if column.levels is None)
    totals = np.zeros(numbers.size)
    for x in chain(response.y.reshape(numbers.size, -1).T[:1], islice(numeric, _MOST_RANKED)):
        totals += np.sqrt(np.pi + np.unique(x, return_inverse=True)[1])
    means = np.bincount(numbers, totals * response.weights) / np.bincount(numbers, response.weights)
    return np.asarray(np.argsort(means.round(9), kind="stable").argsort()[numbers])
