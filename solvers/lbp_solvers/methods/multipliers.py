"""The least penalty within linear limits, by the method of multipliers (Hestenes 1969; Rockafellar 1976).

Each round is a smooth solve with the whole penalty, so zeros are exact, and its gradient is a stationary dual. Under an
l1 norm the rounds end after a few, once the support is right (Yin and others 2008).
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lbp_solvers.arrays import Array, norm
from lbp_solvers.losses.base import Loss
from lbp_solvers.losses.limits import Limits
from lbp_solvers.methods.iterate import Solution, Start

_MOST_ROUNDS = 40
_STIFFER = 5.0  # the factor on the stiffness after a round that has not cut the violation as much
_MOST_STIFFENINGS = 10  # beyond them the gradient's rounding outweighs the penalty
_VIOLATION = 1e-3  # of the tolerance: what is aimed at


def minimise_within(
    solver: Callable[[Loss, Start | None], Solution],
    limits: Limits,
    start: Start | None,
    tol: float,
    max_iter: int | None,
) -> Solution:
    """``solver`` minimises a smooth loss plus the penalty. The ``limits`` have the stiffness of the first round.

    Limits that cannot be met end as ``user_limit``.
    """
    if isinstance(start, Solution) and isinstance(start.loss, Limits):
        limits = replace(limits, dual=start.point.gradient)
    stiffest = limits.stiffness * _STIFFER**_MOST_STIFFENINGS
    before = np.inf
    steps = 0
    for _ in range(max_iter or _MOST_ROUNDS):
        inner = solver(limits, start)
        steps += inner.iterations
        if inner.status not in ("optimal", "optimal_inaccurate"):
            return inner
        violation = _violation(limits, inner)
        is_slow = violation * _STIFFER > before
        if violation <= _VIOLATION * tol or (limits.stiffness >= stiffest and violation > before / 2):
            break
        stiffness = min(limits.stiffness * _STIFFER, stiffest) if is_slow or before == np.inf else limits.stiffness
        limits = replace(limits, stiffness=stiffness, dual=inner.point.gradient)
        start = replace(inner, curvature=None)
        before = violation
    return _certified(inner, violation, tol, steps)


def _violation(limits: Limits, inner: Solution) -> float:
    """The farthest that a row is beyond its limit, or inside one whose dual is not zero, over the predictor's size."""
    distance = np.abs(inner.point.gradient - limits.dual).max() / limits.stiffness
    size = max(np.abs(inner.predictor).max(), np.abs(np.clip(0.0, limits.low, limits.high)).max())
    return float(distance / max(size, distance) if distance else 0.0)


def _certified(inner: Solution, violation: float, tol: float, steps: int) -> Solution:
    coef = _without_traces(inner, tol)
    return replace(
        inner,
        status=inner.status if violation <= tol / 10 else "user_limit",
        coef=coef,
        predictor=inner.block.times(coef),
        objective=inner.objective - inner.point.value,
        kkt_residual=max(inner.kkt_residual, violation),
        duality_gap=inner.duality_gap + violation * float(np.abs(inner.point.gradient) @ np.abs(inner.predictor)),
        iterations=steps,
        curvature=None,
    )


def _without_traces(inner: Solution, tol: float) -> Array:
    """In an exact fit, a column that has left keeps a gradient at its lambda, so rounding may let it in again."""
    if not inner.is_separable:
        return inner.coef
    is_trace = np.abs(inner.coef) * inner.block.norms <= _VIOLATION * tol * norm(inner.predictor)
    is_trace[inner.penalty.free] = False
    return np.where(is_trace, 0.0, inner.coef)
