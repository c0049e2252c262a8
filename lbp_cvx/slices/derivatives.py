"""Derivatives of a solution in the Parameters, with CVXPY's conventions.

They come from the curvature where that is exact, and otherwise from solving again.
"""

import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from lbp_cvx import checks
from lbp_cvx.errors import ConvergenceWarning
from lbp_cvx.plugin import chain, internals
from lbp_cvx.plugin.fast import fast_solver
from lbp_cvx.plugin.parts import Unreadable
from lbp_cvx.plugin.rewriting import as_solved
from lbp_cvx.plugin.values import admits, assuming, conforming, dense, is_callback
from lbp_cvx.slices.differences import OutsideDomain, Values, slope_along
from lbp_cvx.slices.linearised import CLOSELY, Linearised
from lbp_solvers.arrays import Array, one_blas_thread
from lbp_solvers.methods.iterate import Solution
from lbp_solvers.methods.loop import TOLERANCE

_MOST_SOLVED = 2000  # entries of Parameters, each of which then takes two solves or more
_EXACTLY = {
    **dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-12),
    **dict.fromkeys(("reduced_tol_gap_abs", "reduced_tol_gap_rel", "reduced_tol_feas"), 1e-8),
    "max_step_fraction": 0.8,
}
"""Options for Clarabel, whose point is only about as exact as the square root of its gap. They ask for a tiny gap, in
short and centred steps. What it then calls inaccurate still meets its usual tolerance."""


def backward(problem: cp.Problem) -> None:
    """Carry gradients in the variables back to the Parameters, as ``cvxpy.Problem.backward`` does.

    The problem is solved at the Parameters' present values. Each variable's ``.gradient`` is read, with None as ones,
    and each Parameter's ``.gradient`` is set. That costs about one more solve from the present solution. A Parameter
    that moves a constraint or a kink, or any under a loss without a curvature, costs two solves or more for each entry.
    """
    with one_blas_thread():
        linearised = _solved(problem)
        given = {variable.id: _entries(variable, "gradient", 1.0) for variable in problem.variables()}
        found: dict[int, Array] = {}
        with suppress(Unreadable):
            found = linearised.backward(given) if linearised and linearised.parameters else {}
        solved = _gradients_by_solving(problem, [p for p in _inputs(problem) if p.id not in found], given)
    # Solving again moves the tangents of reweighted penalties too.
    without_tangents = {p.id: (found | solved)[p.id] for p in _inputs(problem)}
    for parameter in _inputs(problem):
        following = without_tangents if parameter.id in solved else found | solved
        gradient = without_tangents[parameter.id] + _through_callbacks(problem, parameter, following)
        parameter.gradient = conforming(parameter, gradient)[()]


def derivative(problem: cp.Problem) -> None:
    """Carry changes of the Parameters forward to the variables, as ``cvxpy.Problem.derivative`` does.

    The problem is solved at the Parameters' present values. Each Parameter's ``.delta`` is read, with None as zeros,
    and each variable's ``.delta`` is set.
    """
    with one_blas_thread():
        linearised = _solved(problem)
        deltas = {p.id: conforming(p, _entries(p, "delta", 0.0)) for p in problem.parameters()}
        for key, followed in _callbacks_slope(problem, deltas).items():
            deltas[key] = deltas[key] + followed
        changes = _forward(problem, linearised, deltas)
    for variable in problem.variables():
        variable.delta = np.zeros(variable.shape) + changes.get(variable.id, 0.0)


def _inputs(problem: cp.Problem) -> list[cp.Parameter]:
    """The Parameters, without the weights of reweighted penalties, which follow the solution."""
    return [parameter for parameter in problem.parameters() if not isinstance(parameter, internals.Derived)]


def _forward(problem: cp.Problem, linearised: Linearised | None, deltas: Values) -> Values:
    moved = {key for key, delta in deltas.items() if delta.any()}
    if linearised and moved <= {parameter.id for parameter in linearised.parameters}:
        with suppress(Unreadable):
            return linearised.forward(deltas)
    return _solved_again(problem, {key: deltas[key] for key in moved})


def _solved(problem: cp.Problem) -> Linearised | None:
    """Solve the problem, and linearise it there if its curvature is known."""
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"This needs a CVXPY problem, not {type(problem).__name__}.")
    if complex_leaves := [leaf.name() for leaf in (*problem.variables(), *problem.parameters()) if leaf.is_complex()]:
        raise ValueError(f"Derivatives need real leaves. Split {checks.listing(complex_leaves)} into two real parts.")
    return Linearised.of(problem, _solve(problem))


def _solve(problem: cp.Problem) -> Solution | None:
    """Leaves the problem solved closely. The result is the fast solver's, if it has one."""
    inner = as_solved(problem)
    fast = fast_solver(inner)
    began = time.perf_counter()
    options = {} if problem.is_mixed_integer() else _EXACTLY
    try:
        solution = chain.run(inner, chain.Request(options=options, tol=CLOSELY, needs_support=True), fast.start)
        if solution is None and inner.status == "optimal_inaccurate":
            internals.set_status(inner, "optimal")
    except chain.SolveFailed:
        solution = chain.run(inner, chain.Request(needs_support=True), fast.start)
    if solution is not None and solution.status == "optimal_inaccurate" and solution.kkt_residual < TOLERANCE:
        solution = replace(solution, status="optimal")  # it is still far closer than a plain solve asks
    chain.report(problem, solution, time.perf_counter() - began)
    if problem.status not in chain.USABLE:
        raise cp.error.SolverError(f"Only a solution has derivatives, but the problem ended as {problem.status!r}.")
    return solution


def _solved_again(problem: cp.Problem, deltas: Values) -> Values:
    """The variables' changes, from the solutions on either side. The Parameters without a delta are held."""
    parameters = [parameter for parameter in _inputs(problem) if parameter.id in deltas or is_callback(parameter)]
    names = checks.listing(parameter.name() for parameter in parameters if parameter.id in deltas)
    at = {parameter.id: dense(parameter.value) for parameter in parameters}
    outcome = internals.Outcome(problem)
    fast = fast_solver(as_solved(problem))
    start = fast.start
    present = _values(problem.variables())

    def solution(values: Values) -> Values | None:
        if values is at:
            return present
        if not all(admits(parameter, values[parameter.id]) for parameter in parameters):
            return None
        with assuming([(parameter, values[parameter.id]) for parameter in parameters]), suppress(cp.error.SolverError):
            _solve(problem)
            return _values(problem.variables())
        return None

    try:
        slope = slope_along(solution, at, {key: deltas.get(key, np.zeros(())) for key in at}, resolution=CLOSELY)
    except OutsideDomain:
        raise ValueError(
            f"There is no derivative in {names}: on both sides, a small change breaks the Parameter's attributes or "
            "leaves the problem without a solution. Move the value off that edge, or make it a constant."
        ) from None
    finally:
        outcome.restore(problem)
        fast.start = start
    if slope.doubtful:
        message = f"The derivative in {names} is uncertain: the solution has a kink here, or is not unique or exact."
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    return slope.values


def _gradients_by_solving(problem: cp.Problem, parameters: Sequence[cp.Parameter], given: Values) -> dict[int, Array]:
    size = sum(parameter.size for parameter in parameters)
    if size > _MOST_SOLVED:
        raise ValueError(
            f"The gradient in {checks.listing(p.name() for p in parameters)} takes {2 * size:,} solves, "
            "as the curvature does not give it. Make the largest a constant, or use lc.derivative."
        )
    return {p.id: _entry_by_entry(p, lambda deltas: _solved_again(problem, deltas), given) for p in parameters}


def _entry_by_entry(parameter: cp.Parameter, forward: Callable[[Values], Values], gradients: Values) -> Array:
    """The gradient in a Parameter, from those in what a change of it moves."""
    changes = (forward({parameter.id: unit}) for unit in _units(parameter))
    entries = [sum(np.sum(change[key] * gradients[key]) for key in change if key in gradients) for change in changes]
    return np.array(entries, dtype=float).reshape(parameter.shape)


def _units(parameter: cp.Parameter) -> Iterator[Array]:
    for entry in range(parameter.size):
        yield conforming(parameter, np.eye(1, parameter.size, entry).reshape(parameter.shape))


def _callbacks_slope(problem: cp.Problem, deltas: Values) -> Values:
    """How the problem's callbacks follow these changes of its other Parameters."""
    callbacks = list(filter(is_callback, problem.parameters()))
    plain = [parameter for parameter in problem.parameters() if parameter.id in deltas and not is_callback(parameter)]

    def followed(values: Values) -> Values | None:
        with assuming([(parameter, values[parameter.id]) for parameter in plain]), suppress(ValueError):
            return _values(callbacks)  # CVXPY refuses a callback's value of the wrong sign
        return None

    return slope_along(followed, _values(plain), deltas).values if callbacks else {}


def _through_callbacks(problem: cp.Problem, parameter: cp.Parameter, gradients: Values) -> Array | float:
    """What the callbacks that follow a Parameter add to its gradient."""
    probe = {parameter.id: conforming(parameter, np.random.default_rng(0).uniform(1, 2, parameter.shape))}
    if not any(map(np.any, _callbacks_slope(problem, probe).values())):
        return 0.0
    return _entry_by_entry(parameter, lambda deltas: _callbacks_slope(problem, deltas), gradients)


def _values(leaves: Sequence[cp.Expression]) -> dict[int, Array]:
    return {leaf.id: dense(leaf.value).astype(float) for leaf in leaves}


def _entries(leaf: Any, attribute: str, default: float) -> Array:
    """A leaf's ``gradient`` or ``delta``, checked and in the leaf's shape."""
    given = getattr(leaf, attribute, None)
    array = dense(default if given is None else given).astype(float)
    if array.shape not in ((), leaf.shape) or not np.isfinite(array).all():
        raise ValueError(
            f"{leaf.name()}.{attribute} must hold finite numbers of shape {leaf.shape}, not {array.shape}."
        )
    return np.broadcast_to(array, leaf.shape)
