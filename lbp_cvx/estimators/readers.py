"""How each kind of estimator reads its ``y``."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import column_or_1d

from lbp_cvx import checks
from lbp_cvx.dictionaries.table import warn_of_stray_spellings
from lbp_cvx.estimators.training import Outcome
from lbp_cvx.families import family_of
from lbp_cvx.families.base import Family
from lbp_solvers.arrays import Array


@dataclass(frozen=True)
class NumberReader:
    family: Family

    def cells(self, y: Any, n_rows: int) -> Array:
        labels = _labels(y, n_rows)
        return checks.numbers("y", y if hasattr(y, "iloc") else labels, n_rows, allow_missing=True)

    def encode(self, cells: Array, y: Any) -> Outcome:
        return Outcome(cells, self.family)


class ClassReader:
    def cells(self, y: Any, n_rows: int) -> Array:
        return _labels(y, n_rows)

    def encode(self, cells: Array, y: Any) -> Outcome:
        classes, events = _two_classes(cells)
        _warn_of_declared_order(y, classes)
        return Outcome(events, family_of("bernoulli"), classes)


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
