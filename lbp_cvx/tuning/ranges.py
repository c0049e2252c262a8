"""Where a search over each lambda starts: about the value above which its columns stay at zero."""

from typing import cast

import numpy as np

from lbp_cvx.plugin import internals
from lbp_cvx.plugin.program import program_of
from lbp_cvx.plugin.values import now
from lbp_cvx.problems.base import ModelProblem
from lbp_cvx.problems.families import Known
from lbp_solvers.arrays import Array
from lbp_solvers.blocks import Block
from lbp_solvers.designs import ListedDesign
from lbp_solvers.glm import fit_glm
from lbp_solvers.losses import RowPoint
from lbp_solvers.penalties import DOWN, METRIC, RIDGE, UP, Penalty


def null_point(problem: ModelProblem) -> RowPoint:
    """The loss around the fit of the unpenalised columns alone."""
    response, y = problem._response, problem.y.value
    weights = response.weights / response.weights.sum()
    if not isinstance(response.family, Known):
        return response.family.point(y, response.offset + np.median(y - response.offset), weights)
    block = program_of(problem).design().columns(np.arange(problem._sampled.n_free))
    f = fit_glm(block.toarray(), response.family.loss(y, weights, response.offset)).predictor + response.offset
    return response.family.point(y, f, weights)


def largest_lambdas(problem: ModelProblem, names: list[str]) -> dict[str, float]:
    """A starting value for each named lambda. It is exact for an l1 or group norm; the search corrects the rest."""
    program, point = program_of(problem), null_point(problem)
    design = program.design()
    sampled = problem._sampled
    first = sampled.by_order()[1] if not isinstance(design, ListedDesign) else slice(0, sampled.size)
    index = np.arange(sampled.n_free + cast(slice, first).stop)  # of an implicit design, only the first order
    blocks = map(design.columns, np.array_split(index, -(-index.size // 500)))
    gradient, curvature = np.hstack([(block.correlate(point.gradient), _diagonal(block, point)) for block in blocks])
    saved = {name: parameter.value for name, parameter in problem.lambdas.items()}

    def penalty_with(name: str | None) -> Penalty | None:
        for other, parameter in problem.lambdas.items():
            internals.set_value(parameter, float(other == name))
        program.reading.inputs.refresh()
        return None if program.reading.penalty is None else now(program.reading.penalty).take(index)

    try:
        without, tops = penalty_with(None), {}
        for name in names:
            top = _native_top(penalty_with(name), without, gradient, curvature)
            if not top and isinstance(design, ListedDesign):
                top = _general_top(problem, name, gradient, curvature)
            tops[name] = top * (1 + 1e-6) if 0 < top < np.inf else 1.0
    finally:
        for name, value in saved.items():
            internals.set_value(problem.lambdas[name], value)
    return tops


def _diagonal(block: Block, point: RowPoint) -> Array:
    rows, shares, sampled = block.sample()
    return np.asarray(point.diagonal[rows] * shares @ sampled.toarray() ** 2)


def _native_top(penalty: Penalty | None, without: Penalty | None, gradient: Array, curvature: Array) -> float:
    if penalty is None or without is None:
        return 0.0
    with np.errstate(invalid="ignore"):
        added = np.nan_to_num(penalty.table - without.table)
    slope, tops = np.where(gradient < 0, added[UP], added[DOWN]), []
    if (kinked := slope > 0).any():
        tops.append(np.abs(gradient[kinked] / slope[kinked]).max())
    radius = penalty.radius - without.radius
    if (radius > 0).any():
        pulls = penalty.group_norms(gradient / np.where(penalty.group >= 0, penalty.table[METRIC], 1.0) ** 2)
        tops.append((pulls[radius > 0] / radius[radius > 0]).max())
    if not tops and (ridged := added[RIDGE] > 0).any():
        tops.append((curvature[ridged] / added[RIDGE, ridged]).sum())
    return float(min(tops, default=0.0))


def _general_top(problem: ModelProblem, name: str, gradient: Array, curvature: Array) -> float:
    """The lambda at which the penalty outweighs what a step of one term's coefficients gains."""
    variable, first = problem._variable, problem._sampled.n_free
    newton = -gradient / np.where(curvature > 0, curvature, np.inf)
    held, top = variable.value, 0.0
    spans = [slice(first + span.start, first + span.stop) for span in problem._sampled.terms.values()]
    spans.sort(key=lambda span: gradient[span] @ newton[span] / (span.stop - span.start))
    try:
        for span in spans[:30]:
            step = np.zeros(variable.size)
            step[span] = newton[span] / (span.stop - span.start)
            internals.set_value(variable, step)
            costs = []
            for value in (0.0, 1.0):
                internals.set_value(problem.lambdas[name], value)
                costs.append(problem._penalty.value)
            if None not in costs and costs[1] > costs[0]:
                top = max(top, float(-gradient @ step / (costs[1] - costs[0])))
    finally:
        internals.set_value(variable, held)
    return top
