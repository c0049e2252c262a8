"""The state that the native and the hybrid solver both move toward the optimum."""

from typing import TypeAlias

import numpy as np

from lbp_solvers.arrays import ARMIJO, Array, norm
from lbp_solvers.compiled import compiled
from lbp_solvers.designs.base import Design
from lbp_solvers.losses.base import Loss, far_point
from lbp_solvers.memory import require_room_for_hessian
from lbp_solvers.methods.solution import Solution, Status
from lbp_solvers.penalties import DOWN, LINEAR, METRIC, RIDGE, UP, Penalty, RunPenalty

Start: TypeAlias = tuple[Array, Array] | Solution
"""Columns and their coefficients, or a solution, whose working set and Hessian are then used again."""

BOTTOM = -1e100
"""An objective below which a search ends. It may fall by many powers of ten a step, and squares would soon overflow."""

_ROUNDING = 1e-14  # of a sum over many rows, relative to its parts
_DAMPING = 1e-13  # of a curvature: a thousand times its rounding
_FAR = 1e9  # times the predictor's size: there a loss is as straight as it will ever be
_MOST_HALVINGS = 100  # a step where the curvature has vanished can be too long by many powers of ten


class Iterate:
    """Coefficients on a working set, with the loss expanded around them."""

    def __init__(self, design: Design, loss: Loss, penalty: Penalty | RunPenalty, start: Start | None) -> None:
        design.check(penalty)
        self.design = design
        self.loss = loss
        self.whole_penalty = penalty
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
        if isinstance(start, Solution) and start.design is design and self.penalty.free.size == penalty.free.size:
            self.block = start.block
            self.latest = start.curvature
        else:
            self.regroup(self.index[:0])
        if isinstance(start, Solution) and start.design is design and start.loss is loss and start.coef is self.coef:
            self.predictor = start.predictor
            self.point = start.point
        else:
            self.place(self.coef)

    def regroup(self, extra: Array) -> None:
        """Make the working set the nonzero and the free columns, and ``extra``."""
        nonzero = self.coef.nonzero()[0]
        kept = self.index[nonzero]
        index = _union(np.concatenate([kept, self.whole_penalty.free, extra]).astype(np.int64))
        coef = np.zeros(index.size)
        coef[index.searchsorted(kept)] = self.coef[nonzero]
        self.index = index
        self.coef = coef
        self.latest = None
        self.block, self.penalty = self.design.columns(index), self.whole_penalty.take(index)

    def place(self, coef: Array) -> None:
        """Go to these coefficients on the working set."""
        self.coef, self.predictor = coef, self.block.times(coef)
        self.point = self.loss.at(self.predictor)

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
        return _ROUNDING * (abs(self.point.value) + self.point.magnitude * norm(self.predictor))

    def advance(self, target: Array, gradient: Array) -> bool:
        """Backtrack toward ``target`` until the objective falls enough; say whether it fell by more than rounding."""
        step = target - self.coef
        shift = self.block.times(step)
        before = self.penalty.value(self.coef)
        after = self.penalty.value(target)
        decrease = min(gradient.dot(step) + after - before, 0.0)
        objective = self.point.value + before
        rounding = _ROUNDING * abs(before) + self.rounding()
        length = 1.0
        for _ in range(_MOST_HALVINGS):
            predictor = self.predictor + shift
            point = self.loss.at(predictor)
            if point.value + after <= objective + rounding + ARMIJO * length * decrease:
                self.coef = target
                self.predictor = predictor
                self.point = point
                return point.value + after < objective - 10 * rounding
            length = length / 2
            shift = shift / 2
            target = self.coef + length * step
            after = self.penalty.value(target)
        return False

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
