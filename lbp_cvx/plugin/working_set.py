"""Lets any CVXPY solver work on a lazy design, through a growing working set of its columns."""

from typing import Any

import cvxpy as cp
import numpy as np

from lbp_cvx.plugin.fast import FastSolver
from lbp_cvx.plugin.internals import solve_quietly
from lbp_cvx.plugin.values import now
from lbp_solvers.methods.iterate import Iterate, Start
from lbp_solvers.penalties import DOWN, LINEAR, METRIC, RIDGE, UP, Penalty

_CONIC_TOLERANCE = 1e-3  # what a conic solver's answer can certify; the native polish does the rest
_ADDED = 50  # columns a round
_MOST_CELLS = 20_000_000


def grow(fast: FastSolver, start: Start | None, options: dict[str, Any]) -> Start | None:
    """Solve restricted problems with ``options`` until no column violates, and return that as a start."""
    anatomy = fast.anatomy
    definition = fast.predictor.definition
    if anatomy.route != "native" or anatomy.atoms or definition is None or anatomy.declared_loss is None:
        raise ValueError(
            f"Only method='lbp' can solve this problem on a lazy design: {anatomy.reason or 'it has constraints'}."
        )
    anatomy.inputs.refresh()
    design = fast.design()
    penalty = now(anatomy.penalty)
    state = Iterate(design, now(anatomy.loss), penalty, start)
    while True:
        if design.shape[0] * state.index.size > _MOST_CELLS:
            raise ValueError(f"{design.shape[0]:,} rows are too many for a conic solver. Use method='lbp'.")
        coef = cp.Variable(state.index.size)
        cost, constraints = _declared(state.penalty, coef)
        constraints.append(definition.variable == state.block.toarray() @ coef + now(definition.affine.offset))
        objective = (anatomy.declared_loss() + cost) * design.shape[0]  # a sum suits conic solvers better than a mean
        solve_quietly(cp.Problem(cp.Minimize(objective), constraints), **options)
        if coef.value is None:
            return start
        state.place(coef.value)
        extra, worst = design.violators(state.point, penalty, state.index, state.coef, _ADDED, _CONIC_TOLERANCE)
        if worst <= _CONIC_TOLERANCE:
            return state.index, state.coef
        state.regroup(np.concatenate([state.index, extra]))


def _declared(penalty: Penalty, coef: cp.Variable) -> tuple[cp.Expression, list[cp.Constraint]]:
    up = penalty.table[UP]
    down = penalty.table[DOWN]
    cost = np.where(up < np.inf, up, 0) @ cp.pos(coef) + np.where(down < np.inf, down, 0) @ cp.neg(coef)
    cost += penalty.table[LINEAR] @ coef + cp.sum_squares(cp.multiply(np.sqrt(penalty.table[RIDGE] / 2), coef))
    for label in np.unique(penalty.group[penalty.group >= 0]):
        members = np.flatnonzero(penalty.group == label)
        cost += penalty.radius[label] * cp.norm2(cp.multiply(penalty.table[METRIC, members], coef[members]))
    return cost, [
        sign * coef[barred] <= 0 for sign, slope in ((1, up), (-1, down)) if (barred := slope == np.inf).any()
    ]
