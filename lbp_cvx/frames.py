"""The user's frames, labels and levels as plain ones."""

import unicodedata
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from lbp_solvers.arrays import Array


def as_frame(X: Any) -> tuple[pd.DataFrame, tuple[Any, ...] | None]:
    """``X`` as a DataFrame that shares its memory where it can, and its column labels if it has any."""
    if sparse.issparse(X):
        raise TypeError("Sparse data was passed, but only LPS and terms= take it. Convert it with X.toarray().")
    if type(X).__module__.startswith("polars") and hasattr(X, "get_columns"):
        X = pd.DataFrame({series.name: _from_polars(series) for series in X.get_columns()})
    X = X.to_pandas() if _is_arrow(X) else X
    if isinstance(X, pd.DataFrame) and any(map(_is_arrow_dictionary, X.dtypes)):
        X = X.copy(deep=False)
        for j in np.flatnonzero(list(map(_is_arrow_dictionary, X.dtypes))):
            X.isetitem(j, with_categories(X.iloc[:, j]))
    labels = tuple(X.columns) if isinstance(X, pd.DataFrame) else None
    if labels is None:
        array = np.asarray(X)
        if array.dtype.kind == "U" and not isinstance(X, np.ndarray):
            array = np.asarray(X, dtype=object)  # keeps the numbers in a list of mixed rows
        if array.ndim != 2:
            raise ValueError(
                f"X must be a table with two dimensions, not shape {array.shape}. Reshape your data: "
                "X.reshape(-1, 1) for one column, X.reshape(1, -1) for one row."
            )
        X = pd.DataFrame(array, copy=False)
    for count, what in zip(X.shape, ("sample(s)", "feature(s)"), strict=True):
        if count == 0:
            raise ValueError(f"X has 0 {what} (shape={X.shape}) while a minimum of 1 is required.")
    return X, labels


def _is_arrow(value: Any) -> bool:
    return type(value).__module__.startswith("pyarrow")


def _is_arrow_dictionary(dtype: Any) -> bool:
    return hasattr(getattr(dtype, "pyarrow_dtype", None), "ordered")


def with_categories(column: Any) -> Any:
    """An Arrow dictionary as a categorical, which has its levels' order; any other column as it is."""
    column = column.to_pandas() if _is_arrow(column) else column
    column = column.squeeze("columns") if isinstance(column, pd.DataFrame) else column
    if not _is_arrow_dictionary(getattr(column, "dtype", None)):
        return column
    return pd.Series(column).array.__arrow_array__().to_pandas().array


def _from_polars(series: Any) -> Any:
    if series.dtype.is_integer() and series.null_count():  # as floats, long identifiers would merge
        return pd.arrays.IntegerArray(series.fill_null(0).to_numpy(), series.is_null().to_numpy())
    if series.dtype.is_integer() or series.dtype.is_float():
        return series.to_numpy()
    values = pd.Series(series.to_list(), dtype=object)
    kind = type(series.dtype).__name__
    if kind in ("Enum", "Categorical"):
        return pd.Categorical(values, series.dtype.categories.to_list() if kind == "Enum" else None, kind == "Enum")
    return values


def plain(value: Any) -> Any:
    """A level or label as a Python bool, number or string."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value if isinstance(value, bool | int | float | str) else str(value)


def as_labels(values: Any) -> Array:
    """As an array, in which a missing value has become neither text nor a reason to round whole numbers."""
    array = np.asarray(values)
    if array.dtype.kind in "Uf" and (hasattr(values, "null_count") or isinstance(values, list | tuple)):
        exact = np.array(values.to_list() if hasattr(values, "to_list") else values, dtype=object)
        return exact if pd.isna(exact).any() else array
    return array


def in_both_types(labels: Iterable[Any]) -> list[Any]:
    """The numbers among these labels that are there as text too."""
    labels = list(labels)
    numbers = set(pd.to_numeric(pd.Series([own for own in labels if isinstance(own, str)]), errors="coerce").tolist())
    return [own for own in labels if not isinstance(own, str) and own in numbers] if numbers else []


def require_one_type(owner: str, labels: Iterable[Any]) -> None:
    if twice := in_both_types(labels):
        raise ValueError(
            f"{owner} has {plain(twice[0])!r} both as a number and as text, as joined files may. Convert it to one "
            "type, as with astype(str)."
        )


def require_exact_labels(owner: str, labels: Any) -> None:
    """Refuse floats too large to tell neighbouring whole numbers apart."""
    floats = np.asarray(labels)
    if labels.dtype.kind == floats.dtype.kind == "f" and (np.spacing(np.abs(floats)) > 1).any():
        raise ValueError(
            f"{owner} holds long identifiers as floats, in which different ones may have become equal. A missing value "
            "does that to whole numbers. Read it again as text, or as dtype='Int64'."
        )


def _spelling(level: str) -> str:
    """Text without its case, spacing, invisible marks, final full stop and Unicode form."""
    folded = unicodedata.normalize("NFKC", level).casefold()
    return "".join(c for c in folded if not c.isspace() and unicodedata.category(c) != "Cf").rstrip(".")


def spelled_alike(levels: Iterable[Any]) -> list[list[Any]]:
    """The sets of levels that differ only in their spelling."""
    groups: dict[str, list[Any]] = {}
    for level in levels:
        groups.setdefault(_spelling(str(level)), []).append(level)
    return [group for group in groups.values() if len(group) > 1]


def warn_of_stray_spellings(owner: str, levels: Iterable[Any]) -> None:
    if groups := spelled_alike(levels):
        # Escapes tell apart levels that would print the same.
        shown = [
            map(ascii if len({unicodedata.normalize("NFKC", str(v)) for v in g}) < len(g) else repr, g) for g in groups
        ]
        warnings.warn(
            f"{owner} has levels that differ only in case, spacing, a full stop or Unicode form: "
            f"{'; '.join(map(' and '.join, shown[:10]))}. They are fitted as different levels. Merge any that are one.",
            stacklevel=2,
        )


def row_labels(X: Any, n_rows: int) -> pd.Index:
    return X.index if isinstance(X, pd.DataFrame) else pd.RangeIndex(n_rows)
