"""The one chain that a solve goes down.

1. Rewrite: `as_solved` gives an equal problem that is nearer to a loss and a penalty, if there is one.
2. Read: `fast_solver` finds that problem's anatomy, once.
3. Route: the first of `routes.ROUTES` that takes the problem solves it, and may hand over to the next.
4. What none takes, or none finishes, goes the conic route, to CVXPY.
5. Report: the answer is left in the user's problem, after each rewrite has been inverted.
"""

import time
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from lbp_cvx.errors import ConvergenceWarning
from lbp_cvx.plugin import internals, working_set
from lbp_cvx.plugin.atoms.nuclear import require_room_for_cones
from lbp_cvx.plugin.fast import FastSolver, fast_solver
from lbp_cvx.plugin.report import CAUSES, ConicStats, publish, publish_concave, publish_failure
from lbp_cvx.plugin.rewriting import as_solved, report_inverted
from lbp_cvx.plugin.routes import outgrows_cones
from lbp_cvx.plugin.values import assuming
from lbp_solvers.methods.iterate import Solution, Start
from lbp_solvers.methods.loop import TOLERANCE
from lbp_solvers.panics import panic_as

USABLE = ("optimal", "optimal_inaccurate")

_TOO_DENSE = "the columns without an l1 norm are too many for a dense Gram matrix, beside so few data"
_ECOS_NAMES: dict[str, tuple[str, ...]] = {"max_iter": ("max_iters",), "tol": ("abstol", "reltol", "feastol")}
_SOLVERS_NAMES: dict[str, dict[str, tuple[str, ...]]] = {
    "CLARABEL": {"tol": ("tol_gap_abs", "tol_gap_rel", "tol_feas")},
    "SCS": {"max_iter": ("max_iters",), "tol": ("eps_abs", "eps_rel")},
    "OSQP": {"tol": ("eps_abs", "eps_rel")},
    "ECOS": _ECOS_NAMES,
    "ECOS_BB": _ECOS_NAMES,
}
"""What other solvers call ``tol`` and ``max_iter``."""


@dataclass(frozen=True)
class Request:
    """``solver`` and ``options`` are for CVXPY, and ``tol`` and ``max_iter`` for whichever solver runs.

    ``solver`` is used only on the conic route, unless it ``leads``: then it goes first, and the fast solver starts from
    its answer to find the exact zeros. Tuning sets ``needs_support``: it wants those zeros even from a solve that is
    slightly inaccurate, and reads the status itself, so it gets no warnings.
    """

    solver: Any = None
    options: Mapping[str, Any] = field(default_factory=dict)
    tol: float | None = None
    max_iter: int | None = None
    leads: bool = False
    needs_support: bool = False

    def __post_init__(self) -> None:
        if self.leads and is_missing(self.solver):
            raise cp.error.SolverError(
                f"The solver {self.solver!r} is not installed. "
                f"Choose 'lbp' or one of {', '.join(cp.installed_solvers())}."
            )
        if (self.tol is not None and not self.tol > 0) or (self.max_iter is not None and self.max_iter < 1):
            raise ValueError(f"tol and max_iter must be positive, not {self.tol!r} and {self.max_iter!r}.")


class SolveFailed(cp.error.SolverError):
    """A solver that takes this kind of problem failed on its numbers."""


def other_solver(solver: Any) -> Any:
    """None for the fast solver, by either of its names."""
    return None if isinstance(solver, str) and solver.lower() == "lbp" else solver


def is_missing(solver: Any) -> bool:
    return isinstance(solver, str) and solver.upper() not in cp.installed_solvers()


def solve_and_report(problem: cp.Problem, request: Request, *, warm_start: bool) -> None:
    """The whole chain."""
    began = time.perf_counter()
    inner = as_solved(problem)
    if inner is problem or not fast_solver(inner).is_too_dense():
        solution = run(inner, request, fast_solver(inner).start if warm_start else None)
        if report(problem, solution, time.perf_counter() - began):
            return
    if solution := run(problem, request, None):  # as it was written
        publish(problem, solution, time.perf_counter() - began)
    problem.solver_stats.extra_stats["rewrites"] = []


def report(problem: cp.Problem, solution: Solution | None, seconds: float, solver: Any = None) -> bool:
    """Step 5, after `run` has solved `as_solved` of the problem. Returns whether every dual could be inverted."""
    if solution is not None:
        publish(as_solved(problem), solution, seconds, solver)
    return report_inverted(problem, solution)


def run(problem: cp.Problem, request: Request, start: Start | None) -> Solution | None:
    """Steps 3 and 4: the fast solver's solution, or None if CVXPY solved the problem and left its result there."""
    concave = fast_solver(problem).concave
    if concave is None:
        return _run_convex(problem, request, start)
    step = partial(_run_convex, problem, request)
    solution, change, is_settled = concave.settle(step, start, request.tol or TOLERANCE, request.max_iter)
    if solution is None and problem.status in USABLE:
        publish_concave(problem, change, is_settled=is_settled, quietly=request.needs_support)
    return solution


def _run_convex(problem: cp.Problem, request: Request, start: Start | None) -> Solution | None:
    fast = fast_solver(problem)
    fast.require_certifiable()
    if request.needs_support and (request.leads or not fast.anatomy.routes):
        fast.anatomy.inputs.refresh()  # names a Parameter that has no value
    reason = fast.anatomy.reason
    if fast.anatomy.route == "hybrid" or (not fast.anatomy.routes and request.solver is None):
        require_room_for_cones(problem, reason)
    if not fast.anatomy.routes:
        run_conic(problem, request, reason)
        return None
    if fast.is_too_dense():
        run_conic(problem, request, _TOO_DENSE)
        return None
    is_hurried = _is_hurried(fast, request)
    if is_hurried and fast.is_slower_than_cvxpy():
        run_conic(problem, request, _besides(reason, f"the {fast.anatomy.route} route would take longer"))
        return None
    if request.leads:
        start = _lead(problem, fast, request, start)
    solution = fast.run(start, tol=request.tol or TOLERANCE, max_iter=request.max_iter, is_hurried=is_hurried)
    if not _hands_over_to_cvxpy(fast, request, solution):
        return solution
    run_conic(problem, request, _besides(reason, f"the {fast.anatomy.route} route ended as {solution.status}"))
    is_mistaken = problem.status.startswith("infeasible") and _admits_zero(problem)
    return replace(solution, status="user_limit") if is_mistaken else None


def _besides(reason: str | None, another: str) -> str:
    return f"{reason}, and {another}" if reason else another


def _is_hurried(fast: FastSolver, request: Request) -> bool:
    """Whether CVXPY's answer would do as well as ours, so that time alone decides."""
    anatomy = fast.anatomy
    needs_ours = request.needs_support or request.max_iter or fast.is_lazy()
    return anatomy.direct is not None and anatomy.remainder is not None and not needs_ours


def _hands_over_to_cvxpy(fast: FastSolver, request: Request, solution: Solution) -> bool:
    """Whether the solution falls short, and CVXPY might do better. Newton's step on a smooth loss has the last word."""
    is_good = solution.status in (USABLE if request.needs_support else ("optimal",))
    direct = fast.anatomy.direct
    may_stall = fast.anatomy.remainder is not None or fast.budget is not None or bool(direct and direct.may_stall)
    return not is_good and may_stall and not request.max_iter and not (fast.is_lazy() or outgrows_cones(fast.anatomy))


def _admits_zero(problem: cp.Problem) -> bool:
    """Whether zeros are feasible. A conic solver may take badly scaled data for a proof that nothing is."""
    variables = problem.variables()
    limits = [*problem.constraints, *problem.objective.expr.domain, *(row for v in variables for row in v.domain)]
    with assuming([(variable, np.zeros(variable.shape)) for variable in variables]), np.errstate(all="ignore"):
        return all(constraint.value(tolerance=0.0) for constraint in limits if constraint.size)


def run_conic(problem: cp.Problem, request: Request, reason: str | None) -> None:
    """Have CVXPY solve the problem, and note the ``reason`` in its statistics."""
    began = time.perf_counter()
    solver = request.solver
    if solver is None and not (problem.is_mixed_integer() or request.options.keys() & {"requires_grad", "nlp"}):
        solver = cp.CLARABEL  # for a quadratic program CVXPY would pick OSQP, which is far less accurate
    names = _SOLVERS_NAMES.get(str(solver).upper(), {})
    limits = {"tol": request.tol, "max_iter": request.max_iter}
    # A solver that we have no names for gets ours, to take or refuse.
    options = {name: value for ours, value in limits.items() if value for name in names.get(ours, (ours,))}
    solve: Any = internals.solve_quietly if request.needs_support else cp.Problem.solve
    internals.forget_solver(problem)  # which would keep the settings of its last solve
    try:
        with panic_as(cp.error.SolverError):
            solve(problem, solver=solver, **options | dict(request.options))
    except cp.error.SolverError as error:
        if request.needs_support:
            problem.get_problem_data(solver)  # raises if the solver cannot take such a problem at all
            raise SolveFailed(*error.args) from None
        raise
    internals.forget_solver(problem)
    if problem.status == "infeasible" and not problem.variables():  # CVXPY leaves such a problem without a value
        publish_failure(problem, "infeasible")
    inner = None if request.options.get("qcp") and not problem.is_dcp() else problem.solver_stats  # bisection has none
    name, iterations = (inner.solver_name, inner.num_iters) if inner else (solver, None)
    extra = {"route": "conic", "reason": reason, "solver": name, "message": CAUSES.get(problem.status)}
    setup = inner and inner.setup_time
    extra = ConicStats(extra, inner.extra_stats if inner and not request.needs_support else None)
    internals.set_stats(problem, "lbp (conic)", time.perf_counter() - began, iterations, extra, setup)


def _lead(problem: cp.Problem, fast: FastSolver, request: Request, start: Start | None) -> Start | None:
    """The named solver's answer, as a start for the fast one."""
    if fast.is_lazy():
        return working_set.grow(fast, start, {"solver": request.solver, **request.options})
    try:
        run_conic(problem, Request(request.solver, request.options, needs_support=True), None)
        status = str(problem.status)
    except SolveFailed:
        status = "solver_error"
    if status in USABLE:
        return fast.start_from_variables()
    if status.removesuffix("_inaccurate") not in CAUSES:
        message = f"{request.solver} ended a slice with status {status!r}; the fast solver finished it."
        warnings.warn(message, ConvergenceWarning, stacklevel=5)
    return start
