"""A problem linearised at its solution, for the Parameters that move neither its kinks nor its constraints.

Along the directions in which the solution can move, the objective's gradient stays zero. So a change ``dg`` of that
gradient moves the solution by ``-R R' dg``, for the root ``R`` of the inverse Hessian that the scores use too.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any, cast

import cvxpy as cp
import numpy as np

from lbp_cvx.plugin import affine, chain, internals
from lbp_cvx.plugin.anatomy import Anatomy
from lbp_cvx.plugin.derivatives import Tape
from lbp_cvx.plugin.fast import Parts, fast_solver
from lbp_cvx.plugin.parts import Unreadable
from lbp_cvx.plugin.predictor import Predictor
from lbp_cvx.plugin.rewriting import as_solved, definitions_of
from lbp_cvx.plugin.routes import outgrows_curvature
from lbp_cvx.plugin.summands import Summand, sign_of
from lbp_cvx.plugin.values import dense, now
from lbp_cvx.problems.model import ModelProblem
from lbp_cvx.slices.differences import OutsideDomain, Values, slope_along
from lbp_solvers.arrays import Array, norm
from lbp_solvers.designs.base import EnumerableDesign
from lbp_solvers.losses.limits import Limits
from lbp_solvers.losses.pinball import Pinball
from lbp_solvers.methods.iterate import Solution
from lbp_solvers.penalties import LINEAR

CLOSELY = 1e-9
"""The tolerance of a solve: a derivative is no more exact than the points that it is taken from."""

_SMOOTH = ("constant", "linear", "square", "quadratic", "known", "logistic", "exp", "huber", "squared_hinge", "softmax")
_JUST_POSITIVE = 1e-100  # stands for a weight of zero inside a norm, which can only rise


class Linearised:
    """The derivatives of a solution in its ``parameters``: those that move neither a kink nor a constraint.

    `forward` and `backward` raise `Unreadable` where the chain rule does not apply, so that the caller solves again.
    """

    def __init__(self, problem: cp.Problem, solution: Solution, definitions: dict[int, cp.Expression]) -> None:
        self._problem = problem
        self._solved = as_solved(problem)
        self._solution = solution
        self._definitions = definitions
        self._fast = fast_solver(self._solved)
        structural = _structural_parameters(self._solved, self._fast.anatomy)
        self.parameters = [parameter for parameter in problem.parameters() if parameter.id not in structural]
        self._y = problem.y if isinstance(problem, ModelProblem) else None  # its family knows the derivative in it
        self._others = [parameter for parameter in self.parameters if parameter is not self._y]
        self._variables = self._fast.predictor.variables

    @classmethod
    def of(cls, problem: cp.Problem, solution: Solution | None) -> "Linearised | None":
        """None unless the objective's loss has a curvature, and every variable is the design's or is defined."""
        fast = fast_solver(as_solved(problem))
        if solution is None or (fast.budget and fast.budget.on_loss):
            return None
        if not isinstance(fast.design(), EnumerableDesign) or isinstance(solution.loss, Pinball | Limits):
            return None
        definitions = definitions_of(problem) | fast.predictor.definitions
        known = definitions.keys() | fast.predictor.starts.keys()
        used = [variable.id for piece in (problem, *definitions.values()) for variable in piece.variables()]
        return cls(problem, solution, definitions) if known.issuperset(used) else None

    def backward(self, gradients: Values) -> dict[int, Array]:
        """From the gradients in the variables to those in the `parameters`."""
        tape = self._tape({}, [*self._variables, *self._others])
        for variable in self._problem.variables():
            tape.backward(variable, gradients[variable.id])
        step = self._step(tape.gradients)
        through_step = _slope(partial(self._objective_gradients, wanted=self._others), self._variables, step)
        found = {
            p.id: np.zeros(p.shape) + through_step.get(p.id, 0.0) + tape.gradients.get(p.id, 0.0) for p in self._others
        }
        if self._y is not None:
            coef = step[self._variables[0].id]
            moved = self._solution.design.columns(np.flatnonzero(coef)).times(coef[coef != 0])
            found[self._y.id] = (-self._response_slope() * moved).reshape(self._y.shape)
        return found

    def forward(self, deltas: Values) -> dict[int, Array]:
        """From changes of the `parameters` to those of the variables."""
        change = _slope(partial(self._objective_gradients, wanted=self._variables), self._others, deltas)
        if self._y is not None and deltas[self._y.id].any():
            residual = -self._response_slope() * deltas[self._y.id].ravel()
            if np.isnan(residual).any():
                raise Unreadable
            coef = self._variables[0]
            change[coef.id] = change.get(coef.id, 0.0) + self._design.correlate(residual)
        step = self._step(change)
        by_step = _slope(self._defined, self._variables, step)
        directly = _slope(self._defined, self._others, deltas)
        return step | {key: np.asarray(by_step.get(key, 0.0) + directly.get(key, 0.0)) for key in self._definitions}

    @property
    def _design(self) -> EnumerableDesign:
        return cast(EnumerableDesign, self._solution.design)

    def _tape(self, values: Values, wanted: Iterable[cp.Expression]) -> Tape:
        values = {parameter.id: dense(parameter.value) for parameter in self._others} | dict(values)
        for parameter in self._others:
            if parameter.is_nonneg():
                values[parameter.id] = np.where(values[parameter.id] == 0, _JUST_POSITIVE, values[parameter.id])
        return Tape(values, {leaf.id for leaf in wanted}, self._definitions)

    def _objective_gradients(self, values: Values, wanted: Iterable[cp.Expression]) -> Values:
        tape = self._tape(values, wanted)
        tape.backward(self._solved.objective.expr, sign_of(self._solved.objective))
        return tape.gradients

    def _defined(self, values: Values) -> Values:
        return {key: self._tape(values, ()).value(body) for key, body in self._definitions.items()}

    def _response_slope(self) -> Array:
        """How fast the gradient in the predictor falls as a declared problem's ``y`` rises."""
        response = cast(ModelProblem, self._problem).present()[0].response
        f = self._solution.predictor + response.offset
        return response.family.response_slope(response, f) / response.total

    def _step(self, gradients: Values) -> dict[int, Array]:
        """How the design's variables move as this is added to the objective's gradient in them."""
        tilt = self._fast.predictor.flat(gradients)
        has_root = self._solution.cones is None and not outgrows_curvature(self._fast.anatomy)
        step = self._step_by_root(tilt) if has_root else self._step_by_solving(tilt)
        return self._fast.predictor.values(step)

    @cached_property
    def _root(self) -> Array:
        return self._solution.inverse_root(self._design.columns(self._solution.nonzero()[0]))

    def _step_by_root(self, tilt: Array) -> Array:
        index = self._solution.nonzero()[0]
        return np.bincount(index, -self._root @ (tilt[index] @ self._root), tilt.size) + 0.0

    def _step_by_solving(self, tilt: Array) -> Array:
        """The hybrid route knows its root only roughly, and only in the directions that the data see.

        That of a large nuclear norm would not fit in memory.
        """
        if not tilt.any():
            return tilt
        self._fast.anatomy.inputs.refresh()
        norms = self._design.norms
        # A nuclear norm is unbounded beyond a tilt of the size of its gradient.
        scale = norms.max() if self._solution.cones is None else norm(norms)
        size = scale * self._solution.point.magnitude / norm(tilt) or 1.0

        def tilted(change: Array) -> Parts:
            penalty = now(self._fast.anatomy.penalty).take(np.arange(tilt.size))
            penalty.table[LINEAR] += change
            return now(self._fast.anatomy.loss), penalty

        def coefficients(values: Values) -> Values | None:
            found = self._fast.settled(self._solution, tol=CLOSELY, parts=partial(tilted, (values[0] - size) * tilt))
            return {0: found.dense()} if found.status in chain.USABLE else None

        return _sure_slope(coefficients, {0: np.array(size)}, {0: np.array(1.0)}, resolution=CLOSELY)[0]


def _slope(
    function: Callable[[Values], Values], leaves: Sequence[cp.Expression], direction: Values
) -> dict[int, Array]:
    with np.errstate(all="ignore"):  # a step that leaves an atom's domain is shortened
        return _sure_slope(function, {leaf.id: dense(leaf.value) for leaf in leaves}, direction)


def _sure_slope(
    function: Callable[[Values], Values | None], at: Values, direction: Values, resolution: float = 0.0
) -> dict[int, Array]:
    """`slope_along`, but it raises `Unreadable` if the slope is missing or doubtful."""
    try:
        slope = slope_along(function, at, direction, resolution=resolution)
    except OutsideDomain:
        raise Unreadable from None
    if slope.doubtful:
        raise Unreadable
    return slope.values


def _structural_parameters(problem: cp.Problem, anatomy: Anatomy) -> set[int]:
    """The ids of the Parameters in constraints, bounds and atoms' options, and inside the penalty's kinks."""
    definition = cast(Predictor, anatomy.predictor).definition
    pieces: list[Any] = [row for row in problem.constraints if not (definition and row is definition.constraint)]
    in_loss = {term.path for term in anatomy.direct.terms} if anatomy.direct else set()
    pieces += [term.node for term in anatomy.summands if term.path not in in_loss and _may_move_kinks(term)]
    pieces += [*problem.variables(), *_options(problem.objective.expr)]
    return {parameter.id for piece in pieces for parameter in piece.parameters()}


def _may_move_kinks(term: Summand) -> bool:
    """Weights inside an l1 or a Euclidean norm leave its kinks at zero. Inside any other, they move its ties."""
    if term.kind not in ("abs", "norm"):
        return term.kind not in _SMOOTH
    inner = term.node.args[0]
    scaled = type(inner) in (affine.MULTIPLY, affine.DIVIDE)
    return not (scaled and all(argument.is_constant() or not argument.parameters() for argument in inner.args))


def _options(node: cp.Expression) -> Iterator[cp.Expression]:
    """Such as Huber's threshold, which is no argument of its atom."""
    yield from internals.options_of(node)
    for argument in node.args:
        yield from _options(argument)
