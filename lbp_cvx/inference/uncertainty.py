"""What a fitted model keeps for its intervals, and the intervals that come from it.

It keeps a normal distribution over functions, and for simultaneous bands the leeway of each curve that may jump.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import stdtr, stdtrit

from lbp_cvx.checks import positive
from lbp_cvx.inference.selection import Selection
from lbp_cvx.terms.function import Function
from lbp_cvx.terms.layout import Layout
from lbp_cvx.terms.pieces import Dictionary, Piece
from lbp_cvx.tuning.evidence.mode import BlockFit, TermBlock
from lbp_solvers.arrays import Array
from lbp_solvers.designs.blocks import row_chunks

_ROUNDING = 1e-7
_N_CURVES = 5000  # drawn for a simultaneous band; its level is then right to about half a point
_PLAUSIBLE = 4.4  # of the log likelihood, below the best jump's: a change point's 97.5% set (Siegmund 1988)
_FAINT = 2.5  # the same where the evidence found no step: more would double the band of every line
_N_PLACES = 80  # at which a jump is tried, spread evenly over a variable's distinct values
_BESIDE_A_STEP = 20  # further places, on either side of a fitted step


@dataclass(frozen=True)
class Uncertainty:
    """Random functions. Each has, for every predictor, a mean and then the effects of independent standard draws.

    ``joint`` has the terms of the fit, and as many others as the rows can carry. Each of the rest is in ``apart``.
    ``aliased`` is nonzero wherever an effect cannot be estimated. A survival model has its `baseline_draws`.
    The draws follow Student's t with ``df`` degrees of freedom, which are finite if groups give the variance.
    """

    joint: Function
    apart: dict[str, Function] = field(default_factory=dict)
    aliased: Function | None = None
    baseline: Array | None = None
    df: float = np.inf
    leeways: dict[str, Array] = field(default_factory=dict)
    """Those of `leeways`, for simultaneous bands."""
    selection: Selection | None = None
    """How a search kept the terms of ``joint``, whose mean already allows for it."""
    origin: Array | None = None
    """The draws at which ``joint`` is the fit that its mean is one Newton step from. None if it took no such step."""
    spread: Function | None = None
    """With random effects: a row's loadings on the independent standard normals that make up its effects."""
    thresholds: Array | None = None
    """For ordered classes, their `threshold_draws`."""
    of_patterns: "Uncertainty | None" = None
    """In LPS, that of the pattern model itself, if ``joint`` has lines or curves besides."""

    @property
    def functions(self) -> list[Function]:
        functions = [self.joint, *self.apart.values()]
        functions += self.of_patterns.functions if self.of_patterns else []
        return [*functions, *filter(None, [self.aliased, self.spread])]

    @property
    def mains_apart(self) -> list[Function]:
        """The main effects that ``joint`` lacks."""
        apart = (function for term, function in self.apart.items() if term not in self.joint.centres)
        return [function for function in apart if all(len(piece.factors) == 1 for piece in function.dictionary.pieces)]

    def step(self, draws: Array) -> Array:
        """The mean less the value at `origin`, from a mean and the draws of ``joint`` along the last axis."""
        origin = np.zeros(0) if self.origin is None else self.origin
        return np.asarray(-draws[..., 1 : 1 + origin.size] @ origin)

    def at_origin(self, values: Array) -> Array:
        """A single predictor at `origin`, on training rows."""
        identity = np.eye(self.joint.intercept.size)
        return self.joint.mixed((identity[0] - self.step(identity))[:, None]).predictor(values)[:, 0]

    def interval(self, estimate: Array, parts: Sequence[Array], level: float, **options: Any) -> dict[str, Array]:
        """`interval`, where the first part has values of ``joint``."""
        return interval(estimate, parts, level, self.df, selection=self.selection, **options)


def with_zero_draws(root: Array, count: int) -> Array:
    """Appends the ``count`` last draws of a random `Function`, which are zero within the range of the training rows."""
    return np.pad(root, ((0, 0), (0, count)))


def random_function(empty: Dictionary, pieces: Sequence[Piece], count: int, mean: Array, root: Array) -> Function:
    """The function of ``count`` predictors whose coefficients have this mean and this root of their covariance."""
    dictionary = replace(empty, pieces=tuple(pieces))
    draws = np.column_stack([mean, with_zero_draws(root, count)])
    function = Function.of(dictionary, draws.reshape(dictionary.size, count * draws.shape[1]))
    return replace(function, n_random=count)


def interval(
    estimate: Array,
    parts: Sequence[Array],
    level: float,
    df: float,
    *,
    debiased: bool = False,
    simultaneous: bool = False,
    leeway: tuple[Array, Array] | None = None,
    selection: Selection | None = None,
) -> dict[str, Array]:
    """The ``estimate``, ``lower`` and ``upper`` for a sum of independent random functions' values.

    Each of the ``parts`` has a mean and draws for every entry of ``estimate``. The interval is centred on the sum of
    the means, and widened to hold the estimate. If ``debiased``, that centre takes the estimate's place, and gets a
    ``p_value`` against zero. A ``simultaneous`` interval holds along the first axis, and its p-values allow for that.
    It also holds the pointwise intervals of any centre within the ``leeway``, below and above.
    A ``selection`` applies to the first part's draws.
    """
    level = positive("level", level, below=1.0)
    draws = [part.reshape(*estimate.shape, part.size // max(estimate.size, 1) or 1) for part in parts]
    centre = sum((part[..., 0] for part in draws), 0 * estimate)
    root = np.concatenate([part[..., 1:] for part in draws], axis=-1)
    error = np.linalg.norm(root, axis=-1)
    unit = np.where(error > 0, error, np.inf)
    quantile = stdtrit(min(df, 1e15), (1 + level) / 2)
    if selection:
        lower = centre - selection.distance_down(root, quantile)
        upper = centre + selection.distance_down(-root, quantile)
    else:
        lower = centre - quantile * error
        upper = centre + quantile * error
    z = selection.z_values(centre, root) if selection and debiased else np.abs(centre) / unit
    p_value = 2 * stdtr(df, -z)
    if simultaneous:
        largest = _largest(root / unit[..., None], df)
        half_width = np.quantile(largest, level, axis=0) * error
        below, above = leeway or (0.0, 0.0)
        lower = np.minimum(lower + below, centre - half_width)
        upper = np.maximum(upper + above, centre + half_width)
        observed = np.abs(centre) / unit
        ranks = np.column_stack([drawn.searchsorted(seen) for drawn, seen in zip(largest.T, observed.T, strict=True)])
        simulated = 1 - ranks / (_N_CURVES + 1)
        bonferroni = p_value * len(centre)
        within_leeway = 2 * stdtr(df, -np.abs(np.clip(0, centre + below, centre + above)) / unit)
        p_value = np.maximum(np.minimum(simulated, bonferroni), within_leeway)
    if debiased:
        return {"estimate": centre, "lower": lower, "upper": upper, "p_value": p_value}
    return {"estimate": estimate, "lower": np.minimum(lower, estimate), "upper": np.maximum(upper, estimate)}


def _largest(root: Array, df: float) -> Array:
    """Sorted draws of the largest standardised error along the first axis, with a column for each predictor."""
    rng = np.random.default_rng(0)
    noise = rng.standard_normal((root.shape[-1], _N_CURVES))
    if df < np.inf:
        noise /= np.sqrt(rng.chisquare(df, _N_CURVES) / df)
    by_chunk = [np.abs(root[rows] @ noise).max(axis=0) for rows in row_chunks(len(root), root.shape[1] * _N_CURVES)]
    return np.sort(np.max(by_chunk, axis=0).T, axis=0)


def given_zero(values: Array) -> Array:
    """The matrix that maps a mean and draws to those given that some ``values``, each a row of such, are zero."""
    values = values / (np.linalg.norm(values[:, 1:], axis=1, keepdims=True) + 1e-300)
    inverse = np.linalg.pinv(values[:, 1:], _ROUNDING)
    return np.asarray(np.eye(values.shape[1]) - np.pad(inverse @ values, ((1, 0), (0, 0))))


def unless_aliased(values: Array) -> Array:
    """From values of `Uncertainty.aliased`: zero where there is an estimate, and NaN where there is none."""
    return np.where(np.abs(values) > _ROUNDING, np.nan, 0.0)


def leeways(fit: BlockFit, layout: Layout) -> dict[str, Array]:
    """How far each fitted curve may be off because it jumps at a place that the data do not pin down.

    A normal band takes a step's place as known, and a smooth fit rounds a faint jump off. So each stretch of the curve
    is compared, by likelihood, with a jump from the height at one of its ends to that at the other.

    A curve's table has a row for each of some values of its variable: the value, and then for each predictor how far
    the curve may lie below and above there.
    """
    tables = {}
    for j, main in layout.binned.items():
        blocks = [block for block in fit.blocks if block.term == (j,)]
        steps = [block.pieces[0].factors[0].anchors[0] for block in blocks if block.name == "step"]
        may_jump = bool(blocks) and main.axis.kind == "continuous" and j not in layout.sample.forms
        if may_jump and main.axis.period is None and (steps or not fit.row_sample.thins):
            tables[main.name] = _leeway(fit, blocks, layout.sample.values[:, j], np.reshape(steps, (-1, 2)))
    return tables


def _leeway(fit: BlockFit, blocks: Sequence[TermBlock], x: Array, steps: Array) -> Array:
    """One table of `leeways`. ``steps`` has, for each fitted step, the values of ``x`` on its two sides."""
    values, first_rows = np.unique(x, return_index=True)
    step_ends = values.searchsorted(steps)
    values = values[~np.isnan(values)]
    beside_steps = step_ends[:, :1] + np.arange(-_BESIDE_A_STEP, _BESIDE_A_STEP + 2)
    evenly = np.linspace(0, values.size - 1, _N_PLACES)
    places = np.unique(np.append(evenly, beside_steps).clip(0, values.size - 1).astype(int))
    bins = np.where(np.isnan(x), places.size, values[places].searchsorted(x, side="right") - 1)
    columns = [values[places]]
    for k in range(fit.n_predictors):
        curve = sum((block.columns.times(block.coef[:, k].copy()) for block in blocks), np.zeros(x.size))
        gradient = fit.point.gradient[k :: fit.n_predictors] / fit.dispersion
        curvature = fit.point.diagonal[k :: fit.n_predictors] / fit.dispersion
        # If the curve took the height h in a row, the loss would rise by a quadratic in h with these coefficients.
        quadratic = curve * (curvature * curve / 2 - gradient), gradient - curvature * curve, curvature / 2
        by_place = [np.bincount(bins, coefficient, places.size + 1)[:-1] for coefficient in quadratic]
        heights = curve[first_rows[places]]
        costs = np.vander(heights, 3, increasing=True) @ by_place
        changes = (heights[:, None] - heights) * _may_extend(costs, places.searchsorted(step_ends))
        columns += [changes.min(axis=0), changes.max(axis=0)]
    return np.column_stack(columns)


def _may_extend(costs: Array, steps: Array) -> Array:
    """Entry ``[i, j]`` says whether the curve could plausibly keep its height at place ``i`` all the way to ``j``.

    ``costs[i, j]`` is the rise of the loss if place ``j`` alone takes that height. A jump has two sides: a height that
    extends rightward to a place must meet one that extends leftward to the next.
    """
    is_right = np.triu(np.ones(costs.shape, dtype=bool))
    is_left = is_right.T
    rightward = np.where(is_right, np.cumsum(costs * is_right, axis=1), np.inf)
    leftward = np.where(is_left, np.cumsum((costs * is_left)[:, ::-1], axis=1)[:, ::-1], np.inf)
    jumps = np.minimum(
        rightward + np.append(leftward.min(axis=0)[1:], 0.0), leftward + np.append(0.0, rightward.min(axis=0)[:-1])
    )
    plausible = jumps <= min(jumps.min(), 0.0) + (_PLAUSIBLE if steps.size else _FAINT)
    plausible[steps, steps[:, ::-1]] = True
    # A height that extends to a place also covers the places on the way there.
    covers_right = np.logical_or.accumulate((plausible & is_right)[:, ::-1], axis=1)[:, ::-1]
    covers_left = np.logical_or.accumulate(plausible & is_left, axis=1)
    return np.asarray(np.where(is_right, covers_right, covers_left))


def leeway_at(table: Array, x: Array) -> tuple[Array, Array]:
    """From a table of `leeways`, how far a curve may lie below and above at ``x``: as far as at either neighbour."""
    sides = table[:, 0].searchsorted(x, side="right") - 1, table[:, 0].searchsorted(x)
    left, right = np.clip(sides, 0, len(table) - 1)
    known = ~np.isnan(x)[:, None]
    below = np.minimum(table[left], table[right])[:, 1::2]
    above = np.maximum(table[left], table[right])[:, 2::2]
    return below * known, above * known
