"""Class labels: how they are read and checked."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import column_or_1d

from lbp_cvx.frames import as_labels, warn_of_stray_spellings, with_categories
from lbp_solvers.arrays import Array

_MOST_CLASSES = 50  # each has a predictor of its own; more than this are a measurement or an identifier


def one_column(y: Any, n_rows: int) -> Array:
    """``y`` as a flat array with one label a row."""
    labels = as_labels(y)
    if labels.ndim == 2 and labels.shape[1] == 1:
        labels = column_or_1d(labels, warn=True)
    if labels.shape != (n_rows,):
        raise ValueError(f"y has shape {labels.shape}, but X has {n_rows} rows. Give one value a row.")
    return labels


def classes_of(labels: Array, name: str = "y", *, is_scale: bool = False) -> tuple[Array, Array]:
    """The classes in sorted order, and each row's position among them. Those of a scale may be fractions."""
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
    if classes.size > 2 and labels.dtype.kind == "f" and (classes != classes.round()).any() and not is_scale:
        raise ValueError(f"Unknown label type: {name} is continuous. Use the regressor.")
    if classes.size > _MOST_CLASSES:
        raise ValueError(
            f"{name} has {classes.size:,} classes, and at most {_MOST_CLASSES} can be fitted. "
            "If it is continuous or a count, use the regressor; otherwise merge the rare classes."
        )
    return classes, codes


def scale_of(y: Any, labels: Array) -> tuple[Array, Array, Array]:
    """Ordered classes in sorted order, the same from the lowest up, and each label's position in that order.

    ``y`` may declare the order, and may then mix numbers with text, which is sorted after them.
    """
    distinct = pd.unique(labels)
    declared = declared_order(y, distinct)
    n_texts = sum(isinstance(label, str) for label in distinct)
    if declared is not None and 0 < n_texts < distinct.size and not pd.isna(distinct).any():
        classes = np.array(sorted(declared, key=lambda label: (isinstance(label, str), label)), dtype=object)
    else:
        classes = classes_of(labels, is_scale=declared is not None or 2 * distinct.size < labels.size)[0]
    if declared is None and classes.dtype.kind in "OU":
        raise ValueError(
            "family='ordinal' needs the order of the classes, which text does not have. Pass y as numbers, or as "
            "pd.Categorical(y, categories=[lowest, ..., highest], ordered=True)."
        )
    order = classes if declared is None else classes[list(map(classes.tolist().index, declared))]
    return classes, order, pd.Index(order).get_indexer(labels)


def declared_order(y: Any, classes: Array) -> list[Any] | None:
    """The classes in the order of an ordered categorical ``y``."""
    y = with_categories(y)
    dtype: Any = getattr(y, "dtype", None)
    if getattr(dtype, "ordered", False) or type(dtype).__name__ == "Enum":
        return [level for level in dtype.categories.to_list() if level in classes.tolist()]
    return None
