"""The origin of a problem that was written by hand: its lambdas, and its loss for another response."""

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, cast

import cvxpy as cp
import numpy as np

from lbp_cvx.families import steadied
from lbp_cvx.families.base import Response
from lbp_cvx.plugin import chain
from lbp_cvx.plugin.blocks import numbers_of
from lbp_cvx.plugin.concave.tangent import at_zero, tangents_in
from lbp_cvx.plugin.direct import LIMITS
from lbp_cvx.plugin.fast import fast_solver
from lbp_cvx.plugin.rewriting import as_solved, has_invented_loss
from lbp_cvx.plugin.summands import prune
from lbp_cvx.plugin.values import assuming, can_be_lambda, is_callback, now
from lbp_cvx.problems.parts import RESERVED, Named
from lbp_cvx.slices.observations import Reader, parameters_of
from lbp_cvx.slices.origin import KnownOrigin, NullFit, is_named
from lbp_cvx.slices.scored import observed_terms, scored_in
from lbp_solvers.arrays import Array
from lbp_solvers.designs.base import EnumerableDesign
from lbp_solvers.designs.blocks import Block, DenseBlock, ScaledRows
from lbp_solvers.losses.base import Loss, Point
from lbp_solvers.losses.rowwise import RowPoint
from lbp_solvers.methods.glm import fit_glm
from lbp_solvers.methods.iterate import Solution, Start
from lbp_solvers.methods.loop import TOLERANCE
from lbp_solvers.penalties import LINEAR, Penalty

_UNREAD = (
    "Scores need a loss that method='lbp' knows, and one on its fast routes: {}. "
    "Or else give a function of the solved problem as criterion."
)
_INDIRECT = "write X @ beta inside the loss, and D @ beta inside the penalty, not as variables of their own"
_ONLY_LIMITS = (
    "This problem has constraints in place of a loss, so it has no scores and no sensitivity to a response. Give a "
    "function of the solved problem as criterion, and use lc.derivative for the change with a Parameter."
)
_WEIGHTS_VARY = (
    "criterion={!r} scores the rows under their weights in the loss, so it cannot choose {}, which sets those. Use "
    "criterion='cv', or a function of the solved problem."
)
_MOST_UNPENALISED = 200  # columns that are fitted before the largest useful lambda is read off
_MOST_POWER = 200  # of two, for a step length: beyond any ratio of units
_STRIDE = 8  # powers of two from one try of a step length to the next


class HandWritten(KnownOrigin):
    """The lambdas are the penalty's nonnegative scalar Parameters.

    One in a constraint, or on terms with a response, is a lambda if the user has given it no value, if it is ``named``,
    or if there is no other. ``response`` is as in `tune`. The observations are read where the lambdas on the loss, and
    any Parameters on parts of it, are one.
    """

    def __init__(self, problem: cp.Problem, response: Any, named: Sequence[Any]) -> None:
        has_no_loss = has_invented_loss(problem)
        problem = as_solved(problem)
        self._fast = fast_solver(problem)
        anatomy = self._fast.anatomy
        if anatomy.route == "conic" or anatomy.direct is None:
            raise ValueError(_UNREAD.format(anatomy.reason if anatomy.route == "conic" else _INDIRECT))
        if has_no_loss or anatomy.direct.kind in LIMITS:
            raise ValueError(_ONLY_LIMITS)
        self._direct = anatomy.direct
        scalars = list(filter(can_be_lambda, problem.parameters()))
        with assuming(_ones([each for each in scalars if not np.any(each.value)])), np.errstate(all="ignore"):
            anatomy.inputs.refresh()
            self._scored = scored = scored_in(anatomy, self._direct)
        lambdas = self._find_lambdas(problem, named)
        super().__init__(problem, lambdas, list(lambdas))
        on_loss = scored.on_all | scored.on_parts
        self.on_loss = tuple(name for name, parameter in lambdas.items() if parameter.id in on_loss)
        self.on_parts = tuple(each for each in scalars if each.id in scored.on_parts - self._in_data())
        with assuming(self.only(None) + _ones(self.on_parts)), at_zero(tangents_in(problem)), np.errstate(all="ignore"):
            anatomy.inputs.refresh()
            if any(not np.isfinite(now(term.weight)).all() for term in anatomy.summands):
                raise ValueError("A lambda divides its penalty. Let it multiply instead, as in lam * penalty.")
        ids = ({parameter.id for parameter in lambdas.values()} - on_loss) | scored.on_others
        self.observations = Reader(anatomy, self._direct, scored.terms, ids, response).read()
        self._weights_at_one = self._present_weights()
        self.response = self.observations.response
        self.unit = self.observations.unit
        self.offset = self.observations.offset / self.observations.factor
        self.by_length = self._direct.kind == "norm"
        self.has_folds = not self.by_length and (self._direct.kind != "known" or bool(self._direct.rule.rows))
        self.by_tolerance = bool(self._fast.budget and self._fast.budget.on_loss)

    def _find_lambdas(self, problem: cp.Problem, named: Sequence[Any]) -> Named:
        scalars = list(filter(can_be_lambda, problem.parameters()))
        asked = [parameter for parameter in problem.parameters() if is_named(parameter, named)]
        sure, optional = self._roles(problem)
        for parameter in asked:
            if not can_be_lambda(parameter) or parameter.id not in sure | optional:
                raise ValueError(
                    f"{parameter.name()!r} cannot be a lambda, which is one nonnegative number, and no callback. It "
                    "must weight a term or the whole loss, or stand in a constraint."
                )
        wanted = {parameter.id for parameter in scalars if is_named(parameter, named) or self._is_open(parameter)}
        found = [parameter for parameter in scalars if parameter.id in sure | (optional & wanted)]
        found = found or [parameter for parameter in scalars if parameter.id in optional]
        if len({parameter.name() for parameter in found} - set(RESERVED)) < len(found):
            raise ValueError("Give each lambda a name of its own, other than 'score', 'df' and 'status'.")
        return Named("lambda", {parameter.name(): parameter for parameter in found})

    def _roles(self, problem: cp.Problem) -> tuple[set[int], set[int]]:
        """The ids of the Parameters in the penalty; and of those in constraints or on terms with a response."""
        anatomy = self._fast.anatomy
        further = self._scored.on_all | self._scored.on_parts | self._scored.on_others
        in_loss = self._in_data() | (parameters_of(*(term.weight for term in observed_terms(self._direct))) - further)
        terms = [term for term in anatomy.summands if term.kind != "constant"]
        in_terms = parameters_of(*(term.weight for term in terms)) | _ids_in([term.node for term in terms])
        in_limits = _ids_in([*problem.constraints, *problem.variables()])
        in_terms |= _ids_in([tangent.lam for tangent in tangents_in(problem)])
        in_limits |= _ids_in([tangent.gamma for tangent in tangents_in(problem)])
        return in_terms - in_loss - further, (in_limits | further) - in_loss

    def _in_data(self) -> set[int]:
        """The ids of the Parameters inside the terms that have a response."""
        terms = observed_terms(self._direct)
        numbers = [term.bend for term in terms] + [term.argument.offset for term in terms]
        return parameters_of(*numbers, *(numbers_of(part) for term in terms for part in term.argument.parts))

    def _is_open(self, parameter: cp.Parameter) -> bool:
        """Whether the user has given it no value: it has none, or the one that tuning left."""
        return parameter.value is None or np.array_equal(parameter.value, self._fast.tuned.get(parameter.id, np.nan))

    def require_tunable(self, criterion: Any) -> None:
        super().require_tunable(criterion)
        varying = [name for name, parameter in self.lambdas.items() if is_named(parameter, self.on_parts)]
        if varying and isinstance(criterion, str) and criterion != "cv":
            raise ValueError(_WEIGHTS_VARY.format(criterion, repr(varying[0])))

    def _present_weights(self) -> Array:
        """Those of the observations' entries of the loss, at the Parameters' present values."""
        return np.asarray(now(self._direct.rows).weight[self.observations.entries])

    def _loss_factor(self) -> Array:
        """By which Parameters multiply each of those entries, at their present values."""
        at_one = self._weights_at_one
        return np.divide(self._present_weights(), at_one, out=np.zeros(at_one.size), where=at_one > 0)

    def _row_weights(self, response: Response) -> tuple[Array, float]:
        """The response's weights times `_loss_factor`, and the mean of those that are positive."""
        weights = response.weights * self._loss_factor()[:: response.n_predictors]
        return weights, float(weights.sum() / max(np.count_nonzero(weights), 1))

    def as_fitted(self, response: Response) -> Response:
        if not self.on_parts:
            return response
        weights, mean = self._row_weights(response)
        if not mean:
            return response
        return replace(response, weights=weights / mean, repeated=bool(np.allclose(weights[weights > 0] / mean, 1.0)))

    def with_response(self, response: Response) -> "HandWritten":
        other = copy(self)
        other.response = response
        return other

    def values_for(self, y: Array) -> list[tuple[cp.Parameter, Array]]:
        return []

    def run(self, request: chain.Request, response: Response, start: Start | None) -> Solution:
        """The problem has no Parameter for its response, so another one goes straight to the solver."""
        parts = None if response is self.observations.response else partial(self._loss_and_penalty, response)
        return self._fast.settled(start, tol=request.tol or TOLERANCE, max_iter=request.max_iter, parts=parts)

    def _loss_and_penalty(self, response: Response) -> tuple[Loss, Penalty]:
        """The solver's, for another response. Its weights are rescaled to the total of the problem's."""
        direct = self._direct
        seen = self.observations
        if direct.kind == "known" and direct.rule.rows:
            rows = now(direct.rows)
            y = np.array(now(direct.y), dtype=float)
            weights = rows.weight.copy()
            y[seen.entries] = response.y
            weights[seen.entries] = (
                self._loss_factor() * seen.unit * response.weights * seen.response.total / response.total
            )
            return direct.rule.fast(y, rows.shift, weights), now(self._fast.anatomy.penalty)
        if direct.kind in ("known", "norm"):
            raise ValueError("This loss is no sum over rows, so it takes neither 'cv' nor 'ran_gacv'. Use 'gacv'.")

        rows = now(direct.rows)
        old = seen.response
        ratio = np.divide(response.weights, old.weights, out=np.zeros(old.weights.size), where=old.weights > 0)
        ratio = np.repeat(ratio * old.total / response.total, old.n_predictors)
        weight = rows.weight.copy()
        weight[seen.entries] *= ratio
        if seen.copies is not None:
            weight[seen.copies] *= ratio

        # A square holds its response in its shift. The other losses hold it in a linear term, kept in the penalty.
        y_change = (response.y - old.y).ravel() * seen.factor
        shift = rows.shift.copy()
        linear_change = self._loss_factor() * seen.linear * (ratio - 1)
        if direct.kind == "square":
            shift[seen.entries] -= y_change
        else:
            linear_change -= weight[seen.entries] * y_change
        penalty = now(self._fast.anatomy.penalty).take(np.arange(self._fast.design().shape[1]))
        by_entry = np.bincount(seen.entries, linear_change, shift.size)
        penalty.table[LINEAR] += now(direct.predictor.design).correlate(by_entry)
        return replace(rows, weight=weight, shift=shift).loss(), penalty

    def predictor(self, solution: Solution) -> Array:
        seen = self.observations
        return np.asarray((solution.predictor[seen.entries] + seen.offset) / seen.factor)

    def observed(self, columns: Block) -> Block:
        seen = self.observations
        n_entries = columns.times(np.zeros(columns.norms.size)).size
        if seen.entries.size == n_entries and (seen.factor == 1).all():
            return columns
        return ScaledRows(columns, n_entries, seen.entries, 1 / seen.factor)

    def is_complete(self, index: Array, coef: Array, solution: Solution | None) -> bool:
        """Each column counts as a term."""
        return solution is not None and solution.is_complete()

    def widened(self, response: Response, point: Point, f: Array, n_columns: int) -> Point:
        bend = self.observations.bend
        return point if bend is None else steadied(response, point, f, bend, n_columns)

    def unit_at(self, lambdas: Mapping[str, float]) -> float:
        if not self.on_loss and not self.on_parts:
            return self.unit
        with assuming([(self.lambdas[name], np.full(self.lambdas[name].shape, lambdas[name])) for name in lambdas]):
            self._fast.anatomy.inputs.refresh()
            return self.unit * self._row_weights(self.observations.response)[1]

    def as_summed(self, solution: Solution, unit: float, diagonal: Array | None) -> tuple[Solution, float]:
        point = solution.point
        if diagonal is not None:
            whole = point.diagonal.copy()
            whole[self.observations.entries] = unit * diagonal / self.observations.factor**2
            return replace(solution, point=RowPoint(point.value, point.gradient, point.magnitude, whole)), unit
        if not self.by_length:
            return solution, unit
        # A square-root lasso is scored as the lasso that has the same solution.
        squares = RowPoint(point.value, point.gradient, point.magnitude, point.diagonal)
        return replace(solution, point=squares), unit * point.diagonal[0] / (2 * point.magnitude)

    def sharp(self, solution: Solution) -> None:
        return None

    def identified(self, index: Array, block: Block, root: Array) -> tuple[Block, Array]:
        """The coefficients may lie in any order, so it is the columns that are centred across the predictors."""
        columns = block.toarray().T
        table = columns.reshape(len(columns), *self.response.y.shape)
        return DenseBlock(self.response.family.identified(table).reshape(columns.shape)), root

    def penalty_by_term(self, size: int) -> tuple[cp.Expression, list[slice]]:
        """All coefficients count as one term."""
        return self._penalty_expression(), [slice(0, size)]

    def _penalty_expression(self) -> cp.Expression:
        """The terms of the objective that a lambda or a callback weights or enters, as they are minimised."""
        anatomy = self._fast.anatomy
        callbacks = filter(is_callback, self.problem.parameters())
        ids = {parameter.id for parameter in (*self.lambdas.values(), *callbacks)}
        paths = [term.path for term in anatomy.summands if ids & (parameters_of(term.weight) | _ids_in([term.node]))]
        return anatomy.sign * prune(anatomy.objective, paths)

    def null_fit(self) -> NullFit:
        penalties = list(map(self.penalty, self.tunable))
        baseline = self.penalty(None)
        design = cast(EnumerableDesign, self._fast.design())
        loss = now(self._fast.anatomy.loss)
        entries = self.observations.entries
        separable = self._fast.anatomy.remainder is None and not self._fast.budget and entries.size == design.shape[0]
        free = self._unpenalised(penalties, baseline, separable)
        predictor = np.zeros(design.shape[0])
        if 0 < free.size <= _MOST_UNPENALISED:
            predictor = fit_glm(design.columns(free).toarray(), loss, penalty=baseline.take(free)).predictor
        gradient = design.correlate(loss.at(predictor).gradient) + baseline.table[LINEAR]
        exact = separable and free.size <= _MOST_UNPENALISED and self.response.family.has_curvature
        if exact and all(penalty.free.size < baseline.free.size for penalty in penalties):
            curvature = design.norms**2  # the formula for l1 and group norms needs none
        else:
            columns = design.columns(np.arange(design.shape[1]))
            squares = columns.squares(np.bincount(entries, minlength=design.shape[0]).astype(float))
            step = -gradient / np.where(squares > 0, squares, np.inf)
            curvature = squares / _step_length(loss, predictor, columns.times(step), gradient @ step)
        return NullFit(gradient, curvature, exact_gradient=exact, exact_curvature=False)

    def _unpenalised(self, penalties: list[Penalty], baseline: Penalty, separable: bool) -> Array:
        """The columns that no lambda holds back, from the solver's penalty at each lambda alone and at none."""
        size = self._fast.design().shape[1]
        is_free = np.bincount(baseline.free, minlength=size) > 0
        for penalty in penalties:
            is_free &= (penalty.table == baseline.table).all(axis=0) & (penalty.group < 0)
        if not separable:  # the solver's table does not show all that acts on a variable
            for piece in [self._penalty_expression(), *self.problem.constraints]:
                for variable in piece.variables():
                    start = self._fast.predictor.starts.get(variable.id, size)
                    is_free[start : start + variable.size] = False
        return np.flatnonzero(is_free)


def _step_length(loss: Loss, predictor: Array, shift: Array, slope: float) -> float:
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


def _ones(parameters: Sequence[cp.Parameter]) -> list[tuple[cp.Parameter, Array]]:
    return [(parameter, np.ones(parameter.shape)) for parameter in parameters]


def _ids_in(pieces: Sequence[Any]) -> set[int]:
    return {parameter.id for piece in pieces for parameter in piece.parameters()}
