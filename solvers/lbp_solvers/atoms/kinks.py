"""Absolute values, hinges, inequalities and equalities."""

from functools import cached_property

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.atoms.base import Atom, Structure
from lbp_solvers.atoms.pairs import SIDES, Pairs


class Kinks(Atom):
    """``up z^+ + down z^-`` of single entries, with the weights ``(up, down)``. An infinite one forbids that sign."""

    most_directions = 0

    @cached_property
    def allowed(self) -> Array:
        """Whether each entry may be positive (first row), and whether it may be negative (second row)."""
        return np.ascontiguousarray(np.inf > self.weights.T)

    @cached_property
    def slopes(self) -> Array:
        """The rows ``up`` and ``down``, with zero for a forbidden sign."""
        return np.ascontiguousarray(np.where(self.allowed, self.weights.T, 0.0))

    @property
    def is_quadratic(self) -> bool:
        return not self.allowed.any()

    def value(self, z: Array) -> float:
        return float(self.slopes[0] @ np.maximum(z, 0.0) - self.slopes[1] @ np.minimum(z, 0.0))

    def step(self, v: Array, length: Array) -> Array:
        above, below = np.maximum(SIDES * v - length * self.slopes, 0.0) * self.allowed
        return np.asarray(above - below)

    def structure(self, z: Array, dual: Array) -> Structure:
        return Structure(np.where(z == 0, np.inf, 0.0))

    def violation(self, v: Array) -> Array:
        return np.where(np.where(v > 0, self.allowed[0], self.allowed[1]), 0.0, v)

    def barrier(self, argument: Array, natural_steps: Array, gap: float) -> "Sides":
        return Sides(self, argument, natural_steps, gap)


class Sides(Pairs):
    """Each entry is its positive part less its negative one. The slacks are ``up - dual`` and ``down + dual``."""

    def __init__(self, atom: Kinks, argument: Array, natural_steps: Array, gap: float) -> None:
        self.slopes = atom.slopes
        allowed = atom.allowed
        slack = np.where(allowed[0] & allowed[1], (self.slopes[0] + self.slopes[1]) / 2, np.sqrt(gap / natural_steps))
        parts = (np.maximum(SIDES * argument, 0.0) + gap / slack) * allowed
        super().__init__(parts, np.where(allowed, slack, 1.0), 1.0 * allowed)
        self.inward = -SIDES * allowed
        self.dual = np.where(allowed[0], self.slopes[0] - slack, (slack - self.slopes[1]) * allowed[1])

    def curvature(self, regularisation: Array) -> Structure:
        return Structure(1 / (self.linearise()[0] + regularisation))

    def neutral_argument(self, target: float | None) -> Array:
        return np.asarray(np.subtract(*self.aim(target)))

    def set_direction(self, move: Array, change: Array) -> float:
        self.change = change
        return self.set_slack_step(self.inward * change)

    def advance(self, length: float) -> None:
        super().advance(length)
        self.dual = self.dual + length * self.change

    def guess(self, argument: Array) -> tuple[Array, Array]:
        z = self.staying_part()
        return z, np.where(z > 0, self.slopes[0], np.where(z < 0, -self.slopes[1], self.dual))
