"""Converts the user's frames to pandas, and their labels and levels to plain Python values."""

import unicodedata
import warnings
from collections.abc import Iterable
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from narwhals.dependencies import get_pyarrow, is_polars_dataframe
from scipy import sparse

from lbp_solvers.arrays import Array


def as_frame(X: Any) -> tuple[pd.DataFrame, tuple[Any, ...] | None]:
    """``X`` as a DataFrame that shares its memory where it can, and its column labels if it has any."""
    if sparse.issparse(X):
        raise TypeError("Sparse data was passed, but only LPS and terms= take it. Convert it with X.toarray().")
    if is_polars_dataframe(X):  # column by column, since polars' to_pandas needs pyarrow
        X = pd.DataFrame({series.name: _to_pandas(series) for series in nw.from_native(X).iter_columns()})
    elif _is_arrow(X):
        X = X.to_pandas()
    if isinstance(X, pd.DataFrame):
        X = _without_arrow_dictionaries(X)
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


def column_labels(X: Any) -> list[Any] | None:
    """The labels of a pandas, polars or Arrow table's columns, without converting it; None for an array."""
    if isinstance(X, pd.DataFrame) or is_polars_dataframe(X):
        return list(X.columns)
    return getattr(X, "column_names", None) if _is_arrow(X) else None


def _is_arrow(value: Any) -> bool:
    """Whether this is an Arrow table or array. Narwhals wraps neither a record batch nor a plain array."""
    arrow = get_pyarrow()
    return arrow is not None and isinstance(value, arrow.Table | arrow.RecordBatch | arrow.Array | arrow.ChunkedArray)


def _is_arrow_dictionary(dtype: Any) -> bool:
    return isinstance(dtype, pd.ArrowDtype) and get_pyarrow().types.is_dictionary(dtype.pyarrow_dtype)


def _without_arrow_dictionaries(frame: pd.DataFrame) -> pd.DataFrame:
    positions = [j for j, dtype in enumerate(frame.dtypes) if _is_arrow_dictionary(dtype)]
    if positions:
        frame = frame.copy(deep=False)
    for j in positions:
        frame.isetitem(j, with_categories(frame.iloc[:, j]))
    return frame


def with_categories(column: Any) -> Any:
    """An Arrow dictionary as a categorical, which has its levels' order; any other column as it is."""
    column = column.to_pandas() if _is_arrow(column) else column
    column = column.squeeze("columns") if isinstance(column, pd.DataFrame) else column
    if not _is_arrow_dictionary(getattr(column, "dtype", None)):
        return column
    return pd.Series(column).array.__arrow_array__().to_pandas().array


def _to_pandas(series: Any) -> Any:
    """A narwhals column's values in a form that pandas holds without loss."""
    dtype = series.dtype
    if dtype.is_integer() and series.null_count():  # as floats, long identifiers would merge
        return pd.arrays.IntegerArray(series.fill_null(0).to_numpy(), series.is_null().to_numpy())
    if dtype.is_integer() or dtype.is_float():
        return series.to_numpy()
    values = pd.Series(series.to_list(), dtype=object)
    if isinstance(dtype, nw.Enum):
        return pd.Categorical(values, list(dtype.categories), ordered=True)
    return pd.Categorical(values) if dtype == nw.Categorical else values


def plain(value: Any) -> Any:
    """A level or label as a Python bool, number or string."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value if isinstance(value, bool | int | float | str) else str(value)


def as_labels(values: Any) -> Array:
    """As an array, in which a missing value has become neither text nor a reason to round whole numbers."""
    array = np.asarray(values)
    may_hold_nulls = isinstance(values, list | tuple) or hasattr(values, "null_count")  # as polars and Arrow do
    if array.dtype.kind in "Uf" and may_hold_nulls:
        exact = np.array(values.to_list() if hasattr(values, "to_list") else values, dtype=object)
        return exact if pd.isna(exact).any() else array
    return array


def in_both_types(labels: Iterable[Any]) -> list[Any]:
    """The numbers among these labels that are there as text too."""
    labels = list(labels)
    texts = pd.Series([label for label in labels if isinstance(label, str)])
    numbers = set(pd.to_numeric(texts, errors="coerce").tolist())
    return [label for label in labels if not isinstance(label, str) and label in numbers] if numbers else []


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


def _shown_apart(levels: list[Any]) -> str:
    """The levels for a message, with escapes if some would otherwise print the same."""
    printed = {unicodedata.normalize("NFKC", str(level)) for level in levels}
    return " and ".join(map(ascii if len(printed) < len(levels) else repr, levels))


def warn_of_stray_spellings(owner: str, levels: Iterable[Any]) -> None:
    if groups := spelled_alike(levels):
        shown = "; ".join(map(_shown_apart, groups[:10]))
        warnings.warn(
            f"{owner} has levels that differ only in case, spacing, a full stop or Unicode form: "
            f"{shown}. They are fitted as different levels. Merge any that are one.",
            stacklevel=2,
        )


def row_labels(X: Any, n_rows: int) -> pd.Index:
    return X.index if isinstance(X, pd.DataFrame) else pd.RangeIndex(n_rows)
