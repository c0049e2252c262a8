"""The squared l1 norm of the exclusive lasso."""

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.atoms.base import Atom, Structure
from lbp_solvers.atoms.pairs import SIDES, Pairs


class SquaredL1(Atom):
    """``weight (sum_i |z_i|)^2``."""

    most_directions = 1

    def value(self, z: Array) -> float:
        return float(self.weights[:, 0] @ self.sums(np.abs(z)) ** 2)

    def step(self, v: Array, length: Array) -> Array:
        """A soft threshold, at ``2 length weight`` times the l1 norm of what it leaves."""
        sums = np.cumsum(-np.sort(-np.abs(self.runs(v))), axis=1)
        rate = 2 * length[:, None] * self.weights
        threshold = (rate * sums / (1 + rate * np.arange(1, sums.shape[1] + 1))).max(axis=1)[self.run_of]
        return np.asarray(v - v.clip(-threshold, threshold))

    def structure(self, z: Array, dual: Array) -> Structure:
        """Zeros are held if their run has a nonzero entry. The penalty is quadratic in the sum of the sizes."""
        held = (z == 0) & (self.sums(np.abs(z)) > 0)[self.run_of]
        curvature = 2 * self.weights[self.run_of, 0]
        return Structure.of_clusters(np.where(held, np.inf, 0.0), np.where(z != 0, self.run_of, -1), z, curvature)

    def barrier(self, argument: Array, natural_steps: Array, gap: float) -> "_Slope":
        return _Slope(self, argument, gap)


class _Slope(Pairs):
    """Each entry is its positive part less its negative one.

    The slacks are ``slope - dual`` and ``slope + dual``, where a run's slope is ``2 weight`` times the sum of its
    parts.
    """

    def __init__(self, atom: SquaredL1, argument: Array, gap: float) -> None:
        self.atom = atom
        self.inverse_curvature = 1 / (2 * atom.weights[:, 0])
        parts = np.maximum(SIDES * argument, 0.0) + np.sqrt(gap * self.inverse_curvature / atom.sizes / 2)[atom.run_of]
        super().__init__(parts, self._slope(parts.sum(axis=0)) * np.ones((2, 1)))

    def _slope(self, sizes: Array) -> Array:
        return np.asarray((self.atom.sums(sizes) / self.inverse_curvature)[self.atom.run_of])

    @property
    def dual(self) -> Array:
        return np.asarray(self.slack[1] - self.slack[0]) / 2

    def curvature(self, regularisation: Array) -> Structure:
        ratio_sum, self.ratio_difference = self.linearise()
        self.total = self.atom.sums(ratio_sum) + self.inverse_curvature
        denominator = self.atom.sums(4 * self.ratios[0] * self.ratios[1] / ratio_sum) + self.inverse_curvature
        return Structure.of_updates(1 / ratio_sum, self.atom.run_of, self.ratio_difference / ratio_sum, 1 / denominator)

    def _slope_change(self, change: Array | float) -> Array:
        """The change of each entry's slope, in a step with this change of the dual."""
        surplus = (self.target_parts - self.parts).sum(axis=0) + self.ratio_difference * change
        return np.asarray((self.atom.sums(surplus) / self.total)[self.atom.run_of])

    def neutral_argument(self, target: float | None) -> Array:
        return np.asarray(np.subtract(*self.aim(target)) - self.ratio_difference * self._slope_change(0.0))

    def set_direction(self, move: Array, change: Array) -> float:
        return self.set_slack_step(self._slope_change(change) - SIDES * change)

    def guess(self, argument: Array) -> tuple[Array, Array]:
        z = self.staying_part()
        return z, np.where(z == 0, self.dual, np.sign(z) * self._slope(np.abs(z)))
