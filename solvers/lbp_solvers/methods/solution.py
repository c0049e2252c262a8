"""What a solver returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.designs.base import Design
from lbp_solvers.designs.blocks import Block
from lbp_solvers.linear import inverse_root
from lbp_solvers.losses.base import Loss, Point
from lbp_solvers.penalties import Penalty, RunPenalty

Status: TypeAlias = Literal["optimal", "optimal_inaccurate", "user_limit", "unbounded", "infeasible"]


class ConeSolution(NamedTuple):
    """A cone program's ``x`` and dual, and the dual of the linear rows beside it."""

    x: Array
    dual: Array
    row_dual: Array


@dataclass
class Solution:
    """Coefficients on a working set; all others are zero. It also serves as a warm start."""

    status: Status
    index: Array
    coef: Array
    block: Block
    penalty: Penalty
    predictor: Array
    point: Point
    objective: float
    kkt_residual: float
    duality_gap: float
    iterations: int
    design: Design
    loss: Loss
    whole_penalty: Penalty | RunPenalty
    curvature: Array | None = None
    """Native route: the loss's latest Hessian on the working set, with which the next slice takes its first step."""
    probe: Callable[[Array], Array] | None = None
    """Hybrid route: `inverse_root` for given positions, with the cone program's share in it."""
    binding: Array | None = None
    """Hybrid route: the linear rows that hold the solution back, with which the next slice begins."""
    cones: ConeSolution | None = None
    sharp: "Solution | None" = None
    """Quantile loss: the last step's solution, whose curvature lies in the rows that the fit passes through."""

    def support(self) -> Array:
        """Positions in the working set that a small change of the loss can move."""
        moving = self.coef != 0
        if self.probe is None:
            moving[self.penalty.free] = True
        return np.flatnonzero(moving)

    def nonzero(self) -> tuple[Array, Array]:
        """The columns of the support, and their coefficients."""
        support = self.support()
        return self.index[support], self.coef[support]

    def inverse_root(self, support_block: Block, *, exact: bool = True) -> Array:
        """``R`` such that adding ``g`` to the gradient on the support moves the coefficients by ``-R R' g``."""
        support = self.support()
        if self.probe is not None:
            return self.probe(support)
        bend = self.penalty.take(support).curvature(self.coef[support])
        hessian = self.point.curvature(support_block, exact=exact) + bend
        if self.penalty.box is None:
            return inverse_root(hessian)
        loose = ~self.penalty.pinned(self.coef)[support]
        return np.asarray(inverse_root(hessian * loose * loose[:, None]) * loose[:, None])
