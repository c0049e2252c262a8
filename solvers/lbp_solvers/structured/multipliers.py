"""The method of multipliers with semismooth Newton steps (Li, Sun and Toh 2018), which needs only proximal maps."""

from collections.abc import Iterator

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.structured.restricted import Candidate, Restricted, Trial

# The stiffness is the augmented Lagrangian's penalty parameter, relative to the loss's curvature.
_GROWTH = 5.0  # of the stiffness, from one round to the next
_STIFFEST = 1e9
_MOST_STEPS = 30  # in one round
_DAMPING = 1e-3  # of the loss's curvature times the first stiffness; it bounds steps where columns outnumber rows
_GUESS = 1e-3  # what an update of the multipliers may gain, relative to the objective, for the structure to be tried
_FLAT = 0.3  # a line search ends where this share of the first slope is left
_MOST_TRIALS = 40  # in one line search


def multiplier_guesses(problem: Restricted, trial: Trial, dual: Array) -> Iterator[Candidate]:
    """Yield ever better guesses of the optimum: one for each round that hardly changes the multipliers."""
    stiffness = _first_stiffness(problem, trial)
    damping = _DAMPING * stiffness
    while stiffness < _STIFFEST:
        length = problem.natural_steps / stiffness
        candidate = _minimise(problem, trial, dual, length, damping)
        trial, z, dual, _ = candidate
        infeasibility = trial.argument - z
        if infeasibility @ (infeasibility / length) <= _GUESS * problem.size(trial, z):
            yield candidate
        stiffness = stiffness * _GROWTH
        damping = damping / _GROWTH


def _first_stiffness(problem: Restricted, trial: Trial) -> float:
    """The first round's stiffness, at most 1.

    It is small for a weak penalty, which lets the coefficients go far, so that its envelope is smooth on that scale.
    """
    probe = trial.argument - problem.affine.forward @ (trial.slope / problem.scale)
    penalty_strength = problem.composite.value(probe) ** 2 / (probe @ (probe / problem.natural_steps))
    share = penalty_strength / problem.size(trial, trial.argument)
    return float(np.clip(share, 1 / _STIFFEST, 1.0)) if share > 0 else 1.0


def _minimise(problem: Restricted, trial: Trial, dual: Array, length: Array, damping: float) -> Candidate:
    """Minimise the augmented Lagrangian, until an update of the multipliers would gain more than another step."""
    candidate = problem.paired(trial, dual, length)
    for _ in range(_MOST_STEPS):
        trial, z, new, _ = candidate
        problem.expand(trial)
        residual = problem.residual(trial, new)
        curvature = problem.composite.structure(z, new).softened(length)
        move = problem.newton(curvature, damping)(residual, 0 * z)[0]
        decrease = -float(residual @ move)
        if not decrease > problem.rounding(trial):
            break
        candidate, share = _line_search(problem, trial, dual, length, move, decrease)
        update = candidate.dual - dual
        residual = problem.residual(candidate.trial, candidate.dual)
        remaining = min(decrease, 10 * residual @ (residual / problem.scale)) if share == 1 else decrease
        if remaining <= 0.1 * update @ (length * update):
            break
    return candidate


def _line_search(
    problem: Restricted, trial: Trial, dual: Array, length: Array, move: Array, decrease: float
) -> tuple[Candidate, float]:
    """A point near the minimum along ``move``, and its step length.

    It brackets the zero of the slope, since backtracking would stop short of each kink.
    """
    low, low_slope = 0.0, -decrease
    high, high_slope = 1.0, np.inf
    share = 1.0
    shift = problem.affine.forward @ move
    for count in range(_MOST_TRIALS):
        candidate = problem.paired(problem.at(trial.coef + share * move), dual, length)
        slope = float(candidate.trial.slope @ move + candidate.dual @ shift)
        if abs(slope) <= _FLAT * decrease or (share == 1 and slope < 0):
            break
        if slope < 0:
            low, low_slope = share, slope
        else:
            high, high_slope = share, slope
        secant = low + (high - low) * low_slope / (low_slope - high_slope)
        bisection = (low * high) ** 0.5 or high / 10  # on a log scale
        share = secant if count % 2 == 0 and secant > low else bisection
    return candidate, share
