"""How the rows were sampled: what their weights mean, and which of them belong together."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lbp_cvx.families.base import Response, is_whole
from lbp_solvers.arrays import Array

_FEW_GROUPS = 20


def as_sampled(response: Response, sampling_weights: bool, groups: Any, rows: Array) -> Response:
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
    return response if groups is None else response.grouped(_numbered(groups, rows))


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
