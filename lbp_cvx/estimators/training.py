"""Turns the arguments of ``fit`` into complete rows with a numeric response."""

import warnings
from dataclasses import dataclass, replace
from hashlib import blake2b
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import column_or_1d

from lbp_cvx import checks
from lbp_cvx.dictionaries.table import Table, read_table, require_complete, require_filled, warn_of_stray_spellings
from lbp_solvers.arrays import Array


@dataclass(frozen=True)
class Training:
    """The rows in use. ``rows`` says which of the user's they are; ``classes`` is None for a regressor."""

    table: Table
    y: Array
    weights: Array
    offset: Array | None
    rows: Array
    n_dropped: int
    classes: Array | None

    def merged(self) -> "Training":
        """The distinct rows, in an order that depends on their contents alone, with repeats as weights."""
        offset = np.zeros(self.y.size) if self.offset is None else self.offset
        rows = zip(self.table.values, np.column_stack([self.y, offset]), strict=True)
        # Sorting digests needs no copy of a wide table. Adding zero makes -0.0 equal to 0.0.
        digests = [blake2b((np.append(*row) + 0.0).tobytes(), digest_size=16).digest() for row in rows]
        _, firsts, group = np.unique(digests, return_index=True, return_inverse=True)
        return replace(
            self,
            table=self.table.rows(firsts),
            y=self.y[firsts],
            weights=np.bincount(group, self.weights),
            offset=None if self.offset is None else offset[firsts],
        )


def read_training(
    X: Any, y: Any, sample_weight: Any, offset: Any, *, categorical: Any, missing: str, classifier: bool
) -> Training:
    """Rows of zero weight are left out entirely, so they shape neither the scaling nor the levels."""
    checks.one_of("missing", missing, ("error", "drop"))
    if y is None:
        raise ValueError("fit requires y to be passed, but the target y is None.")
    table = read_table(X, categorical)
    n_rows = len(table.values)
    _warn_if_misaligned(X, y=y, sample_weight=sample_weight, offset=offset)
    labels = _labels(y, n_rows)
    response = (
        labels if classifier else checks.numbers("y", y if hasattr(y, "iloc") else labels, n_rows, allow_missing=True)
    )
    weights = checks.row_weights("sample_weight", sample_weight, n_rows)
    rows, offsets = weights > 0, np.zeros(n_rows)
    if offset is not None:
        offsets = checks.numbers("offset", offset, n_rows, allow_missing=True, unused=~rows)

    others = np.column_stack([np.where(pd.isna(response), np.nan, 0.0), offsets])
    incomplete = rows & (np.isnan(others).any(axis=1) | np.isnan(table.values).any(axis=1))
    require_filled([*table.names, "y", "offset"], (column[rows] for column in (*table.values.T, *others.T)))
    if missing == "error" and incomplete.any():
        remedy = "Fill them, or set missing='drop' to leave those rows out."
        require_complete([*table.names, "y", "offset"], np.column_stack([table.values, others])[rows], remedy)
    rows &= ~incomplete
    if rows.sum() < 2:
        shortage = f"fit needs at least 2 complete rows of positive weight, but X has {rows.sum()} sample(s)."
        require_complete(table.names, table.values, f"{shortage} Drop the emptiest columns.")
        raise ValueError(shortage)
    if incomplete.any():
        warnings.warn(f"Dropped {incomplete.sum()} of {n_rows} rows for missing values.", stacklevel=4)
    classes, numeric = _two_classes(response[rows]) if classifier else (None, response[rows])
    if classes is not None:
        _warn_of_declared_order(y, classes)
    return Training(
        table if rows.all() else table.rows(rows),
        numeric,
        weights[rows],
        None if offset is None else offsets[rows],
        rows,
        int(incomplete.sum()),
        classes,
    )


def warn_of_sampling_weights(weights: Array) -> None:
    """For a yes/no response, unequal weights with fractions cannot be the repeats that they are taken for."""
    if np.ptp(weights) > 1e-9 * weights.max() and not np.allclose(weights, weights.round()):
        warnings.warn(
            "sample_weight has fractions, as survey or class weights do, but a weight counts as repeats of its row. "
            "Tuning and tests will then select too much. To select terms, fit without weights, with the variables "
            "that the weights came from as columns of X.",
            stacklevel=3,
        )


def labels_of_splits(splits: Any, n_rows: int, used: Array | slice = slice(None)) -> Array:
    """Each row's fold, from pairs of training and test rows. Rows that are not ``used`` may be in any or none."""
    labels, tested, sound = np.zeros(n_rows, dtype=np.int64), np.zeros(n_rows, dtype=np.int64), True
    for fold, (train, test) in enumerate(splits):
        seen = np.zeros(n_rows, dtype=np.int64)
        try:
            seen[train] += 1
            seen[test] += 1
        except IndexError:
            raise ValueError(f"cv names rows that X, with {n_rows} rows, does not have.") from None
        labels[test] = fold
        tested[test] += 1
        sound &= bool((seen[used] == 1).all())
    if not sound or (tested[used] != 1).any():
        raise ValueError("cv must test every row once and train on all the others, as KFold does.")
    return labels


def _warn_of_declared_order(y: Any, classes: Array) -> None:
    """The event is the later of the sorted labels, as scikit-learn's metrics assume, whatever order y declares."""
    y = y.squeeze("columns") if isinstance(y, pd.DataFrame) else y
    dtype = getattr(y, "dtype", None)
    if getattr(dtype, "ordered", False) or type(dtype).__name__ == "Enum":
        declared = [level for level in dtype.categories.to_list() if level in classes.tolist()]  # type: ignore[union-attr]
        if declared != classes.tolist():
            warnings.warn(
                f"y declares the order {checks.listing(declared)}, but the event is the later in sorted order, "
                f"{classes.tolist()[1]!r}. To model {declared[1]!r}, pass y == {declared[1]!r}.",
                stacklevel=4,
            )


def _labels(y: Any, n_rows: int) -> Array:
    labels = np.asarray(y)
    if labels.ndim == 2 and labels.shape[1] == 1:
        labels = column_or_1d(labels, warn=True)
    if labels.shape != (n_rows,):
        raise ValueError(f"y has shape {labels.shape}, but X has {n_rows} rows. Give one value a row.")
    return labels


def _two_classes(labels: Array) -> tuple[Array, Array]:
    """The classes in sorted order, and 1.0 where a row has the second."""
    if labels.dtype == object:
        kind = pd.api.types.infer_dtype(labels)
        if kind.startswith("mixed") and kind != "mixed-integer-float":
            raise ValueError("Unknown label type: y mixes text and numbers. Convert it to one of them.")
        labels = labels if kind == "string" else np.array(labels.tolist())
    if labels.dtype.kind == "c" or (labels.dtype.kind == "f" and np.isinf(labels).any()):
        raise ValueError("y contains infinity or complex numbers. Remove or replace them.")
    classes = np.unique(labels)
    warn_of_stray_spellings("y", classes.tolist() if labels.dtype.kind in "OU" else ())
    if classes.size == 1:
        raise ValueError(f"y has only one class, {classes.tolist()[0]!r}. Both outcomes must occur.")
    if classes.size > 2 and labels.dtype.kind == "f" and (classes != classes.round()).any():
        raise ValueError("Unknown label type: y is continuous. Use the regressor.")
    if classes.size > 2:
        raise ValueError(
            f"Only binary classification is supported, but y has {classes.size} classes: "
            f"{checks.listing(classes.tolist())}. Merge them into two, or use OneVsRestClassifier."
        )
    return classes, (labels == classes[1]).astype(float)


def _warn_if_misaligned(X: Any, **others: Any) -> None:
    for name, other in others.items():
        indexed = isinstance(X, pd.DataFrame) and isinstance(other, pd.Series) and len(other) == len(X)
        if indexed and not other.index.equals(X.index) and other.index.isin(X.index).all():
            warnings.warn(
                f"X and {name} have the same index in different orders, and are matched by position. "
                f"To match by label, pass {name}.loc[X.index].",
                stacklevel=5,
            )
