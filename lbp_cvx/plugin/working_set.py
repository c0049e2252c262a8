"""Lets any CVXPY solver work on a lazy design, through a growing working set of its columns."""

from typing import Any

import cvxpy as cp
import numpy as np

from lbp_cvx.plugin.program import Program
from lbp_cvx.plugin.terms import ATOMS
from lbp_cvx.plugin.values import now
from lbp_solvers.arrays import Array
from lbp_solvers.iterate import Iterate
from lbp_solvers.losses import RowLoss
from lbp_solvers.penalties import DOWN, LINEAR, METRIC, RIDGE, UP, Penalty

_CONIC_TOLERANCE = 1e-3  # what a conic solver's answer can certify; the native polish does the rest
_MOST_CELLS = 20_000_000


def grow(program: Program, options: dict[str, Any]) -> None:
    """Solve restricted problems with ``options`` until no column violates, and leave that as the warm start."""
    program.reading.inputs.refresh()
    program.require_certifiable()
    if program.reading.route != "native":
        raise ValueError(f"Only method='lbp' can solve this problem on a lazy design: {program.reading.reason}.")
    design, loss, penalty = program.design(), now(program.reading.loss), now(program.reading.penalty)
    state = Iterate(design, loss, penalty, program.start)
    while True:
        if design.shape[0] * state.index.size > _MOST_CELLS:
            raise ValueError(f"{design.shape[0]:,} rows are too many for a conic solver. Use method='lbp'.")
        columns = state.block.toarray()
        coef = _solve(columns, loss, state.penalty, options)
        if coef is None:
            return
        state.coef, state.point = coef, loss.at(columns @ coef)
        extra, worst = design.violators(state.point, penalty, state.index, coef, 50, _CONIC_TOLERANCE)
        if worst <= _CONIC_TOLERANCE:
            program.start = state.index, coef
            return
        state.regroup(np.concatenate([state.index, extra]))


def _solve(columns: Array, loss: RowLoss, penalty: Penalty, options: dict[str, Any]) -> Array | None:
    coef, predictor = cp.Variable(columns.shape[1]), cp.Variable(columns.shape[0])
    up, down = penalty.table[UP], penalty.table[DOWN]
    rows = np.flatnonzero(loss.weight)
    fit = loss.weight[rows] @ ATOMS[loss.kind]((cp.multiply(loss.scale, predictor) + loss.shift)[rows])
    cost = np.where(up < np.inf, up, 0) @ cp.pos(coef) + np.where(down < np.inf, down, 0) @ cp.neg(coef)
    cost += penalty.table[LINEAR] @ coef + cp.sum_squares(cp.multiply(np.sqrt(penalty.table[RIDGE] / 2), coef))
    for label in np.unique(penalty.group[penalty.group >= 0]):
        members = np.flatnonzero(penalty.group == label)
        cost += penalty.radius[label] * cp.norm2(cp.multiply(penalty.table[METRIC, members], coef[members]))
    constraints = [predictor == columns @ coef]
    constraints += [
        sign * coef[barred] <= 0 for sign, slope in ((1, up), (-1, down)) if (barred := slope == np.inf).any()
    ]
    objective = (fit + loss.linear @ predictor + cost) / loss.weight.mean()
    cp.Problem(cp.Minimize(objective), constraints).solve(**options)
    return None if coef.value is None else np.asarray(coef.value)
