"""Hands a solution to its problem, as CVXPY's own solvers do."""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from lbp_cvx.errors import ConvergenceWarning
from lbp_cvx.plugin import internals
from lbp_cvx.plugin.affine import EQUALITY, INEQUALITY
from lbp_cvx.plugin.direct import LIMITS
from lbp_cvx.plugin.fast import FastSolver, fast_solver
from lbp_cvx.plugin.limits import limit_dual
from lbp_cvx.plugin.parts import as_array
from lbp_cvx.plugin.slopes import of_loss, smooth_gradient
from lbp_cvx.plugin.values import now
from lbp_solvers.methods.iterate import Solution
from lbp_solvers.penalties import DOWN, UP

_BINDING = 1e-12  # what rounding leaves between a coefficient and the bound that it was placed on

_UNSETTLED = (
    "The reweighted steps did not settle: the last moved a weight by {:.1e} of its lambda. Raise max_iter, which also "
    "bounds their number, or gamma."
)

CAUSES = {
    "infeasible": "The problem is infeasible: no coefficients meet all of its constraints. Relax or remove one.",
    "unbounded": (
        "The problem is unbounded: its objective falls without end. The response lies outside the family's range "
        "with too small a lambda, or the penalty has no lower bound."
    ),
}


class ConicStats(dict[str, Any]):
    """Our ``extra_stats``, which also has the keys or the attributes of the conic solver's."""

    def __init__(self, ours: dict[str, Any], theirs: Any) -> None:
        super().__init__((theirs if isinstance(theirs, dict) else {}) | ours)
        self._theirs = theirs

    def __getattr__(self, name: str) -> Any:
        return getattr(None if name.startswith("_") else self._theirs, name)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)  # a solver's own object may refuse to be copied


def value_of(problem: cp.Problem) -> Any:
    """What ``solve`` returns: a float, or None where a solver could not tell infeasible from unbounded."""
    return None if problem.value is None else float(problem.value)


def publish_failure(problem: cp.Problem, status: str) -> None:
    """Leave an infeasible or unbounded problem with the infinite value that CVXPY documents."""
    rises = (status == "infeasible") == isinstance(problem.objective, cp.Minimize)
    internals.unpack(problem, status, np.inf if rises else -np.inf, {}, {})


def warn_unless_converged(solution: Solution) -> None:
    if solution.reweighted and not solution.reweighted.is_settled:
        warnings.warn(_UNSETTLED.format(solution.kkt_residual), ConvergenceWarning, stacklevel=4)
    elif solution.status in ("optimal_inaccurate", "user_limit"):
        warnings.warn(
            f"The solver stopped after {solution.iterations} steps at a KKT residual of {solution.kkt_residual:.1e}, "
            f"with status {solution.status!r}. Raise max_iter or the lambdas.",
            ConvergenceWarning,
            stacklevel=4,
        )


def publish_concave(problem: cp.Problem, change: float, *, is_settled: bool, quietly: bool) -> None:
    """After a conic solver's last reweighted step: the concave objective's value, and how stationary it is."""
    primal = {variable.id: variable.value for variable in problem.variables()}
    internals.unpack(problem, problem.status if is_settled else "user_limit", problem.value, primal, {})
    problem.solver_stats.extra_stats["kkt_residual"] = change
    if not is_settled and not quietly:
        warnings.warn(_UNSETTLED.format(change), ConvergenceWarning, stacklevel=5)


def publish(problem: cp.Problem, solution: Solution, seconds: float, solver: Any = None) -> None:
    """Set the problem's value, status, variables, duals, statistics and next start. ``solver`` led the solve."""
    fast = fast_solver(problem)
    anatomy = fast.anatomy
    if solution.status in CAUSES:
        publish_failure(problem, solution.status)
    else:
        if fast.concave and solution.reweighted:
            fast.concave.anchor(solution.reweighted.anchors)
        with fast.at_lambda(solution.budget.lam if solution.budget else 0.0):
            primal, dual = _primal_and_dual(problem, fast, solution)
        value = anatomy.sign * (solution.objective + (0.0 if solution.budget else now(anatomy.constant)))
        known = solution.is_separable and (fast.is_lazy() or (fast.trusted and not fast.concave))
        internals.unpack(problem, solution.status, value, primal, dual, trust_value=known)
        fast.start = fast.start if solution.status == "user_limit" else solution
    route = anatomy.route
    reason = anatomy.reason
    if anatomy.atoms and solution.cones:
        route = "hybrid"
        reason = "the native route did not certify an optimum"
    extra = {
        "route": route,
        "reason": reason,
        "kkt_residual": solution.kkt_residual,
        "duality_gap": solution.duality_gap,
        "solver": solver,
        "message": CAUSES.get(solution.status),
    }
    internals.set_stats(problem, f"lbp ({route})", seconds, solution.iterations, extra)
    warn_unless_converged(solution)


def _primal_and_dual(
    problem: cp.Problem, fast: FastSolver, solution: Solution
) -> tuple[dict[int, Any], dict[int, Any]]:
    anatomy = fast.anatomy
    predictor = fast.predictor
    primal: dict[int, Any] = {}
    dual: dict[int, Any] = {}
    if anatomy.remainder is not None and solution.cones is not None:
        anatomy.remainder.unpack(*solution.cones)
        primal = {variable.id: variable.value for variable in problem.variables()}
        dual = {c.id: c.dual_value for c in problem.constraints if fast.budget and c.dual_value is not None}
    elif anatomy.atoms is not None and solution.face is not None:
        dual = anatomy.atoms.duals(solution.face.dual)
    elif anatomy.builder is not None and anatomy.builder.bounds:
        dual = _bound_duals(fast, solution)
    dual |= {c.id: np.zeros(c.shape) for c in anatomy.fixed if type(c) in (EQUALITY, INEQUALITY)}
    primal |= predictor.values(solution.dense())
    if anatomy.direct is not None and anatomy.direct.kind in LIMITS:
        slopes = dict(of_loss(anatomy, solution))
        dual |= {term.node.id: limit_dual(term.node, slopes[term.path]) for term in anatomy.direct.terms}
    if (definition := predictor.definition) is not None:
        shape = definition.variable.shape
        primal[definition.variable.id] = (solution.predictor + now(definition.affine.offset)).reshape(shape)
        dual[definition.constraint.id] = -definition.sign * solution.point.gradient.reshape(shape)
    if fast.budget and solution.budget:
        dual = {key: solution.budget.scale * value for key, value in dual.items()}
        dual[fast.budget.constraint.id] = fast.budget.dual(solution.budget)
    return primal, dual


def _bound_duals(fast: FastSolver, solution: Solution) -> dict[int, Any]:
    """The dual of each bound's constraint: the least multiplier that makes its coefficients stationary."""
    builder = fast.anatomy.builder
    if builder is None or (slope := smooth_gradient(fast.anatomy, solution)) is None:
        return {}
    table = now(fast.anatomy.separable).table
    coef = solution.dense()
    slope -= np.where(coef == 0, slope.clip(-table[UP], table[DOWN]), np.where(coef > 0, -table[UP], table[DOWN]))
    duals = {}
    for constraint, columns, scale, limit, two_sided in builder.bounds:
        if constraint is not None:
            index = as_array(columns)
            normal = -np.sign(slope[index]) * np.abs(scale) if two_sided else scale
            binds = np.isclose(normal * coef[index], now(limit), rtol=_BINDING, atol=0.0)
            multiplier = binds * np.maximum(-slope[index] * normal, 0.0) / np.where(normal == 0, 1.0, np.square(normal))
            slope[index] += multiplier * normal
            duals[constraint.id] = (multiplier if multiplier.size == constraint.size else multiplier.sum()).reshape(
                constraint.shape
            )
    return duals
