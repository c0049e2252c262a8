"""``method="lbp"``: solve by the fastest route that fits, and report as CVXPY does."""

import time
import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from lbp_cvx.errors import ConvergenceWarning
from lbp_cvx.plugin import internals
from lbp_cvx.plugin.affine import EQUALITY, INEQUALITY, as_array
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


_SWITCHES = ("gp", "qcp", "nlp", "requires_grad", "enforce_dpp", "ignore_dpp", "bibtex", "solver_verbose")
"""CVXPY's own options that do nothing when false."""
_COMPILING = ("enforce_dpp", "ignore_dpp", "canon_backend")
_ECOS_NAMES = {"max_iter": ("max_iters",), "tol": ("abstol", "reltol", "feastol")}
_SOLVERS_NAMES = {
    "CLARABEL": {"tol": ("tol_gap_abs", "tol_gap_rel", "tol_feas")},
    "SCS": {"max_iter": ("max_iters",), "tol": ("eps_abs", "eps_rel")},
    "OSQP": {"tol": ("eps_abs", "eps_rel")},
    "ECOS": _ECOS_NAMES,
    "ECOS_BB": _ECOS_NAMES,
}
"""What other solvers call ``tol`` and ``max_iter``."""


def solve(
    problem: cp.Problem,
    solver: str | None = None,
    warm_start: bool = True,
    verbose: bool = False,
    *,
    tol: float | None = None,
    max_iter: int | None = None,
    **options: Any,
) -> float:
    """Solve ``problem`` and return its value. ``solver`` is for the conic route; options of its own choose that."""
    began = time.perf_counter()
    require_installed(solver)
    if (tol is not None and not tol > 0) or (max_iter is not None and max_iter < 1):
        raise ValueError(f"tol and max_iter must be positive, not {tol!r} and {max_iter!r}.")
    options = {name: value for name, value in options.items() if value or name not in _SWITCHES}
    reason = _needs_cvxpy(problem, solver, options)
    if reason is None:
        program = program_of(problem)
        reason = program.reading.reason
        if program.reading.route != "conic":
            _apply_options(problem, program, options, warm_start)
            solution = program.run(tol=tol or TOLERANCE, max_iter=max_iter or MAX_ITERATIONS)
            if program.reading.route == "native" or solution.status == "optimal" or max_iter or program.is_lazy():
                publish(problem, program, solution, time.perf_counter() - began)
                if verbose:
                    stats = problem.solver_stats.extra_stats
                    print(f"lbp: {solution.status} after {solution.iterations} steps; {stats}")
                return float(problem.value)
            reason = f"{reason}, and the hybrid route ended as {solution.status}"
        elif program.reading.predictor is not None:
            program.require_certifiable()

    if solver is None and not (problem.is_mixed_integer() or options.keys() & {"requires_grad", "nlp"}):
        solver = cp.CLARABEL  # for a quadratic program CVXPY would pick OSQP, which is far less accurate
    options = _in_solvers_words(solver, tol=tol, max_iter=max_iter) | options
    _solve_conic(problem, reason, began, solver=solver, warm_start=warm_start, verbose=verbose, **options)
    return float(problem.value)


def _needs_cvxpy(problem: cp.Problem, solver: Any, options: dict[str, Any]) -> str | None:
    """The option, if any, that only the conic route can honour."""
    for name in options:
        if name == "qcp" and problem.is_dcp():
            continue
        if name in ("gp", "qcp", "nlp", "requires_grad") or (solver is not None and name not in _COMPILING):
            return f"the option {name!r} is for CVXPY's own solvers"
    return None


def _apply_options(problem: cp.Problem, program: Program, options: dict[str, Any], warm_start: bool) -> None:
    """Honour or refuse each option on the native and the hybrid route."""
    if unknown := [name for name in options if name not in (*_COMPILING, "qcp")]:
        raise TypeError(
            f"method='lbp' has no option {unknown[0]!r}; it takes tol, max_iter and warm_start. "
            "To pass it to another solver, name that solver."
        )
    if "enforce_dpp" in options and not problem.is_dpp():
        raise cp.error.DPPError("The problem is not DPP, and enforce_dpp=True asks that it be.")
    if options.get("canon_backend") not in (None, *internals.CANON_BACKENDS):
        raise ValueError(f"canon_backend must be one of {sorted(internals.CANON_BACKENDS)}.")
    if program.reading.remainder is not None:
        program.reading.remainder.compile_with({name: options[name] for name in _COMPILING if name in options})
    if not warm_start:
        program.start = None


def _in_solvers_words(solver: Any, **limits: float | None) -> dict[str, float]:
    """The limits under the names that the solver knows. One that we have no names for gets ours, to take or refuse."""
    names = _SOLVERS_NAMES.get(str(solver).upper(), {})
    return {name: value for ours, value in limits.items() if value is not None for name in names.get(ours, (ours,))}


def _solve_conic(problem: cp.Problem, reason: str | None, began: float, **options: Any) -> None:
    cp.Problem.solve(problem, **options)
    internals.forget_solver(problem)
    inner = None if options.get("qcp") and not problem.is_dcp() else problem.solver_stats  # bisection leaves none
    name, iterations = (inner.solver_name, inner.num_iters) if inner else (options["solver"], None)
    extra = {"route": "conic", "reason": reason, "solver": name, "message": CAUSES.get(problem.status)}
    internals.set_stats(problem, "lbp (conic)", time.perf_counter() - began, iterations, extra)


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
        dual = reading.remainder.unpack(*program.cone_solution)
        primal = {variable.id: variable.value for variable in problem.variables()}
    elif reading.builder is not None and reading.builder.bounds:
        dual = _bound_duals(program, solution)
    dual |= {c.id: np.zeros(c.shape) for c in reading.fixed if type(c) in (EQUALITY, INEQUALITY)}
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
