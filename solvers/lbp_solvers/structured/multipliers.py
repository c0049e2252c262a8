"""The method of multipliers with semismooth Newton steps (Li, Sun and Toh 2018), which needs only proximal maps."""

from collections.abc import Iterator

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.structured.restricted import Candidate, Restricted, Trial

_GROWTH, _STIFFEST = 5.0, 1e9  # of the augmented Lagrangian's stiffness, beside the loss's
_MOST_STEPS = 30  # in one round
_DAMPING = 1e-3  # of the loss's curvature times the first stiffness; it bounds steps where columns outnumber rows
_GUESS = 1e-3  # what an update of the multipliers may gain, relative to the objective, for the structure to be tried
_FLAT, _MOST_TRIALS = 0.3, 40  # a line search ends where this share of the slope is left, or after so many trials


def multiplier_guesses(problem: Restricted, trial: Trial, dual: Array) -> Iterator[Candidate]:
    """Ever better guesses, one for each update of the multipliers that has left them nearly as they were."""
    stiffness = _first_stiffness(problem, trial)
    damping = _DAMPING * stiffness
    while stiffness < _STIFFEST:
        length = problem.reach / stiffness
        trial, z, dual = candidate = _minimise(problem, trial, dual, length, damping)
        apart = trial.argument - z
        if apart @ (apart / length) <= _GUESS * problem.size(trial, z):
            yield candidate
        stiffness = stiffness * _GROWTH
        damping = damping / _GROWTH


def _first_stiffness(problem: Restricted, trial: Trial) -> float:
    """A weak penalty lets the coefficients go far, and its envelope should be smooth on that scale."""
    probe = trial.argument - problem.affine.forward @ (trial.slope / problem.scale)
    pull = problem.composite.value(probe) ** 2 / (probe @ (probe / problem.reach))
    share = pull / problem.size(trial, trial.argument)
    return float(np.clip(share, 1 / _STIFFEST, 1.0)) if share > 0 else 1.0


def _minimise(problem: Restricted, trial: Trial, dual: Array, length: Array, damping: float) -> Candidate:
    """Lower the augmented Lagrangian until what is left to gain is less than the multipliers' update would."""
    candidate = problem.paired(trial, dual, length)
    for _ in range(_MOST_STEPS):
        trial, z, new = candidate
        problem.expand(trial)
        residual = problem.residual(trial, new)
        curvature = problem.composite.structure(z, new).softened(length)
        move = problem.newton(curvature, damping)(residual, 0 * z)[0]
        fall = -float(residual @ move)
        if not fall > problem.rounding(trial):
            break
        candidate, share = _line_search(problem, trial, dual, length, move, fall)
        update = candidate.dual - dual
        residual = problem.residual(candidate.trial, candidate.dual)
        left = min(fall, 10 * residual @ (residual / problem.scale)) if share == 1 else fall
        if left <= 0.1 * update @ (length * update):
            break
    return candidate


def _line_search(
    problem: Restricted, trial: Trial, dual: Array, length: Array, move: Array, fall: float
) -> tuple[Candidate, float]:
    """Near the least point along ``move``, by its slope. Backtracking would stop short of each kink."""
    low = (0.0, -fall)
    high = (1.0, np.inf)
    share = 1.0
    shift = problem.affine.forward @ move
    for count in range(_MOST_TRIALS):
        candidate = problem.paired(problem.at(trial.coef + share * move), dual, length)
        slope = float(candidate.trial.slope @ move + candidate.dual @ shift)
        if abs(slope) <= _FLAT * fall or (share == 1 and slope < 0):
            break
        low, high = ((share, slope), high) if slope < 0 else (low, (share, slope))
        secant = low[0] + (high[0] - low[0]) * low[1] / (low[1] - high[1])
        share = secant if count % 2 == 0 and secant > low[0] else (low[0] * high[0]) ** 0.5 or high[0] / 10
    return candidate, share
