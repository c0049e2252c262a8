"""Makes a missing value a state of its own, and keeps PLINK's code for one from passing as a number."""

from dataclasses import replace

import numpy as np
import pandas as pd

from lbp_cvx.data.shares import distribution, quantile_index
from lbp_cvx.data.table import MISSING, UNSEEN, Column, Table
from lbp_solvers.arrays import Array

_PLINK_MISSING = -9


def require_no_missing_code(table: Table, cells: Array, rows: Array) -> None:
    """Refuse a response or a covariate whose -9 is far from its other values, or far commoner than -8 and -10."""
    numbers = pd.to_numeric(pd.Series(cells[rows].ravel()), errors="coerce").to_numpy(float, na_value=np.nan)
    suspects = np.flatnonzero((table.values == _PLINK_MISSING).any(axis=0))
    for owner, values in {
        "y": numbers,
        **{f"Column {table.names[j]!r}": table.values[rows, j] for j in suspects},
    }.items():
        gaps = np.abs(values - _PLINK_MISSING)
        count = np.count_nonzero(gaps == 0)
        if count and (count > 2 + 2 * np.count_nonzero(gaps == 1) or not ((gaps > 0) & (gaps <= 3)).any()):
            raise ValueError(
                f"{owner} is -9 in {count} rows, which is PLINK's code for a missing value. Replace it by NaN, and set "
                "missing='drop'. If -9 is a real value, shift the scale."
            )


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
