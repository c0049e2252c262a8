"""Losses for problems that are written by hand. ``method="lbp"`` knows them."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from lbp_cvx import checks
from lbp_cvx.families import SmoothLoss, family_of
from lbp_solvers.arrays import Array

__all__ = ["cox", "smooth"]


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


def smooth(
    value: Callable[[Array, Array], Array],
    gradient: Callable[[Array, Array], Array],
    curvature: Callable[[Array, Array], Array],
    *,
    mean: Callable[[Array], Array] | None = None,
    sample: Callable[[np.random.Generator, Array], Array] | None = None,
) -> SmoothLoss:
    """A convex loss of each row, from NumPy functions. Pass it as ``family=``, or call it on ``(y, X @ beta)``.

    The derivatives and the convexity are checked numerically on your ``y``. Only the fast solver can run the loss.

    Parameters
    ----------
    value, gradient, curvature : functions of arrays (y, f)
        Each row's loss, and its first and second derivative in ``f``.
    mean : function of f, optional
        What ``predict`` returns; by default ``f``, or in a classifier the chance that the loss implies.
        A model that predicts through such code can be pickled, but not saved.
    sample : function of (rng, f), optional
        Draws a response for each row, for the bootstrap. By default the responses are drawn from those seen.

    Examples
    --------
    >>> import numpy as np
    >>> import lbp_cvx as lc
    >>> log_cosh = lc.losses.smooth(
    ...     lambda y, f: np.logaddexp(f - y, y - f), lambda y, f: np.tanh(f - y), lambda y, f: 1 - np.tanh(f - y) ** 2
    ... )
    >>> data = lc.datasets.lbp_simulation(1, random_state=0)  # simulated
    >>> y = data.logit + np.random.default_rng(1).standard_t(2, len(data.X))
    >>> model = lc.COSSORegressor(family=log_cosh).fit(data.X, y)
    >>> sorted(model.p_values_.index[model.p_values_ < 0.05])
    ['x1', 'x3', 'x6', 'x8']
    """
    for name, function in {"value": value, "gradient": gradient, "curvature": curvature}.items():
        if not callable(function):
            raise TypeError(f"{name} must be a function of the arrays y and f, not {function!r}.")
    return SmoothLoss(value, gradient, curvature, mean, sample)
