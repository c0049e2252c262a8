"""Sums of squares, such as a roughness penalty."""

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.atoms.base import Atom, Structure


class Squares(Atom):
    """``weight z^2`` of single entries."""

    selects = False
    most_directions = 0

    @property
    def is_quadratic(self) -> bool:
        return True

    def value(self, z: Array) -> float:
        return float(self.weights[:, 0] @ z**2)

    def step(self, v: Array, length: Array) -> Array:
        return np.asarray(v / (1 + 2 * length * self.weights[:, 0]))

    def structure(self, z: Array, dual: Array) -> Structure:
        return Structure(2 * self.weights[:, 0])

    def barrier(self, argument: Array, natural_steps: Array, gap: float) -> "_Smooth":
        return _Smooth(2 * self.weights[:, 0])


class _Smooth:
    """The `Barrier` of a smooth function, which needs no cone and has no complementary pairs."""

    degree = 0

    def __init__(self, second_derivative: Array) -> None:
        self.second_derivative = second_derivative
        self.dual = np.zeros(second_derivative.size)

    def gap(self, length: float = 0.0) -> float:
        return 0.0

    def curvature(self, regularisation: Array) -> Structure:
        return Structure(self.second_derivative).softened(regularisation)

    def neutral_argument(self, target: float | None) -> Array:
        return np.asarray(self.dual / self.second_derivative)

    def set_direction(self, move: Array, change: Array) -> float:
        self.change = change
        return 0.0

    def advance(self, length: float) -> None:
        self.dual = self.dual + length * self.change

    def guess(self, argument: Array) -> tuple[Array, Array]:
        return self.neutral_argument(None), self.dual
