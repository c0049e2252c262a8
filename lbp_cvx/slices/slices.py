"""A slice is a problem at other Parameter values. Tuning and resampling are sequences of slices."""

import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from lbp_cvx.errors import ConvergenceWarning
from lbp_cvx.families.base import Response
from lbp_cvx.plugin import internals, report, routes
from lbp_cvx.plugin.fast import fast_solver
from lbp_cvx.plugin.values import now
from lbp_cvx.problems.base import ModelProblem
from lbp_cvx.problems.model import Model
from lbp_cvx.slices.fit import Fit
from lbp_solvers.arrays import Array
from lbp_solvers.methods.iterate import Start
from lbp_solvers.methods.ties import earliest_optimum

# What a conic solver leaves of a zero, as the root mean square of its effect over the spread of the response:
_SURELY_ZERO, _PERHAPS_ZERO = 1e-8, 1e-3


class Slices:
    """Solves slices of one problem, whose Parameters it leaves as they were.

    Another solver's answer is polished, so that its support is exact.
    """

    def __init__(self, problem: Any, solver: Any = None, options: Mapping[str, Any] | None = None) -> None:
        if not isinstance(problem, ModelProblem):
            raise TypeError(
                f"This needs an LBPProblem, COSSOProblem or LPSProblem, not {type(problem).__name__}. "
                "For a design of your own, use LBPProblem(design, y, terms=labels)."
            )
        self.problem, self.model, self._fast = problem, problem.present()[0], fast_solver(problem)
        self.solver, self.options = routes.other_solver(solver), dict(options or {})
        self.route, self._latest = self._fast.anatomy.route, self._fast.start
        self._request = routes.Request(self.solver, self.options, leads=True, needs_support=True)
        if self.solver is None and self.route != "conic":
            if wrong := self.options.keys() - {"tol", "max_iter"}:
                raise TypeError(f"The fast solver has no option {wrong.pop()!r}; it takes tol and max_iter.")
            self._request = routes.Request(**self.options, needs_support=True)

    @property
    def response(self) -> Response:
        return self.model.response

    def of(self, model: Model) -> "Slices":
        """Slices of another model, by the same solver."""
        return Slices(self.problem.of(model), self.solver, self.options)

    def __reduce__(self) -> tuple[Any, ...]:
        return Slices, (self.problem, self.solver, self.options)

    def solve(
        self, lambdas: Mapping[str, float], y: Array | None = None, start: Start | None = None, tol: float | None = None
    ) -> Fit:
        """As `attempt`, but an infeasible problem raises ValueError."""
        fit = self.attempt(lambdas, y, start, tol)
        return fit.require_usable() if fit.status == "infeasible" else fit

    def attempt(
        self, lambdas: Mapping[str, float], y: Array | None = None, start: Start | None = None, tol: float | None = None
    ) -> Fit:
        """Solve from ``start``, or else from the last slice of the model's own response."""
        response = self.model.response if y is None else replace(self.model.response, y=y)
        request = (
            self._request if tol is None or self.options or self.route == "conic" else replace(self._request, tol=tol)
        )
        with assuming(self._changes(lambdas, y)):
            try:
                solution = routes.run(self.problem, request, start or self._latest)
            except routes.SolveFailed:
                return self._from_variables(response, lambdas, "solver_error")
            if solution is None:
                return self._from_variables(response, lambdas, str(self.problem.status))
        if y is None and solution.status in routes.USABLE:
            self._latest = solution
            solution = earliest_optimum(solution) if self.model.has_ties else solution
        f = solution.predictor + response.offset
        return Fit(self.model, response, dict(lambdas), solution.status, *solution.nonzero(), f, solution)

    def publish(self, fit: Fit) -> None:
        """Leave the problem holding this slice."""
        began = time.perf_counter()
        for name, value in fit.lambdas.items():
            internals.set_value(self.problem.lambdas[name], float(value))
        if fit.solution is not None:
            self._fast.anatomy.inputs.refresh()
            report.publish(self.problem, fit.solution, time.perf_counter() - began, self.solver)
            return
        fit, variable = require_solved(self.solve(fit.lambdas)), self.problem.declaration.variable
        internals.set_value(variable, np.bincount(fit.index, fit.coef, variable.size))

    def _changes(self, lambdas: Mapping[str, float], y: Array | None) -> list[tuple[Any, Any]]:
        changes: list[tuple[Any, Any]] = [(self.problem.lambdas[name], float(value)) for name, value in lambdas.items()]
        return changes + ([] if y is None else [(self.problem.y, y)])

    def _from_variables(self, response: Response, lambdas: Mapping[str, float], status: str) -> Fit:
        """The fit that a conic solver left, with the zeros that its duals show."""
        if status not in routes.USABLE:
            nothing = np.zeros(0, dtype=np.int64), np.zeros(0)
            return Fit(self.model, response, lambdas, status.removesuffix("_inaccurate"), *nothing, response.offset)
        declaration, design, anatomy = self.problem.declaration, self.model.design, self._fast.anatomy
        coef, dual = declaration.variable.value, declaration.definition.dual_value
        block = design.columns(np.arange(coef.size))
        size = np.abs(coef) * block.norms / max(np.sqrt(response.y.size) * np.std(response.y), 1e-300)
        zero = size < _SURELY_ZERO
        if self.route == "conic" and anatomy.penalty is not None and dual is not None:
            anatomy.inputs.refresh()
            noise = block.norms * np.linalg.norm(dual)
            slack = now(anatomy.penalty).optimality(-block.correlate(dual), 0 * coef, noise).scores
            zero |= size < np.minimum(-slack, _PERHAPS_ZERO)  # of a coefficient and its dual slack, the smaller is zero
        index = np.flatnonzero(~zero | (np.arange(coef.size) < self.model.n_free))
        f = design.columns(index).times(coef[index]) + response.offset
        return Fit(self.model, response, dict(lambdas), status, index, coef[index], f)


@contextmanager
def assuming(changes: list[tuple[cp.Parameter, Any]]) -> Iterator[None]:
    """Give Parameters these values for a while."""
    before = [(parameter, parameter.value) for parameter, _ in changes]
    try:
        for parameter, value in changes:
            internals.set_value(parameter, value)
        yield
    finally:
        for parameter, value in before:
            internals.set_value(parameter, value)


def require_solved(fit: Fit) -> Fit:
    """Raise if a fit that will be reported has no solution, and warn if it is inexact."""
    if fit.require_usable().status == "solver_error":
        raise cp.error.SolverError("The conic solver failed. Try another solver.")
    if fit.solution is not None:
        report.warn_unless_converged(fit.solution)
    elif fit.status != "optimal":
        warnings.warn(f"The solver ended with status {fit.status!r}.", ConvergenceWarning, stacklevel=3)
    return fit


def present_fit(problem: Any) -> Fit:
    """The exact fit at the problem's present Parameter values, whichever solver it last saw."""
    slices, fast = Slices(problem), fast_solver(problem)
    fast.anatomy.inputs.refresh()
    lambdas = {name: float(problem.lambdas[name].value) for name in problem.declaration.tunable}
    fit = require_solved(slices.solve(lambdas, start=fast.start or fast.start_from_variables()))
    fast.start = fit.solution
    return fit
