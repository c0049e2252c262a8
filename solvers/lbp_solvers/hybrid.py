"""The hybrid solver: Newton's method on a working set outside, a cone program inside."""

from typing import NamedTuple

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.cones import ConeProgram, ConeStep, Restriction
from lbp_solvers.designs import Design
from lbp_solvers.iterate import Iterate, Start
from lbp_solvers.losses import Loss
from lbp_solvers.penalties import DOWN, LINEAR, RIDGE, UP, Penalty
from lbp_solvers.solution import Solution, Status

_SETTLED = 1e-8  # squared Newton decrement, relative to the objective's unit
_DUAL_TOLERANCE = 1e-5  # an interior-point dual cannot certify a column more finely


class HybridResult(NamedTuple):
    """The solution, and the cone program's ``x`` and dual."""

    solution: Solution
    x: Array
    dual: Array


def minimise_with_cones(
    design: Design,
    loss: Loss,
    penalty: Penalty,
    program: ConeProgram,
    start: Start | None = None,
    *,
    max_iter: int = 100,
) -> HybridResult:
    """Minimise ``loss(design @ c) + penalty(c)`` plus a cone program; the penalty has no groups or bounds.

    The cone program's dual supplies a subgradient for the columns outside the working set, so the
    optimum is certified against all of them. A step that the quadratic model predicts badly is taken
    again with a stiffer model; every iterate therefore solves a subproblem and is feasible.
    """
    if isinstance(start, Solution):  # the working set only grows during a solve, so it is trimmed between solves
        start = start.nonzero()
    state = Iterate(design, loss, penalty, start)
    state.regroup(start[0] if start and start[0].size else np.arange(1))
    status: Status = "user_limit"
    stiffness = 1.0
    for iteration in range(1, max_iter + 1):  # noqa: B007
        gram, gradient = state.curvature(exact=True), state.block.correlate(state.point.gradient)
        unit = _objective_unit(state, gram)
        cone = Restriction(program, state.index, np.sqrt(unit / gram.diagonal()), unit)
        table = state.penalty.table
        slope = gradient + table[LINEAR] + table[RIDGE] * state.coef
        step = ConeStep(cone, stiffness * gram, slope, state.coef, table[UP], table[DOWN])
        if not step.solved:
            if state.index.size < design.shape[1] and "PrimalInfeasible" in step.status:
                state.regroup(np.arange(design.shape[1]))
                continue
            status = "infeasible" if step.status == "PrimalInfeasible" else "user_limit"
            break

        move = step.coef() - state.coef
        decrement = move @ gram @ move
        predictor = state.block.times(step.coef())
        point = loss.at(predictor)
        if point.value - state.point.value - gradient @ move > 0.9 * stiffness * decrement + 10 * state.rounding():
            stiffness *= 4
            continue
        state.coef, state.predictor, state.point = step.coef(), predictor, point
        settled = stiffness == 1 and decrement <= _SETTLED * unit
        stiffness = max(1.0, stiffness / 4)

        tilted = Penalty(penalty.table.copy(), penalty.group, penalty.radius, penalty.least)
        tilted.table[LINEAR] += program.slope(*step.primal_dual())
        limit = max(20, state.index.size // 2)
        extra, residual = design.violators(point, tilted, state.index, state.coef, limit, _DUAL_TOLERANCE)
        if residual > _DUAL_TOLERANCE:
            state.regroup(np.concatenate([state.index, extra]))
        elif settled:
            status = "optimal"
            break
    if status != "optimal":
        return HybridResult(state.solution(status, np.inf, np.inf, iteration), *step.primal_dual())

    step.polish()
    state.coef = step.coef()
    state.predictor = state.block.times(state.coef)
    state.point = loss.at(state.predictor)
    gradient, noise = state.block.correlate(state.point.gradient), state.block.norms * state.point.magnitude
    _, inside, gap = tilted.take(state.index).optimality(gradient, state.coef, 1e4 * noise)
    solution = state.solution(status, max(residual, inside), gap, iteration)
    solution.probe = step.inverse_root
    return HybridResult(solution, *step.primal_dual())


def _objective_unit(state: Iterate, gram: Array) -> float:
    """What the loss would gain if every row could take its own Newton step."""
    used = state.block.norms > 0
    if not used.any():
        return 1.0
    curvature = np.median((gram.diagonal() - state.penalty.table[RIDGE])[used] / state.block.norms[used] ** 2)
    squares = max(float(state.point.gradient @ state.point.gradient), 1e-18 * state.point.magnitude**2)
    return float(squares / curvature) if squares > 0 and curvature > 0 else 1.0
