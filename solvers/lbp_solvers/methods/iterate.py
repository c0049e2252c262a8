"""The iterate that the loop moves toward the optimum, and the solution that it ends as."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from lbp_solvers.arrays import Array, inverse_root, norm, require_room_for_hessian
from lbp_solvers.compiled import compiled
from lbp_solvers.designs.base import Design
from lbp_solvers.designs.blocks import Block
from lbp_solvers.losses.base import Loss, Point, far_point
from lbp_solvers.losses.rowwise import RowPoint
from lbp_solvers.penalties import DOWN, LINEAR, METRIC, RIDGE, UP, Penalty, RunPenalty
from lbp_solvers.structured.faces import Face

Status: TypeAlias = Literal["optimal", "optimal_inaccurate", "user_limit", "unbounded", "infeasible"]


class Spent(NamedTuple):
    """The lambda at which a bound is met, and the factor from that slice's duals to the problem's.

    ``normal`` gives the gradient, on the support, of a penalty that the bound holds in place.
    """

    lam: float
    scale: float
    binds: bool
    normal: "Callable[[Solution], Array] | None"


class Reweighted(NamedTuple):
    """What a sequence of reweighted steps leaves in its last solution.

    That is each penalty's sizes; the first solutions, from which the next sequence's first steps start; and a function
    that adds the penalties' negative curvature to an inverse root.
    """

    anchors: list[Any]
    openings: "tuple[Solution, ...]"
    bend: "Callable[[Solution, Array], Array]"
    is_settled: bool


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
    """From Newton's step: the loss's latest Hessian on the working set, for the next slice's first step."""
    probe: Callable[[Array, Point], Array] | None = None
    """`inverse_root` for given positions and a given loss, with the share of a step's own subproblem."""
    cones: tuple[Array, Array] | None = None
    """From the cone step: the cone program's ``x`` and dual."""
    face: Face | None = None
    """From the structure step: the structure of the atoms, and their dual."""
    sharp: "Solution | None" = None
    """Quantile loss: the last step's solution, whose curvature lies in the rows that the fit passes through."""
    budget: Spent | None = None
    """Under a bound on the penalty or the loss. All else but the objective is that of the slice at its lambda."""
    reweighted: Reweighted | None = None
    """Under a concave penalty. All else is that of the last convex step."""

    @property
    def is_separable(self) -> bool:
        """Whether ``penalty`` is all that there is beside the loss."""
        return self.cones is None and self.face is None

    def has_quadratic_penalty(self) -> bool:
        """Whether it is known that all beside the loss is quadratic, or an equality."""
        penalty = self.whole_penalty
        if self.cones or self.budget or self.reweighted or not isinstance(penalty, Penalty) or penalty.box is not None:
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
        held = self.face is not None and self.face.is_held()
        return self.support().size == self.design.shape[1] and not held

    def dense(self) -> Array:
        """The coefficients of all the design's columns."""
        coef = np.zeros(self.design.shape[1])
        coef[self.index] = self.coef
        return coef

    def nonzero(self) -> tuple[Array, Array]:
        """The columns of the support, and their coefficients."""
        support = self.support()
        return self.index[support], self.coef[support]

    def inverse_root(self, support_block: Block, *, exact: bool = True) -> Array:
        """``R`` such that adding ``g`` to the gradient on the support moves the coefficients by ``-R R' g``."""
        root = self._root_of_slice(support_block, exact)
        if self.budget and self.budget.normal:
            across = self.budget.normal(self) @ root  # the budget stays spent, so this direction is closed
            root = root - np.outer(root @ across, across) / (across @ across or 1.0)
        return self.reweighted.bend(self, root) if self.reweighted else root

    def _root_of_slice(self, support_block: Block, exact: bool) -> Array:
        support = self.support()
        if self.probe is not None:
            return self.probe(support, self.point)
        if self.face is not None:
            return self._root_on_face(self.face, support, support_block, exact)
        require_room_for_hessian(support.size)
        penalty_hessian = self.penalty.take(support).curvature(self.coef[support])
        hessian = self.point.curvature(support_block, exact=exact) + penalty_hessian
        if self.penalty.box is None:
            return inverse_root(hessian)
        loose = ~self.penalty.pinned(self.coef)[support]
        return np.asarray(inverse_root(hessian * loose * loose[:, None]) * loose[:, None])

    def _root_on_face(self, face: Face, support: Array, block: Block, exact: bool) -> Array:
        tangent = face.tangent(support)
        hessian = face.curvature(tangent)
        on_all = tangent
        tangent = tangent[support]
        by_rows = isinstance(self.point, RowPoint)
        held = face.hessian
        if by_rows and held and np.array_equal(held.rows, self.point.diagonal):  # as under least squares
            hessian += on_all.T @ (held.matrix @ on_all)
        elif by_rows and 2 * tangent.shape[1] < support.size:
            hessian += block.combined(tangent).gram(self.point.diagonal)
        else:
            hessian += tangent.T @ self.point.curvature(block, exact=exact) @ tangent
        return np.asarray(tangent @ inverse_root(hessian + tangent.T * self.penalty.table[RIDGE, support] @ tangent))


Start: TypeAlias = tuple[Array, Array] | Solution
"""Columns and their coefficients, or a solution, whose working set and Hessian are then used again."""

BOTTOM = -1e100
"""An objective below which a search ends. It may fall by many powers of ten a step, and squares would soon overflow."""

ROUNDING = 1e-14  # of a sum over many rows, relative to its parts
_DAMPING = 1e-13  # of a curvature: a thousand times its rounding
_FAR = 1e9  # times the predictor's size: there a loss is as straight as it will ever be


class Iterate:
    """Coefficients on a working set, with the loss expanded around them.

    The ``required`` columns never leave the working set. By default they are the unpenalised ones.
    """

    def __init__(
        self,
        design: Design,
        loss: Loss,
        penalty: Penalty | RunPenalty,
        start: Start | None,
        required: Array | None = None,
    ) -> None:
        design.check(penalty)
        self.design = design
        self.loss = loss
        self.whole_penalty = penalty
        self._required = penalty.free if required is None else required
        self.latest: Array | None = None
        """The loss's latest Hessian on this working set."""
        if isinstance(start, Solution):
            self.index = start.index
            self.coef = start.coef
        else:
            self.index, self.coef = start or (np.zeros(0, dtype=np.int64), np.zeros(0))
        if isinstance(penalty, Penalty) and penalty.box is not None:
            start = self.index, self.coef = _into_box(penalty.box, self.index, self.coef)
        self.penalty = penalty.take(self.index)
        if self.penalty.value(self.coef) == np.inf:  # a sign that has since been forbidden
            slopes = np.where(self.coef > 0, self.penalty.table[UP], self.penalty.table[DOWN])
            self.coef = np.where(slopes == np.inf, 0.0, self.coef)
        earlier = start if isinstance(start, Solution) and start.design is design else None
        has_required = (
            self.penalty.free.size == penalty.free.size if required is None else np.array_equal(self.index, required)
        )
        if earlier and has_required:
            self.block = earlier.block
            self.latest = earlier.curvature
        else:
            self.regroup(self.index[:0])
        if earlier and earlier.loss is loss and earlier.coef is self.coef:
            self.predictor = earlier.predictor
            self.point = earlier.point
        else:
            self.place(self.coef)

    def regroup(self, extra: Array) -> None:
        """Make the working set the nonzero and the required columns, and ``extra``."""
        nonzero = self.coef.nonzero()[0]
        kept = self.index[nonzero]
        index = self._required
        if index.size < self.design.shape[1]:
            index = _union(np.concatenate([kept, index, extra]).astype(np.int64))
        coef = np.zeros(index.size)
        coef[index.searchsorted(kept)] = self.coef[nonzero]
        self.index = index
        self.coef = coef
        self.latest = None
        self.block = self.design.columns(index)
        self.penalty = self.whole_penalty.take(index)

    def place(self, coef: Array) -> None:
        """Go to these coefficients on the working set."""
        self.coef = coef
        self.predictor = self.block.times(coef)
        self.point = self.loss.at(self.predictor)

    def gradient(self) -> Array:
        """The loss's, on the working set."""
        return self.block.correlate(self.point.gradient)

    def noise(self) -> Array:
        """The size of each entry's parts in `gradient`, before they cancel."""
        return self.block.norms * self.point.magnitude

    def optimality(self, gradient: Array) -> Any:
        """Each column's KKT residual, the largest, and the duality gap, where ``penalty`` is the whole penalty."""
        return self.penalty.optimality(gradient, self.coef, self.noise())

    def size(self) -> float:
        """The scale against which a duality gap is judged."""
        parts = self.point.magnitude * float(self.block.norms @ np.abs(self.coef))
        return abs(self.point.value) + abs(self.penalty.value(self.coef)) + 1e-6 * parts + 1e-300

    def slope(self, gradient: Array) -> Array:
        """The loss's gradient plus that of the penalty's smooth part."""
        table = self.penalty.table
        return np.asarray(gradient + table[LINEAR] + table[RIDGE] * self.coef)

    def empty(self) -> Array:
        """Which columns of the working set have neither data nor a ridge."""
        return np.asarray((self.block.norms == 0) & (self.penalty.table[RIDGE] == 0))

    def objective(self) -> float:
        return self.point.value + self.penalty.value(self.coef)

    def curvature(self, *, exact: bool = False, fresh: bool = True) -> Array:
        """Hessian of the loss and the ridge, made safely positive. Damping changes steps, never the optimum."""
        if fresh or self.latest is None:
            require_room_for_hessian(self.index.size)
            self.latest = self.point.curvature(self.block, exact=exact)
        gram = self.latest.copy()
        magnitude = self.point.magnitude
        length = norm(self.predictor)
        _add_to_diagonal(gram, self.penalty.table, self.block.norms, magnitude, length)
        if not gram.diagonal().all():
            # A flat column's step is for its penalty to set, so it gets next to nothing, in that penalty's units.
            flat = np.flatnonzero(gram.diagonal() == 0)
            slopes = np.abs(self.penalty.table[LINEAR]) + self.penalty.radii() * self.penalty.table[METRIC]
            least = _DAMPING * slopes[flat] ** 2 / (magnitude * length or np.inf)
            gram[flat, flat] = np.where(least > 0, least, 1.0)
        return gram

    def rounding(self) -> float:
        """A change of the loss that rounding alone could cause."""
        return ROUNDING * (abs(self.point.value) + self.point.magnitude * norm(self.predictor))

    def runs_away(self, direction: Array) -> bool:
        """Whether the objective falls linearly without end along ``direction``."""
        if (box := self.penalty.box) is not None:
            direction = direction * np.isinf(np.where(direction > 0, box[1], box[0]))
        shift = self.block.times(direction)
        # An empty column can be far out already without moving the predictor, so coefficients count a little too.
        here, pace = (
            max(np.abs(f).max(), np.abs(c).max() / _FAR) for f, c in ((self.predictor, self.coef), (shift, direction))
        )
        far = _FAR * (1 + here) / max(pace, 1e-200)
        near_value, far_value = (
            far_point(self.loss, self.predictor + t * shift).value + self.penalty.value(self.coef + t * direction)
            for t in (far, 2 * far)
        )
        fall = self.objective() - near_value
        return bool(fall > 1e3 * (1 + abs(self.objective())) and near_value - far_value > 0.99 * fall)

    def solution(self, status: Status, residual: float, gap: float, iterations: int) -> Solution:
        return Solution(
            status, self.index, self.coef, self.block, self.penalty, self.predictor, self.point,
            self.objective(), residual, gap, iterations, self.design, self.loss, self.whole_penalty, self.latest,
        )  # fmt: skip


def _union(index: Array) -> Array:
    index.sort()
    return np.concatenate([index[:1], index[1:][index[1:] != index[:-1]]])


def _into_box(box: Array, index: Array, coef: Array) -> tuple[Array, Array]:
    whole = np.bincount(index, coef, box.shape[1]).clip(*box)
    return np.flatnonzero(whole), whole[whole != 0]


@compiled()
def _add_to_diagonal(gram: Array, table: Array, norms: Array, magnitude: float, length: float) -> None:
    """Add the ridge, and damping that outweighs the rounding of the Hessian and of the gradient.

    Under separation the curvature vanishes, but the gradient's parts do not. Their ``secant`` over the predictor's
    ``length`` keeps their rounding from driving collinear columns apart.
    """
    for j in range(norms.size):
        entry = gram[j, j] + table[RIDGE, j]
        secant = (norms[j] * magnitude + abs(table[LINEAR, j])) * norms[j] / length if length else 0.0
        gram[j, j] = 0.0 if entry <= 0 else entry + _DAMPING * (entry + secant)
