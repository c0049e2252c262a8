"""Class labels: how they are read and checked."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import column_or_1d

from lbp_cvx.frames import warn_of_stray_spellings
from lbp_solvers.arrays import Array

_MOST_CLASSES = 50  # each has a predictor of its own; more than this are a measurement or an identifier


def one_column(y: Any, n_rows: int) -> Array:
    labels = np.asarray(y)
    if labels.ndim == 2 and labels.shape[1] == 1:
        labels = column_or_1d(labels, warn=True)
    if labels.shape != (n_rows,):
        raise ValueError(f"y has shape {labels.shape}, but X has {n_rows} rows. Give one value a row.")
    return labels


def classes_of(labels: Array, name: str = "y") -> tuple[Array, Array]:
    """The classes in sorted order, and each row's position among them."""
    if (missing := pd.isna(labels)).any():
        raise ValueError(f"{name} is missing in {missing.sum()} rows. Drop or fill them.")
    if labels.dtype == object:
        kind = pd.api.types.infer_dtype(labels)
        if kind.startswith("mixed") and kind != "mixed-integer-float":
            raise ValueError(f"Unknown label type: {name} mixes text and numbers. Convert it to one of them.")
        labels = labels if kind == "string" else np.array(labels.tolist())
    if labels.dtype.kind == "c" or (labels.dtype.kind == "f" and np.isinf(labels).any()):
        raise ValueError(f"{name} contains infinity or complex numbers. Remove or replace them.")
    classes, codes = np.unique(labels, return_inverse=True)
    warn_of_stray_spellings(name, classes.tolist() if labels.dtype.kind in "OU" else ())
    if classes.size == 1:
        raise ValueError(f"{name} has only one class, {classes.tolist()[0]!r}. Both outcomes must occur.")
    if classes.size > 2 and labels.dtype.kind == "f" and (classes != classes.round()).any():
        raise ValueError(f"Unknown label type: {name} is continuous. Use the regressor.")
    if classes.size > _MOST_CLASSES:
        raise ValueError(
            f"{name} has {classes.size:,} classes, and at most {_MOST_CLASSES} can be fitted. "
            "If it is continuous or a count, use the regressor; otherwise merge the rare classes."
        )
    return classes, codes


def ordered_classes(y: Any, labels: Array) -> tuple[Array, Array]:
    """The classes from the lowest to the highest, and each label's position among them. ``y`` may declare the order."""
    classes, codes = classes_of(labels)
    if (declared := declared_order(y, classes)) is None:
        if classes.dtype.kind in "OU":
            raise ValueError(
                "family='ordinal' needs the order of the classes, which text does not have. Pass y as numbers, or as "
                "pd.Categorical(y, categories=[lowest, ..., highest], ordered=True)."
            )
        return classes, codes
    order = classes.searchsorted(declared)
    return classes[order], order.argsort()[codes]


def declared_order(y: Any, classes: Array) -> list[Any] | None:
    """The classes in the order of an ordered categorical ``y``."""
    y = y.squeeze("columns") if isinstance(y, pd.DataFrame) else y
    dtype: Any = getattr(y, "dtype", None)
    if getattr(dtype, "ordered", False) or type(dtype).__name__ == "Enum":
        return [level for level in dtype.categories.to_list() if level in classes.tolist()]
    return None
