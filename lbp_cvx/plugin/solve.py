"""``method="lbp"``: solve by the fastest route that fits, and report as CVXPY does."""

import time
import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from lbp_cvx.errors import ConvergenceWarning
from lbp_cvx.plugin import internals
from lbp_cvx.plugin.affine import as_array
from lbp_cvx.plugin.program import Program, program_of
from lbp_cvx.plugin.values import now
from lbp_solvers.designs import ListedDesign
from lbp_solvers.newton import MAX_ITERATIONS, TOLERANCE
from lbp_solvers.penalties import DOWN, LINEAR, UP
from lbp_solvers.solution import Solution

CAUSES = {
    "infeasible": "The problem is infeasible: no coefficients meet all of its constraints. Relax or remove one.",
    "unbounded": (
        "The problem is unbounded: its objective falls without end. The response lies outside the family's range "
        "with too small a lambda, or the penalty has no lower bound."
    ),
}


def solve(
    problem: cp.Problem,
    solver: str | None = None,
    *,
    warm_start: bool = True,
    verbose: bool = False,
    tol: float = TOLERANCE,
    max_iter: int | None = None,
    **options: Any,
) -> float:
    """Solve ``problem`` and return its value. ``solver`` and ``options`` apply to the conic route."""
    began = time.perf_counter()
    program = program_of(problem)
    reading = program.reading
    if solver is not None:
        require_installed(solver)
    elif options and reading.route != "conic":
        raise TypeError(f"method='lbp' has no option {next(iter(options))!r}; it takes tol, max_iter and warm_start.")
    if not tol > 0 or (max_iter is not None and max_iter < 1):
        raise ValueError(f"tol and max_iter must be positive, not {tol!r} and {max_iter!r}.")
    if not warm_start:
        program.start = None
    reason = reading.reason
    if reading.route != "conic":
        solution = program.run(tol=tol, max_iter=max_iter or MAX_ITERATIONS)
        if reading.route == "native" or solution.status == "optimal" or max_iter or program.is_lazy():
            publish(problem, program, solution, time.perf_counter() - began)
            if verbose:
                print(f"lbp: {solution.status} after {solution.iterations} steps; {problem.solver_stats.extra_stats}")
            return float(problem.value)
        reason = f"{reason}, and the hybrid route ended as {solution.status}"
    elif reading.predictor is not None:
        program.require_certifiable()

    if solver is None and not problem.is_mixed_integer():
        solver = cp.CLARABEL  # for a quadratic program CVXPY would pick OSQP, which is far less accurate
    if max_iter is not None:
        options["max_iter"] = max_iter
    cp.Problem.solve(problem, solver=solver, warm_start=warm_start, verbose=verbose, **options)
    inner = problem.solver_stats
    extra = {"route": "conic", "reason": reason, "solver": inner.solver_name, "message": CAUSES.get(problem.status)}
    internals.set_stats(problem, "lbp (conic)", time.perf_counter() - began, inner.num_iters, extra)
    return float(problem.value)


def require_installed(solver: Any) -> None:
    if isinstance(solver, str) and solver.upper() not in cp.installed_solvers():
        raise cp.error.SolverError(
            f"The solver {solver!r} is not installed. Choose 'lbp' or one of {', '.join(cp.installed_solvers())}."
        )


def warn_unless_converged(solution: Solution) -> None:
    if solution.status in ("optimal_inaccurate", "user_limit"):
        warnings.warn(
            f"The solver stopped after {solution.iterations} steps at a KKT residual of {solution.kkt_residual:.1e}, "
            f"with status {solution.status!r}. Raise max_iter or the lambdas.",
            ConvergenceWarning,
            stacklevel=4,
        )


def publish(problem: cp.Problem, program: Program, solution: Solution, seconds: float, solver: Any = None) -> None:
    """Set the problem's value, status, variables, duals and statistics. ``solver`` found the warm start."""
    reading = program.reading
    if solution.status in CAUSES:
        infinity = np.inf if solution.status == "infeasible" else -np.inf
        internals.unpack(problem, solution.status, reading.sign * infinity, {}, {})
    else:
        primal, dual = _primal_and_dual(problem, program, solution)
        value = reading.sign * (solution.objective + now(reading.constant))
        known = reading.route == "native" and (program.trusted or program.is_lazy())
        internals.unpack(problem, solution.status, value, primal, dual, trust_value=known)
    extra = {
        "route": reading.route,
        "reason": reading.reason,
        "kkt_residual": solution.kkt_residual,
        "duality_gap": solution.duality_gap,
        "solver": solver,
        "message": CAUSES.get(solution.status),
    }
    internals.set_stats(problem, f"lbp ({reading.route})", seconds, solution.iterations, extra)
    warn_unless_converged(solution)


def _primal_and_dual(
    problem: cp.Problem, program: Program, solution: Solution
) -> tuple[dict[int, Any], dict[int, Any]]:
    reading, predictor = program.reading, program.predictor
    primal: dict[int, Any] = {}
    dual: dict[int, Any] = {}
    if reading.remainder is not None and program.cone_solution is not None:
        reading.remainder.unpack(*program.cone_solution)  # sets the duals of its constraints as well
        primal = {variable.id: variable.value for variable in problem.variables()}
    elif reading.builder is not None and reading.builder.bounds:
        dual = _bound_duals(program, solution)
    coef = np.zeros(predictor.size)
    coef[solution.index] = solution.coef
    for variable in predictor.variables:
        start = predictor.starts[variable.id]
        primal[variable.id] = coef[start : start + variable.size].reshape(variable.shape)
    if (definition := predictor.definition) is not None:
        shape = definition.variable.shape
        primal[definition.variable.id] = (solution.predictor + now(definition.affine.offset)).reshape(shape)
        dual[definition.constraint.id] = -definition.sign * solution.point.gradient.reshape(shape)
    return primal, dual


def _bound_duals(program: Program, solution: Solution) -> dict[int, Any]:
    """The least push with which each sign constraint holds its coefficients at zero."""
    design, builder = program.design(), program.reading.builder
    if builder is None or not isinstance(design, ListedDesign):
        return {}
    table = now(program.reading.separable).table
    slope = design.correlate(solution.point.gradient) + table[LINEAR]
    slope -= np.clip(slope, -table[UP], table[DOWN])
    slope[solution.index[solution.coef != 0]] = 0.0
    duals = {}
    for constraint, columns, scale in builder.bounds:
        if constraint is not None:
            index = as_array(columns)
            push = np.maximum(-slope[index] * scale, 0.0) / np.where(scale == 0, 1.0, np.square(scale))
            slope[index] += push * scale
            duals[constraint.id] = push.reshape(constraint.shape)
    return duals
