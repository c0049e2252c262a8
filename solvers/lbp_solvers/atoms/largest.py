"""The l-infinity norm."""

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.atoms.base import Atom, Structure
from lbp_solvers.atoms.pairs import SIDES, Pairs


class Largest(Atom):
    """``weight max_i |z_i|``."""

    def value(self, z: Array) -> float:
        return float(self.weights[:, 0] @ np.abs(self.runs(z)).max(axis=1))

    def step(self, v: Array, length: Array) -> Array:
        """Clips each run at the level above which it has ``length * weight`` in all."""
        sums = np.cumsum(-np.sort(-np.abs(self.runs(v))), axis=1)
        levels = (sums - length[:, None] * self.weights) / np.arange(1, sums.shape[1] + 1)
        level = levels.max(axis=1, initial=0.0)[self.run_of]
        return np.asarray(v.clip(-level, level) + 0.0)

    def structure(self, z: Array, dual: Array) -> Structure:
        """The largest entries of a run move together, unless they are zero. The others are free."""
        largest = np.abs(z) == np.abs(self.runs(z)).max(axis=1)[self.run_of]
        return Structure.of_clusters(np.where(largest, np.inf, 0.0), np.where(largest & (z != 0), self.run_of, -1), z)

    def barrier(self, argument: Array, reach: Array, gap: float) -> "_Level":
        return _Level(self, argument, gap)


class _Level(Pairs):
    """The room reaches from each entry to its run's level. The parts add up to the weight, and give the dual."""

    def __init__(self, atom: Largest, argument: Array, gap: float) -> None:
        self.atom = atom
        parts = (atom.weights[:, 0] / atom.sizes / 2)[atom.run_of] * np.ones((2, 1))
        level = 2 * np.abs(atom.runs(argument)).max(axis=1)[atom.run_of] + gap / parts
        super().__init__(parts, level - SIDES * argument)

    @property
    def dual(self) -> Array:
        return np.asarray(self.parts[0] - self.parts[1])

    def curvature(self, give: Array) -> Structure:
        self.both, self.tilt = self.linearise()
        self.total = self.atom.sums(self.both)
        return Structure.of_updates(self.both, self.atom.run_of, self.tilt, -1 / self.total)

    def aim(self, target: float | None) -> Array:
        """Minus the inverse curvature times the dual's change at a fixed argument, by Sherman and Morrison."""
        sums = self.atom.sums
        wanted = self.want(target)
        lean = self.tilt / self.both
        alone = (wanted[1] - wanted[0]) / self.both
        spread = sums(4 * self.ratios[0] * self.ratios[1] / self.both)
        return np.asarray(alone + lean * (sums(self.tilt * alone + wanted[0] + wanted[1]) / spread)[self.atom.run_of])

    def direct(self, move: Array, change: Array) -> float:
        rise = (self.atom.sums(self.wanted.sum(axis=0) + self.tilt * move) - self.atom.weights[:, 0]) / self.total
        return self.follow(rise[self.atom.run_of] - SIDES * move)

    def guess(self, argument: Array) -> tuple[Array, Array]:
        """A run tends to zero if an entry touches the level on both sides."""
        atom = self.atom
        (up, down) = self.stays()
        zero = (atom.sums(1.0 * (up & down)) > 0)[atom.run_of]
        dual = self.dual * (up | down)
        z = np.where(up | down, np.sign(dual) * np.abs(atom.runs(argument)).max(axis=1)[atom.run_of], argument)
        dual *= (atom.weights[:, 0] / (atom.sums(np.abs(dual)) + 1e-300))[atom.run_of]
        return z * ~zero, np.where(zero, self.dual, dual)
