"""What a solver returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.designs.base import Design
from lbp_solvers.designs.blocks import Block
from lbp_solvers.linear import inverse_root
from lbp_solvers.losses.base import Loss, Point
from lbp_solvers.losses.rowwise import RowPoint
from lbp_solvers.memory import require_room_for_hessian
from lbp_solvers.penalties import RIDGE, Penalty, RunPenalty
from lbp_solvers.structured.faces import Face

Status: TypeAlias = Literal["optimal", "optimal_inaccurate", "user_limit", "unbounded", "infeasible"]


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
    probe: Callable[[Array, Point], Array] | None = None
    """Hybrid route: `inverse_root` for given positions and a given loss, with the cone program's share in it."""
    cones: tuple[Array, Array] | None = None
    """Hybrid route: the cone program's ``x`` and dual."""
    face: Face | None = None
    """Structured solver: the structure of its atoms, and their dual."""
    sharp: "Solution | None" = None
    """Quantile loss: the last step's solution, whose curvature lies in the rows that the fit passes through."""

    @property
    def is_separable(self) -> bool:
        """Whether ``penalty`` is all that there is beside the loss."""
        return self.cones is None and self.face is None

    def has_quadratic_penalty(self) -> bool:
        """Whether it is known that all beside the loss is quadratic, or an equality."""
        penalty = self.whole_penalty
        if self.cones is not None or not isinstance(penalty, Penalty) or penalty.box is not None:
            return False
        atoms = self.face.composite.atoms if self.face else []
        return penalty.free.size == self.design.shape[1] == self.index.size and all(atom.is_quadratic for atom in atoms)

    def support(self) -> Array:
        """Positions in the working set that a small change of the loss can move."""
        moving = self.coef != 0
        if self.face is not None:
            moving |= ~self.face.composite.affine.entered
        elif self.probe is None:
            moving[self.penalty.free] = True
        return np.flatnonzero(moving)

    def is_complete(self) -> bool:
        """Whether nothing is held in place, so that a smaller lambda could free no more."""
        held = self.face is not None and np.isinf(self.face.structure.across).any()
        return self.support().size == self.design.shape[1] and not held

    def nonzero(self) -> tuple[Array, Array]:
        """The columns of the support, and their coefficients."""
        support = self.support()
        return self.index[support], self.coef[support]

    def inverse_root(self, support_block: Block, *, exact: bool = True) -> Array:
        """``R`` such that adding ``g`` to the gradient on the support moves the coefficients by ``-R R' g``."""
        support = self.support()
        if self.probe is not None:
            return self.probe(support, self.point)
        if self.face is not None:
            return self._root_on_face(self.face, support, support_block, exact)
        require_room_for_hessian(support.size)
        bend = self.penalty.take(support).curvature(self.coef[support])
        hessian = self.point.curvature(support_block, exact=exact) + bend
        if self.penalty.box is None:
            return inverse_root(hessian)
        loose = ~self.penalty.pinned(self.coef)[support]
        return np.asarray(inverse_root(hessian * loose * loose[:, None]) * loose[:, None])

    def _root_on_face(self, face: Face, support: Array, block: Block, exact: bool) -> Array:
        tangent = face.tangent(support)
        tangent, hessian = tangent[support], face.curvature(tangent)
        by_rows = isinstance(self.point, RowPoint)
        if by_rows and np.array_equal(face.hessian.rows, self.point.diagonal):  # as under least squares
            hessian += tangent.T @ (face.hessian.matrix[support][:, support] @ tangent)
        elif by_rows and 2 * tangent.shape[1] < support.size:
            hessian += block.combined(tangent).gram(self.point.diagonal)
        else:
            hessian += tangent.T @ self.point.curvature(block, exact=exact) @ tangent
        return np.asarray(tangent @ inverse_root(hessian + tangent.T * self.penalty.table[RIDGE, support] @ tangent))
