"""The one outer loop: a working set of columns, a line search, and a certificate against all columns."""

import numpy as np

from lbp_solvers.arrays import ARMIJO
from lbp_solvers.designs.base import Design
from lbp_solvers.losses.base import Loss
from lbp_solvers.methods.iterate import ROUNDING, Iterate, Solution, Start, Status
from lbp_solvers.penalties import Penalty, RunPenalty
from lbp_solvers.steps.base import Move, Step
from lbp_solvers.steps.newton import NewtonStep

TOLERANCE = 1e-6
_INACCURATE = 1e-3  # a KKT residual at which a stalled solve is still of use
_MOST_HALVINGS = 100  # a step where the curvature has vanished can be too long by many powers of ten


def minimise(
    design: Design,
    loss: Loss,
    penalty: Penalty | RunPenalty,
    start: Start | None = None,
    *,
    step: Step | None = None,
    tol: float = TOLERANCE,
    max_iter: int | None = None,
) -> Solution:
    """Minimise ``loss(design @ c) + penalty(c)``, plus whatever the ``step`` holds; by default it is Newton's.

    The status is ``optimal`` only if every column's relative KKT residual, and the duality gap relative to the
    objective's size, are at most ``tol``. The loop aims at a tenth of that, and settles for less only at the last.
    """
    step = step or NewtonStep()
    step.tol = tol / 10
    step.max_iter = max_iter or step.most_iterations
    step.begin(design, loss, penalty, start)
    loop = _Loop(step, tol)
    status = None
    while status is None:
        status = loop.check() or loop.move()
    return step.finish(step.state.solution(status, float(loop.residual), float(loop.gap), step.iterations))


class _Loop:
    """Its two halves each give a status if the solve ends there. ``residual`` and ``gap`` are the last measured."""

    def __init__(self, step: Step, promised: float) -> None:
        self._step = step
        self._promised = promised
        self.residual = self.gap = np.inf

    def check(self) -> Status | None:
        """Certify the iterate against all columns, or else let the worst of them into the working set."""
        step = self._step
        if (inside := step.certificate()) is None:
            return None
        is_last = step.is_spent()
        # Until the working set is solved, candidates will do, and those are cheaper than a proof that there are none.
        violators = step.violators(step.tol if inside.residual <= step.tol or is_last else -1.0)
        self.residual = max(inside.residual, violators.worst)
        self.gap = inside.gap
        goal = self._promised if is_last else step.tol
        if self.residual <= goal and self.gap <= goal * inside.size:
            return "optimal"
        if is_last:
            return "optimal_inaccurate" if self.residual <= max(_INACCURATE, step.tol) else "user_limit"
        if violators.worst > step.tol:
            step.regroup(violators)
        return None

    def move(self) -> Status | None:
        """Solve one subproblem, and go as far toward its solution as the loss allows."""
        step = self._step
        move = step.propose()
        if not isinstance(move, Move):
            return move
        if move.allowed_rise is None:
            return step.moved(_backtrack(step.state, move))
        return step.moved(_take_whole(step.state, move, move.allowed_rise))


def _backtrack(state: Iterate, move: Move) -> bool:
    """Halve the move until Armijo's rule holds; say whether the objective fell by more than rounding."""
    target = move.target
    direction = target - state.coef
    shift = state.block.times(direction)
    old_penalty = state.penalty.value(state.coef)
    new_penalty = state.penalty.value(target)
    predicted = min(move.gradient.dot(direction) + new_penalty - old_penalty, 0.0)
    objective = state.point.value + old_penalty
    rounding = ROUNDING * abs(old_penalty) + state.rounding()
    length = 1.0
    for _ in range(_MOST_HALVINGS):
        predictor = state.predictor + shift
        point = state.loss.at(predictor)
        if point.value + new_penalty <= objective + rounding + ARMIJO * length * predicted:
            state.coef = target
            state.predictor = predictor
            state.point = point
            return point.value + new_penalty < objective - 10 * rounding
        length /= 2
        shift = shift / 2
        target = state.coef + length * direction
        new_penalty = state.penalty.value(target)
    return False


def _take_whole(state: Iterate, move: Move, allowed_rise: float) -> bool:
    """Say whether the move was taken. A part of it would not match the subproblem's dual, or meet its constraints."""
    old = state.coef
    tangent = state.point.value + move.gradient @ (move.target - old)
    state.place(move.target)
    if state.point.value - tangent > allowed_rise:
        state.place(old)
        return False
    return True
