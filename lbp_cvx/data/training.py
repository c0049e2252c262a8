"""Turns the arguments of ``fit`` into complete rows with a numeric response."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from lbp_cvx import checks
from lbp_cvx.data.missing import require_no_missing_code, with_missing_states
from lbp_cvx.data.sampling import group_labels
from lbp_cvx.data.table import Table, read_table, require_complete, require_filled
from lbp_cvx.families.base import Family, Response
from lbp_solvers.arrays import Array


class Outcome(NamedTuple):
    """A response as its family reads it, its classes if it has any, and its linear predictors' names if several."""

    y: Any
    family: Family
    classes: Array | None = None
    predictors: tuple[str, ...] = ()
    order: Array | None = None
    """Ordered classes, from the lowest."""


class OutcomeReader(Protocol):
    def cells(self, y: Any, n_rows: int) -> Array:
        """The user's ``y`` as an array with one row for each of X, in which missing values may remain."""

    def encode(self, cells: Array, y: Any) -> Outcome:
        """The cells of the rows in use. ``y`` is what they came from."""


@dataclass(frozen=True)
class Training:
    """The rows in use; ``rows`` says which of the user's they are. ``finds_shape`` asks for the family's shape."""

    table: Table
    response: Response
    rows: Array
    n_dropped: int
    classes: Array | None
    predictors: tuple[str, ...] = ()
    order: Array | None = None
    labels: pd.Index | None = None
    """Of all the user's rows, if X has any."""
    finds_shape: bool = False
    lambdas: Mapping[str, float] | None = None
    """Those of an earlier fit to these rows, which is to be made again."""


def read_training(
    X: Any,
    y: Any,
    sample_weight: Any,
    offset: Any,
    groups: Any,
    *,
    categorical: Any,
    missing: str,
    reader: OutcomeReader,
    random: Sequence[Any] = (),
    has_genotypes: bool = False,
) -> Training:
    """Rows of zero weight are left out entirely, so they shape neither the scaling nor the levels."""
    checks.one_of("missing", missing, ("error", "drop", "model"))
    if y is None:
        raise ValueError("fit requires y to be passed, but the target y is None.")
    table = read_table(X, categorical, random)
    n_rows = len(table.values)
    warn_if_misaligned(X, y=y, sample_weight=sample_weight, offset=offset)
    cells = reader.cells(y, n_rows)
    weights = checks.row_weights("sample_weight", sample_weight, n_rows)
    rows = weights > 0
    offsets = np.zeros(n_rows)
    if offset is not None:
        offsets = checks.numbers("offset", offset, n_rows, allow_missing=True, unused=~rows)

    if has_genotypes or any(column.snp for column in table.columns):
        require_no_missing_code(table, cells, rows)

    others = np.column_stack([np.where(pd.isna(cells).reshape(n_rows, -1).any(axis=1), np.nan, 0.0), offsets])
    unknown = np.isnan(others)
    absent = np.isnan(table.values)
    incomplete = rows & (unknown.any(axis=1) | (absent.any(axis=1) & (missing != "model")))
    is_empty = np.concatenate([absent.all(axis=0, where=rows[:, None]), unknown[rows].all(axis=0)])
    require_filled([*table.names, "y", "offset"], is_empty)
    if missing == "error" and incomplete.any():
        remedy = "Set missing='model' to give them an effect of their own, or missing='drop' to leave those rows out."
        remedy = "Set missing='drop' to leave those rows out." if unknown[rows].any() else remedy
        require_complete([*table.names, "y", "offset"], np.column_stack([table.values, others])[rows], remedy)
    rows &= ~incomplete
    if rows.sum() < 2:
        shortage = f"fit needs at least 2 complete rows of positive weight, but X has {rows.sum()} sample(s)."
        require_complete(table.names, table.values, f"{shortage} Drop the emptiest columns.")
        raise ValueError(shortage)
    if incomplete.any():
        warnings.warn(f"Dropped {incomplete.sum()} of {n_rows} rows for missing values.", stacklevel=4)
    outcome = reader.encode(cells[rows], y)
    table = table if rows.all() else table.rows(rows)
    labels = [] if groups is None else [group_labels(groups, n_rows)[rows]]
    joined, kept = outcome.family.joined(outcome.y, [*table.values.T, weights[rows], offsets[rows], *labels])
    rows[rows.copy()] = kept
    table = table if kept.all() else table.rows(kept)
    response = outcome.family.read(joined, weights[rows], None if offset is None else offsets[rows])
    response.family.require_estimable()
    if missing == "model":
        require_filled(table.names, np.isnan(table.values).all(axis=0))
        table = with_missing_states(table, response.weights)
    response = response.family.scaled(response, table.values, table.categorical)
    index = X.index if isinstance(X, pd.DataFrame) else None
    return Training(table, response, rows, int(incomplete.sum()), *outcome[2:], index)


def warn_if_misaligned(X: Any, **others: Any) -> None:
    for name, other in others.items():
        indexed = isinstance(X, pd.DataFrame) and isinstance(other, pd.Series | pd.DataFrame) and len(other) == len(X)
        if indexed and not other.index.equals(X.index) and other.index.isin(X.index).all():
            warnings.warn(
                f"X and {name} have the same index in different orders, and are matched by position. "
                f"To match by label, pass {name}.loc[X.index].",
                stacklevel=5,
            )
