"""Newton's method on a structure, which ends at the exact optimum if that structure is nearly the right one."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.structured.faces import fused
from lbp_solvers.structured.restricted import Candidate, Restricted, Trial

_STALE = 0.05  # change of a row's curvature, at which the Hessian is formed again
_MOST_STEPS = 15
_PATIENCE = 2
_FIRMER = 1e4  # near the optimum, steps are so small that stiffer equations do no harm
_NEAR = 30  # times the tolerance: a rough measure of the error, at which the certificate is worth its cost
_NEGLIGIBLE, _NEGLIGIBLE_BLOCK = 1e-9, 1e-5  # effects that are tried as zero, beside the root of the objective


def settle(problem: Restricted, candidate: Candidate) -> Candidate | None:
    """A certified candidate, or None once a few steps have failed to halve the error.

    Each step holds the structure. The proximal map then frees what pulls too hard, and holds what has crossed a kink.
    """
    least = np.inf
    firmness = 1.0
    patience = _PATIENCE
    for _ in range(_MOST_STEPS):
        try:
            trial, dual = _step(problem, candidate, firmness)
        except np.linalg.LinAlgError:
            break
        size = problem.size(trial, candidate.z)
        reach = step_lengths(problem, dual, size)
        candidate = problem.paired(trial, dual, reach)
        residual = problem.residual(trial, candidate.dual)
        apart = trial.argument - candidate.z
        error = np.sqrt(residual @ (residual / problem.scale) + apart @ (apart / reach))
        if error <= _NEAR * problem.tol * np.sqrt(size):
            for exact in map(problem.at, _exact(problem, candidate, size)):
                if problem.is_certified(candidate._replace(trial=exact)):
                    vanished = problem.composite.pooled(np.abs(exact.argument)) == 0
                    return Candidate(exact, np.where(vanished, 0.0, candidate.z), candidate.dual)
            firmness = _FIRMER
        patience -= not error < least / 2
        least = min(least, error)
        if patience < 0:
            break
    return None


def _step(problem: Restricted, candidate: Candidate, firmness: float) -> tuple[Trial, Array]:
    """One solve moves onto the structure, a second finds the least change of the dual, and a third undoes its give.

    Held entries may depend on each other but for rounding, and the first solve's dual would magnify that.
    """
    trial, z, dual = candidate
    problem.expand(trial, _STALE)
    structure = problem.composite.structure(z, dual)
    forward = problem.affine.forward
    shift = trial.argument - z
    solve = problem.newton(stiff := problem.stiffest(structure, firmness))
    bend = replace(stiff, across=np.where(structure.across == np.inf, 0.0, stiff.across))
    held = structure.held
    move = solve(problem.residual(trial, dual), shift)[0]
    trial, length = problem.advance(trial, move, 1.0, (forward @ move) @ bend.times(forward @ move))
    dual = dual + length * bend.times(forward @ move + shift)
    move, change = solve(problem.residual(trial, dual), 0 * shift)
    yielded = forward @ move
    move += solve(0 * move, yielded * held)[0]
    return problem.advance(trial, move, 1.0, change @ yielded)[0] if length == 1 else trial, dual + change


def step_lengths(problem: Restricted, dual: Array, size: float) -> Array:
    """Proximal steps in which a large dual does not drown its argument in rounding."""
    pull = np.sqrt(problem.composite.pooled(dual**2) * problem.reach / size)
    return np.asarray(problem.reach / np.maximum(pull, 1.0))


def _exact(problem: Restricted, candidate: Candidate, size: float) -> Iterator[Array]:
    """Coefficients that meet the structure exactly, and not just to rounding. Those with the most zeros come first.

    Several held entries may together keep a coefficient at zero, or a whole block of them. So negligible ones are
    tried as zero, and the certificate has the last word.
    """
    (trial, z, dual) = candidate
    affine = problem.affine
    rigid = problem.composite.structure(z, dual).across == np.inf
    coef = trial.coef.copy()
    entries, columns, factors = (part[rigid[affine.lone[0]]] for part in affine.lone)
    coef[columns] = (z[entries] - affine.offset[entries]) / factors
    clusters = fused(affine, rigid & (z == 0))
    effects = coef**2 * problem.scale / size
    alone = affine.entered & (effects <= _NEGLIGIBLE**2) & (coef != 0)
    together = (np.bincount(affine.blocks, effects) <= _NEGLIGIBLE_BLOCK**2) & (np.bincount(affine.blocks) > 1)
    if (beyond := together[affine.blocks] & ~alone & (coef != 0)).any():
        yield clusters.place(coef * ~(alone | beyond))
    if alone.any():
        yield clusters.place(coef * ~alone)
    yield clusters.place(coef)
