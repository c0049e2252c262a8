"""A slice is a problem at other Parameter values. Tuning and resampling are sequences of slices."""

import time
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from lbp_cvx.errors import ConvergenceWarning
from lbp_cvx.families.base import Response
from lbp_cvx.plugin import chain, internals, report
from lbp_cvx.plugin.fast import fast_solver
from lbp_cvx.plugin.rewriting import as_solved
from lbp_cvx.plugin.routes import outgrows_curvature
from lbp_cvx.plugin.values import assuming, now
from lbp_cvx.problems.model import Model, ModelProblem
from lbp_cvx.slices.fit import Fit
from lbp_cvx.slices.handwritten import HandWritten
from lbp_cvx.slices.origin import Declared, KnownOrigin
from lbp_solvers.arrays import Array
from lbp_solvers.methods.iterate import Start

# What a conic solver leaves of a zero, as the root mean square of its effect over the spread of the response:
_SURELY_ZERO = 1e-8
_PERHAPS_ZERO = 1e-3


class Slices:
    """Solves slices of one problem, declared or written by hand, whose Parameters it leaves as they were.

    Another solver's answer is polished, so that its support is exact. ``response`` and ``named`` are as in
    `HandWritten`. ``origin`` is the problem's, if that has been read already.
    """

    def __init__(
        self,
        problem: Any,
        solver: Any = None,
        options: Mapping[str, Any] | None = None,
        *,
        response: Any = None,
        named: Sequence[Any] = (),
        origin: KnownOrigin | None = None,
    ) -> None:
        if not isinstance(problem, cp.Problem):
            raise TypeError(f"This needs a CVXPY problem, such as an LBPProblem, not {type(problem).__name__}.")
        self.problem: Any = problem
        self.solver = chain.other_solver(solver)
        self.options = dict(options or {})
        self._fast = fast_solver(as_solved(problem))
        self.route = self._fast.anatomy.route
        self._latest = self._fast.start
        self.origin = origin or _origin_of(problem, self.solver, response, named)
        self.has_scores = not (self.route == "conic" or outgrows_curvature(self._fast.anatomy) or self.origin.on_parts)
        """Whether a score from the curvature can be the default."""
        self.response = self.origin.response
        self.lambdas = self.origin.lambdas
        self.tunable = self.origin.tunable
        self._request = self._requested()

    def _requested(self) -> chain.Request:
        if self.solver is not None or self.route == "conic":
            return chain.Request(self.solver, self.options, leads=True, needs_support=True)
        if wrong := self.options.keys() - {"tol", "max_iter"}:
            raise TypeError(f"The fast solver has no option {wrong.pop()!r}; it takes tol and max_iter.")
        return chain.Request(**self.options, needs_support=True)

    @property
    def model(self) -> Model:
        return self.origin.model

    def of(self, model: Model) -> "Slices":
        """Slices of another model, by the same solver."""
        return Slices(self.problem.of(model), self.solver, self.options, named=self.tunable)

    def weighted(self, weights: Array) -> "Slices":
        """Slices of the same problem with other weights on its rows."""
        origin = self.origin.with_response(replace(self.response, weights=weights))
        return Slices(origin.problem, self.solver, self.options, origin=origin)

    def __reduce__(self) -> tuple[Any, ...]:
        return Slices, (self.problem, self.solver, self.options)

    def is_lost_in_rounding(self, status: str) -> bool:
        """Whether a slice is inexact, though the fast solver had its own tolerance and all the steps that it wanted."""
        return status == "optimal_inaccurate" and self.route != "conic" and not self.options

    def penalty(self, name: str | None) -> Any:
        """The solver's penalty where this lambda is one and all others are zero; None if it has none."""
        return self.origin.penalty(name)

    def solve(
        self, lambdas: Mapping[str, float], y: Array | None = None, start: Start | None = None, tol: float | None = None
    ) -> Fit:
        """As `attempt`, but an infeasible problem raises ValueError."""
        fit = self.attempt(lambdas, y, start, tol)
        return fit.require_usable() if fit.status == "infeasible" else fit

    def attempt(
        self, lambdas: Mapping[str, float], y: Array | None = None, start: Start | None = None, tol: float | None = None
    ) -> Fit:
        """The fit at these lambdas, and for ``y`` if given. Its status tells of a failure.

        The solve begins at ``start``, or else at the last slice of the problem's own response.
        """
        response = self.response if y is None else replace(self.response, y=y)
        request = self._request
        if tol is not None and not self.options and self.route != "conic":
            request = replace(request, tol=tol)
        with assuming(self._changes(lambdas, y)):
            try:
                solution = self.origin.run(request, response, start or self._latest)
            except chain.SolveFailed:
                return self._from_variables(response, lambdas, "solver_error")
            if solution is None:
                return self._from_variables(response, lambdas, str(self.problem.status))
            response = self.origin.as_fitted(response)
        if y is None and solution.status in chain.USABLE:
            self._latest = solution
            solution = self.origin.break_ties(solution)
        index, coef = solution.nonzero()
        f = self.origin.predictor(solution)
        return Fit(self.origin, response, dict(lambdas), solution.status, index, coef, f, solution)

    def publish(self, fit: Fit) -> None:
        """Leave the problem holding this slice."""
        began = time.perf_counter()
        for parameter, value in self._changes(fit.lambdas, None):
            internals.set_value(parameter, value)
        if fit.solution is not None:
            self._fast.anatomy.inputs.refresh()
            chain.report(self.problem, fit.solution, time.perf_counter() - began, self.solver)
            return
        fit = require_solved(self.solve(fit.lambdas))
        variable = self.problem.declaration.variable
        internals.set_value(variable, np.bincount(fit.index, fit.coef, variable.size))

    def visit(self, lambdas: Mapping[str, float]) -> Fit:
        """Solve a slice, and leave the problem holding it if it has a solution."""
        fit = self.attempt(lambdas)
        if fit.usable:
            self.publish(fit)
        return fit

    def _changes(self, lambdas: Mapping[str, float], y: Array | None) -> list[tuple[Any, Any]]:
        """The Parameters that make this slice, with their values."""
        changes: list[tuple[Any, Any]] = []
        for name, value in lambdas.items():
            parameter = self.lambdas[name]
            changes.append((parameter, np.full(parameter.shape, float(value)) if parameter.shape else float(value)))
        if y is not None:
            changes += self.origin.values_for(y)
        return changes

    def _from_variables(self, response: Response, lambdas: Mapping[str, float], status: str) -> Fit:
        """The fit that a conic solver left in a declared problem, with the zeros that its duals show."""
        if status not in chain.USABLE:
            status = status.removesuffix("_inaccurate")
            return Fit(self.origin, response, lambdas, status, np.zeros(0, np.int64), np.zeros(0), response.offset)
        declaration = self.problem.declaration
        design = self.model.design
        anatomy = self._fast.anatomy
        coef = declaration.variable.value
        dual = declaration.definition.dual_value
        block = design.columns(np.arange(coef.size))
        unit = response.family.predictor_unit(response)
        size = np.abs(coef) * block.norms / max(np.sqrt(response.y.size) * unit, 1e-300)
        zero = size < _SURELY_ZERO
        if self.route == "conic" and anatomy.penalty is not None and dual is not None:
            anatomy.inputs.refresh()
            noise = block.norms * np.linalg.norm(dual)
            slack = now(anatomy.penalty).optimality(-block.correlate(dual), 0 * coef, noise).scores
            zero |= size < np.minimum(-slack, _PERHAPS_ZERO)  # of a coefficient and its dual slack, the smaller is zero
        index = np.flatnonzero(~zero | (np.arange(coef.size) < self.model.n_free))
        f = design.columns(index).times(coef[index]) + response.offset
        return Fit(self.origin, response, dict(lambdas), status, index, coef[index], f)


def _origin_of(problem: cp.Problem, solver: Any, response: Any, named: Sequence[Any]) -> KnownOrigin:
    if isinstance(problem, ModelProblem):
        if response is not None:
            raise ValueError("response= is for a problem written by hand. This one has its own: set problem.y.value.")
        return Declared(problem, named)
    if solver is not None:
        raise ValueError("A problem written by hand is tuned by the fast solver alone. Leave out solver.")
    return HandWritten(problem, response, named)


def require_solved(fit: Fit) -> Fit:
    """Raise if a fit that will be reported has no solution, and warn if it is inexact."""
    if fit.require_usable().status == "solver_error":
        raise cp.error.SolverError("The conic solver failed. Try another solver.")
    if fit.solution is not None:
        report.warn_unless_converged(fit.solution)
    elif fit.status != "optimal":
        warnings.warn(f"The solver ended with status {fit.status!r}.", ConvergenceWarning, stacklevel=3)
    return fit


def present_fit(problem: Any, response: Any = None) -> Fit:
    """The exact fit at the problem's present Parameter values, whichever solver it last saw."""
    slices = Slices(problem, response=response)
    fast = fast_solver(as_solved(problem))
    fast.anatomy.inputs.refresh()
    lambdas = {name: np.asarray(slices.lambdas[name].value).item() for name in slices.tunable}
    fit = require_solved(slices.solve(lambdas, start=fast.start or fast.start_from_variables()))
    fast.start = fit.solution
    return fit
