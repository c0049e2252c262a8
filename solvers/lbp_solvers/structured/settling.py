"""Newton's method on a structure, which ends at the exact optimum if that structure is nearly the right one."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.structured.faces import fused
from lbp_solvers.structured.restricted import Candidate, Restricted, Trial

_STALE = 0.05  # change of a row's curvature, at which the Hessian is formed again
_MOST_STEPS = 15
_PATIENCE = 2  # steps that may fail to halve the error
_FIRMER = 1e4  # near the optimum, steps are so small that stiffer equations do no harm
_NEAR = 30  # times the tolerance: a rough measure of the error, at which the certificate is worth its cost
_NEGLIGIBLE = 1e-9  # a coefficient's effect, relative to the root of the objective, that is tried as zero
_NEGLIGIBLE_BLOCK = 1e-5  # the same for a whole block of coefficients


def settle(problem: Restricted, candidate: Candidate) -> Candidate | None:
    """A certified candidate, or None once a few steps have failed to halve the error.

    Each Newton step keeps the structure fixed. The proximal map then frees the entries whose dual has left the
    subdifferential, and holds those that have crossed a kink.
    """
    best_error = np.inf
    firmness = 1.0
    patience = _PATIENCE
    for _ in range(_MOST_STEPS):
        try:
            trial, dual = _step(problem, candidate, firmness)
        except np.linalg.LinAlgError:
            break
        size = problem.size(trial, candidate.z)
        lengths = step_lengths(problem, dual, size)
        candidate = problem.paired(trial, dual, lengths)
        residual = problem.residual(trial, candidate.dual)
        infeasibility = trial.argument - candidate.z
        error = np.sqrt(residual @ (residual / problem.scale) + infeasibility @ (infeasibility / lengths))
        if error <= _NEAR * problem.tol * np.sqrt(size):
            for exact in map(problem.at, _exact(problem, candidate, size)):
                if problem.is_certified(candidate._replace(trial=exact)):
                    vanished = problem.composite.pooled(np.abs(exact.argument)) == 0
                    return Candidate(exact, np.where(vanished, 0.0, candidate.z), candidate.dual)
            firmness = _FIRMER
        if not error < best_error / 2:
            patience -= 1
        best_error = min(best_error, error)
        if patience < 0:
            break
    return None


def _step(problem: Restricted, candidate: Candidate, firmness: float) -> tuple[Trial, Array]:
    """The trial and the dual after a regularised KKT step, a dual correction, and one step of refinement.

    The first solve moves onto the structure. Its dual is not used, since held entries may depend on each other but for
    rounding, which it would magnify. The second finds the least change of the dual, and the third removes the drift of
    the held entries that the regularisation allows.
    """
    trial, z, dual, _ = candidate
    problem.expand(trial, _STALE)
    structure = problem.composite.structure(z, dual)
    forward = problem.affine.forward
    shift = trial.argument - z
    stiff = problem.stiffest(structure, firmness)
    solve = problem.newton(stiff)
    finite = replace(stiff, across=np.where(structure.across == np.inf, 0.0, stiff.across))
    held = structure.held
    move = solve(problem.residual(trial, dual), shift)[0]
    trial, length = problem.advance(trial, move, 1.0, (forward @ move) @ finite.times(forward @ move))
    dual = dual + length * finite.times(forward @ move + shift)
    move, change = solve(problem.residual(trial, dual), 0 * shift)
    drift = forward @ move
    move += solve(0 * move, drift * held)[0]
    if length == 1:
        trial = problem.advance(trial, move, 1.0, change @ drift)[0]
    return trial, dual + change


def step_lengths(problem: Restricted, dual: Array, size: float) -> Array:
    """Each entry's proximal step length, shortened where a large dual would drown the argument in rounding."""
    dual_size = np.sqrt(problem.composite.pooled(dual**2) * problem.natural_steps / size)
    return np.asarray(problem.natural_steps / np.maximum(dual_size, 1.0))


def _exact(problem: Restricted, candidate: Candidate, size: float) -> Iterator[Array]:
    """Coefficients that meet the structure exactly, and not just to rounding. Those with the most zeros come first.

    Several held entries may together keep a coefficient at zero, or a whole block of them. So negligible ones are
    tried as zero, and the certificate has the last word.
    """
    trial, z, dual, _ = candidate
    affine = problem.affine
    rigid = problem.composite.structure(z, dual).across == np.inf
    coef = trial.coef.copy()
    entries, columns, factors = (part[rigid[affine.lone[0]]] for part in affine.lone)
    coef[columns] = (z[entries] - affine.offset[entries]) / factors
    clusters = fused(affine, rigid & (z == 0))
    effects = coef**2 * problem.scale / size
    alone = affine.entered & (effects <= _NEGLIGIBLE**2) & (coef != 0)
    together = (np.bincount(affine.blocks, effects) <= _NEGLIGIBLE_BLOCK**2) & (np.bincount(affine.blocks) > 1)
    beyond = together[affine.blocks] & ~alone & (coef != 0)
    if beyond.any():
        yield clusters.place(coef * ~(alone | beyond))
    if alone.any():
        yield clusters.place(coef * ~alone)
    yield clusters.place(coef)
