"""A continuous variable that is to be a straight line. Unlike a curve's, its column is never clipped."""

from collections.abc import Iterator

from lbp_cvx.terms.axes import Axis
from lbp_cvx.terms.base import Curves
from lbp_cvx.terms.binned import PaperFactors
from lbp_cvx.terms.kinds.kernel import KernelTerm
from lbp_cvx.terms.pieces import Factor
from lbp_cvx.types import Kernel
from lbp_solvers.arrays import Array


class LinearTerm(KernelTerm):
    form = "linear"

    @classmethod
    def takes(cls, axis: Axis, kernel: Kernel) -> bool:
        return axis.kind == "continuous" and axis.period is None

    def blocks(self) -> dict[str, Curves]:
        return {"line": self.line}

    def joint_curves(self) -> tuple[Curves, Curves]:
        line = self.offered["line"].curves[0]
        return line, line

    def lbp_factors(self, anchors: Array, every_level: bool) -> PaperFactors:
        return PaperFactors(self.factor("straight", 1))

    def kernel_factor(self, anchors: Array) -> Factor:
        return self.factor("straight", self.axis.straight(self.axis.at(anchors)))

    def whitened(self, points: Array, anchors: Array, rank: int | None) -> Iterator[tuple[Factor, Array | None]]:
        return iter(())
