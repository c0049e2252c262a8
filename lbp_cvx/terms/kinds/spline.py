"""A continuous variable under the cubic spline's kernel. Beside its smooth curve it may be rough, or have steps."""

from collections.abc import Iterator, Sequence
from functools import cache, cached_property

import numpy as np

from lbp_cvx.terms.axes import Axis
from lbp_cvx.terms.base import Curves, Proposal, Residual, single_gains, unexplained
from lbp_cvx.terms.binned import BinSums
from lbp_cvx.terms.kernels import Spline
from lbp_cvx.terms.kinds.kernel import KernelTerm
from lbp_cvx.terms.waves import SPECTRUM
from lbp_cvx.types import Kernel
from lbp_solvers.arrays import Array

_N_RAMPS = 64  # of a main effect's rough block
_N_JOINT_RAMPS = 16  # of one in an interaction
_JOINT_DECAY = 0.5  # power of a spline's spectrum: a product of two would otherwise be nearly a product of lines
_JOINT_BENDING = 0.7  # size of the first wave beside the line
_FEWEST_BESIDE_A_STEP = 0.01  # of the rows; a step that cuts off fewer fits outliers


class SplineTerm(KernelTerm):
    @classmethod
    def takes(cls, axis: Axis, kernel: Kernel) -> bool:
        return axis.kind == "continuous" and isinstance(kernel, Spline)

    def waves(self, first: int, sizes: Array) -> Curves:
        return self.centred("wave", first + np.arange(float(sizes.size)), np.diag(sizes))

    def random_walk(self, n_ramps: int) -> Curves:
        ends = self.quantiles(n_ramps)
        size = ends.size - 1
        return self.centred("ramp", np.column_stack([ends[:-1], ends[1:]]), _cosines(size) * np.pi / np.sqrt(size))

    def step(self, low: float, high: float) -> Curves:
        return self.centred("step", np.array([[low, high]]), np.ones((1, 1)), np.array([low, high]))

    def smooth_blocks(self) -> dict[str, Curves]:
        """The line; the line on [0, 1], where that is bent in the user's units; and the spline's eigenfunctions."""
        blocks = {"line": self.line}
        if self.axis.line is not None:
            blocks["bend"] = self.waves(0, np.ones(1))
        size = min(self.n_waves(len(blocks)), self.n_values - 1)
        if size:
            blocks["smooth"] = self.waves(1, SPECTRUM[:size])
        return blocks

    def blocks(self) -> dict[str, Curves]:
        return self.smooth_blocks() | {"rough": self.random_walk(_N_RAMPS)}

    def joint_waves(self) -> Curves:
        sizes = SPECTRUM[: min(self.n_joint_waves, self.n_values - 2)] ** _JOINT_DECAY * _JOINT_BENDING
        return self.or_missing(self.waves(0, np.append(1.0, sizes)))

    def joint_curves(self) -> tuple[Curves, Curves]:
        return self.joint_waves(), self.or_missing(self.random_walk(_N_JOINT_RAMPS))

    def cell_steps(self, line: Array, mass: Array) -> Array:
        above = (np.arange(mass.size)[:, None] > np.arange(mass.size - 2)) * 1.0
        above[:-1] -= mass[:-1] @ above[:-1] / mass[:-1].sum()
        above[-1] = 0.0
        return np.asarray(above)

    def cell_step(self, cuts: Array, number: int) -> Curves:
        points = self.distribution[0]
        above = points.searchsorted(cuts[number])
        return self.step(*points[above - 1 : above + 1])

    @cached_property
    def _may_step(self) -> Array:
        """A mask of the gaps between knots that have enough rows on either side."""
        above = _above(self.mass)
        return np.asarray(np.minimum(above, self.mass[:-1].sum() - above) >= _FEWEST_BESIDE_A_STEP - 1e-9)

    def steps(
        self, sums: Sequence[BinSums], residuals: Sequence[Residual], together: bool, least: float, share: float
    ) -> Iterator[Proposal]:
        scores = np.array([_above(bins.score) for bins in sums])
        informations = [
            share * unexplained(_above(bins.diagonal + 2 * np.append(bins.beside, 0.0)), _above(bins.explained))
            for bins in sums
        ]
        gains = single_gains(np.array(informations), scores, together) * self._may_step
        gap = int(gains.argmax())
        if gains[gap] > least:
            # Each predictor's row scores count with the sign and size of its score for this step.
            row_scores = np.asarray(sum(q[gap] * r.score for q, r in zip(scores, residuals, strict=True)))
            yield Proposal((self.position,), "step", (self._sharp_step(gap, row_scores),), gains[gap])

    def _sharp_step(self, gap: int, row_scores: Array) -> Curves:
        """The step near a gap of the grid that has the largest sum of ``row_scores`` above it."""
        points = self.distribution[0]
        knots = self.knots
        if points.size == knots.size:
            return self.step(points[gap], points[gap + 1])
        first, last = points.searchsorted([knots[max(gap - 1, 0)], knots[min(gap + 2, knots.size - 1)]])
        points = points[max(first - 1, 0) : last + 1]
        rows = np.flatnonzero((self.x >= points[0]) & (self.x <= points[-1]))
        below = np.cumsum(np.bincount(points.searchsorted(self.x[rows]), row_scores[rows], points.size))[:-1]
        best = int(below.argmin())
        return self.step(points[best], points[best + 1])


def _above(values: Array) -> Array:
    """For each gap between knots, the sum over the knots above it."""
    return np.asarray(np.cumsum(values[-2:0:-1], axis=0)[::-1])


@cache
def _cosines(size: int) -> Array:
    """Turns independent ramps, which make a random walk, into components that are nearly uncorrelated on the data."""
    places = np.arange(size) + 0.5
    turn = np.sin(np.pi * np.outer(places, np.arange(1, size + 1)) / size)
    return np.asarray(turn / np.linalg.norm(turn, axis=0))
