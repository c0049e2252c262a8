"""Certifies a late point of the central path, once its zeros and ties are made exact.

An image has norms of every size down to zero, and Newton's model of a norm holds only within its length. So `settle`
cannot pair the shortest ones with exact subgradients. Here they keep the barrier's, and the duality gap counts that.
"""

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.structured.faces import fused
from lbp_solvers.structured.restricted import ROUNDING, Candidate, Restricted, Trial
from lbp_solvers.structured.saddle import Solve

_SHARP = 1e3  # times the loss's curvature: that of a norm which is so short that it is a close call
_MOST_CLOSE_CALLS = 20  # entries of such norms, among which `settle` usually finds its way
_CORRECTIONS = 2  # the first moves onto the structure, and the second restores stationarity
_VANISHED = 1e3 * ROUNDING  # of an entry's terms: what is left of a higher difference, which cannot be set to zero
_LONG_STEP = 1e10  # times the natural length: a proximal step in which the argument no longer moves the dual


def has_close_calls(problem: Restricted, guess: Candidate) -> bool:
    """Whether `settle` would most likely fail from this guess."""
    across = problem.composite.structure(guess.z, guess.dual).across * problem.natural_steps
    return bool(np.count_nonzero((across > _SHARP) & (across < np.inf)) > _MOST_CLOSE_CALLS)


def rounded(problem: Restricted, guess: Candidate, dual: Array, solve: Solve) -> Candidate | None:
    """A certified candidate with the zeros of the ``guess``, or None.

    ``dual`` is the barrier's, and ``solve`` has its curvature, so that a dual changes little where it has little slack.
    """
    structure = problem.composite.structure(guess.z, guess.dual)
    held = structure.held & (guess.z == 0)
    if (np.isinf(structure.across) & ~held).any():  # ties of sizes, as in the l-infinity norm, are for `settle`
        return None
    trial, corrected = _onto_structure(problem, guess.trial, dual, held, solve)
    if found := certified(problem, trial, corrected, held):
        return found
    held = held & (_feasible(problem, trial, corrected).z == 0)  # the others' duals show that they are no zeros
    return certified(problem, *_onto_structure(problem, guess.trial, dual, held, solve), held)


def _onto_structure(problem: Restricted, trial: Trial, dual: Array, held: Array, solve: Solve) -> tuple[Trial, Array]:
    clusters = fused(problem.affine, held)
    for _ in range(_CORRECTIONS):
        move, change = solve(problem.residual(trial, dual), trial.argument * held)
        trial = problem.at(clusters.place(clusters.means(trial.coef + move, problem.scale)))
        dual = dual + change
    return trial, dual


def _feasible(problem: Restricted, trial: Trial, dual: Array) -> Candidate:
    """The nearest dual that is a subgradient somewhere, and a point where it is one."""
    return problem.paired(trial, dual, _LONG_STEP * problem.natural_steps)


def vanished(problem: Restricted, trial: Trial) -> Array:
    """Which entries are zero but for rounding."""
    return np.asarray(np.abs(trial.argument) <= _VANISHED * problem.affine.terms(trial.coef))


def certified(problem: Restricted, trial: Trial, dual: Array, held: Array) -> Candidate | None:
    """The trial, if its ``held`` entries are zero and the nearest feasible dual proves it optimal."""
    if (held & ~vanished(problem, trial)).any():
        return None
    value = problem.composite.value
    z = np.where(held, 0.0, trial.argument)
    _, touching, dual, _ = _feasible(problem, trial, dual)
    shortfall = value(z) - value(touching) - dual @ (z - touching)
    candidate = Candidate(trial, z, dual, abs(float(shortfall)))
    return candidate if problem.is_certified(candidate) else None
