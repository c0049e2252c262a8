"""A slice is a problem at other Parameter values. Tuning and resampling are sequences of slices."""

import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from lbp_cvx.errors import ConvergenceWarning
from lbp_cvx.plugin import internals, solve, working_set
from lbp_cvx.plugin.program import program_of
from lbp_cvx.plugin.solve import CAUSES, require_installed
from lbp_cvx.plugin.values import now
from lbp_cvx.problems.base import ModelProblem
from lbp_solvers.arrays import Array
from lbp_solvers.blocks import Block
from lbp_solvers.newton import TOLERANCE
from lbp_solvers.solution import Solution


@dataclass
class Fit:
    """One solved slice: its support, the coefficients there in the solver's units, and the linear predictor."""

    problem: ModelProblem
    status: str
    y: Array
    index: Array
    coef: Array
    f: Array
    solution: Solution | None = None

    @cached_property
    def block(self) -> Block:
        return program_of(self.problem).design().columns(self.index)

    @property
    def usable(self) -> bool:
        return self.status in ("optimal", "optimal_inaccurate")

    def is_complete(self) -> bool:
        """Whether every term is in the support."""
        sampled = self.problem._sampled
        return np.unique(sampled.term_positions(self.labelled()[0])).size == len(sampled.terms)

    def labelled(self) -> tuple[Array, Array]:
        """The nonzero coefficients of the dictionary, in the paper's units, and their positions in it."""
        sampled = self.problem._sampled
        kept = (self.index >= sampled.n_free) & (self.coef != 0)
        return self.index[kept] - sampled.n_free, sampled.to_paper_units(self.index[kept], self.coef[kept])

    def without_zeros(self) -> "Fit":
        """The fit on the unpenalised columns and the nonzero labelled ones."""
        n_free = self.problem._sampled.n_free
        index = np.union1d(np.arange(n_free), self.index[self.coef != 0])
        coef = np.zeros(index.size)
        coef[index.searchsorted(self.index[self.coef != 0])] = self.coef[self.coef != 0]
        return replace(self, index=index, coef=coef)

    def require_usable(self) -> "Fit":
        if self.status in CAUSES:
            raise ValueError(CAUSES[self.status])
        return self


def require_model(problem: Any) -> ModelProblem:
    if not isinstance(problem, ModelProblem):
        raise TypeError(
            f"This needs an LBPProblem, COSSOProblem or LPSProblem, not {type(problem).__name__}. "
            "For a design of your own, use LBPProblem(design, y, terms=labels)."
        )
    return problem


class Slices:
    """Solves slices of one problem. Another solver's answer is polished, so that its support is exact."""

    def __init__(self, problem: ModelProblem, solver: Any = None, options: Mapping[str, Any] | None = None) -> None:
        self.problem, self.program = require_model(problem), program_of(problem)
        self.solver = None if isinstance(solver, str) and solver.lower() == "lbp" else solver
        self.options = dict(options or {})
        require_installed(self.solver)
        self.conic = self.program.reading.route == "conic"
        self.program.require_certifiable()
        if self.solver is None and not self.conic and (wrong := self.options.keys() - {"tol", "max_iter"}):
            raise TypeError(f"The fast solver has no option {wrong.pop()!r}; it takes tol and max_iter.")
        self._solver_works = False

    def solve(self, lambdas: Mapping[str, float] | None = None, y: Array | None = None, tol: float = TOLERANCE) -> Fit:
        """As `attempt`, but an infeasible problem raises ValueError."""
        fit = self.attempt(lambdas, y, tol)
        return fit.require_usable() if fit.status == "infeasible" else fit

    def attempt(
        self, lambdas: Mapping[str, float] | None = None, y: Array | None = None, tol: float = TOLERANCE
    ) -> Fit:
        """Solve at these values, which the problem keeps."""
        problem, program = self.problem, self.program
        for name, value in (lambdas or {}).items():
            internals.set_value(problem.lambdas[name], float(value))
        if y is not None:
            internals.set_value(problem.y, y)
        if self.conic:
            fit = self._from_variables(self._solve_conic())
        else:
            if self.solver is not None:
                self._start_from_solver()
            options: dict[str, Any] = {"tol": tol} | (self.options if self.solver is None else {})
            solution = program.run(**options)
            support = solution.support()
            f = solution.predictor + problem._response.offset
            fit = Fit(
                problem, solution.status, problem.y.value, solution.index[support], solution.coef[support], f, solution
            )
            if program.reading.route == "hybrid" and not fit.usable and not self.options and not program.is_lazy():
                fit = self._from_variables(self._solve_conic())
        return fit

    def settle(self, lambdas: Mapping[str, float] | None = None, *, publish: bool = True) -> Fit:
        """Solve, say so if that failed, and with ``publish`` leave the problem holding the result."""
        began = time.perf_counter()
        fit = self.solve(lambdas).require_usable()
        if fit.solution is not None and not publish:
            solve.warn_unless_converged(fit.solution)
        elif fit.solution is not None:
            solve.publish(self.problem, self.program, fit.solution, time.perf_counter() - began, self.solver)
        elif fit.status == "solver_error":
            raise cp.error.SolverError(f"The solver {self.solver or cp.CLARABEL} failed. Try another solver.")
        else:
            coef = np.zeros(self.problem._variable.size)
            coef[fit.index] = fit.coef
            internals.set_value(self.problem._variable, coef)
            if fit.status != "optimal":
                warnings.warn(f"The solver ended with status {fit.status!r}.", ConvergenceWarning, stacklevel=3)
        return fit

    @contextmanager
    def borrowed(self) -> Iterator["Slices"]:
        """On leaving, the response and the warm start are as they were."""
        y, start = self.problem.y.value, self.program.start
        try:
            yield self
        finally:
            internals.set_value(self.problem.y, y)
            self.program.start = start

    def _solve_conic(self) -> str:
        self.program.reading.inputs.refresh()
        solver = self.solver or (None if self.problem.is_mixed_integer() else cp.CLARABEL)
        if not self._solver_works:
            self.problem.get_problem_data(solver)  # raises if the solver cannot take such a problem at all
            self._solver_works = True
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                cp.Problem.solve(self.problem, method="lbp" if self.conic else None, solver=solver, **self.options)
        except cp.error.SolverError:
            return "solver_error"
        status = str(self.problem.status)
        return status if status == "optimal_inaccurate" else status.removesuffix("_inaccurate")

    def _start_from_solver(self) -> None:
        if self.program.is_lazy():
            working_set.grow(self.program, {"solver": self.solver, **self.options})
            return
        status = self._solve_conic()
        if status in ("optimal", "optimal_inaccurate"):
            self.program.start_from(self.problem._variable.value)
        elif status not in CAUSES:
            message = f"{self.solver} ended a slice with status {status!r}; the fast solver finished it."
            warnings.warn(message, ConvergenceWarning, stacklevel=4)

    def _from_variables(self, status: str) -> Fit:
        """The fit that a conic solver left, with the zeros that its duals show."""
        problem, design = self.problem, self.program.design()
        y, offset = problem.y.value, problem._response.offset
        if status not in ("optimal", "optimal_inaccurate"):
            return Fit(problem, status, y, np.zeros(0, dtype=np.int64), np.zeros(0), offset)
        coef = problem._variable.value
        block = design.columns(np.arange(coef.size))
        size = np.abs(coef) * block.norms / max(np.sqrt(y.size) * np.std(y), 1e-300)
        zero = size < 1e-8
        dual = problem.constraints[-1].dual_value
        if self.conic and self.program.reading.penalty is not None and dual is not None:
            noise = block.norms * np.linalg.norm(dual)
            slack = now(self.program.reading.penalty).optimality(-block.correlate(dual), 0 * coef, noise).scores
            zero |= size < np.minimum(-slack, 1e-3)  # of a coefficient and its dual slack, the smaller is zero
        index = np.flatnonzero(~zero | (np.arange(coef.size) < problem._sampled.n_free))
        return Fit(problem, status, y, index, coef[index], design.columns(index).times(coef[index]) + offset)


def present_fit(problem: Any) -> Fit:
    """The exact fit at the problem's present Parameter values, whichever solver it last saw."""
    slices = Slices(problem)
    program = slices.program
    if program.start is None and not program.is_lazy() and problem._variable.value is not None:
        program.start_from(problem._variable.value)
    fit = slices.solve().require_usable()
    if fit.status != "optimal":
        warnings.warn(f"The fit behind this result has status {fit.status!r}.", ConvergenceWarning, stacklevel=3)
    return fit
