"""Derivatives of a solution in the Parameters, with CVXPY's conventions.

Along the directions in which the solution can move, the objective's gradient stays zero. So a change ``dg`` of that
gradient moves the solution by ``-R R' dg``, for the root ``R`` of the inverse Hessian that the scores use too.
"""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import cvxpy as cp
import numpy as np

from lbp_cvx import checks
from lbp_cvx.plugin import affine, internals, report, routes
from lbp_cvx.plugin.anatomy import Anatomy
from lbp_cvx.plugin.chain_rule import Tape
from lbp_cvx.plugin.fast import fast_solver
from lbp_cvx.plugin.predictor import Predictor
from lbp_cvx.plugin.values import now
from lbp_cvx.problems.base import ModelProblem
from lbp_cvx.slices.slices import assuming
from lbp_solvers.arrays import Array, one_blas_thread
from lbp_solvers.designs.base import EnumerableDesign
from lbp_solvers.losses.pinball import Pinball
from lbp_solvers.methods.newton import TOLERANCE
from lbp_solvers.methods.solution import Solution

_TOLERANCE = 1e-9  # of the solve: a derivative is no more exact than the point at which it is taken
_STEP = 1e-5  # relative, of a central difference of the objective's own gradient
_SOLVED_STEP = 1e-4  # the same, of a central difference of solutions
_MOST_SOLVED = 2000  # entries of Parameters, each of which then takes two solves


class _Linearised:
    """A problem at its present solution. Parameters in ``by_solving`` move its kinks or constraints themselves."""

    def __init__(self, problem: cp.Problem) -> None:
        if not isinstance(problem, cp.Problem):
            raise TypeError(f"This needs a CVXPY problem, not {type(problem).__name__}.")
        self.problem, self._fast = problem, fast_solver(problem)
        anatomy, self._solution = self._fast.anatomy, _solve(problem)
        self.by_solving = problem.parameters()
        if self._solution is None or not _is_regular(problem, anatomy):
            return
        definition = self._fast.predictor.definition
        self._definitions = {}
        if definition:
            self._definitions = {definition.variable.id: definition.constraint.args[int(definition.sign > 0)]}
        moving = _moving(problem, anatomy)
        self.by_solving = [parameter for parameter in problem.parameters() if parameter.id in moving]
        self._index = self._solution.nonzero()[0]
        self._block = self._solution.design.columns(self._index)
        self._root = self._solution.inverse_root(self._block)

    @property
    def by_curvature(self) -> list[cp.Parameter]:
        solved = {parameter.id for parameter in self.by_solving}
        return [parameter for parameter in self.problem.parameters() if parameter.id not in solved]

    def _tape(self, values: Mapping[int, Any], wanted: Iterable[cp.Expression]) -> Tape:
        return Tape(values, {leaf.id for leaf in wanted}, self._definitions)

    def _objective_gradients(self, values: Mapping[int, Any], wanted: Iterable[cp.Expression]) -> dict[int, Array]:
        tape = self._tape(values, wanted)
        tape.backward(self.problem.objective.expr, self._fast.anatomy.sign)
        return tape.gradients

    def _step(self, gradients: Mapping[int, Array]) -> dict[int, Array]:
        """``-R R'`` times a gradient in the design's variables."""
        predictor = self._fast.predictor
        flat = np.concatenate([np.ravel(gradients.get(v.id, np.zeros(v.shape))) for v in predictor.variables])
        step = np.bincount(self._index, -self._root @ (flat[self._index] @ self._root), flat.size) + 0.0
        return {v.id: step[predictor.starts[v.id] :][: v.size].reshape(v.shape) for v in predictor.variables}

    def _response_apart(self) -> tuple[cp.Parameter | None, list[cp.Parameter]]:
        """A declared problem's ``y``, whose family knows the derivative in it; and the rest of `by_curvature`."""
        y = self.problem.y if isinstance(self.problem, ModelProblem) else None
        return y, [parameter for parameter in self.by_curvature if parameter is not y]

    def _response_slope(self) -> Array:
        """How fast the gradient in the predictor falls as that ``y`` rises."""
        response = cast(ModelProblem, self.problem).present()[0].response
        f = cast(Solution, self._solution).predictor + response.offset
        return response.family.response_slope(response, f) / response.total

    def backward(self, gradients: Mapping[int, Array]) -> dict[int, Array]:
        """From the gradients in the variables to those in the Parameters that are `by_curvature`."""
        variables = self._fast.predictor.variables
        y, others = self._response_apart()
        tape = self._tape({}, [*variables, *others])
        for variable in self.problem.variables():
            tape.backward(variable, gradients[variable.id])
        step = self._step(tape.gradients)
        differences = _central(partial(self._objective_gradients, wanted=others), variables, step, _STEP)
        found = {p.id: differences.get(p.id, 0.0) + tape.gradients.get(p.id, 0.0) + np.zeros(p.shape) for p in others}
        if y is not None:
            moved = self._block.times(step[variables[0].id][self._index])
            found[y.id] = (-self._response_slope() * moved).reshape(y.shape)
        return found

    def forward(self, deltas: Mapping[int, Array]) -> dict[int, Array]:
        """From changes of the Parameters that are `by_curvature` to those of the variables."""
        variables = self._fast.predictor.variables
        y, others = self._response_apart()
        change = _central(partial(self._objective_gradients, wanted=variables), others, deltas, _STEP)
        if y is not None and deltas[y.id].any():
            pull = self._block.correlate(-self._response_slope() * deltas[y.id].ravel())
            change[variables[0].id] = change.get(variables[0].id, 0.0) + np.bincount(
                self._index, pull, variables[0].size
            )
        step = self._step(change)

        def defined(values: Mapping[int, Any]) -> dict[int, Array]:
            return {key: self._tape(values, ()).value(body) for key, body in self._definitions.items()}

        through_data = _central(defined, others, deltas, _STEP)
        return step | {
            key: own + through_data.get(key, 0.0) for key, own in _central(defined, variables, step, 1.0).items()
        }

    def solved_again(self, deltas: Mapping[int, Array]) -> dict[int, Array]:
        """The variables' changes, from the solutions on either side. ``deltas`` are for some of `by_solving`."""
        moved = [parameter for parameter in self.by_solving if parameter.id in deltas]

        def solution(values: Mapping[int, Any]) -> dict[int, Array]:
            with assuming([(parameter, values[parameter.id]) for parameter in moved]):
                _solve(self.problem)
            return {variable.id: np.array(variable.value) for variable in self.problem.variables()}

        outcome = internals.Outcome(self.problem)
        changes = _central(solution, moved, deltas, _SOLVED_STEP)
        outcome.restore(self.problem)
        return changes


def _solve(problem: cp.Problem) -> Solution | None:
    """Leaves the problem solved closely. The result is the fast solver's, if it has one."""
    fast, began = fast_solver(problem), time.perf_counter()
    solution = routes.run(problem, routes.Request(tol=_TOLERANCE, needs_support=True), fast.start)
    if solution is not None:  # it is still far closer than a plain solve asks
        close = solution.status == "optimal_inaccurate" and solution.kkt_residual < TOLERANCE
        report.publish(problem, replace(solution, status="optimal") if close else solution, time.perf_counter() - began)
    if problem.status not in routes.USABLE:
        raise cp.error.SolverError(f"Only a solution has derivatives, but the problem ended as {problem.status!r}.")
    return solution


def _is_regular(problem: cp.Problem, anatomy: Anatomy) -> bool:
    """Whether the loss has a curvature, and every variable is one of the design or is defined by it."""
    predictor = cast(Predictor, anatomy.predictor)
    known = {variable.id for variable in predictor.variables}
    known |= {predictor.definition.variable.id} if predictor.definition else set()
    listed = isinstance(now(predictor.design), EnumerableDesign)
    return listed and not isinstance(now(anatomy.loss), Pinball) and all(v.id in known for v in problem.variables())


def _moving(problem: cp.Problem, anatomy: Anatomy) -> set[int]:
    """The ids of the Parameters in constraints, and of those inside a penalty's kinks other than as weights."""
    definition = cast(Predictor, anatomy.predictor).definition
    pieces: list[Any] = [row for row in problem.constraints if not (definition and row is definition.constraint)]
    in_loss = {term.path for term in anatomy.direct.terms} if anatomy.direct else set()
    for term in anatomy.terms:
        if term.path in in_loss or term.kind in ("constant", "linear", "square", "known", "logistic", "exp"):
            continue
        inner = term.node.args[0] if len(term.node.args) == 1 else term.node
        weighted = type(inner) is affine.MULTIPLY and all(
            own.is_constant() or not own.parameters() for own in inner.args
        )
        pieces += [] if weighted else [term.node]
    return {parameter.id for piece in pieces for parameter in piece.parameters()}


def _central(
    function: Callable[[Mapping[int, Any]], dict[int, Array]],
    leaves: Sequence[cp.Expression],
    direction: Mapping[int, Array],
    share: float,
) -> dict[int, Array]:
    """The derivative of each of a function's results, as leaves move from their present values in a direction.

    No leaf moves by more than this ``share`` of its size.
    """
    moving = [leaf for leaf in leaves if np.any(direction[leaf.id])]
    if not moving:
        return {}
    step = share * min((np.abs(leaf.value).max() or 1.0) / np.abs(direction[leaf.id]).max() for leaf in moving)
    low, high = (function({v.id: v.value + sign * step * direction[v.id] for v in leaves}) for sign in (-1, 1))
    return {key: (high[key] - low[key]) / (2 * step) for key in high}


def backward(problem: cp.Problem) -> None:
    """Carry gradients in the variables back to the Parameters, as ``cvxpy.Problem.backward`` does.

    The problem is solved at the Parameters' present values. Each variable's ``.gradient`` is read, with None as ones,
    and each Parameter's ``.gradient`` is set. That costs about one more solve from the present solution. A Parameter
    in a constraint, or any under a loss without a curvature, costs two solves for each of its entries.
    """
    with one_blas_thread():
        linear, variables = _Linearised(problem), problem.variables()
        given = {v.id: _entries(v, "gradient", 1.0) for v in variables}
        if (size := sum(parameter.size for parameter in linear.by_solving)) > _MOST_SOLVED:
            raise ValueError(
                f"The gradient in {checks.listing(p.name() for p in linear.by_solving)} takes {2 * size:,} solves, "
                "as they move constraints or kinks. Make the largest a constant, or use lc.derivative."
            )
        found = linear.backward(given) if linear.by_curvature else {}
        for parameter in linear.by_solving:
            units = (np.eye(1, parameter.size, k).reshape(parameter.shape) for k in range(parameter.size))
            changes = (linear.solved_again({parameter.id: unit}) for unit in units)
            found[parameter.id] = np.array([sum(np.sum(own[key] * given[key]) for key in own) for own in changes])
    for parameter in problem.parameters():
        parameter.gradient = found[parameter.id].reshape(parameter.shape)[()]


def derivative(problem: cp.Problem) -> None:
    """Carry changes of the Parameters forward to the variables, as ``cvxpy.Problem.derivative`` does.

    The problem is solved at the Parameters' present values. Each Parameter's ``.delta`` is read, with None as zeros,
    and each variable's ``.delta`` is set.
    """
    with one_blas_thread():
        linear = _Linearised(problem)
        deltas = {parameter.id: _entries(parameter, "delta", 0.0) for parameter in problem.parameters()}
        parts = linear.forward(deltas) if linear.by_curvature else {}, linear.solved_again(deltas)
    for variable in problem.variables():
        variable.delta = np.sum([part.get(variable.id, np.zeros(variable.shape)) for part in parts], axis=0)


def _entries(leaf: Any, attribute: str, default: float) -> Array:
    given = getattr(leaf, attribute, None)
    array = np.asarray(default if given is None else given, dtype=float)
    if array.shape not in ((), leaf.shape) or not np.isfinite(array).all():
        raise ValueError(
            f"{leaf.name()}.{attribute} must hold finite numbers of shape {leaf.shape}, not {array.shape}."
        )
    return np.broadcast_to(array, leaf.shape)
