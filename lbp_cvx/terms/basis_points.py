"""Basis points: the rows at which the papers take their kernels, or points like them that are no rows."""

from typing import Any

import numpy as np

from lbp_cvx.data.table import Table
from lbp_cvx.seeds import stream
from lbp_cvx.terms.axes import Axis, row_identities
from lbp_solvers.arrays import Array

_MOST_CLUSTERED = 20_000


def basis_points(table: Table, axes: tuple[Axis, ...], weights: Array, n_basis: int, basis: Any, seed: int) -> Array:
    """The basis points, one a row. Under ``"auto"`` they resemble rows of the table, but disclose none."""
    if not isinstance(basis, str):
        return np.asarray(table.values[np.asarray(basis)])
    points = np.asarray(table.values[_drawn_rows(table, axes, weights, n_basis, basis, seed)])
    return np.column_stack(list(map(_unpaired, axes, points.T))) if basis == "auto" else points


def _unpaired(axis: Axis, x: Array) -> Array:
    """Quantiles of ``x`` in place of its values, ranked by the sums of neighbouring points to keep correlations."""
    known = np.flatnonzero(~np.isnan(x))
    x = axis.wrapped(x)
    unit = axis.unit(x[known]) if axis.column.levels is None else axis.heights[x[known].astype(int)]
    rising = x[known][np.lexsort((x[known], unit))]
    places = np.arange(known.size)
    if axis.kind == "continuous" and known.size:
        rising = np.quantile(rising, (places + 0.5) / known.size)
    result = x.copy()
    result[known[np.argsort((unit + np.roll(unit, 1)).round(9), kind="stable")]] = rising
    return result


def _drawn_rows(table: Table, axes: tuple[Axis, ...], weights: Array, n_basis: int, basis: str, seed: int) -> Array:
    used = np.flatnonzero(weights)
    distinct = used[np.unique(row_identities(table.values, axes)[used], return_index=True)[1]]
    shuffled = stream(seed, "basis").permutation(distinct)
    if basis != "cluster" or n_basis >= distinct.size:
        return shuffled[:n_basis]
    from sklearn.cluster import KMeans

    sample = shuffled[: max(_MOST_CLUSTERED, 2 * n_basis)]
    coordinates = [
        axis.unit(x) if axis.column.levels is None else axis.indicators(x, np.arange(axis.heights.size)) / np.sqrt(2)
        for axis, x in zip(axes, table.values[sample].T, strict=True)
        if not axis.column.random
    ] or [np.zeros(sample.size)]
    clusters = KMeans(n_basis, n_init=1, random_state=seed % 2**32).fit_predict(
        np.nan_to_num(np.column_stack(coordinates), nan=0.5)
    )
    return sample[np.unique(clusters, return_index=True)[1]]  # the first of each cluster is a random one
