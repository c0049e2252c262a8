"""The squared l1 norm of the exclusive lasso."""

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.atoms.base import Atom, Structure
from lbp_solvers.atoms.pairs import SIDES, Pairs


class SquaredL1(Atom):
    """``weight (sum_i |z_i|)^2``."""

    def value(self, z: Array) -> float:
        return float(self.weights[:, 0] @ self.sums(np.abs(z)) ** 2)

    def step(self, v: Array, length: Array) -> Array:
        """A soft threshold, at ``2 length weight`` times the l1 norm of what it leaves."""
        sums = np.cumsum(-np.sort(-np.abs(self.runs(v))), axis=1)
        rate = 2 * length[:, None] * self.weights
        threshold = (rate * sums / (1 + rate * np.arange(1, sums.shape[1] + 1))).max(axis=1)[self.run_of]
        return np.asarray(v - v.clip(-threshold, threshold))

    def structure(self, z: Array, dual: Array) -> Structure:
        """Zeros stay beside a nonzero entry, and the penalty bends with the sum of the others' sizes."""
        held = (z == 0) & (self.sums(np.abs(z)) > 0)[self.run_of]
        bend = 2 * self.weights[self.run_of, 0]
        return Structure.of_clusters(np.where(held, np.inf, 0.0), np.where(z != 0, self.run_of, -1), z, bend)

    def barrier(self, argument: Array, reach: Array, gap: float) -> "_Slope":
        return _Slope(self, argument, gap)


class _Slope(Pairs):
    """Each entry is the difference of its parts. The room reaches from its dual to ``2 weight`` times their sum."""

    def __init__(self, atom: SquaredL1, argument: Array, gap: float) -> None:
        self.atom = atom
        self.softness = 1 / (2 * atom.weights[:, 0])
        parts = np.maximum(SIDES * argument, 0.0) + np.sqrt(gap * self.softness / atom.sizes / 2)[atom.run_of]
        super().__init__(parts, self._slope(parts.sum(axis=0)) * np.ones((2, 1)))

    def _slope(self, sizes: Array) -> Array:
        return np.asarray((self.atom.sums(sizes) / self.softness)[self.atom.run_of])

    @property
    def dual(self) -> Array:
        return np.asarray(self.room[1] - self.room[0]) / 2

    def curvature(self, give: Array) -> Structure:
        both, self.tilt = self.linearise()
        self.total = self.atom.sums(both) + self.softness
        spread = self.atom.sums(4 * self.ratios[0] * self.ratios[1] / both) + self.softness
        return Structure.of_updates(1 / both, self.atom.run_of, self.tilt / both, 1 / spread)

    def _rise(self, change: Array | float) -> Array:
        """Of the slope, in a step with this change of the dual."""
        surplus = (self.wanted - self.parts).sum(axis=0) + self.tilt * change
        return np.asarray((self.atom.sums(surplus) / self.total)[self.atom.run_of])

    def aim(self, target: float | None) -> Array:
        return np.asarray(np.subtract(*self.want(target)) - self.tilt * self._rise(0.0))

    def direct(self, move: Array, change: Array) -> float:
        return self.follow(self._rise(change) - SIDES * change)

    def guess(self, argument: Array) -> tuple[Array, Array]:
        z = self.staying_part()
        return z, np.where(z == 0, self.dual, np.sign(z) * self._slope(np.abs(z)))
