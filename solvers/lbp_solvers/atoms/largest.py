"""The l-infinity norm."""

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.atoms.base import Atom, Structure
from lbp_solvers.atoms.pairs import SIDES, Pairs


class Largest(Atom):
    """``weight max_i |z_i|``."""

    most_directions = 1

    def value(self, z: Array) -> float:
        return float(self.weights[:, 0] @ np.abs(self.runs(z)).max(axis=1))

    def step(self, v: Array, length: Array) -> Array:
        """Clip each run at the level that takes ``length * weight`` off its l1 norm."""
        sums = np.cumsum(-np.sort(-np.abs(self.runs(v))), axis=1)
        levels = (sums - length[:, None] * self.weights) / np.arange(1, sums.shape[1] + 1)
        level = levels.max(axis=1, initial=0.0)[self.run_of]
        return np.asarray(v.clip(-level, level) + 0.0)

    def structure(self, z: Array, dual: Array) -> Structure:
        """The largest entries of a run move together, unless they are zero. The others are free."""
        largest = np.abs(z) == np.abs(self.runs(z)).max(axis=1)[self.run_of]
        return Structure.of_clusters(np.where(largest, np.inf, 0.0), np.where(largest & (z != 0), self.run_of, -1), z)

    def barrier(self, argument: Array, natural_steps: Array, gap: float) -> "_Level":
        return _Level(self, argument, gap)


class _Level(Pairs):
    """The barrier of ``-level <= z <= level``, with a level for each run.

    The slacks are ``level - z`` and ``level + z``. The parts are their multipliers, which add up to the run's weight,
    and whose difference is the dual.
    """

    def __init__(self, atom: Largest, argument: Array, gap: float) -> None:
        self.atom = atom
        parts = (atom.weights[:, 0] / atom.sizes / 2)[atom.run_of] * np.ones((2, 1))
        level = 2 * np.abs(atom.runs(argument)).max(axis=1)[atom.run_of] + gap / parts
        super().__init__(parts, level - SIDES * argument)

    @property
    def dual(self) -> Array:
        return np.asarray(self.parts[0] - self.parts[1])

    def curvature(self, regularisation: Array) -> Structure:
        self.ratio_sum, self.ratio_difference = self.linearise()
        self.total = self.atom.sums(self.ratio_sum)
        return Structure.of_updates(self.ratio_sum, self.atom.run_of, self.ratio_difference, -1 / self.total)

    def neutral_argument(self, target: float | None) -> Array:
        """Minus the inverse curvature times the dual's change at a fixed argument, by Sherman and Morrison."""
        sums = self.atom.sums
        target_parts = self.aim(target)
        asymmetry = self.ratio_difference / self.ratio_sum
        diagonal_part = (target_parts[1] - target_parts[0]) / self.ratio_sum
        denominator = sums(4 * self.ratios[0] * self.ratios[1] / self.ratio_sum)
        return np.asarray(
            diagonal_part
            + asymmetry
            * (sums(self.ratio_difference * diagonal_part + target_parts[0] + target_parts[1]) / denominator)[
                self.atom.run_of
            ]
        )

    def set_direction(self, move: Array, change: Array) -> float:
        rise = (
            self.atom.sums(self.target_parts.sum(axis=0) + self.ratio_difference * move) - self.atom.weights[:, 0]
        ) / self.total
        return self.set_slack_step(rise[self.atom.run_of] - SIDES * move)

    def guess(self, argument: Array) -> tuple[Array, Array]:
        """A run tends to zero if an entry touches the level on both sides."""
        atom = self.atom
        up, down = self.stays()
        zero = (atom.sums(1.0 * (up & down)) > 0)[atom.run_of]
        dual = self.dual * (up | down)
        z = np.where(up | down, np.sign(dual) * np.abs(atom.runs(argument)).max(axis=1)[atom.run_of], argument)
        dual *= (atom.weights[:, 0] / (atom.sums(np.abs(dual)) + 1e-300))[atom.run_of]
        return z * ~zero, np.where(zero, self.dual, dual)
