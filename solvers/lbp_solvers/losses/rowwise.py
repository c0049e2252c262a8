"""Losses that are a sum over the rows of one predictor."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from lbp_solvers.arrays import Array, norm
from lbp_solvers.compiled import compiled
from lbp_solvers.designs.blocks import Block

Kind: TypeAlias = Literal["logistic", "exp", "square", "huber", "squared_hinge"]

_LARGEST_EXPONENT = 300.0  # a line search rejects such a point; the cap only keeps its value finite
_FLATTEST_LOGISTIC = 1e-12  # of the secant's curvature: it keeps Newton steps finite where probabilities are 0 or 1
FLATTEST = 1e-9  # the same, where all of a column's rows lie on straight parts


@dataclass(slots=True)
class RowPoint:
    """Expansion of a loss that is a sum over rows, so that its Hessian is diagonal."""

    value: float
    gradient: Array
    magnitude: float
    diagonal: Array

    def curvature(self, block: Block, *, exact: bool = True) -> Array:
        if exact:
            return block.gram(self.diagonal)
        rows, shares, sampled = block.sample()
        return sampled.gram(self.diagonal[rows] * shares)

    def apply(self, columns: Array) -> Array:
        return self.diagonal[:, None] * columns

    def influence(self, block: Block) -> Array:
        return block.by_row(self.gradient)

    def __add__(self, other: "RowPoint") -> "RowPoint":
        magnitude = self.magnitude + other.magnitude
        diagonal = self.diagonal + other.diagonal
        return RowPoint(self.value + other.value, self.gradient + other.gradient, magnitude, diagonal)


class RowLoss:
    """``sum_i weight_i phi(scale_i f_i + shift_i) + linear_i f_i``.

    ``phi`` is ``log(1 + e^z)``, ``e^z``, ``z^2``, ``max(z, 0)^2``, or Huber's: ``z^2`` with straight ends beyond 1.
    All four arrays have one entry a row.
    """

    def __init__(self, kind: Kind, weight: Array, scale: Array, shift: Array, linear: Array) -> None:
        self.kind = kind
        self.weight = weight
        self.scale = scale
        self.shift = shift
        self.linear = linear
        self._rows = np.array([weight, weight * scale, weight * scale**2, linear])
        self._first, self._second = self._rows[1:3]  # the factors on phi' and phi'' in the derivatives
        self._plain = bool((scale == 1).all()) and not shift.any()
        self._first_norm = norm(self._first)
        self._fixed = norm(linear) + (2 * norm(self._first * shift) if kind == "square" else 0.0)

    def at(self, predictor: Array) -> RowPoint:
        z = predictor if self._plain else self.scale * predictor + self.shift
        if self.kind == "logistic":
            gradient = np.empty(z.size)
            diagonal = np.empty(z.size)
            value = _logistic(self._rows, predictor, z, np.exp(np.copysign(z, -1.0)), gradient, diagonal)
            return RowPoint(value, gradient, self._first_norm + self._fixed, diagonal)
        if self.kind == "exp":
            phi = np.exp(np.minimum(z, _LARGEST_EXPONENT))
            slope = self._first * phi
            diagonal = self._second * phi
            # Where the gradient tends to zero, that at the start gives its rounding error a scale.
            least = 0.0 if self._fixed else norm(self._first * np.exp(np.minimum(self.shift, 0.0)))
            magnitude = max(norm(slope), least)
        elif self.kind == "huber":
            inside = z.clip(-1.0, 1.0)
            beyond = np.maximum(np.abs(z), 1.0)
            phi = inside * (2 * z - inside)
            slope = 2 * self._first * inside
            magnitude = 2 * (self._first_norm + norm(self._first * self.shift * (beyond == 1)))
            diagonal = 2 * self._second * np.where(beyond > 1, FLATTEST / beyond, 1.0)
        elif self.kind == "squared_hinge":
            inside = np.maximum(z, 0.0)
            phi = inside * inside
            slope = 2 * self._first * inside
            magnitude = norm(slope) + 2 * norm(self._first * self.shift)
            diagonal = 2 * self._second * np.where(z > 0, 1.0, FLATTEST)
        else:
            phi = z * z
            slope = 2 * self._first * z
            diagonal = 2 * self._second
            magnitude = norm(slope)
        value = float(self.weight @ phi + self.linear @ predictor)
        return RowPoint(value, slope + self.linear, magnitude + self._fixed, diagonal)


class RowSum:
    """The sum of one or more `RowLoss`."""

    def __init__(self, *parts: RowLoss) -> None:
        self._first, *self._others = parts

    def at(self, predictor: Array) -> RowPoint:
        point = self._first.at(predictor)
        for part in self._others:
            point = point + part.at(predictor)
        return point


@compiled(eager=True, nogil=True)
def _weighted_log1p(weight: Array, small: Array) -> float:
    """``sum_i weight_i log(1 + small_i)`` for ``small`` in [0, 1]. Neighbours of equal weight share one logarithm."""
    total = excess = 0.0  # the product of the factors so far, less one
    for i in range(small.size):
        excess = excess * (1.0 + small[i]) + small[i]
        if i + 1 == small.size or weight[i + 1] != weight[i] or i % 512 == 511:
            total += weight[i] * np.log1p(excess)
            excess = 0.0
    return total


@compiled(nogil=True, fastmath={"reassoc", "contract"})
def _logistic(rows: Array, f: Array, z: Array, small: Array, gradient: Array, diagonal: Array) -> float:
    """Return the loss, and fill ``gradient`` and ``diagonal``. ``small`` is ``e^-|z|``, which NumPy finds faster."""
    weight = rows[0]
    first = rows[1]
    second = rows[2]
    linear = rows[3]
    value = _weighted_log1p(weight, small)
    for i in range(z.size):
        share = 1.0 / (1.0 + small[i])
        other = small[i] * share
        value += weight[i] * max(z[i], 0.0) + linear[i] * f[i]
        gradient[i] = first[i] * (share if z[i] > 0 else other) + linear[i]
        diagonal[i] = second[i] * max(other * share, _FLATTEST_LOGISTIC / (1.0 + abs(z[i])))
    return value
