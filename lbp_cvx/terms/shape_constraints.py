"""Linear conditions under which a main effect rises, or is convex.

Between its knots a spline is a quartic, and a polynomial has any such shape that the polygon of its Bernstein
coefficients has. So a few rows for each interval hold the shape everywhere, where a grid holds it only at its points.
"""

from itertools import pairwise
from math import comb

import numpy as np

from lbp_cvx.terms.kernels import BUILT_IN, Spline
from lbp_cvx.terms.pieces import KERNEL_FORMULAS, Dictionary, corners_of
from lbp_solvers.arrays import Array

_DEGREE = 4
_WIDEST = 1 / 32  # of [0, 1]: the polygon is then close to the curve, and other kernels are close to quartics
_RIM = 1 / 128  # the widest interval at either end
_NARROWEST = {1: 1e-5, 2: 1e-3}  # by the order of the differences, which on a narrower interval are mostly rounding
_SAME_CORNER = 1e-9  # of [0, 1]
_ROUNDING = 2e-14  # of a column's largest value
_NODES = (1 - np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)) / 2
_TO_BERNSTEIN = np.linalg.inv(
    np.array([comb(_DEGREE, k) * _NODES**k * (1 - _NODES) ** (_DEGREE - k) for k in range(_DEGREE + 1)]).T
)


def rows_at(points: Array | None, values: Array, order: int) -> Array:
    """First or second differences of columns with these ``values``. Without ``points`` they are evenly spaced."""
    rounding = _ROUNDING * np.abs(values).max(axis=0) + np.zeros(values.shape)
    for step in range(order):
        if step and points is not None:
            values = values / np.diff(points)[:, None]
            rounding = rounding / np.diff(points)[:, None]
        values = np.diff(values, axis=0)
        rounding = rounding[1:] + rounding[:-1]
    # A line's second differences are rounding errors of either sign, which would forbid it.
    values = np.where(np.abs(values) > rounding, values, 0.0)
    sizes = np.abs(values).max(axis=1, keepdims=True)  # conic solvers would take tiny rows as met
    return np.asarray(values / np.where(sizes > 0, sizes, 1.0))


def rows_over_range(term: Dictionary, variable: int, order: int) -> Array:
    """Rows that are all nonnegative only if the term has the shape over its variable's whole range."""
    if (corners := _corners(term, variable, order)) is not None:
        return rows_at(corners, term.matrix(np.broadcast_to(corners[:, None], (corners.size, len(term.axes)))), order)
    ends, sharp = _intervals(term, variable, _NARROWEST[order])
    starts = ends[:-1, None]
    widths = np.diff(ends)[:, None]
    nodes = (starts + widths * _NODES).ravel()
    values = term.matrix(np.broadcast_to(nodes[:, None], (nodes.size, len(term.axes))))
    control = _TO_BERNSTEIN @ values.reshape(widths.size, _DEGREE + 1, -1)
    points = np.append(starts + widths * np.arange(_DEGREE) / _DEGREE, ends[-1])
    rows = rows_at(points, np.vstack([*control[:, :-1], control[-1, -1]]), order)
    # Where the curve has no corner, the rows at the start of an interval say nothing new.
    rows = np.delete(rows, np.subtract.outer(_DEGREE * (1 + np.flatnonzero(~sharp)), np.arange(order)).ravel(), axis=0)
    # A spline's curvature is zero at both ends and leaves them at opposite slopes, so those rows would cancel.
    return rows[2:-2] if order == 2 and isinstance(term.kernels[variable], Spline) else rows


def _corners(term: Dictionary, variable: int, order: int) -> Array | None:
    """For a term that is straight between some values, those values."""
    axis = term.axes[variable]
    factors = [piece.factors[0] for piece in term.pieces]
    if any(factor.mixing is None for factor in factors):
        return None
    inner = (corners for factor in factors if (corners := corners_of(axis, factor)) is not None)
    corners = np.unique(np.concatenate([axis.at(np.linspace(0, 1, 3)), *inner]))
    widths = np.diff(axis.unit(corners), append=np.inf)
    return np.asarray(corners[widths > _SAME_CORNER] if order == 2 else corners)


def _intervals(term: Dictionary, variable: int, narrowest: float) -> tuple[Array, Array]:
    """The ends of intervals without a knot inside, in the user's units, and whether each inner one may be a corner."""
    axis = term.axes[variable]
    factors = [piece.factors[0] for piece in term.pieces]
    knots = np.concatenate(
        [axis.heights, [_RIM, 1 - _RIM], *(f.anchors for f in factors if f.formula in KERNEL_FORMULAS)]
    )
    corners = axis.heights if type(term.kernels[variable]) in BUILT_IN.values() else knots
    corners = _apart(np.array([0.0, 1.0]), corners, narrowest / 10)
    knots = _apart(corners, knots, narrowest)
    unit = np.concatenate([np.linspace(a, b, int(np.ceil((b - a) / _WIDEST)) + 1)[:-1] for a, b in pairwise(knots)])
    ends, first = np.unique(axis.at(np.append(unit, 1.0)), return_index=True)
    return ends, np.isin(unit[first[1:-1]], corners)


def _apart(kept: Array, others: Array, least: float) -> Array:
    """``kept``, and those of ``others`` that are not close to a place already taken."""
    for place in np.unique(others):
        if np.abs(kept - place).min() > least:
            kept = np.append(kept, place)
    return np.sort(kept)
