"""Numerical checks of a row loss: that its derivatives are right, that it is convex, and that it has no kink."""

from collections.abc import Callable, Iterator

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.losses.explicit import Derivatives

_RIGHT = 1e-3  # relative error of a derivative
_N_PLACES = 17  # predictors of each row, between which a kink is looked for
_KINK_TESTS = ((16, 1e-2), (26, 1e-4))
"""Halvings toward a kink, and the share of its rise that must be left. The second clears a bend that is only narrow
beside the response's units, but not a power just above one."""


def _trial_predictors(y: Array) -> Iterator[tuple[Array, float]]:
    """Predictors near zero, as under a link, and near the response, each with the distance over which they spread."""
    rng = np.random.default_rng(0)
    spread = float(y.std()) or 1.0
    yield rng.normal(size=y.size), 1.0
    yield y + spread * rng.normal(size=y.size), spread


def require_derivatives(rows: Callable[[Array, Array], Derivatives], y: Array) -> None:
    """Refuse the first of the three functions that is wrong, by name."""
    with np.errstate(all="ignore"):
        for number, (f, spread) in enumerate(_trial_predictors(y)):
            here = np.array(rows(y, f))
            step = 1e-6 * min(spread, max(1.0, 1e-3 * spread))
            low, high = (np.array(rows(y, f + sign * step)) for sign in (-1, 1))
            usable = np.asarray(np.isfinite([low, here, high]).all(axis=(0, 1)))
            if not number and not usable.all():
                raise ValueError(
                    _fault_message("value, gradient and curvature must be finite for every f", ~usable, y, f)
                )
            for k, (name, of) in enumerate((("gradient", "value"), ("curvature", "gradient")), 1):
                # A piecewise loss may change between the points, so any slope within theirs will do.
                slope = (high - low)[k - 1] / (2 * step)
                least, most = np.sort([low[k], high[k]], axis=0)
                slack = _RIGHT * (np.abs(slope) + np.median(np.abs(slope[usable])) if usable.any() else 0.0)
                slack = slack + 1e-14 * (np.abs(here[k - 1]) + np.abs(f * here[k]) + 1) / step  # for rounding
                if (wrong := usable & ((slope < least - slack) | (slope > most + slack))).any():
                    found = f"It gives {here[k][wrong][0]:.6g} where differences give {slope[wrong][0]:.6g}."
                    raise ValueError(
                        f"{_fault_message(f'{name} is not the derivative of {of} in f', wrong, y, f)} {found}"
                    )
            if (wrong := usable & (here[2] < -1e-9 * (1 + np.abs(here[1])))).any():
                raise ValueError(_fault_message("value is not convex, as curvature is negative", wrong, y, f))
        if has_kink(rows, y):
            raise ValueError("gradient jumps, so the loss has a kink. Write it in CVXPY's atoms, or smooth it.")


def _fault_message(fault: str, wrong: Array, y: Array, f: Array) -> str:
    return f"lc.losses.smooth: {fault}; see y = {y[wrong][0]:.6g}, f = {f[wrong][0]:.6g}."


def has_kink(rows: Callable[[Array, Array], Derivatives], y: Array) -> bool:
    """Whether some row's gradient jumps.

    Each row bisects the interval in which its gradient rises most beyond what its curvature explains. At a kink, the
    rise does not vanish as the interval shrinks.
    """
    every = np.arange(y.size)
    near_response = every % 2  # the other rows look near zero, as under a link
    spreads = np.where(near_response, float(y.std()) or 1.0, 1.0)
    places = np.where(near_response, y, 0.0) + np.outer(np.linspace(-4, 4, _N_PLACES) + 0.01, spreads)
    _, slopes, curvatures = np.moveaxis(np.nan_to_num([rows(y, f) for f in places], posinf=0.0, neginf=0.0), 1, 0)
    rises = np.diff(slopes, axis=0)
    excess = rises - np.maximum(curvatures[1:], curvatures[:-1]) * np.diff(places, axis=0)
    worst = (excess / (np.abs(slopes[1:]) + np.abs(slopes[:-1]) + 1e-300)).argmax(axis=0)
    low, high = places[[worst, worst + 1], every]
    at_low, at_high = slopes[[worst, worst + 1], every]
    first_rise = rises[worst, every]
    jumps = first_rise > 1e-9 * np.abs(slopes).max(axis=0)
    for n_halvings, share in _KINK_TESTS:
        for _ in range(n_halvings if jumps.any() else 0):
            middle = (low + high) / 2
            at_middle = rows(y, middle)[1]
            left = at_middle - at_low > at_high - at_middle
            low = np.where(left, low, middle)
            at_low = np.where(left, at_low, at_middle)
            high = np.where(left, middle, high)
            at_high = np.where(left, at_middle, at_high)
        jumps &= at_high - at_low > share * first_rise
    return bool(jumps.any())


def bend_of(rows: Callable[[Array, Array], Derivatives], scale: float) -> float | None:
    """For a loss of the residual alone that grows more slowly than a square, the half width of its bend; else None.

    That is the change of its slope over twice its greatest curvature, as Huber's threshold is. It is infinite if the
    slope never stops changing. ``scale`` is about the size of the residuals.
    """
    residuals = scale * np.outer([-1, 1], np.append(0, np.logspace(-12, 6, 73)))
    with np.errstate(all="ignore"):
        _, slopes, curvatures = np.reshape(rows(0 * residuals.ravel(), residuals.ravel()), (3, *residuals.shape))
        growth = np.abs(slopes[:, -1] / slopes[:, -5]).max()  # over the last factor of ten
    if not growth < 9:
        return None
    return float(np.ptp(slopes[:, -1]) / (2 * np.nanmax(curvatures))) if growth < 1 + _RIGHT else np.inf


def is_smooth_by_row(rows: Callable[[Array, Array], Derivatives], y: Array) -> bool:
    """Whether the loss is finite, has no kink, and in each row depends on that row's predictor alone."""
    (f, _), (other, _) = _trial_predictors(y)
    half = np.random.default_rng(0).random(y.size) < 0.5
    with np.errstate(all="ignore"):
        here = np.array(rows(y, f))
        moved = rows(y, np.where(half, f, other))[0]
        return bool(np.isfinite(here).all() and np.allclose(here[0][half], moved[half]) and not has_kink(rows, y))
