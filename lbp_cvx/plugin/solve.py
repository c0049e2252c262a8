"""``method="lbp"``: CVXPY's options, each honoured or refused by name."""

from typing import Any

import cvxpy as cp

from lbp_cvx.plugin import chain, internals
from lbp_cvx.plugin.anatomy import Anatomy
from lbp_cvx.plugin.fast import fast_solver
from lbp_cvx.plugin.internals import COMPILING, SWITCHES
from lbp_cvx.plugin.report import value_of
from lbp_cvx.plugin.rewriting import as_solved


def solve(
    problem: cp.Problem,
    solver: str | None = None,
    warm_start: bool = True,
    verbose: bool = False,
    *,
    tol: float | None = None,
    max_iter: int | None = None,
    **options: Any,
) -> Any:
    """Solve ``problem`` and return its value. ``solver`` is for the conic route; options of its own choose that."""
    solver = chain.other_solver(solver)
    options = {name: value for name, value in options.items() if value or name not in SWITCHES}
    request = chain.Request(solver, {"warm_start": warm_start, "verbose": verbose, **options}, tol, max_iter)
    if reason := _needs_cvxpy(problem, solver, options):
        chain.run_conic(problem, request, reason)
        return value_of(problem)
    anatomy = fast_solver(as_solved(problem)).anatomy
    if anatomy.route != "conic":
        _apply_options(problem, anatomy, solver, options)
    chain.solve_and_report(problem, request, warm_start=warm_start)
    if verbose and problem.solver_stats.solver_name != "lbp (conic)":
        print(f"lbp: {problem.status} after {problem.solver_stats.num_iters} steps; {problem.solver_stats.extra_stats}")
    return value_of(problem)


def _needs_cvxpy(problem: cp.Problem, solver: Any, options: dict[str, Any]) -> str | None:
    """The option, if any, that only the conic route can honour."""
    for name in options:
        if name == "qcp" and problem.is_dcp():
            continue
        if name in ("gp", "qcp", "nlp", "requires_grad") or (solver is not None and name not in COMPILING):
            return f"the option {name!r} is for CVXPY's own solvers"
    return None


def _apply_options(problem: cp.Problem, anatomy: Anatomy, solver: Any, options: dict[str, Any]) -> None:
    """Honour or refuse each option on the native and the hybrid route."""
    if chain.is_missing(solver):
        raise cp.error.SolverError(f"The solver {solver} is not installed.")
    if unknown := [name for name in options if name not in (*COMPILING, "qcp")]:
        raise TypeError(
            f"method='lbp' has no option {unknown[0]!r}; it takes tol, max_iter and warm_start. "
            "To pass it to another solver, name that solver."
        )
    if "enforce_dpp" in options and not problem.is_dpp():
        raise cp.error.DPPError("The problem is not DPP, and enforce_dpp=True asks that it be.")
    if options.get("canon_backend") not in (None, *internals.CANON_BACKENDS):
        raise ValueError(f"canon_backend must be one of {sorted(internals.CANON_BACKENDS)}.")
    if anatomy.remainder is not None:
        anatomy.remainder.compile_with({name: options[name] for name in COMPILING if name in options})
