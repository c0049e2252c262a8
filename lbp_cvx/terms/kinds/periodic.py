"""A variable that comes round again, such as the month. It has no line."""

from collections.abc import Iterator

from lbp_cvx.terms.axes import Axis
from lbp_cvx.terms.base import Curves
from lbp_cvx.terms.binned import BinnedTerm, PaperFactors
from lbp_cvx.terms.kernels import Periodic
from lbp_cvx.terms.kinds.kernel import KernelTerm
from lbp_cvx.terms.pieces import Factor
from lbp_cvx.types import Kernel
from lbp_solvers.arrays import Array


class PeriodicTerm(KernelTerm):
    @classmethod
    def takes(cls, axis: Axis, kernel: Kernel) -> bool:
        return axis.kind == "continuous" and isinstance(kernel, Periodic)

    def blocks(self) -> dict[str, Curves]:
        return {"smooth": self.eigenfunctions(self.n_waves(0))}

    def lbp_factors(self, anchors: Array, every_level: bool) -> PaperFactors:
        return super().lbp_factors(anchors, every_level)._replace(parametric=None)

    def kernel_factor(self, anchors: Array) -> Factor:
        return self.factor("smooth", anchors)

    def whitened(self, points: Array, anchors: Array, rank: int | None) -> Iterator[tuple[Factor, Array | None]]:
        return BinnedTerm.whitened(self, points, anchors, rank)
