"""Sums of squares, such as a roughness penalty."""

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.atoms.base import Atom, Structure


class Squares(Atom):
    """``weight z^2`` of single entries."""

    selects = False

    @property
    def is_quadratic(self) -> bool:
        return True

    def value(self, z: Array) -> float:
        return float(self.weights[:, 0] @ z**2)

    def step(self, v: Array, length: Array) -> Array:
        return np.asarray(v / (1 + 2 * length * self.weights[:, 0]))

    def structure(self, z: Array, dual: Array) -> Structure:
        return Structure(2 * self.weights[:, 0])

    def barrier(self, argument: Array, reach: Array, gap: float) -> "_Smooth":
        return _Smooth(2 * self.weights[:, 0])


class _Smooth:
    """A smooth function needs no cone."""

    degree = 0

    def __init__(self, bend: Array) -> None:
        self.bend = bend
        self.dual = np.zeros(bend.size)

    def gap(self, length: float = 0.0) -> float:
        return 0.0

    def curvature(self, give: Array) -> Structure:
        return Structure(self.bend).softened(give)

    def aim(self, target: float | None) -> Array:
        return np.asarray(self.dual / self.bend)

    def direct(self, move: Array, change: Array) -> float:
        self.change = change
        return 0.0

    def advance(self, length: float) -> None:
        self.dual = self.dual + length * self.change

    def guess(self, argument: Array) -> tuple[Array, Array]:
        return self.aim(None), self.dual
