"""Smooth losses of the linear predictor: value, gradient, and curvature on given columns."""

from dataclasses import dataclass
from typing import Literal, Protocol, TypeAlias

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.blocks import Block

Kind: TypeAlias = Literal["logistic", "exp", "square"]

_LARGEST_EXPONENT = 300.0  # a line search rejects such a point; the cap only keeps its value finite
_FLATTEST_LOGISTIC = 1e-12  # keeps Newton steps finite where probabilities round to 0 or 1


class Point(Protocol):
    """A loss expanded around one linear predictor."""

    value: float
    gradient: Array
    magnitude: float
    """Norm of the gradient's parts before they cancel: the scale of its rounding error."""

    def curvature(self, block: Block, *, exact: bool = True) -> Array:
        """Hessian with respect to the block's coefficients. A Newton step may ask for less than exact."""


class Loss(Protocol):
    """All that the solvers know about a loss."""

    def at(self, predictor: Array) -> Point:
        """Expand the loss around ``predictor``."""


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


class RowLoss:
    """``sum_i weight_i phi(scale_i f_i + shift_i) + linear_i f_i``.

    ``phi`` is ``log(1 + e^z)``, ``e^z`` or ``z^2``. All four arrays have one entry a row.
    """

    def __init__(self, kind: Kind, weight: Array, scale: Array, shift: Array, linear: Array) -> None:
        self.kind, self.weight, self.scale, self.shift, self.linear = kind, weight, scale, shift, linear
        self._first = weight * scale
        self._second = self._first * scale
        self._plain = bool((scale == 1).all()) and not shift.any()
        self._first_norm = _norm(self._first)
        self._fixed = _norm(linear) + (2 * _norm(self._first * shift) if kind == "square" else 0.0)

    def at(self, predictor: Array) -> RowPoint:
        z = predictor if self._plain else self.scale * predictor + self.shift
        if self.kind == "logistic":
            small = np.exp(-np.abs(z))
            share = 1.0 / (1.0 + small)
            phi = np.maximum(z, 0.0) + np.log1p(small)
            small *= share
            slope = self._first * np.where(z > 0, share, small)
            diagonal = self._second * np.maximum(small * share, _FLATTEST_LOGISTIC)
            magnitude = self._first_norm
        elif self.kind == "exp":
            phi = np.exp(np.minimum(z, _LARGEST_EXPONENT))
            slope, diagonal = self._first * phi, self._second * phi
            magnitude = _norm(slope) if self._fixed else max(_norm(slope), 1e-3 * self._first_norm)
        else:
            phi = z * z
            slope, diagonal = 2 * self._first * z, 2 * self._second
            magnitude = _norm(slope)
        value = float(self.weight @ phi + self.linear @ predictor)
        return RowPoint(value, slope + self.linear, magnitude + self._fixed, diagonal)


def _norm(vector: Array) -> float:
    return float(vector @ vector) ** 0.5
