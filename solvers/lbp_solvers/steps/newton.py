"""The proximal Newton step, for a penalty that is all in its table: l1 weights, a ridge, bounds and groups."""

import numpy as np

from lbp_solvers.arrays import Array, cholesky, cholesky_solve
from lbp_solvers.compiled import compiled
from lbp_solvers.designs.base import Design, Violators
from lbp_solvers.losses.base import Loss
from lbp_solvers.losses.rowwise import RowPoint
from lbp_solvers.methods.iterate import BOTTOM, Start, Status
from lbp_solvers.penalties import DOWN, UP, Penalty, RunPenalty
from lbp_solvers.steps.base import Certificate, Move, Step
from lbp_solvers.subproblems.active_set import solve_and_factor, solve_l1_quadratic
from lbp_solvers.subproblems.coordinates import affordable_sweeps, descend, gram_work, sweep_work
from lbp_solvers.subproblems.groups import solve_group_quadratic

_MOST_STALLS = 12  # steps without a gain; rounding has then taken over
_FEWEST_ADDED = 40  # columns a round
_FEWEST_ADDED_IN_GROUPS = 200  # since groups enter whole
_MILD = 0.1  # a violation outside the working set, as a share of its column's lambda
_SEVERE = 0.5  # likewise
_ABOUT_TO_ENTER = -0.005  # an idle column with a higher score is worth keeping
_LATE = 30  # iterations, after which dropping idle columns risks a cycle
_FAST = 0.1  # an old Hessian will do while each residual is this share of the last
_NEAR = 0.05  # and is below this
_STALE_CHANGE = 0.1  # of any row's curvature, after which the Hessian is formed again
_STALE_AGE = 16  # iterations, after which it is in any case
_FIRST_RAY = 10  # the iteration from which unboundedness is tested, which costs four evaluations of the loss
_RAY_EVERY = 5
_FEWEST_SWEPT = 100  # columns; a smaller Gram matrix costs next to nothing
_RETRY = 3  # growth of the working set after which coordinate descent gets another try
_FORCING = 0.03  # share of the residual that a step by coordinate descent may leave
_MOST_SWEEPS = 3000  # in one step, so that max_iter bounds the work


class NewtonStep(Step):
    """Minimises the loss's quadratic model plus the penalty: exactly, or on many columns by coordinate descent.

    The solve ends as ``user_limit`` before it would pass ``most_work``, in the units of `sweep_work`.
    """

    def __init__(self, most_work: float = np.inf) -> None:
        self.work_left = most_work

    def begin(self, design: Design, loss: Loss, penalty: Penalty | RunPenalty, start: Start | None) -> None:
        super().begin(design, loss, penalty, start)
        self.look_below = np.inf if start else 1.0
        """The residual inside the working set at which the other columns are looked at again."""
        self.residual = self.previous_residual = self.best_residual = np.inf
        self.stalls = 0
        self.gram: Array | None = None
        self.expanded_with: Array | float = np.inf
        """The rows' curvatures in ``gram``."""
        self.secant: tuple[Array, Array] | None = None
        """The coefficients and the slope at the last step."""
        self.sweeps_from = max(_FEWEST_SWEPT, 0 if self.state.latest is None else _RETRY * self.state.index.size)
        """The size of working set from which coordinate descent is tried. It rises when that has failed."""
        self.swept = False

    def _inherits_hessian(self) -> bool:
        return self.iterations == 0 and self.state.latest is not None

    def is_spent(self) -> bool:
        return self.iterations == self.max_iter or self.stalls >= _MOST_STALLS

    def certificate(self) -> Certificate | None:
        self.gradient = self.state.gradient()
        self.scores, self.residual, gap = self.state.optimality(self.gradient)
        is_due = self.residual <= max(0.0 if self._inherits_hessian() else self.look_below, self.tol)
        return Certificate(self.residual, gap, self.state.size()) if is_due or self.is_spent() else None

    def violators(self, tol: float) -> Violators:
        state = self.state
        fewest = _FEWEST_ADDED_IN_GROUPS if state.penalty.radius.size else _FEWEST_ADDED
        limit = max(fewest, int(np.count_nonzero(state.coef)) // (1 if self.swept else 2))
        found = state.design.violators(state.point, state.whole_penalty, state.index, state.coef, limit, tol)
        self.residual = max(self.residual, found.worst)
        # After mild violations the set is seldom wrong, and the look that certifies the optimum will do.
        self.look_below = state.design.patience * self.residual if found.worst > max(_SEVERE, self.tol) else 0.0
        return found

    def regroup(self, violators: Violators) -> None:
        """Columns at zero leave, unless they are about to enter and the set is nearly right."""
        is_settling = violators.worst < _MILD or self.iterations > _LATE
        kept = self.scores > (_ABOUT_TO_ENTER if is_settling else np.inf)
        self.state.regroup(np.concatenate([violators.columns, self.state.index[kept]]))
        self.gradient = self.state.gradient()
        self.gram = None

    def propose(self) -> Move | Status:
        slope = self.state.slope(self.gradient)
        if (target := self._descent(slope)) is None:
            self.work_left -= gram_work(self.state.block)
            if self.work_left < 0:
                return "user_limit"
            target = self._subproblem(self._hessian(slope), slope)
        self.direction = target - self.state.coef
        return Move(target, self.gradient)

    def moved(self, has_gained: bool) -> Status | None:
        has_sunk = self.state.objective() < BOTTOM
        is_due = self.iterations >= _FIRST_RAY and self.iterations % _RAY_EVERY == 0
        if (is_due or has_sunk) and any(map(self.state.runs_away, self._rays(self.direction))):
            return "unbounded"
        if has_sunk:
            return "user_limit"
        self.stalls = 0 if has_gained or self.residual < self.best_residual / 2 else self.stalls + 1
        self.best_residual = self.residual if has_gained else min(self.best_residual, self.residual)
        return super().moved(has_gained)

    def _rays(self, step: Array) -> list[Array]:
        """Where the objective may fall without end. Empty columns take short steps, which the others' would hide."""
        coef = self.state.coef
        empty = self.state.empty()
        return [coef, step, step * empty] if empty.any() else [coef, step]

    def _descent(self, slope: Array) -> Array | None:
        """The step by coordinate descent, unless a Gram matrix is the better tool or the only one."""
        state = self.state
        self.swept = False
        if slope.size < self.sweeps_from or type(state.point) is not RowPoint or state.penalty.radius.size:
            return None
        if self.work_left <= 0 or not (sweeps := affordable_sweeps(state.block)):
            return None
        allowed = max(0.3 * self.tol, _FORCING * min(self.residual, 1.0)) * state.penalty.units(state.noise())
        most = int(min(sweeps, _MOST_SWEEPS, 1 + self.work_left / sweep_work(state.block)))
        found = descend(state.block, state.point.diagonal, slope, state.coef, state.penalty, allowed, most)
        self.work_left -= (found.sweeps + 1) * sweep_work(state.block)
        self.swept = True
        self.gram = None
        if (not found.converged and most == sweeps) or self.stalls > _MOST_STALLS // 2:
            self.sweeps_from = _RETRY * slope.size
        return found.coef

    def _hessian(self, slope: Array) -> Array:
        """The last Hessian steers as well as a new one while progress is fast or the curvature has hardly changed."""
        state = self.state
        is_slow = self.residual > min(_FAST * self.previous_residual, _NEAR)
        if self._inherits_hessian():
            self.gram = state.curvature(fresh=False)
            self.expanded_with = np.inf
        elif self.gram is None or (is_slow and self._is_stale()):
            self.gram = state.curvature()
            self.expanded_with = state.point.diagonal
            self.secant = None
        if self.secant:
            _bfgs_update(self.gram, *self.secant, state.coef, slope)
        self.secant = state.coef, slope
        self.previous_residual = self.residual
        return self.gram

    def _is_stale(self) -> bool:
        diagonal = self.state.point.diagonal
        changed = np.abs(diagonal - self.expanded_with) > _STALE_CHANGE * diagonal
        return self.iterations % _STALE_AGE == 0 or bool(changed.any())

    def _subproblem(self, gram: Array, slope: Array) -> Array:
        penalty = self.state.penalty
        coef = self.state.coef
        if penalty.radius.size and penalty.group.max(initial=-1) >= 0:
            # As exact as keeps the outer convergence quadratic.
            accuracy = max(0.1 * self.tol, min(0.1, 0.03 * self.residual, self.residual**2))
            return solve_group_quadratic(gram, slope, coef, penalty, accuracy)
        if penalty.box is not None:
            return solve_and_factor(gram, slope, coef, penalty.table[UP], penalty.table[DOWN], penalty.box)[0]
        if penalty.free.size == coef.size:
            return np.asarray(coef - cholesky_solve(cholesky(gram), slope))
        return solve_l1_quadratic(gram, slope, coef, penalty.table[UP], penalty.table[DOWN])


@compiled()
def _bfgs_update(gram: Array, old_coef: Array, old_slope: Array, coef: Array, slope: Array) -> None:
    """The BFGS update, which teaches an old or a sampled Hessian what the exact gradient did over the last step."""
    k = coef.size
    predicted = np.zeros(k)
    change = np.empty(k)
    expected = found = 0.0
    for i in range(k):
        for j in range(k):
            predicted[i] += gram[i, j] * (coef[j] - old_coef[j])
        change[i] = slope[i] - old_slope[i]
        expected += (coef[i] - old_coef[i]) * predicted[i]
        found += (coef[i] - old_coef[i]) * change[i]
    if 0 < 0.1 * expected < found < 10 * expected:
        for i in range(k):
            gain = change[i] / found
            loss = predicted[i] / expected
            for j in range(k):
                gram[i, j] += gain * change[j] - loss * predicted[j]
