"""Losses that are made of others."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.losses.base import Loss, Point
from lbp_solvers.losses.rowwise import RowLoss, RowPoint

_NARROWER = 4.0  # the ratio of one bend's width to the next
_MOST_NARROWINGS = 12


@dataclass(frozen=True)
class Chained:
    """One loss on the first ``n_first`` rows, and another on the others."""

    first: RowLoss
    second: RowLoss
    n_first: int

    def at(self, predictor: Array) -> RowPoint:
        one = self.first.at(predictor[: self.n_first])
        two = self.second.at(predictor[self.n_first :])
        gradient = np.append(one.gradient, two.gradient)
        diagonal = np.append(one.diagonal, two.diagonal)
        return RowPoint(one.value + two.value, gradient, one.magnitude + two.magnitude, diagonal)


@dataclass(frozen=True)
class Narrowing:
    """A loss with a narrow bend, such as Huber's with a small threshold, and a continuation toward it.

    A cold start solves the ``wider`` losses in turn, each from the optimum of the last. ``scale`` is the size of a
    typical residual.
    """

    loss: Loss
    wider: list[Loss]
    scale: float

    @classmethod
    def down_to(cls, bend: float, scale: float, with_bend: Callable[[float], Loss]) -> "Narrowing":
        """The continuation from a bend as wide as the residuals' ``scale`` down to ``bend``."""
        widths = scale / _NARROWER ** np.arange(_MOST_NARROWINGS)
        return cls(with_bend(bend), list(map(with_bend, widths[widths > 2 * bend])), scale)

    def at(self, predictor: Array) -> Point:
        return self.loss.at(predictor)
