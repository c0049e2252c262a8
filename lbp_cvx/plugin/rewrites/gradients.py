"""The gradient of a problem's Lagrangian in one variable, which is the dual of a constraint that defined it."""

import cvxpy as cp
import numpy as np

from lbp_cvx.plugin.derivatives import Tape
from lbp_cvx.plugin.parts import Affine, Pick, Unreadable, as_array, weights_on_argument
from lbp_cvx.plugin.rewrites.base import Answer
from lbp_cvx.plugin.summands import KINKED, Summand, prune, sign_of, split
from lbp_cvx.plugin.trees import holds
from lbp_cvx.plugin.values import Inputs, now
from lbp_solvers.arrays import Array


def terms_with(variable: cp.Variable, expression: cp.Expression, sign: float = 1.0) -> list[Summand]:
    """The terms of ``sign * expression`` that hold the variable."""
    if not holds(expression, variable):
        return []
    return [term for term in split(expression, sign, Inputs(expression.parameters())) if holds(term.node, variable)]


def gradient_in(variable: cp.Variable, problem: cp.Problem, answer: Answer) -> Array | None:
    """None if the answer lacks a slope or a dual that it needs, or an atom's derivative is not known."""
    objective = problem.objective.expr
    sign = sign_of(problem.objective)
    inputs = Inputs(problem.parameters())
    inputs.refresh()
    terms = [term for term in split(objective, sign, inputs) if holds(term.node, variable)]
    kinked = [term for term in terms if term.kind in KINKED]
    limits = [constraint for constraint in problem.constraints if holds(constraint, variable)]
    if any(term.path not in answer.slopes for term in kinked) or any(row.id not in answer.dual for row in limits):
        return None
    tape = Tape(answer.primal, {variable.id}, {})
    try:
        tape.backward(prune(objective, [term.path for term in terms if term.kind not in KINKED]), sign)
        for constraint in limits:
            tape.backward(constraint.expr, answer.dual[constraint.id])
    except Unreadable:
        return None
    gradient = np.zeros(variable.size)
    for term in kinked:
        gradient += _pulled_back(term.argument, answer.slopes[term.path], variable)
        if term.rest is not None:
            gradient += _pulled_back(term.rest, now(term.weight), variable)
    return np.asarray(gradient.reshape(variable.shape) + tape.gradients.get(variable.id, 0.0))


def _pulled_back(side: Affine, weights: Array, variable: cp.Variable) -> Array:
    """The gradient of ``weights @ side`` in the variable's entries."""
    gradient = np.zeros(variable.size)
    for part in side.parts:
        if part.variable is not variable:
            continue
        if isinstance(part, Pick):
            amounts = weights * now(part.scale)
        else:
            amounts = weights_on_argument(now(part.matrix), part.width, weights, side.size)
        np.add.at(gradient, as_array(part.index), amounts)
    return gradient
