"""How each variable maps to [0, 1], or to its levels."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import get_args

import numpy as np
from scipy.special import ndtri

from lbp_cvx.checks import one_of
from lbp_cvx.data.shares import distribution, quantile_index
from lbp_cvx.data.table import UNSEEN, Column, Table
from lbp_cvx.terms.kernels import Periodic
from lbp_cvx.types import Kernel, Scaling
from lbp_solvers.arrays import Array

_RANK_KNOTS = np.linspace(0, 1, 33)
_LANDMARKS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
_LARGEST_TIE = 0.1  # of the rows: a spike, as of zeros, is not a skew
_WIDEST_GAP = 0.15  # of [0, 1]: an empty stretch, as before a mistyped value, is narrowed to this
_WELL_SPREAD = 1 / 6  # of [0, 1], covered by the middle half of the rows; 10,000 normal values cover about this
_WELL_CENTRED = 1 / 8  # of [0, 1], covered by the rows on either side of the median
_SQUEEZED = 0.04  # a cover this small is too narrow for a spline to bend in, so ranks take over
_N_QUANTILES = 400  # a bend is judged on this many values
_N_WIDTHS = 24  # widths of a bend that are tried
_WORTH_BENDING = 0.015  # gain in correlation with normal scores; a gamma sample of shape 10 gains about this
_SAME_PHASE = 1e-9  # of a period: what rounding may leave between values that are whole periods apart


@dataclass(frozen=True)
class Axis:
    """A variable, and its map to [0, 1] as fitted to the training rows.

    - A number maps by linear interpolation between ``knots`` and ``heights``, and is clipped at the ends. For a
      categorical variable ``heights`` are the levels' shares of the rows.
    - With ``bend = (centre, width)``, the interpolation is on the scale ``asinh((x - centre) / width)``.
    - A map that is not straight comes with ``line``, the origin and unit of a straight line in the user's units.
    - With a ``period``, a value is first moved by whole periods into the one that starts at the first knot.
    - ``extends`` marks a variable of linear form, whose line is never clipped, so that its columns and their products
      stay exact beyond the training range. Clipped columns are extrapolated only once fitted, by `Function.goes_on`.
    - A report compares the ``quartiles``, which always differ, or the ``landmarks`` from the 5th to the 95th
      percentile.
    """

    column: Column
    kind: str  # "continuous", "binary", "categorical" or "constant"
    knots: Array
    heights: Array
    bend: tuple[float, float] | None = None
    line: tuple[float, float] | None = None
    period: float | None = None
    extends: bool = False
    quartiles: tuple[float, float] | None = None
    landmarks: tuple[float, ...] = ()

    def wrapped(self, values: Array) -> Array:
        if self.period is None:
            return values
        turns = np.floor((values - self.knots[0]) / self.period + _SAME_PHASE)
        return np.asarray(np.maximum(values - turns * self.period, self.knots[0]))

    def unit(self, values: Array) -> Array:
        """The values' places in [0, 1]. The codes of levels stay as they are."""
        if self.column.levels is not None:
            return values
        return np.asarray(np.interp(_bent(self.wrapped(values), self.bend), _bent(self.knots, self.bend), self.heights))

    def at(self, unit: Array) -> Array:
        """The inverse of `unit`."""
        values = np.interp(unit, self.heights, _bent(self.knots, self.bend))
        if self.bend is None:
            return np.asarray(values)
        values = (self.bend[0] + self.bend[1] * np.sinh(values)).clip(self.knots[0], self.knots[-1])
        nearest = self.heights.searchsorted(unit).clip(max=self.heights.size - 1)
        return np.where(self.heights[nearest] == unit, self.knots[nearest], values)

    def straight(self, values: Array) -> Array:
        """The line in the user's units, with the variance that ``k1`` has on even values."""
        low, high = self.knots[[0, -1]]
        origin, unit = self.line or ((low + high) / 2, high - low or 1.0)
        if not self.extends:
            values = self.wrapped(values).clip(low, high)
        return np.asarray((values - origin) / unit)

    def indicators(self, codes: Array, levels: Array) -> Array:
        """Whether each row is at each level. An unseen level counts as the training mix of levels."""
        return np.where(codes[:, None] == UNSEEN, self.heights[levels.astype(int)], codes[:, None] == levels)


def _bent(values: Array, bend: tuple[Array | float, Array | float] | None) -> Array:
    return values if bend is None else np.asarray(np.arcsinh((values - bend[0]) / bend[1]))


def fit_axes(
    table: Table,
    weights: Array,
    scaling: str,
    kernels: Mapping[int, Kernel] | None = None,
    exceptions: Mapping[int, str] | None = None,
) -> tuple[Axis, ...]:
    """An axis for each column. ``exceptions`` overrides some columns' scaling, with ``"line"`` for a linear form."""
    one_of("scaling", scaling, get_args(Scaling))
    rows = slice(None) if weights.all() else weights > 0
    axes = []
    for j, column in enumerate(table.columns):
        values = table.values[rows, j]
        kernel = (kernels or {}).get(j)
        if isinstance(kernel, Periodic) and column.levels is None:
            axes.append(_periodic_axis(column, values[~np.isnan(values)], kernel.period))
        else:
            axes.append(fit_axis(column, values, weights[rows], (exceptions or {}).get(j, scaling)))
    return tuple(axes)


def _periodic_axis(column: Column, values: Array, period: float | None) -> Axis:
    """One period from the least value. A column with only one or two places in it is constant or binary."""
    points = np.unique(values)
    if period is None and points.size <= 2:
        return fit_axis(column, points, np.ones(points.size), "range")
    period = float(period or np.ptp(points) + (points == points.round()).all())
    axis = Axis(column, "continuous", points[0] + np.array([0.0, period]), np.array([0.0, 1.0]), period=period)
    places = np.unique(axis.wrapped(points))
    places = places[np.diff(places, prepend=-np.inf) > _SAME_PHASE * period]
    return axis if places.size > 2 else replace(fit_axis(column, places, np.ones(places.size), "range"), period=period)


def fit_axis(column: Column, values: Array, weights: Array, scaling: str) -> Axis:
    if column.levels is not None:
        shares = np.bincount(values.astype(int), weights, len(column.levels)) / weights.sum()
        return Axis(column, "categorical" if shares.size > 1 else "constant", np.zeros(0), shares)
    points, shares = distribution(values, weights)
    if points.size == 1:
        return Axis(column, "constant", points, np.array([0.5]))
    axis = Axis(column, "binary" if points.size == 2 else "continuous", points[[0, -1]], np.array([0.0, 1.0]))
    landmarks = tuple(points[quantile_index(shares, _LANDMARKS)].tolist())
    axis = replace(axis, quartiles=_quartiles(points, shares), landmarks=landmarks)
    if points.size == 2 or scaling == "range":
        return axis
    if scaling == "line":
        axis = replace(axis, extends=True)
    else:
        axis = _by_rank(axis, points, shares) if scaling == "rank" else _robust(axis, points, shares)
        if axis.knots.size == 2 and not axis.bend:  # the map is straight already
            return axis
    mean = float(shares @ points)
    span = points[-1] - points[0]
    return replace(axis, line=(mean, float(span * np.sqrt(12 * shares @ ((points - mean) / span) ** 2))))


def _quartiles(points: Array, shares: Array) -> tuple[float, float]:
    """The lower and upper quartile; or where they coincide, their value and the median of the other rows."""
    low, high = quantile_index(shares, np.array([0.25, 0.75]))
    if low == high:
        others = np.delete(np.arange(points.size), low)
        low, high = sorted((low, others[quantile_index(shares[others] / shares[others].sum(), 0.5)]))
    return float(points[low]), float(points[high])


def _to_unit(heights: Array) -> Array:
    heights = heights - heights[..., :1]
    return np.asarray(heights / heights[..., -1:])


def _by_rank(axis: Axis, points: Array, shares: Array) -> Axis:
    index = np.unique([0, *quantile_index(shares, _RANK_KNOTS), points.size - 1])
    return replace(axis, knots=points[index], heights=_to_unit((np.cumsum(shares) - shares / 2)[index]))


def capped(sizes: Array, most: float) -> Array:
    """Each row's sizes cut down until none is more than ``most`` of their sum; among a few, twice an even share."""
    most = max(most, 2 / (sizes.shape[-1] + 1))
    if (sizes.max(axis=-1) <= most * sizes.sum(axis=-1)).all():
        return sizes
    rising = np.sort(sizes)
    n_cut = np.arange(int(np.ceil(1 / most - 1e-9)))
    caps = most * rising.cumsum(axis=-1)[..., -1 - n_cut] / (1 - most * n_cut)
    cap = np.take_along_axis(caps, np.argmax(caps >= rising[..., -1 - n_cut] * (1 - 1e-12), -1, keepdims=True), -1)
    return np.minimum(sizes, np.where(cap > 0, cap, np.inf))


def _narrowed(points: Array) -> Array:
    """Places in [0, 1] for each row's rising points, in proportion apart from the widest gaps."""
    places = np.zeros(points.shape)
    capped(np.diff(points), _WIDEST_GAP).cumsum(axis=-1, out=places[..., 1:])
    return _to_unit(places)


def _robust(axis: Axis, points: Array, shares: Array) -> Axis:
    """Straight if that spreads the rows well. Otherwise bent like a logarithm, and with wide gaps narrowed.

    Unlike ranks, this map has a corner only at the ends of a gap, so it adds no kinks or plateaus to a curve.
    """
    untied = capped(shares, _LARGEST_TIE)
    untied = untied / untied.sum()
    quartiles = quantile_index(untied, np.array([0.25, 0.75]))
    median = points[quantile_index(untied, 0.5)]
    smaller_half = min(median - points[0], points[-1] - median)
    span = np.ptp(points)
    if np.ptp(points[quartiles]) >= _WELL_SPREAD * span and smaller_half >= _WELL_CENTRED * span:
        return axis
    bend = _best_bend(points, untied)
    bent = _bent(points, bend)
    gaps = np.diff(bent)
    kept = capped(gaps, _WIDEST_GAP)
    heights = _to_unit(np.append(0.0, np.cumsum(kept)))
    wide = np.flatnonzero(kept < gaps)
    if np.ptp(heights[quartiles]) < _SQUEEZED:
        return _by_rank(axis, points, untied)
    index = np.unique([0, *wide, *(wide + 1), points.size - 1])
    return replace(axis, knots=points[index], heights=heights[index], bend=bend)


def _best_bend(points: Array, shares: Array) -> tuple[float, float] | None:
    """The gentlest bend, about either end or the median, that makes the values about as normal as any does."""
    ranks = np.cumsum(shares) - shares / 2
    index, counts = np.unique(quantile_index(shares, np.linspace(0, 1, _N_QUANTILES)), return_counts=True)
    sample = points[index]
    scores = ndtri(ranks[index].clip(1e-9, 1 - 1e-9))
    counts = counts / counts.sum()
    scores = scores - counts @ scores
    scores = counts * scores / np.sqrt(counts @ scores**2)
    centres, widths = _bends(sample)
    units = _narrowed(np.vstack([sample, _bent(sample, (centres[:, None], widths[:, None]))]))
    units -= (units @ counts)[:, None]
    normalities = (units @ scores / np.sqrt(units**2 @ counts)).round(9)
    best = int(np.argmax(normalities >= normalities.max() - _WORTH_BENDING))
    return (float(centres[best - 1]), float(widths[best - 1])) if best else None


def _bends(sample: Array) -> tuple[Array, Array]:
    """The centres and widths to try on rising values, the gentlest first: its slope varies by the least factor."""
    anchors = sample[[0, -1, sample.size // 2], None]
    distances = np.sort(np.abs(sample - anchors))[:, 1:]
    widest, narrowest = np.log(distances[:, [-1 - distances.shape[1] // 10, 0]].T)[:, :, None]
    widths = np.exp(widest + (narrowest - widest) * np.linspace(0, 1, _N_WIDTHS))
    # Centred beyond an end, the bend is a logarithm; centred inside, it draws in both tails.
    outward = (anchors == sample[-1]) * 1.0 - (anchors == sample[0])
    centres = (anchors + outward * widths).ravel()
    widths = np.where(outward, widths / 10, widths).ravel()
    far = np.maximum(centres - sample[0], sample[-1] - centres)
    near = centres - centres.clip(sample[0], sample[-1])
    order = np.argsort(np.log(np.hypot(far, widths) / np.hypot(near, widths)).round(9), kind="stable")
    return centres[order], widths[order]


def row_identities(values: Array, axes: tuple[Axis, ...]) -> Array:
    """A number for each distinct row, in an order that ignores the order of rows and columns, units and names.

    A level counts as its share of the rows. Its code only parts rows that are otherwise alike.
    """
    symmetric, placed, exact = np.zeros((3, len(values)))
    for j, axis in enumerate(axes):
        code = np.nan_to_num(axis.unit(values[:, j]), nan=-1.0)
        unit = code if axis.column.levels is None else axis.heights[code.astype(int)]
        symmetric += unit
        placed += np.sqrt(unit + np.pi * (j + 1))
        exact += np.sqrt(code + np.pi * (j + 1))
    order = np.lexsort((exact, placed.round(11), symmetric.round(9)))
    identities = np.empty(order.size, dtype=np.int64)
    identities[order] = np.cumsum(np.diff(exact[order], prepend=exact[order[0]]) != 0)
    return identities
