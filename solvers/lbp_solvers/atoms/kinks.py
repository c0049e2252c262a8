"""Absolute values, hinges, inequalities and equalities."""

from functools import cached_property

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.atoms.base import Atom, Structure
from lbp_solvers.atoms.pairs import SIDES, Pairs


class Kinks(Atom):
    """``up z^+ + down z^-`` of single entries, with the weights ``(up, down)``. An infinite one forbids that sign."""

    @cached_property
    def allowed(self) -> Array:
        return np.ascontiguousarray(np.inf > self.weights.T)

    @cached_property
    def slopes(self) -> Array:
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

    def barrier(self, argument: Array, reach: Array, gap: float) -> "_Sides":
        return _Sides(self, argument, reach, gap)


class _Sides(Pairs):
    """Each entry is the difference of its parts, and the room reaches from its dual to either slope."""

    def __init__(self, atom: Kinks, argument: Array, reach: Array, gap: float) -> None:
        self.slopes = atom.slopes
        allowed = atom.allowed
        room = np.where(allowed[0] & allowed[1], (self.slopes[0] + self.slopes[1]) / 2, np.sqrt(gap / reach))
        parts = (np.maximum(SIDES * argument, 0.0) + gap / room) * allowed
        super().__init__(parts, np.where(allowed, room, 1.0), 1.0 * allowed)
        self.inward = -SIDES * allowed
        self.dual = np.where(allowed[0], self.slopes[0] - room, (room - self.slopes[1]) * allowed[1])

    def curvature(self, give: Array) -> Structure:
        return Structure(1 / (self.linearise()[0] + give))

    def aim(self, target: float | None) -> Array:
        return np.asarray(np.subtract(*self.want(target)))

    def direct(self, move: Array, change: Array) -> float:
        self.change = change
        return self.follow(self.inward * change)

    def advance(self, length: float) -> None:
        super().advance(length)
        self.dual = self.dual + length * self.change

    def guess(self, argument: Array) -> tuple[Array, Array]:
        z = self.staying_part()
        return z, np.where(z > 0, self.slopes[0], np.where(z < 0, -self.slopes[1], self.dual))
