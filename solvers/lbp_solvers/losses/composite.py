"""Losses that are made of others."""

from dataclasses import dataclass

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.losses.rowwise import RowLoss, RowPoint


@dataclass(frozen=True)
class Chained:
    """One loss on the first ``n_first`` rows, and another on the others."""

    first: RowLoss
    second: RowLoss
    n_first: int

    def at(self, predictor: Array) -> RowPoint:
        one, two = self.first.at(predictor[: self.n_first]), self.second.at(predictor[self.n_first :])
        gradient, diagonal = np.append(one.gradient, two.gradient), np.append(one.diagonal, two.diagonal)
        return RowPoint(one.value + two.value, gradient, one.magnitude + two.magnitude, diagonal)


@dataclass(frozen=True)
class Narrowing:
    """A loss with a narrow bend, and ``wider`` ones whose optima lead a cold start to its own."""

    loss: RowLoss | Chained
    wider: list[RowLoss | Chained]

    def at(self, predictor: Array) -> RowPoint:
        return self.loss.at(predictor)
