"""A categorical variable. A missing value is one of its levels."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from lbp_cvx.terms.axes import Axis
from lbp_cvx.terms.base import Curves
from lbp_cvx.terms.binned import BinnedTerm, PaperFactors
from lbp_cvx.terms.pieces import Factor
from lbp_cvx.types import Kernel
from lbp_solvers.arrays import Array


class CategoryTerm(BinnedTerm):
    @classmethod
    def takes(cls, axis: Axis, kernel: Kernel) -> bool:
        return axis.column.levels is not None

    @property
    def variance(self) -> float:
        return max(self.knots.size - 1, 1)

    @property
    def missing_factor(self) -> None:
        return None

    @cached_property
    def knots(self) -> Array:
        return np.arange(float(self.axis.heights.size))

    @cached_property
    def line(self) -> Curves:
        """One function for each level; of two levels, one will do."""
        levels = self.knots[1:] if self.knots.size == 2 else self.knots
        return self.centred("equal", levels, np.eye(levels.size))

    def blocks(self) -> dict[str, Curves]:
        return {"line": self.line} if self.knots.size > 1 else {}

    def lbp_factors(self, anchors: Array, every_level: bool) -> PaperFactors:
        if self.knots.size == 1:  # one column of zeros
            return PaperFactors(self.factor("level", 0))
        levels = self.knots if every_level and self.knots.size > 2 else self.knots[1:]
        return PaperFactors(self.factor("contrast", levels))

    def kernel_factor(self, anchors: Array) -> Factor:
        return self.factor("level", anchors)

    def whitened(self, points: Array, anchors: Array, rank: int | None) -> Iterator[tuple[Factor, Array | None]]:
        """All levels, whether or not a basis point has them."""
        return super().whitened(self.knots, self.knots, None)
