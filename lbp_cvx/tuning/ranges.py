"""Where a search over each lambda starts: about the value at which the model begins to grow."""

from bisect import bisect_left
from collections.abc import Sequence
from typing import NamedTuple, cast

import cvxpy as cp
import numpy as np

from lbp_cvx.plugin.affine import INEQUALITY
from lbp_cvx.plugin.fast import fast_solver
from lbp_cvx.plugin.internals import value_at
from lbp_cvx.plugin.summands import prune
from lbp_cvx.plugin.values import assuming, is_callback, now
from lbp_cvx.problems.model import Model
from lbp_cvx.slices.observations import Observations, parameters_of
from lbp_cvx.slices.reading import Unread, only
from lbp_cvx.slices.slices import Slices
from lbp_cvx.tuning.sweeps import LEAP, Sweep, is_limit
from lbp_solvers.arrays import Array
from lbp_solvers.designs.base import EnumerableDesign
from lbp_solvers.designs.blocks import Block
from lbp_solvers.losses.base import Loss, Point
from lbp_solvers.methods.glm import fit_glm
from lbp_solvers.penalties import DOWN, LINEAR, METRIC, RIDGE, UP, Penalty

_COLUMNS_AT_ONCE = 500
_JOINT_STEP = 2.0
_MOST_UNPENALISED = 200  # columns that are fitted before the largest useful lambda is read off
_MANY_COLUMNS = 20_000  # of one kind: halving their lambda from its top would let in hundreds that are noise
_MOST_POWER, _STRIDE = 200, 8  # of two: beyond any ratio of units, and from one try to the next
_MOST_TERMS_TRIED = 30  # the most promising ones; the sweep corrects a guess that is too low


class Origin(NamedTuple):
    """The value at which the model begins to grow. A factor above one, to this ``power``, makes it simpler.

    The power is -1 for a budget. ``is_limit`` says that the lambda is in a constraint, and ``exact`` that a formula
    gave the value, as for an l1 or a group norm.
    """

    value: float
    power: int = 1
    is_limit: bool = False
    exact: bool = False


def null_point(model: Model) -> Point:
    """The summed loss around the fit of the unpenalised columns alone."""
    response = model.response
    if (f := response.family.start(response)) is None:
        f = fit_glm(model.design.columns(np.arange(model.n_free)).toarray(), response.loss).predictor + response.offset
    return response.at(f)


def origins_of(slices: Slices | Unread, names: Sequence[str], fixed: dict[str, float]) -> dict[str, Origin]:
    """For each of the ``names``, from a formula or else from a sweep. The other lambdas have their ``fixed`` values."""
    if isinstance(slices, Unread):
        origins = {name: Origin(float(np.sum(slices.lambdas[name].value or 1.0))) for name in names}
        unsure = list(names)
    else:
        origins, unsure = _by_formula(slices, names)
    for name in sorted(unsure, key=lambda name: not is_limit(slices, name)):
        # The others are loosened, since a lambda does nothing while another keeps its columns at zero.
        loose = {other: origin.value / LEAP**origin.power for other, origin in origins.items()}
        sweep = Sweep(slices, fixed | loose | {name: origins[name].value}, {name: 1})
        if (place := sweep.first_move()) is not None:
            way = sweep.simpler_way(place)
            value = origins[name].value * LEAP ** sweep.edge(place + (way < 0), way)
            origins[name] = Origin(value, way, sweep.is_limit)
    return origins


def _by_formula(slices: Slices, names: Sequence[str]) -> tuple[dict[str, Origin], list[str]]:
    """Origins from the loss's derivatives at the empty model, and the names of those that are only guesses."""
    origin = slices.origin
    origins = dict[str, Origin]()
    unsure = list[str]()
    if isinstance(origin, Model):
        gradient, curvature = _derivatives(origin, null_point(origin)) / origin.response.total
        is_empty = True
        listed = isinstance(origin.design, EnumerableDesign)
    else:
        gradient, curvature, is_empty = _solver_derivatives(slices, origin)
        listed = True

    def penalty_with(name: str | None) -> Penalty | None:
        penalty: Penalty | None = slices.penalty(name)
        return penalty if penalty is None or listed else penalty.take(np.arange(gradient.size))

    without = penalty_with(None)
    for name in names:
        kinked, ridged = native_tops(penalty_with(name), without, gradient, curvature)
        top = kinked * is_empty or ridged * isinstance(origin, Model)
        if not top and listed:
            top = _guess(slices, name, gradient, curvature)
            unsure.append(name)
        origins[name] = Origin(top * (1 + 1e-6) if 0 < top < np.inf else 1.0, exact=bool(kinked and is_empty))
    return origins, unsure


def joint_step(slices: Slices | Unread, names: Sequence[str]) -> float:
    """The ratio between neighbouring values of lambdas that are searched beside others."""
    if isinstance(slices, Unread) or not isinstance(model := slices.origin, Model):
        return _JOINT_STEP
    spans = (model.columns.by_kind().get(name, slice(0, 0)) for name in names)
    width = sum(span.stop - span.start if isinstance(span, slice) else span.size for span in spans)
    return model.step if width > _MANY_COLUMNS else _JOINT_STEP


def _solver_derivatives(slices: Slices, seen: Observations) -> tuple[Array, Array, bool]:
    """As `_derivatives`, for a problem written by hand; and whether they are surely those at its empty model."""
    each = list(map(slices.penalty, slices.tunable))
    without = slices.penalty(None)
    fast = fast_solver(slices.problem)
    design = cast(EnumerableDesign, fast.design())
    loss = now(fast.anatomy.loss)
    anatomy = fast.anatomy
    is_free = np.bincount(without.free, minlength=design.shape[1]) > 0
    for penalty in each:
        is_free &= (penalty.table == without.table).all(axis=0) & (penalty.group < 0)
    separable = anatomy.remainder is None and seen.entries.size == design.shape[0]
    for piece in () if separable else [_penalty_part(slices), *slices.problem.constraints]:
        for variable in piece.variables():
            is_free[fast.predictor.starts.get(variable.id, is_free.size) :][: variable.size] = False
    free = np.flatnonzero(is_free)
    predictor = np.zeros(design.shape[0])
    if 0 < free.size <= _MOST_UNPENALISED:
        predictor = fit_glm(design.columns(free).toarray(), loss, penalty=without.take(free)).predictor
    is_empty = separable and free.size <= _MOST_UNPENALISED and seen.response.family.has_curvature
    gradient = design.correlate(loss.at(predictor).gradient) + without.table[LINEAR]
    if is_empty and all(penalty.free.size < without.free.size for penalty in each):
        return gradient, design.norms**2, is_empty  # the formula for l1 and group norms needs no curvature
    columns = design.columns(np.arange(design.shape[1]))
    squares = columns.squares(np.bincount(seen.entries, minlength=design.shape[0]).astype(float))
    step = -gradient / np.where(squares > 0, squares, np.inf)
    return gradient, squares / _line_length(loss, predictor, columns.times(step), gradient @ step), is_empty


def _line_length(loss: Loss, predictor: Array, shift: Array, slope: float) -> float:
    """Twice the length along ``shift`` at which the objective's ``slope`` has halved, as a Newton step's would be.

    The curvature at the start is no guide to it where the loss is straight.
    """
    first = loss.at(predictor).gradient @ shift

    def has_halved(thousandths: int) -> bool:
        with np.errstate(all="ignore"):
            point = loss.at(predictor + 2.0 ** (thousandths / 1000) * shift)
        return not (np.isfinite(point.value) and point.gradient @ shift - first < -slope / 2)

    # From below, since far beyond the answer a loss may overflow without a sign of it.
    strides = range(-1000 * _MOST_POWER, 1000 * _MOST_POWER, 1000 * _STRIDE)
    end = next(filter(has_halved, strides), strides.stop)
    powers = range(end - strides.step, end)
    return float(2 * 2.0 ** ((powers.start + bisect_left(powers, True, key=has_halved)) / 1000))


def _penalty_part(slices: Slices) -> cp.Expression:
    """The terms of a hand-written objective that a lambda or a callback weights or enters, as they are minimised."""
    anatomy = fast_solver(slices.problem).anatomy
    problem = slices.problem
    ids = {parameter.id for parameter in (*slices.lambdas.values(), *filter(is_callback, problem.parameters()))}
    paths = [
        term.path
        for term in anatomy.terms
        if ids & (parameters_of(term.weight) | {parameter.id for parameter in term.node.parameters()})
    ]
    return anatomy.sign * prune(problem.objective.expr, paths)


def _derivatives(model: Model, point: Point) -> Array:
    """The gradient and the Hessian's diagonal in the leading columns: of an implicit design, only those of order 1."""
    design = model.design
    width = model.columns.size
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


def native_tops(
    penalty: Penalty | None, without: Penalty | None, gradient: Array, curvature: Array
) -> tuple[float, float]:
    """The lambda above which its l1 and group norms are zero, and the one at which its ridge leaves about one degree
    of freedom. Each is zero if the lambda weights no such term.
    """
    if penalty is None or without is None:
        return 0.0, 0.0
    with np.errstate(invalid="ignore"):
        added = np.nan_to_num(penalty.table - without.table, copy=False)
    slope = np.where(gradient < 0, added[UP], added[DOWN])
    radius = penalty.radius - without.radius
    pulls = penalty.group_norms(gradient / np.where(penalty.group >= 0, penalty.table[METRIC], 1.0) ** 2)
    kinked = slope > 0
    grouped = radius > 0
    ridged = added[RIDGE] > 0
    tops = [
        top.max() for top in (np.abs(gradient[kinked] / slope[kinked]), pulls[grouped] / radius[grouped]) if top.size
    ]
    either_holds = np.append(grouped, False)[penalty.group[kinked]].any()  # both act on the same columns
    top = (min if either_holds else max)(tops, default=0.0)
    return float(top), float((curvature[ridged] / added[RIDGE, ridged]).sum())


def _guess(slices: Slices, name: str, gradient: Array, curvature: Array) -> float:
    """The lambda at which its penalty outweighs what a step gains, or at which its constraint just allows the step."""
    problem = slices.problem
    newton = -gradient / np.where(curvature > 0, curvature, np.inf)
    penalty, spans = _penalty_and_spans(slices, gradient.size)
    spans.sort(key=lambda span: gradient[span] @ newton[span] / (span.stop - span.start))
    limits = [row.expr for row in problem.constraints if type(row) is INEQUALITY and row.parameters()]
    guesses = [0.0]
    for span in spans[:_MOST_TERMS_TRIED]:
        step = np.zeros(gradient.size)
        step[span] = newton[span] / (span.stop - span.start)
        off, on = _off_and_on(slices, name, penalty, step)
        guesses += [float(-gradient @ step) / (on - off)] if on > off else []
        sides = (_off_and_on(slices, name, limit, step) for limit in limits)
        guesses += [abs(off / (on - off)) for off, on in sides if on != off]
    return float(np.nanmax(guesses))


def _penalty_and_spans(slices: Slices, size: int) -> tuple[cp.Expression, list[slice]]:
    """With the coefficients of each term. A problem written by hand is taken as one term."""
    if not isinstance(model := slices.origin, Model):
        return _penalty_part(slices), [slice(0, size)]
    first = model.n_free
    count = model.response.n_predictors
    spans = [slice(first + count * span.start, first + count * span.stop) for span in model.columns.terms.values()]
    return slices.problem.declaration.penalty, spans


def _off_and_on(slices: Slices, name: str, expression: cp.Expression, coef: Array) -> tuple[float, float]:
    """An expression's largest entry at these coefficients, with no lambda, and with this one alone."""
    predictor = fast_solver(slices.problem).predictor
    values = list[float]()
    at = {variable.id: np.zeros(variable.shape) for variable in expression.variables()}
    at |= {v.id: coef[predictor.starts[v.id] :][: v.size].reshape(v.shape) for v in predictor.variables}
    lambdas = {other: slices.lambdas[other] for other in slices.tunable}
    for which in (None, name):
        with assuming(only(lambdas, which)), np.errstate(all="ignore"):
            values.append(float(np.max(np.array(value_at(expression, at), dtype=float))))
    return values[0], values[1]
