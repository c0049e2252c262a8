"""Newton's method on a structure, which ends at the exact optimum if that structure is nearly the right one."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.structured.faces import fused
from lbp_solvers.structured.restricted import Candidate, Restricted, Trial

_STALE = 0.05  # change of a row's curvature, at which the Hessian is formed again
_MOST_STEPS = 15
_NEAR = 30  # times the tolerance: a rough measure of the error, at which the certificate is worth its cost
_NEGLIGIBLE = 1e-9  # of the root of the objective's size: an effect that is tried as zero


def settle(problem: Restricted, candidate: Candidate, patience: int = 1) -> Candidate | None:
    """A certified candidate, or None once more than ``patience`` steps have failed to halve the error.

    Each step holds the structure. The proximal map then frees what pulls too hard, and holds what has crossed a kink.
    """
    least = np.inf
    for _ in range(_MOST_STEPS):
        trial, dual = _step(problem, *candidate)
        size = problem.size(trial, candidate.z)
        reach = step_lengths(problem, dual, size)
        candidate = problem.paired(trial, dual, reach)
        residual, apart = problem.residual(trial, candidate.dual), trial.argument - candidate.z
        error = np.sqrt(residual @ (residual / problem.scale) + apart @ (apart / reach))
        if error <= _NEAR * problem.tol * np.sqrt(size):
            for exact in filter(problem.is_certified, _exact(problem, candidate, size)):
                return exact
        patience -= not error < least / 2
        least = min(least, error)
        if patience < 0:
            break
    return None


def _step(problem: Restricted, trial: Trial, z: Array, dual: Array) -> tuple[Trial, Array]:
    """One solve moves onto the structure, and a second finds the least change of the dual that holds it there.

    Held entries may depend on each other but for rounding, and the first solve's dual would magnify that.
    """
    problem.expand(trial, _STALE)
    structure, forward, shift = problem.composite.structure(z, dual), problem.affine.forward, trial.argument - z
    solve = problem.newton(stiff := problem.stiffest(structure))
    bend = replace(stiff, across=np.where(structure.across == np.inf, 0.0, stiff.across))
    move = solve(problem.residual(trial, dual), shift)[0]
    trial, length = problem.advance(trial, move, 1.0, (forward @ move) @ bend.times(forward @ move))
    dual = dual + length * bend.times(forward @ move + shift)
    move, change = solve(problem.residual(trial, dual), 0 * shift)
    return problem.advance(trial, move, 1.0, change @ (forward @ move))[0] if length == 1 else trial, dual + change


def step_lengths(problem: Restricted, dual: Array, size: float) -> Array:
    """Proximal steps in which a large dual does not drown its argument in rounding."""
    pull = np.sqrt(problem.composite.pooled(dual**2) * problem.reach / size)
    return np.asarray(problem.reach / np.maximum(pull, 1.0))


def _exact(problem: Restricted, candidate: Candidate, size: float) -> Iterator[Candidate]:
    """The candidate with its structure met exactly, and not just to rounding. The one with most zeros comes first."""
    (trial, z, dual), affine = candidate, problem.affine
    structure = problem.composite.structure(z, dual)
    shaped, coef = structure.across == np.inf, trial.coef.copy()
    entries, columns, factors = (part[shaped[affine.lone[0]]] for part in affine.lone)
    coef[columns] = (z[entries] - affine.offset[entries]) / factors
    held = shaped & (z == 0)
    negligible = _negligible(problem, trial, held, size)
    for start in ([np.where(negligible, 0.0, coef)] if coef[negligible].any() else []) + [coef]:
        exact = problem.at(fused(affine, held).place(start))
        vanished = problem.composite.pooled(np.abs(exact.argument)) == 0
        yield Candidate(exact, np.where(vanished, 0.0, z), dual)


def _negligible(problem: Restricted, trial: Trial, held: Array, size: float) -> Array:
    """Columns that several held entries may together keep at zero. The certificate has the last word on them."""
    affine, least = problem.affine, _NEGLIGIBLE**2 * size
    entered = np.bincount(affine.matrix.indices, minlength=trial.coef.size) > 0
    return np.asarray(entered & (trial.coef**2 * problem.scale <= least))
