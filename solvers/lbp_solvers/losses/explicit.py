"""A sum over rows of any smooth convex function, given by its value and its first two derivatives."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from lbp_solvers.arrays import Array, norm
from lbp_solvers.losses.rowwise import RowPoint

Derivatives: TypeAlias = tuple[Array, Array, Array]

_FLATTEST = 1e-10  # of the secant's curvature: it keeps Newton steps finite where the loss is straight


@dataclass(frozen=True)
class ExplicitLoss:
    """``rows(f)`` gives each row's value, gradient and curvature. Where one is not finite, the loss is infinite."""

    rows: Callable[[Array], Derivatives]
    weights: Array
    offset: Array

    def _weighted(self, f: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.where(self.weights > 0, self.weights * np.array(self.rows(f)), 0.0)

    @cached_property
    def _first_slope(self) -> float:
        """The gradient's norm at a zero predictor. It gives a scale to a loss whose gradient tends to zero."""
        return norm(np.nan_to_num(self._weighted(self.offset)[1], posinf=0.0, neginf=0.0))

    def at(self, predictor: Array) -> RowPoint:
        f = predictor + self.offset
        terms = self._weighted(f)
        value, gradient, curvature = terms
        if not np.isfinite(terms.sum()):
            return RowPoint(np.inf, 0 * f, self._first_slope, self.weights)
        diagonal = np.maximum(curvature, _FLATTEST * np.abs(gradient) / (1 + np.abs(f)))
        return RowPoint(float(value.sum()), gradient, norm(gradient) + self._first_slope, diagonal)
