"""The exact optimum under the quantile loss, by a primal-dual interior point method on the loss's kinks alone.

Each step minimises a weighted sum of squares plus the whole penalty, which the loop does with any step.
So every design and penalty works, zeros are exact, and each step's slopes are a point of the dual problem's
stationarity condition. Once they lie between the two slopes of the loss, the duality gap certifies the optimum.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from lbp_solvers.arrays import Array, norm
from lbp_solvers.atoms.pairs import SIDES, Pairs
from lbp_solvers.designs.blocks import Block
from lbp_solvers.losses.base import Loss
from lbp_solvers.losses.pinball import Pinball
from lbp_solvers.losses.rowwise import RowPoint
from lbp_solvers.methods.iterate import BOTTOM, Solution, Start
from lbp_solvers.penalties import LINEAR

Solver: TypeAlias = Callable[[Loss, Start | None], Solution]

MAX_STEPS = 150
_GAP = 1e-3  # of the tolerance: the objective is flat, so the coefficients need a gap well below it
_FIRST_BARRIER = 0.1  # of a typical residual
_LEAST_BARRIER = 1e-10
_TO_BOUNDARY = 0.995
_LEAST_CENTRING = 0.03  # the factor on the barrier after a full step
_SOFTNESS = 1e-5  # of the residuals' scale. It bounds the weights, and since it is proximal it moves no optimum
_SOFTEST = 1e-2
_NEGLIGIBLE = 1e-6  # of that scale: what the barrier leaves in a column where rows are tied
_INACCURATE = 1e-4  # an error at which a stalled solve is still of use
_MOST_IDLE = 6  # late steps that do not halve the error; rounding has then taken over


class _ExactPoint(RowPoint):
    """Nearly all the curvature ends up in the few rows on the fit, so a sample of a long table's rows cannot steer."""

    def curvature(self, block: Block, *, exact: bool = True) -> Array:
        return block.gram(self.diagonal)


@dataclass(frozen=True)
class _Squares:
    """``sum_i tangent_i (centre_i - f_i) + stiffness_i (centre_i - f_i)^2 / 2``, up to a constant."""

    centre: Array
    tangent: Array
    stiffness: Array
    constant: float
    magnitude: float

    def at(self, predictor: Array) -> RowPoint:
        move = self.centre - predictor
        slope = self.tangent + self.stiffness * move
        value = self.constant + float((self.tangent + slope) @ move) / 2
        return _ExactPoint(value, -slope, self.magnitude, self.stiffness)


class _Kinks:
    """Each residual as ``parts[0] - parts[1]``, and the slack from its slope up to and down to the loss's slopes."""

    def __init__(self, loss: Pinball, predictor: Array) -> None:
        self.loss = loss
        self.shares = loss.weights / loss.weights.sum()
        residuals = loss.target - predictor
        typical = min(float(self.shares @ np.abs(residuals)), loss.scale) or loss.scale
        barrier = _FIRST_BARRIER * typical
        far = (np.abs(residuals) + np.hypot(residuals, 2 * barrier)) / 2  # the central path in closed form
        large = far + barrier
        small = barrier + barrier**2 / far
        parts = np.where(residuals > 0, [large, small], [small, large])
        is_open = self.shares > 0
        self.pairs = Pairs(parts * is_open, np.where(is_open, barrier / parts, 1.0), is_open)
        self.centring = 1.0
        self.softness = _SOFTNESS

    @property
    def slope(self) -> Array:
        return np.asarray(self.loss.level - self.pairs.slack[0])

    def barrier(self) -> float:
        return float(self.shares @ (self.pairs.parts * self.pairs.slack).mean(axis=0))

    def is_spent(self) -> bool:
        return self.barrier() < _LEAST_BARRIER * self.loss.scale

    def squares(self, value: float) -> _Squares:
        """The loss whose minimiser is Newton's step toward the central path."""
        weights = self.loss.weights
        ratio_sum = self.pairs.linearise()[0]
        positive, negative = self.pairs.aim(self.centring * self.barrier(), corrected=False)
        self._compliance = ratio_sum + self.loss.rounding + self.softness * self.loss.scale
        self._centre = self.loss.target - positive + negative - self.loss.rounding * self.slope
        return _Squares(self._centre, weights * self.slope, weights / self._compliance, value, norm(weights))

    def advance(self, predictor: Array) -> Array:
        """Step toward the minimiser of `squares`, as far as stays inside. Returns the slopes of the whole step."""
        change = (self._centre - predictor) / self._compliance * (self.shares > 0)
        slope = self.slope + change
        with np.errstate(invalid="ignore"):  # a row without weight has parts of zero
            steepest = self.pairs.set_slack_step(-SIDES * change)
        length = _TO_BOUNDARY / max(steepest, _TO_BOUNDARY)
        self.pairs.advance(length)
        self.centring = max((1 - length) ** 2, _LEAST_CENTRING)
        return np.asarray(slope)


def minimise_pinball(solver: Solver, loss: Pinball, start: Start | None, tol: float, max_iter: int | None) -> Solution:
    """``solver`` minimises a smooth loss plus the penalty."""
    first = solver(loss.smooth, start)
    if first.status in ("infeasible", "unbounded") or first.objective < BOTTOM:
        return first
    # The unpenalised part of the fit is taken out, since the large weights would magnify its rounding errors.
    unpenalised = ~first.penalty.table.any(axis=0) & (first.penalty.group < 0) & first.is_separable
    level = first.coef * unpenalised
    centred = replace(loss, target=loss.target - first.block.times(level))
    inner = replace(first, coef=first.coef - level, predictor=first.block.times(first.coef - level))
    best, error, steps = _follow_path(solver, centred, inner, tol, max_iter or MAX_STEPS)
    coef = _without_traces(best, centred, tol)
    coef[best.index.searchsorted(first.index[unpenalised])] += level[unpenalised]
    return _certified(loss, best, coef, error, tol, steps)


def _follow_path(solver: Solver, loss: Pinball, inner: Solution, tol: float, most: int) -> tuple[Solution, float, int]:
    """The best step's solution, its error, and the number of steps."""
    kinks = _Kinks(loss, inner.predictor)
    best = inner
    least = np.inf
    steps = 0
    idle = 0
    while least > _GAP * tol and steps < most and idle < _MOST_IDLE:
        inner = solver(kinks.squares(loss.value(inner.predictor)), replace(inner, curvature=None))
        error = _error(loss, inner, kinks.advance(inner.predictor))
        steps = steps + 1
        if least <= tol / 10 and error > least / 2:
            break
        if inner.status != "optimal":  # large weights magnify the rounding of coefficients that cancel
            kinks.softness = min(10 * kinks.softness, _SOFTEST)
        idle = idle + 1 if error == np.inf or (kinks.is_spent() and error > least / 2) else 0
        if error < least:
            best = inner
            least = error
    return best, least, steps


def _error(loss: Pinball, inner: Solution, slope: Array) -> float:
    """The relative duality gap, or the mean distance of the slopes from their range, or a step's own shortfall."""
    if inner.status not in ("optimal", "optimal_inaccurate"):
        return np.inf
    inside = slope.clip(loss.level - 1, loss.level)
    value = loss.value(inner.predictor)
    gap = value - loss.minorant(inside, inner.predictor)
    outside = float(np.average(np.abs(slope - inside), weights=loss.weights))
    return max(gap / _size(loss, inner, value), outside, 0.0 if inner.status == "optimal" else inner.kkt_residual)


def _size(loss: Pinball, inner: Solution, value: float) -> float:
    """The scale against which a change of the objective is judged, where the loss has this ``value``."""
    typical = loss.scale * loss.weights.sum()  # outliers add to the value, but must not loosen the tolerance
    return float(min(value + abs(inner.penalty.value(inner.coef)) + _INACCURATE * typical, typical))


def _certified(loss: Pinball, inner: Solution, coef: Array, error: float, tol: float, steps: int) -> Solution:
    predictor = inner.block.times(coef)
    other = inner.penalty.value(coef)
    point = replace(loss.at(predictor), gradient=inner.point.gradient)  # type: ignore[type-var]
    residual = max(error, inner.kkt_residual)
    return replace(
        inner,
        status="optimal" if error <= tol / 10 else "optimal_inaccurate" if error <= _INACCURATE else "user_limit",
        coef=coef,
        predictor=predictor,
        point=point,
        objective=point.value + other,
        kkt_residual=residual,
        duality_gap=error * (point.value + abs(other)),
        iterations=steps,
        loss=loss,
        curvature=None,
        probe=None,
        sharp=inner,
    )


def _without_traces(inner: Solution, loss: Pinball, tol: float) -> Array:
    """Where many rows lie on the fit, a column or a group that is not needed only tends to zero.

    In an exact fit such traces may be part of the optimum, and then they stay.
    """
    if not inner.is_separable:
        return np.array(inner.coef)
    sizes = np.maximum(inner.block.norms, np.abs(inner.penalty.table[LINEAR]) / norm(loss.weights))
    group = inner.penalty.group
    large = np.abs(inner.coef) * sizes > _NEGLIGIBLE * loss.scale * loss.target.size**0.5
    large[inner.penalty.free] = True
    coef = np.where(large | ((group >= 0) & np.isin(group, group[large])), inner.coef, 0.0)
    before, after = (loss.value(inner.block.times(c)) + inner.penalty.value(c) for c in (inner.coef, coef))
    return coef if after - before <= tol * _size(loss, inner, loss.value(inner.predictor)) else np.array(inner.coef)
