"""The native solver: proximal Newton on a working set, with exact subproblems."""

import numpy as np
from numba import njit

from lbp_solvers.active_set import solve_l1_quadratic
from lbp_solvers.arrays import Array
from lbp_solvers.designs import Design
from lbp_solvers.groups import solve_group_quadratic
from lbp_solvers.iterate import Iterate, Start
from lbp_solvers.linear import cholesky, cholesky_solve
from lbp_solvers.losses import Loss
from lbp_solvers.penalties import DOWN, LINEAR, RIDGE, UP, Penalty, RunPenalty
from lbp_solvers.solution import Solution, Status

TOLERANCE = 1e-6
MAX_ITERATIONS = 500


def minimise(
    design: Design,
    loss: Loss,
    penalty: Penalty | RunPenalty,
    start: Start | None = None,
    *,
    tol: float = TOLERANCE,
    max_iter: int = MAX_ITERATIONS,
) -> Solution:
    """Minimise ``loss(design @ c) + penalty(c)``, from the columns and values in ``start`` if given.

    The status is ``optimal`` only if every column's relative KKT residual, and the duality gap relative
    to the objective's size, are at most ``tol``.
    """
    promised, tol = tol, tol / 10  # aim lower, and settle for the promise only where rounding stalls the method
    state = Iterate(design, loss, penalty, start)
    look_below, best, stalled = np.inf if start else 1.0, np.inf, 0
    gram: Array | None = None
    secant: tuple[Array, Array] | None = None
    expanded_at: Array | float = np.inf
    previous = np.inf
    status: Status = "user_limit"
    for iteration in range(max_iter + 1):
        gradient = state.block.correlate(state.point.gradient)
        scores, residual, gap = state.penalty.optimality(
            gradient, state.coef, state.block.norms * state.point.magnitude
        )
        last = iteration == max_iter or stalled >= 12
        inherited = iteration == 0 and state.latest is not None
        if residual <= max(0.0 if inherited else look_below, tol) or last:
            # Groups enter whole, so they need more room in each round.
            limit = max(200 if state.penalty.radius.size else 40, int(np.count_nonzero(state.coef)) // 2)
            certify = tol if residual <= tol or last else -1.0
            extra, worst = design.violators(state.point, penalty, state.index, state.coef, limit, certify)
            inside, residual = residual, max(residual, worst)
            goal = promised if last else tol
            if residual <= goal and gap <= goal * _size(state):
                status = "optimal"
                break
            if last:
                status = "optimal_inaccurate" if residual <= max(1e-3, tol) else "user_limit"
                break
            look_below = 0.0
            if worst > tol:
                # Far from the optimum idle columns are dropped; near it, or late, those about to enter stay.
                close = scores > (-0.005 if worst < 0.1 or iteration > 30 else np.inf)
                state.regroup(np.concatenate([extra, state.index[close]]))
                gradient, gram = state.block.correlate(state.point.gradient), None
                # After mild violations the set is seldom wrong, and the look that certifies the optimum will do.
                look_below = design.patience * max(worst, inside) if worst > 0.5 else 0.0

        # The last Hessian steers as well as a new one while progress is fast or the predictor has hardly moved.
        slow = residual > 0.1 * previous or residual > 0.05
        if inherited and state.latest is not None:
            gram, expanded_at = state.curvature(fresh=False), np.inf
        elif gram is None or (slow and (iteration % 16 == 0 or np.abs(state.predictor - expanded_at).max() > 0.1)):
            gram, expanded_at = state.curvature(), state.predictor
            secant = None
        previous = residual
        table, before = state.penalty.table, state.coef
        slope = gradient + table[LINEAR] + table[RIDGE] * before
        if secant:
            _correct(gram, *secant, before, slope)
        secant = before, slope
        if state.penalty.radius.size and state.penalty.group.max(initial=-1) >= 0:
            accuracy = max(0.1 * tol, min(0.1, 0.03 * residual, residual**2))
            target = solve_group_quadratic(gram, slope, before, state.penalty, accuracy)
        elif state.penalty.free.size == before.size:
            target = before - cholesky_solve(cholesky(gram), slope)
        else:
            target = solve_l1_quadratic(gram, slope, before, table[UP], table[DOWN])
        gained = state.advance(target, gradient)
        if iteration >= 10 and iteration % 5 == 0 and (state.runs_away(state.coef) or state.runs_away(target - before)):
            status = "unbounded"
            break
        stalled = 0 if gained or residual < 0.5 * best else stalled + 1
        best = residual if gained else min(best, residual)
    return state.solution(status, float(residual), float(gap), iteration)


@njit(cache=True, fastmath={"reassoc", "contract"})
def _correct(gram: Array, old_coef: Array, old_slope: Array, coef: Array, slope: Array) -> None:
    """The BFGS update, which teaches an old or a sampled Hessian what the exact gradient did over the last step."""
    k = coef.size
    predicted, change = np.zeros(k), np.empty(k)
    expected = found = 0.0
    for i in range(k):
        for j in range(k):
            predicted[i] += gram[i, j] * (coef[j] - old_coef[j])
        change[i] = slope[i] - old_slope[i]
        expected += (coef[i] - old_coef[i]) * predicted[i]
        found += (coef[i] - old_coef[i]) * change[i]
    if 0 < 0.1 * expected < found < 10 * expected:
        for i in range(k):
            gain, loss = change[i] / found, predicted[i] / expected
            for j in range(k):
                gram[i, j] += gain * change[j] - loss * predicted[j]


def _size(state: Iterate) -> float:
    """The scale against which a duality gap is judged."""
    parts = state.point.magnitude * float(state.block.norms @ np.abs(state.coef))
    return abs(state.point.value) + abs(state.penalty.value(state.coef)) + 1e-6 * parts + 1e-300
