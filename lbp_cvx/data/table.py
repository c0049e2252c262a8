"""Table input: pandas, polars and NumPy become one float matrix, with level codes for categorical columns."""

import re
import warnings
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from lbp_cvx.checks import TEMPORAL, listing, unknown
from lbp_cvx.data.snps import Snp, as_snp, snps_of
from lbp_cvx.frames import (
    as_frame,
    column_labels,
    in_both_types,
    plain,
    require_exact_labels,
    require_one_type,
    warn_of_stray_spellings,
)
from lbp_solvers.arrays import Array, require_memory

UNSEEN = -1.0
"""The code of a level that training did not have."""
MISSING = "(missing)"
"""The level that stands for a missing value, where that has an effect of its own."""
CONSTANT = "(intercept)"
"""The name of a model's constant among its terms."""

_COPIES = 3  # of a table, while it is read and checked
_MOST_LEVELS = 50
_FEWEST_LABELS = 30  # distinct whole numbers that may be an identifier
_NUMERIC = ("integer", "floating", "mixed-integer-float", "decimal", "empty")
_DATE_TEXT = r"\s*(\d{4}[-/.]\d{1,2}[-/.]\d{1,2}|\d{1,2}[-/.]\d{1,2}[-/.]\d{2,4})([ T].*)?"
_NUMBER_TEXT = r"\s*[-+$€£<>]?\s*(\d[\d,' ]*\.?\d*|\.\d+)([eE][-+]?\d+)?\s*%?\s*"


@dataclass(frozen=True)
class Column:
    """A variable's name and, if it is categorical, its levels in the order of their codes.

    With ``missing``, a missing value has an effect of its own; in a categorical column it is the last level.
    Otherwise it is taken for the value or code ``typical``, if there is one. ``ordered`` says that the levels
    were declared to have an order, and ``random`` that they have random effects.
    """

    name: str
    levels: tuple[Any, ...] | None = None
    missing: bool = False
    typical: float | None = None
    ordered: bool = False
    random: bool = False
    snp: Snp | None = None


@dataclass(frozen=True)
class Table:
    """Columns and their values; NaN marks a missing one. ``labels`` are the user's own, None for an array."""

    columns: tuple[Column, ...]
    values: Array
    labels: tuple[Any, ...] | None

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @property
    def categorical(self) -> list[bool]:
        return [column.levels is not None for column in self.columns]

    def position(self, key: Any, argument: str) -> int:
        return position(key, self.names, self.labels, argument)

    def rows(self, keep: Array) -> "Table":
        """The table on some rows, without the levels that those rows lack."""
        values = self.values[keep]
        columns = list(self.columns)
        for j, column in enumerate(columns):
            if column.levels is not None:
                known = ~np.isnan(values[:, j])
                codes, values[known, j] = np.unique(values[known, j], return_inverse=True)
                levels = tuple(column.levels[int(code)] for code in codes)
                columns[j] = replace(column, levels=levels)
        return Table(tuple(columns), values, self.labels)


def position(key: Any, names: list[str], labels: tuple[Any, ...] | None, argument: str) -> int:
    """Where a column is, given its label, its name or its position."""
    if not isinstance(key, bool | np.bool_):
        if labels is not None and key in labels:
            return labels.index(key)
        if isinstance(key, str) and key in names:
            return names.index(key)
        if isinstance(key, int | np.integer) and 0 <= key < len(names):
            return int(key)
    raise ValueError(f"{argument}: {unknown('column', key, names)}")


def as_list(value: Any) -> list[Any]:
    """One column or several, as a list."""
    if value is None:
        return []
    return [value] if isinstance(value, str | int | np.integer) else list(value)


def expanded(X: Any) -> Any:
    """A sparse ``X`` as an array, since a table is held whole; any other as it is."""
    if not sparse.issparse(X):
        return X
    remedy = "Keep fewer columns, or write the problem in CVXPY, where method='lbp' keeps it sparse."
    require_memory(_COPIES * np.prod(X.shape, dtype=float), f"A sparse X of shape {X.shape}, once expanded,", remedy)
    return X.toarray(order="F")


def read_table(X: Any, categorical: Any = None, random: Iterable[Any] = ()) -> Table:
    """Read a training table. ``categorical`` lists further categorical columns, or maps columns to True or False.

    ``random`` has columns with random effects, or tuples that end in one.
    """
    if isinstance(X, Table):
        return X
    frame, labels = as_frame(X)
    names = [f"x{j}" for j in range(frame.shape[1])] if labels is None else [str(label) for label in labels]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"X has several columns named {listing(repeated)}. Give each its own name.")
    require_free_names(names, "X has a column")
    choices = categorical if isinstance(categorical, Mapping) else dict.fromkeys(as_list(categorical), True)
    chosen = {position(key, names, labels, "categorical"): bool(flag) for key, flag in choices.items()}
    last = (key[-1] if key and isinstance(key, tuple) and key not in (labels or ()) else key for key in random)
    groups = {position(key, names, labels, "forms") for key in last}
    values, rest = _plain_numbers(frame, chosen.keys() | groups)
    snps = snps_of(frame) if frame.attrs else {}
    columns = [Column(name, snp=as_snp(snps[name]) if name in snps else None) for name in names]
    for j, series in rest:
        if j in groups:
            require_exact_labels(f"Column {names[j]!r}", series)
            columns[j] = Column(names[j], _levels(series), random=True)
            require_one_type(f"Column {names[j]!r}", columns[j].levels or ())
        elif series.dtype == bool and j not in chosen:  # pattern searches have thousands of these
            flags = series.to_numpy()
            levels = (False, True) if flags.any() and not flags.all() else (bool(flags[0]),)
            columns[j] = Column(names[j], levels)
            values[:, j] = flags != levels[0]
            continue
        elif chosen.get(j) or (j not in chosen and _is_categorical(names[j], series)):
            ordered = bool(getattr(series.dtype, "ordered", False))
            columns[j] = replace(columns[j], levels=_levels(series), ordered=ordered)
            warn_of_stray_spellings(f"Column {names[j]!r}", columns[j].levels or ())
        values[:, j] = encode_column(columns[j], series)
    return Table(tuple(columns), values, labels)


def _plain_numbers(frame: pd.DataFrame, others: Collection[int]) -> tuple[Array, Iterable[tuple[int, pd.Series]]]:
    """A matrix with the plain numeric columns filled in at once; and the rest, with the ``others``, by position."""
    kinds = np.array([dtype.kind if isinstance(dtype, np.dtype) else "O" for dtype in frame.dtypes])
    values = np.zeros(frame.shape, order="F")
    is_plain = np.isin(kinds, list("iuf"))
    is_plain[list(others)] = False
    if is_plain.all():
        values[:] = frame.to_numpy()
    else:
        values[:, is_plain] = frame.take(np.flatnonzero(is_plain), axis=1).to_numpy()
    rising = np.sort(values[:_FEWEST_LABELS], axis=0)
    may_be_labels = (kinds != "f") & (rising[1:] != rising[:-1]).all(axis=0)
    rest = np.flatnonzero(~is_plain | may_be_labels | np.isinf(values).any(axis=0))
    series = (column for _, column in frame.take(rest, axis=1).items()) if rest.size else ()
    return values, zip(rest.tolist(), series, strict=True)


def require_free_names(names: list[str], owner: str) -> None:
    if CONSTANT in names:
        raise ValueError(
            f"{owner} named {CONSTANT!r}, which is the name of the model's own constant. Rename it, or drop it if it "
            "is a column of ones."
        )


def _is_categorical(name: str, series: pd.Series) -> bool:
    """Booleans, categories and text are categorical. What is probably neither kind is refused."""
    kind = pd.api.types.infer_dtype(series, skipna=True)
    if kind in TEMPORAL:
        raise _date_error(name)
    if kind in _NUMERIC or kind == "complex":
        if kind == "integer":
            _warn_if_identifier(name, series)
        return False
    if kind == "boolean":
        return True
    present = series.dropna()
    if kind.startswith("mixed") and not all(map(pd.api.types.is_scalar, present)):
        raise TypeError(f"Column {name!r} holds containers, but each argument must be a string or a number.")
    distinct = pd.Series(present.unique(), dtype=object).astype(str)
    remedy = f"or name it in categorical= if its {distinct.size} values are levels"
    if kind != "categorical":
        if distinct.str.fullmatch(_DATE_TEXT).mean() > 0.5:
            raise _date_error(name)
        if distinct.str.fullmatch(_NUMBER_TEXT).mean() > 0.5:
            raise ValueError(
                f"Column {name!r} holds numbers stored as text, such as {listing(distinct[:3])}. "
                f"Convert it with pandas.to_numeric, {remedy}."
            )
    if distinct.size > _MOST_LEVELS or distinct.size > max(15, present.size / 2):
        raise ValueError(
            f"Column {name!r} looks like an identifier: {distinct.size} distinct values in {present.size} rows. "
            f"Drop it, merge its rare values, give it random effects with forms={{{name!r}: 'random'}}, {remedy}."
        )
    return True


def _date_error(name: str) -> ValueError:
    return ValueError(f"Column {name!r} holds dates or times. Convert it to a number, such as days since a start.")


def _warn_if_identifier(name: str, series: pd.Series) -> None:
    if series.size < _FEWEST_LABELS or not series[:_FEWEST_LABELS].is_unique or not series.is_unique:
        return
    if series.max() - series.min() == series.size - 1 or re.search(r"(^|[\W_])(id|Id|ID)$|[a-z](Id|ID)$", name):
        warnings.warn(
            f"Column {name!r} looks like an identifier: every row has its own whole number. It is used as a "
            "continuous variable. Drop it, or convert it to float if it is a measurement.",
            stacklevel=2,
        )


def _levels(series: pd.Series) -> tuple[Any, ...]:
    if isinstance(series.dtype, pd.CategoricalDtype):
        return tuple(map(plain, series.cat.remove_unused_categories().cat.categories))
    return tuple(sorted({plain(v) for v in series.dropna().unique()}, key=lambda v: (isinstance(v, str), v)))


def encode_column(column: Column, values: Any) -> Array:
    """Floats for a continuous column; codes, NaN or `UNSEEN` for a categorical one."""
    series = values if isinstance(values, pd.Series) else pd.Series(values)
    if column.levels is not None:
        found, distinct = pd.factorize(series)
        code = {level: float(k) for k, level in enumerate(column.levels)}
        absent = code[MISSING] if column.missing else np.nan
        return np.array([code.get(plain(v), UNSEEN) for v in distinct] + [absent])[found]
    if series.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: column {column.name!r} must be real.")
    if series.dtype.kind in "mM":
        raise _date_error(column.name)
    try:
        array = series.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"Column {column.name!r} must hold numbers ({error}). Convert it first.") from None
    if np.isinf(array).any():
        raise ValueError(
            f"Column {column.name!r} contains infinity in {np.isinf(array).sum()} rows. Remove or replace them."
        )
    return np.asarray(array)


def require_filled(names: list[str], is_empty: Any) -> None:
    if empty := [names[j] for j in np.flatnonzero(is_empty)]:
        raise ValueError(f"Every value is missing (NaN) in {listing(empty)}. Drop or fill such a column.")


def require_complete(names: list[str], values: Array, remedy: str = "Drop or fill those rows.") -> None:
    counts = np.isnan(values).sum(axis=0)
    if counts.any():
        found = ", ".join(f"{names[j]!r} ({counts[j]})" for j in np.flatnonzero(counts)[:30])
        raise ValueError(f"Missing values (NaN) in {np.count_nonzero(counts)} column(s): {found}. {remedy}")


def by_name(X: Any, names: list[str]) -> Any:
    """A frame with just these columns, in this order, and of the same kind. An array stays as it is."""
    labels = column_labels(X)
    if labels is None or (given := [str(label) for label in labels]) == names:
        return X
    counts = Counter(given)
    if missing := [name for name in names if name not in counts]:
        others = sorted(set(given) - set(names))
        remedy = f"Add them, or rename them if they are among {listing(others)}." if others else "Add them."
        raise ValueError(f"X lacks columns that fit had (missing: {listing(missing)}). {remedy}")
    if repeated := [name for name in names if counts[name] > 1]:
        raise ValueError(f"X has several columns named {listing(repeated)}. Give each its own name.")
    if not isinstance(X, pd.DataFrame):
        return X.select(names)
    places = {name: j for j, name in enumerate(given)}
    return X.iloc[:, [places[name] for name in names]]


def read_like(X: Any, columns: tuple[Column, ...], *, named: bool, allow_unseen: bool, owner: str) -> Array:
    """Read new rows as the training table was read. If that was ``named``, a frame's columns are found by name."""
    names = [column.name for column in columns]
    frame, _ = as_frame(by_name(X, names) if named else X)
    if frame.shape[1] != len(columns):
        raise ValueError(f"X has {frame.shape[1]} features, but {owner} is expecting {len(columns)} features as input.")
    values, rest = _plain_numbers(frame, [j for j, column in enumerate(columns) if column.levels is not None])
    for j, series in rest:
        column = columns[j]
        values[:, j] = encode_column(column, series)
        if column.levels is not None and (new := values[:, j] == UNSEEN).any():
            _check_unseen(column, series[new], allow_unseen or column.random)
    _fill_typical(columns, values)
    complete = [j for j, column in enumerate(columns) if not column.missing]
    remedy = "Drop or fill those rows, or fit with missing='model'."
    require_complete(
        [names[j] for j in complete], values if len(complete) == len(names) else values[:, complete], remedy
    )
    return values


def _check_unseen(column: Column, new: pd.Series, allowed: bool) -> None:
    """Refuse new levels unless they are ``allowed``; and always refuse an old level that comes in another type."""
    levels = column.levels or ()
    unseen = list(map(plain, new.unique()))
    require_exact_labels(f"Column {column.name!r}", new)
    if in_both_types([*unseen, *levels]):
        raise ValueError(
            f"Column {column.name!r} has another type than in fit: it holds {listing(unseen, 3)}, where fit had "
            f"{listing(levels, 3)}. Convert it, as with astype(int) or astype(str)."
        )
    if not allowed:
        raise ValueError(
            f"Column {column.name!r} has levels not seen in fit: {listing(unseen)}. "
            f"Its levels are {listing(levels)}. Recode them, or set unseen='average'."
        )


def _fill_typical(columns: tuple[Column, ...], values: Array) -> None:
    """In place, fill the missing values of columns that have no effect for them, but do have a typical value."""
    for column, x in zip(columns, values.T, strict=True):
        if (column.typical == UNSEEN or column.random) and not column.missing:
            x[np.isnan(x)] = UNSEEN
        elif column.typical is not None and not column.missing and (absent := np.isnan(x)).any():
            x[absent] = column.typical
            levels = column.levels
            typical = column.typical
            shown = f"median, {typical:g}" if levels is None else f"commonest level, {levels[int(typical)]!r}"
            warnings.warn(
                f"Column {column.name!r} is missing in {absent.sum()} rows, but never was in fit, so the model has no "
                f"effect for that. It is taken as its {shown}.",
                stacklevel=2,
            )
