"""A primal-dual interior point method, which finds the structure in a few steps however badly it is conditioned."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.atoms.base import Barrier, Structure
from lbp_solvers.structured.restricted import Candidate, Restricted, Trial
from lbp_solvers.structured.rounding import has_close_calls, rounded
from lbp_solvers.structured.settling import settle

_MOST_STEPS = 80
_TO_BOUNDARY = 0.99
_FIRST_GUESS = 1e-5  # the gap, relative to the objective, at which the structure is first guessed
_NEXT_GUESS = 1e-2  # the factor by which the gap falls between guesses
_LAST_GUESS = 1e-17  # the gap at which the method gives up
_ROUNDED = 0.1  # of the tolerance: the gap from which a point of the path may itself be certified
_DIVERGING = 100  # times the least gap so far: the duals are running away, as those of an infeasible problem do
_SHORTEST = 1e-6  # a step at which rounding or infeasibility has stopped the method


def interior_attempts(problem: Restricted, trial: Trial) -> Iterator[Candidate | None] | None:
    """A sequence of attempts, each of which is the certified optimum or None. It needs a barrier for every atom."""
    composite = problem.composite
    outside = problem.composite.violation(trial.argument)
    gain = float(trial.slope @ (trial.slope / problem.scale) + outside @ (outside / problem.natural_steps))
    gain = gain + composite.value(trial.argument) or 1.0
    gap = gain / max(sum(atom.sizes.size for atom in composite.atoms), 1)
    found = _barriers(problem, trial, problem.natural_steps, gap)
    if not found or None in found:
        return None
    path = _Path(problem, found)
    if problem.is_large and problem.system.is_band and (chained := _chained_inequalities(problem)).any():
        largest = gap / (path.mean_square_dual(trial, chained) + 1e-300)
        steps = np.where(chained, np.minimum(problem.natural_steps, largest), problem.natural_steps)
        path = _Path(problem, _barriers(problem, trial, steps, gap))
    return _follow(path, trial, gain)


def _barriers(problem: Restricted, trial: Trial, natural_steps: Array, gap: float) -> list[Barrier | None]:
    return [atom.barrier(trial.argument[span], natural_steps[span], gap) for atom, span in problem.composite]


def _chained_inequalities(problem: Restricted) -> Array:
    """Which entries are inequalities on several coefficients, as those of a monotone or a convex sequence are.

    Their duals add up along a chain, and a path that starts from far smaller ones creeps for hundreds of steps.
    """
    counts = problem.affine.counts
    above, below = (problem.composite.violation(np.full(counts.size, sign)) != 0 for sign in (1.0, -1.0))
    return np.asarray((above != below) & (counts > 1))


def _follow(path: "_Path", trial: Trial, gain: float) -> Iterator[Candidate | None]:
    """Yield attempts from the points along the central path, by Mehrotra's predictor and corrector.

    ``gain`` estimates how far the start's objective lies above the optimum.
    """
    problem = path.problem
    infeasibility = 1.0  # as a share of the start's
    goal = min(_FIRST_GUESS, _NEXT_GUESS / max(path.degree, 1))  # among many entries, some are close calls
    # A small problem's steps are cheap, so it gets all that `settle` wants.
    rounding_goal = _ROUNDED * problem.tol if problem.is_large else -np.inf
    least_gap = np.inf
    for _ in range(_MOST_STEPS):
        problem.expand(trial)
        gap = path.linearise(trial)
        move, _, length = path.direction(None)
        distance = max(gap, infeasibility**2 * gain, abs(float(path.residual @ move)))
        error = distance / problem.size(trial, trial.argument)
        if error <= goal:
            guess = path.guess()
            goal = error * _NEXT_GUESS
            if not (0 < _NEXT_GUESS * rounding_goal < error and has_close_calls(problem, guess)):
                yield settle(problem, guess)
                continue  # a band has room for one factorisation, so the path's is gone
        if error <= rounding_goal:
            yield rounded(problem, path.guess(), path.dual, path.solve)
        target = (path.gap(length) / gap) ** 3 * gap / path.degree if gap else 0.0
        move, stiffness, length = path.direction(target)
        trial, length = problem.advance(trial, move, length, stiffness)
        least_gap = min(least_gap, gap)
        if not (length > _SHORTEST and error > _LAST_GUESS) or (problem.is_large and gap > _DIVERGING * least_gap):
            return
        infeasibility *= 1 - length
        for barrier, _ in path.barriers:
            barrier.advance(length)


class _Path:
    """The barriers of all atoms, and Newton's equations at their present point."""

    def __init__(self, problem: Restricted, barriers: list[Any]) -> None:
        self.problem = problem
        self.degree = sum(barrier.degree for barrier in barriers)
        self.barriers: list[tuple[Barrier, slice]] = list(zip(barriers, problem.composite.spans, strict=True))

    def gap(self, length: float = 0.0) -> float:
        return sum(barrier.gap(length) for barrier, _ in self.barriers)

    def _curvature(self) -> Structure:
        regularisation = self.problem.system.regularisation * self.problem.natural_steps
        return Structure.joined([barrier.curvature(regularisation[span]) for barrier, span in self.barriers])

    def mean_square_dual(self, trial: Trial, held: Array) -> float:
        """Of the ``held`` entries, after a step in which they are equalities."""
        problem = self.problem
        curvature = self._curvature()
        curvature.across[held] = 1 / (problem.system.regularisation * problem.natural_steps[held])
        return float(np.mean(problem.newton(curvature)(trial.slope, trial.argument)[1][held] ** 2))

    def linearise(self, trial: Trial) -> float:
        """Factor the equations, and return the gap."""
        problem = self.problem
        self.solve = problem.newton(self._curvature())
        self.trial = trial
        self.dual = np.concatenate([barrier.dual for barrier, _ in self.barriers])
        self.residual = problem.residual(trial, self.dual)
        return self.gap()

    def direction(self, target: float | None) -> tuple[Array, float, float]:
        """Newton's move of the coefficients, the atoms' curvature along it, and a length that stays in the cones."""
        shift = self.trial.argument - np.concatenate([barrier.neutral_argument(target) for barrier, _ in self.barriers])
        move, change = self.solve(self.residual, shift)
        moved = self.problem.affine.forward @ move
        steepest = max(barrier.set_direction(moved[span], change[span]) for barrier, span in self.barriers)
        return move, float(change @ (moved + shift)), _TO_BOUNDARY / max(steepest, _TO_BOUNDARY)

    def guess(self) -> Candidate:
        pairs = [barrier.guess(self.trial.argument[span]) for barrier, span in self.barriers]
        z, dual = map(np.concatenate, zip(*pairs, strict=True))
        return Candidate(self.trial, z, dual)
