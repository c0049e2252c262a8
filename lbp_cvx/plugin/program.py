"""Runs the route that a problem was read as, on arrays, and keeps the warm start between slices."""

from typing import Any
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np

from lbp_cvx.plugin.predictor import Predictor
from lbp_cvx.plugin.reading import Reading, describe
from lbp_cvx.plugin.values import now
from lbp_solvers.arrays import Array, one_blas_thread
from lbp_solvers.designs import Design, ListedDesign
from lbp_solvers.iterate import Iterate, Start
from lbp_solvers.newton import MAX_ITERATIONS, TOLERANCE, minimise
from lbp_solvers.solution import Solution

_programs: "WeakKeyDictionary[cp.Problem, Program]" = WeakKeyDictionary()


def program_of(problem: cp.Problem) -> "Program":
    """The problem's program. It is read on first use, as a CVXPY problem's expressions never change."""
    if (program := _programs.get(problem)) is None:
        require_dcp(problem)
        program = _programs[problem] = Program(Reading(problem))
    return program


def require_dcp(problem: cp.Problem) -> None:
    if not problem.is_dcp():
        culprit = next(piece for piece in [problem.objective, *problem.constraints] if not piece.is_dcp())
        raise cp.error.DCPError(
            f"The problem is not convex by CVXPY's DCP rules, because of {describe(culprit)}. "
            "A Parameter that weights a norm must be declared with nonneg=True."
        )


class Program:
    """A reading, and its latest solution."""

    def __init__(self, reading: Reading) -> None:
        self.reading = reading
        self.start: Start | None = None
        self.trusted = False
        """Whether the native objective is reported as it is, without CVXPY evaluating the expression again."""
        self.cone_solution: tuple[Array, Array, Array] | None = None

    @property
    def predictor(self) -> Predictor:
        if self.reading.predictor is None:
            raise ValueError(f"The problem has no linear predictor: {self.reading.reason}.")
        return self.reading.predictor

    def design(self) -> Design:
        design: Design = now(self.predictor.design)
        return design

    def is_lazy(self) -> bool:
        """Whether the design is too large to be handed to CVXPY."""
        predictor = self.reading.predictor
        return predictor is not None and isinstance(predictor.design, Design) and predictor.design.lazy

    def require_certifiable(self) -> None:
        """Refuse what cannot be proved optimal for a lazy design."""
        route, listed = self.reading.route, isinstance(self.predictor.design, ListedDesign)
        if self.is_lazy() and (route == "conic" or (route == "hybrid" and not listed)):
            raise ValueError(
                f"The optimum cannot be certified over {self.design().shape[1]:,} columns that are never built: "
                f"{self.reading.reason}. Use a known family with l1 weights, a ridge and sign bounds, "
                "or shrink the problem until its design can be held in memory."
            )

    def run(self, *, tol: float = TOLERANCE, max_iter: int = MAX_ITERATIONS) -> Solution:
        """Solve at the Parameters' present values, on the native or the hybrid route."""
        self.reading.inputs.refresh()
        self.require_certifiable()
        with one_blas_thread():
            solution = self._run(self.start, tol, max_iter)
            if solution.status == "user_limit" and self.start is not None and max_iter >= MAX_ITERATIONS:
                solution = self._run(None, tol, max_iter)
        if solution.status in ("optimal", "optimal_inaccurate"):
            self.start = solution
        return solution

    def _run(self, start: Start | None, tol: float, max_iter: int) -> Solution:
        reading = self.reading
        parts: tuple[Design, Any, Any] = (self.design(), now(reading.loss), now(reading.penalty))
        if not all(constraint.value() for constraint in reading.fixed if constraint.size):
            return Iterate(*parts, None).solution("infeasible", np.inf, np.inf, 0)
        if reading.remainder is None:
            return minimise(*parts, start, tol=tol, max_iter=max_iter)
        from lbp_solvers.hybrid import MAX_STEPS, minimise_with_cones

        steps = MAX_STEPS if max_iter == MAX_ITERATIONS else max_iter
        program, rows = reading.remainder.program(), now(reading.remainder.rows)
        result = minimise_with_cones(*parts, program, rows, start, tol=tol, max_iter=steps)
        solution, self.cone_solution = result.solution, result[1:]
        return solution

    def start_from(self, coef: Array) -> None:
        """Start the next run from another solver's answer; the optimality conditions then fix the support."""
        size = np.abs(coef)
        index = np.flatnonzero(size > 1e-7 * size.max(initial=0.0))
        self.start = index, coef[index]
