"""A number with two values, or only one."""

from lbp_cvx.terms.axes import Axis
from lbp_cvx.terms.base import Curves
from lbp_cvx.terms.binned import BinnedTerm, PaperFactors
from lbp_cvx.terms.kernels import k1
from lbp_cvx.terms.pieces import Factor
from lbp_cvx.types import Kernel
from lbp_solvers.arrays import Array


class BinaryTerm(BinnedTerm):
    @classmethod
    def takes(cls, axis: Axis, kernel: Kernel) -> bool:
        return axis.column.levels is None and axis.kind != "continuous"

    def blocks(self) -> dict[str, Curves]:
        return {"line": self.line} if self.knots.size > 1 else {}

    def lbp_factors(self, anchors: Array, every_level: bool) -> PaperFactors:
        return PaperFactors(self.factor("linear", 0))

    def kernel_factor(self, anchors: Array) -> Factor:
        return self.factor("line", 0.5 + 4 * k1(anchors))  # 4 k1(s) k1(t) is the kernel of two levels
