"""A cubic spline that is to stay smooth: it has neither a rough part nor steps."""

from collections.abc import Iterator, Sequence

from lbp_cvx.terms.base import Curves, Proposal, Residual
from lbp_cvx.terms.binned import BinSums
from lbp_cvx.terms.kinds.spline import SplineTerm
from lbp_solvers.arrays import Array


class SmoothTerm(SplineTerm):
    form = "smooth"

    def blocks(self) -> dict[str, Curves]:
        return self.smooth_blocks()

    def joint_curves(self) -> tuple[Curves, Curves]:
        smooth = self.joint_waves()
        return smooth, smooth

    def cell_steps(self, line: Array, mass: Array) -> Array:
        return line[:, :0]

    def steps(
        self, sums: Sequence[BinSums], residuals: Sequence[Residual], together: bool, least: float, share: float
    ) -> Iterator[Proposal]:
        return iter(())
