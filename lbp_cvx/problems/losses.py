"""Losses for problems that are written by hand. Every CVXPY solver takes them, and ``method="lbp"`` knows them."""

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from lbp_cvx import checks
from lbp_cvx.families import family_of

__all__ = ["cox"]


def cox(
    f: cp.Expression,
    time: ArrayLike,
    event: ArrayLike,
    *,
    entry: ArrayLike | None = None,
    strata: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> cp.Expression:
    """Cox's negative log partial likelihood, summed over the events, with Efron's terms for ties.

    Parameters
    ----------
    f : affine Expression of shape (n,)
        The log hazard ratios, such as ``X @ beta``.
    time, event : array of shape (n,)
        When each row leaves, and whether it has the event then.
    entry : array of shape (n,), optional
        A row is at risk only after this time.
    strata : array of n labels, optional
        Rows are compared only within their stratum.
    weights : array of shape (n,), optional
        A weight counts as that many repeats of its row.
    """
    f = f if isinstance(f, cp.Expression) else cp.Constant(np.asarray(f, dtype=float))
    if f.size != max(f.shape, default=1):
        raise ValueError(f"f must be a vector with one entry a row, but it has shape {f.shape}.")
    given = {"time": time, "event": event, "entry": entry, "strata": strata}
    y = {name: np.asarray(values) for name, values in given.items() if values is not None}
    for name, values in y.items():
        if values.shape != (f.size,):
            raise ValueError(f"{name} has shape {values.shape}, but f has {f.size} entries. Give one value a row.")
    flat = f if f.ndim == 1 else cp.reshape(f, (f.size,), order="F")
    response = family_of("cox").read(y, checks.row_weights("weights", weights, f.size), None)
    return response.total * response.family.declare(response, cp.Constant(response.y), flat)
