"""Checks of options and of per-row arguments, with errors that name the argument."""

from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

import numpy as np

from lbp_solvers.arrays import Array

TEMPORAL = ("datetime64", "datetime", "date", "timedelta64", "timedelta", "time", "period")


def unknown(what: str, name: Any, known: Iterable[Any]) -> str:
    """A message for a name that is not among the known ones."""
    names = [str(item) for item in known]
    close = get_close_matches(str(name), names[:10_000], n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return f"Unknown {what} {name!r}.{hint} Choose from: {listing(names)}."


def listing(items: Iterable[Any], most: int = 12) -> str:
    shown = [repr(item) for item in items]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most:,} more" if len(shown) > most else "")


def one_of(argument: str, value: Any, choices: Iterable[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(unknown(argument, value, choices))
    return value


def whole_number(argument: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{argument} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def positive(argument: str, value: Any, below: float = np.inf) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < below:
        limit = f" and below {below}" if below < np.inf else ""
        raise ValueError(f"{argument} must be a finite number above 0{limit}, not {value!r}.")
    return float(value)


def numbers(argument: str, values: Any, n_rows: int, *, allow_missing: bool = False, unused: Any = False) -> Array:
    """A copy of ``values`` as one finite float a row. The rows that ``unused`` marks become zero."""
    from pandas.api.types import infer_dtype  # a hand-written solve needs no pandas

    if np.iscomplexobj(np.asarray(values)):
        raise ValueError(f"Complex data not supported: {argument} must be real.")
    if infer_dtype(np.ravel(np.asarray(values)), skipna=True) in TEMPORAL:
        raise ValueError(
            f"{argument} holds dates or durations. Convert it to a number in a unit of your choice, as with "
            f"({argument} - start) / pd.Timedelta(days=1)."
        )
    try:
        if hasattr(values, "iloc"):
            values = values.to_numpy(dtype=float, na_value=np.nan)
        array = np.asarray(values).astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{argument} must hold numbers ({error}). Convert it first.") from None
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.shape != (n_rows,):
        raise ValueError(f"{argument} has shape {array.shape}, but X has {n_rows} rows. Give one value a row.")
    array = np.where(unused, 0.0, array)
    if np.isinf(array).any():
        raise ValueError(f"{argument} contains infinity in {np.isinf(array).sum()} rows. Remove or replace them.")
    if not allow_missing and np.isnan(array).any():
        raise ValueError(f"{argument} contains NaN in {np.isnan(array).sum()} rows. Drop or fill them.")
    return array


def row_weights(argument: str, values: Any, n_rows: int) -> Array:
    """Weights that count as repeats of their rows. Those that average below 1 are scaled up to average 1."""
    if values is None:
        return np.ones(n_rows)
    weights = numbers(argument, np.full(n_rows, values) if isinstance(values, Real) else values, n_rows)
    if (weights < 0).any():
        raise ValueError(f"{argument} is negative in {(weights < 0).sum()} rows. Weights must be zero or more.")
    if not weights.any():
        raise ValueError(f"{argument} is zero in every row. At least one weight must be positive.")
    return weights / min(1.0, weights[weights > 0].mean())
