"""Kinks that are rounded off by a parabola, as in Huber's loss."""

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.atoms.base import Atom, Structure
from lbp_solvers.atoms.kinks import Kinks, Sides


class Bends(Atom):
    """``max_u (u z - compliance u^2 / 2)`` of single entries, over ``-down <= u <= up``.

    The weights are ``(up, down, compliance)``. A run without slopes has no compliance either.
    """

    selects = False
    most_directions = 0

    def _slopes(self, v: Array, length: Array | float = 0.0) -> Array:
        up, down, compliance = self.weights.T
        return np.asarray((v / np.maximum(compliance + length, 1e-300)).clip(-down, up))

    def value(self, z: Array) -> float:
        slopes = self._slopes(z)
        return float(slopes @ (z - self.weights[:, 2] * slopes / 2))

    def step(self, v: Array, length: Array) -> Array:
        return np.asarray(v - length * self._slopes(v, length))

    def structure(self, z: Array, dual: Array) -> Structure:
        up, down, compliance = self.weights.T
        return Structure(((-down * compliance < z) & (z < up * compliance)) / compliance)

    def barrier(self, argument: Array, natural_steps: Array, gap: float) -> "_RoundedSides":
        barrier = _RoundedSides(Kinks(self.weights[:, :2], self.sizes), argument, natural_steps, gap)
        barrier.compliance = self.weights[:, 2]
        return barrier


class _RoundedSides(Sides):
    """Each entry is that of a kink, plus its compliance times the dual."""

    compliance: Array

    def curvature(self, regularisation: Array) -> Structure:
        return super().curvature(regularisation + self.compliance)

    def neutral_argument(self, target: float | None) -> Array:
        return np.asarray(super().neutral_argument(target) + self.compliance * self.dual)

    def guess(self, argument: Array) -> tuple[Array, Array]:
        z, dual = super().guess(argument)
        return z + self.compliance * dual, dual
