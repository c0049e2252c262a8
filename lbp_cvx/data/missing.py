"""Makes a missing value a state of its own."""

from dataclasses import replace

import numpy as np

from lbp_cvx.data.shares import distribution, quantile_index
from lbp_cvx.data.table import MISSING, UNSEEN, Column, Table
from lbp_solvers.arrays import Array


def with_missing_states(table: Table, weights: Array) -> Table:
    """Categorical columns gain a last level. Continuous ones keep NaN. Complete ones note their typical value."""
    values = table.values.copy(order="F")
    columns = tuple(_with_state(column, x, weights) for column, x in zip(table.columns, values.T, strict=True))
    return Table(columns, values, table.labels)


def _with_state(column: Column, x: Array, weights: Array) -> Column:
    if not (absent := np.isnan(x)).any():
        points, shares = distribution(x, weights)
        typical = points[quantile_index(shares, 0.5) if column.levels is None else shares.argmax()]
        return replace(column, typical=UNSEEN if column.random else float(typical))
    if column.levels is None:
        return replace(column, missing=True)
    if MISSING in column.levels:
        raise ValueError(
            f"Column {column.name!r} has both missing values and a level {MISSING!r}. Merge or rename them."
        )
    x[absent] = len(column.levels)
    return replace(column, levels=(*column.levels, MISSING), missing=True)
