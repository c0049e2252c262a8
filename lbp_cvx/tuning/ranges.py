"""Where a search over each lambda starts: about the value above which its columns stay at zero."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from lbp_cvx.plugin.fast import fast_solver
from lbp_cvx.plugin.internals import value_at
from lbp_cvx.plugin.values import now
from lbp_cvx.problems.model import Model
from lbp_cvx.slices.reading import Unread, only
from lbp_cvx.slices.slices import Slices
from lbp_solvers.arrays import Array
from lbp_solvers.designs.base import EnumerableDesign
from lbp_solvers.designs.blocks import Block
from lbp_solvers.losses.base import Point
from lbp_solvers.methods.glm import fit_glm
from lbp_solvers.penalties import DOWN, LINEAR, METRIC, RIDGE, UP, Penalty

_COLUMNS_AT_ONCE = 500
_JOINT_STEP = 2.0
_LEAP, _MOST_LEAPS = 16.0, 14  # from one lambda to the next, in the search for a structured penalty's range
_SLIGHT = 0.1  # of a row's loss: a penalty that costs less has next to nothing left to remove
_MOST_UNPENALISED = 200  # columns that are fitted before the largest useful lambda is read off
_MANY_COLUMNS = 20_000  # of one kind: halving their lambda from its top would let in hundreds that are noise
_MOST_TERMS_TRIED = 30  # the most promising ones; the search corrects a start that is too low


def null_point(model: Model) -> Point:
    """The summed loss around the fit of the unpenalised columns alone."""
    response = model.response
    if (f := response.family.start(response)) is None:
        f = fit_glm(model.design.columns(np.arange(model.n_free)).toarray(), response.loss).predictor + response.offset
    return response.at(f)


def largest_lambdas(slices: Slices | Unread, names: Sequence[str]) -> dict[str, float]:
    """A starting value for each named lambda. It is exact for an l1 or group norm; the search corrects the rest."""
    if isinstance(slices, Unread):
        return {name: float(np.sum(slices.lambdas[name].value or 1.0)) for name in names}
    origin, tops = slices.origin, {}
    declared = isinstance(origin, Model)
    if isinstance(origin, Model):
        gradient, curvature = _derivatives(origin, null_point(origin)) / origin.response.total
    else:
        gradient, curvature = _solver_derivatives(slices)
    listed = not declared or isinstance(slices.model.design, EnumerableDesign)

    def penalty_with(name: str | None) -> Penalty | None:
        penalty: Penalty | None = slices.penalty(name)
        return penalty if penalty is None or listed else penalty.take(np.arange(gradient.size))

    without, guessed = penalty_with(None), list[str]()
    for name in names:
        top = native_top(penalty_with(name), without, gradient, curvature)
        if not top and listed:
            top = _general_top(slices, name, gradient, curvature) if declared else np.abs(gradient).max()
            guessed += [name] * (not declared and fast_solver(slices.problem).anatomy.atoms is not None)
        tops[name] = top * (1 + 1e-6) if 0 < top < np.inf else 1.0
    return tops | {name: _last_binding(slices, name, tops) for name in guessed}


def _last_binding(slices: Slices, name: str, guesses: dict[str, float]) -> float:
    """About the largest lambda whose penalty still costs something at its own solution.

    A gradient does not show it: under differences of order ``k`` it grows as the ``k``-th power of the length.
    """
    start = {own: guesses.get(own, float(np.sum(slices.lambdas[own].value or 1.0))) for own in slices.tunable}
    value, cost = start[name], _cost(slices, name, start)
    for _ in range(_MOST_LEAPS):
        leap = value * _LEAP if cost else value / _LEAP
        reached = _cost(slices, name, start | {name: leap})
        if reached < min(cost, _SLIGHT) or reached > cost == 0:
            return min(value, leap)
        value, cost = leap, reached
    return start[name]


def _cost(slices: Slices, name: str, lambdas: dict[str, float]) -> float:
    """Of one lambda's penalty at the solution, in units of a row's loss."""
    atoms: Any = fast_solver(slices.problem).anatomy.atoms
    solution, costs = slices.attempt(lambdas).solution, []
    if solution is None or solution.face is None:
        return 0.0
    for which in (name, None):
        slices.penalty(which)
        composite = now(atoms.composite)
        z = composite.affine.at(np.bincount(solution.index, solution.coef, solution.design.shape[1]))
        z[solution.face.entries[solution.face.z == 0]] = 0.0
        costs.append(composite.value(z))
    return float(lambdas[name] * (costs[0] - costs[1]) * solution.predictor.size / (abs(solution.point.value) + 1e-300))


def joint_step(slices: Slices | Unread, names: Sequence[str]) -> float:
    """The ratio between neighbouring values of lambdas that are searched beside others."""
    if isinstance(slices, Unread) or not isinstance(model := slices.origin, Model):
        return _JOINT_STEP
    spans = (model.columns.by_kind().get(name, slice(0, 0)) for name in names)
    width = sum(span.stop - span.start if isinstance(span, slice) else span.size for span in spans)
    return model.step if width > _MANY_COLUMNS else _JOINT_STEP


def _solver_derivatives(slices: Slices) -> tuple[Array, Array]:
    """As `_derivatives`, for a problem written by hand, in which the unpenalised columns have to be found."""
    each, without, fast = list(map(slices.penalty, slices.tunable)), slices.penalty(None), fast_solver(slices.problem)
    design, free, loss = fast.design(), without.free, now(fast.anatomy.loss)
    for penalty in each:
        free = free[(penalty.table == without.table).all(axis=0)[free] & (penalty.group[free] < 0)]
    point = loss.at(np.zeros(design.shape[0]))
    if fast.anatomy.remainder is None and 0 < free.size <= _MOST_UNPENALISED:
        point = fit_glm(design.columns(free).toarray(), loss, penalty=without.take(free)).point
    gradient = cast(EnumerableDesign, design).correlate(point.gradient) + without.table[LINEAR]
    return gradient, cast(EnumerableDesign, design).norms ** 2 * point.diagonal.mean()


def _derivatives(model: Model, point: Point) -> Array:
    """The gradient and the Hessian's diagonal in the leading columns: of an implicit design, only those of order 1."""
    design, width = model.design, model.columns.size
    if not isinstance(design, EnumerableDesign):
        width = cast(slice, model.columns.by_order()[1]).stop
    elif design.lazy:  # the diagonal is rough, so that no column need be built
        return np.array([design.correlate(point.gradient), design.norms**2 * point.diagonal.mean()])
    index = np.arange(model.n_free + width * model.response.n_predictors)
    blocks = map(design.columns, np.array_split(index, -(-index.size // _COLUMNS_AT_ONCE)))
    return np.hstack([(block.correlate(point.gradient), _diagonal(block, point)) for block in blocks])


def _diagonal(block: Block, point: Point) -> Array:
    rows, shares, sampled = block.sample()
    return sampled.squares(point.diagonal[rows] * shares)


def native_top(penalty: Penalty | None, without: Penalty | None, gradient: Array, curvature: Array) -> float:
    if penalty is None or without is None:
        return 0.0
    with np.errstate(invalid="ignore"):
        added = np.nan_to_num(penalty.table - without.table, copy=False)
    slope, radius = np.where(gradient < 0, added[UP], added[DOWN]), penalty.radius - without.radius
    pulls = penalty.group_norms(gradient / np.where(penalty.group >= 0, penalty.table[METRIC], 1.0) ** 2)
    kinked, grouped = slope > 0, radius > 0
    tops = [
        top.max() for top in (np.abs(gradient[kinked] / slope[kinked]), pulls[grouped] / radius[grouped]) if top.size
    ]
    if not tops:
        return float((curvature[ridged] / added[RIDGE, ridged]).sum()) if (ridged := added[RIDGE] > 0).any() else 0.0
    either_holds = np.append(grouped, False)[penalty.group[kinked]].any()  # both act on the same columns
    return float(min(tops) if either_holds else max(tops))


def _general_top(slices: Slices, name: str, gradient: Array, curvature: Array) -> float:
    """The lambda at which the penalty outweighs what a step of one term's coefficients gains."""
    declaration, top, lambdas = slices.problem.declaration, 0.0, {own: slices.lambdas[own] for own in slices.tunable}
    first, count = declaration.model.n_free, declaration.model.response.n_predictors
    newton = -gradient / np.where(curvature > 0, curvature, np.inf)
    spans = [slice(first + count * s.start, first + count * s.stop) for s in declaration.model.columns.terms.values()]
    spans.sort(key=lambda span: gradient[span] @ newton[span] / (span.stop - span.start))
    for span in spans[:_MOST_TERMS_TRIED]:
        step = np.zeros(gradient.size)
        step[span] = newton[span] / (span.stop - span.start)
        at = {declaration.variable.id: step}
        off, on = (value_at(declaration.penalty, at | only(lambdas, which)) for which in (None, name))
        if off is not None and on > off:
            top = max(top, float(-gradient @ step / (on - off)))
    return top
