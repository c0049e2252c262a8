"""What LBP, COSSO and LPS share: ``minimise loss(y, b0 + B c) + penalty(c; lambdas)`` as a DPP problem."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import cvxpy as cp
import numpy as np

from lbp_cvx import checks
from lbp_cvx.dictionaries.sampled import LazyMatrix, Sampled
from lbp_cvx.dictionaries.table import Table, read_table, require_complete
from lbp_cvx.errors import ConvergenceWarning
from lbp_cvx.plugin import internals, working_set
from lbp_cvx.plugin.program import program_of
from lbp_cvx.plugin.reading import describe
from lbp_cvx.plugin.solve import CAUSES, publish, require_installed
from lbp_cvx.problems.families import Family, family_of
from lbp_cvx.problems.parts import Named, Parts
from lbp_solvers.arrays import Array
from lbp_solvers.designs import Design


@dataclass(frozen=True)
class Response:
    """The response, its family, and the rows' weights and offsets."""

    y: Array
    family: Family
    weights: Array
    offset: Array


@dataclass(frozen=True)
class Declaration:
    """All that a problem is declared from. ``spare`` names lambdas that exist even if no column uses them."""

    sampled: Sampled
    response: Response
    penalty: Callable[[Parts], Any]
    constraints: Any = None
    spare: tuple[str, ...] = ()


def read_data(
    X: Any, y: Any, categorical: Any, family: Any, shape: float | None, weights: Any, offset: Any
) -> tuple[Table, Response]:
    table = read_table(X, categorical)
    require_complete(table.names, table.values)
    n_rows = len(table.values)
    y, weights = checks.numbers("y", y, n_rows), checks.row_weights("weights", weights, n_rows)
    offset = np.zeros(n_rows) if offset is None else checks.numbers("offset", offset, n_rows)
    response = Response(y, family_of(family, shape), weights, offset)
    response.family.check(y[weights > 0])
    response.family.check_offset(offset[weights > 0])
    return table, response


class ModelProblem(cp.Problem):
    """Base of the three problems; `LBPProblem` lists the attributes."""

    _step: float = 2**0.5
    """Ratio between neighbouring lambdas on a default path."""

    def _declare(self, declaration: Declaration, again: bool = False) -> None:
        sampled, response = declaration.sampled, declaration.response
        self._declaration, self._sampled, self._response = declaration, sampled, response
        self._variable = beta = cp.Variable(sampled.n_free + sampled.size, name="coef")
        self.y = cp.Parameter(response.y.size, nonneg=response.family.nonneg_response, name="y")
        internals.set_value(self.y, response.y.copy())
        parts = Parts(sampled, beta, response.weights)
        self._penalty = _penalty_of(declaration.penalty, parts)
        constraints = _constraints_of(declaration.constraints, parts)

        # The predictor has its own variable: conic solvers then see the design once, and the objective is cheap.
        f = cp.Variable(response.y.size, name="f")
        matrix = sampled.matrix
        # CVXPY copies a constant into row order; transposed, its columns stay contiguous for the solver.
        fitted = internals.LazyProduct(beta, matrix) if isinstance(matrix, Design) else beta @ matrix.T
        definition = f == (fitted + response.offset if response.offset.any() else fitted)
        loss = response.family.declare(self.y, f, response.weights / response.weights.sum())
        _require_convex("family", loss)
        if not internals.has_distinct_ids([loss, self._penalty, *constraints, definition]) and not again:
            return ModelProblem._declare(self, declaration, again=True)
        super().__init__(cp.Minimize(loss + self._penalty), [*constraints, definition])
        program_of(self).trusted = True

        self._tunable = list(parts._lambdas)
        self.lambdas = Named("lambda", {name: parts.lam(name) for name in (*declaration.spare, *self._tunable)})
        self.intercept, self.coef, self.terms = beta[0], parts.coef, parts.terms

    @cached_property
    def design(self) -> Array | LazyMatrix:
        sampled = self._sampled
        if isinstance(sampled.matrix, Design):
            return LazyMatrix(sampled)
        matrix = sampled.matrix * (1.0 if sampled.scale is None else sampled.scale)
        matrix.flags.writeable = False
        return matrix[:, sampled.n_free :]

    @property
    def column_kinds(self) -> Array:
        return self._sampled.column_kinds

    def solve(self, *args: Any, **options: Any) -> float:
        """Solve with the fast solver, or with the CVXPY solver named by ``solver=``; return the objective."""
        if args:
            options["solver"], *others = args
            if others:
                raise TypeError("solve() takes every option but the solver by keyword.")
        if isinstance(options.get("solver"), str) and options["solver"].lower() == "lbp":
            options["solver"] = None
        require_installed(options.get("solver"))
        if options.get("solver") is None and "solver_path" not in options:
            options.setdefault("method", "lbp")
        program = program_of(self)
        if options.get("method") != "lbp":
            program.reading.inputs.refresh()
        if options.get("method") is None and program.is_lazy():
            began = time.perf_counter()
            working_set.grow(program, options)
            publish(self, program, program.run(), time.perf_counter() - began, solver=options.get("solver"))
        else:
            super().solve(**options)
        if cause := CAUSES.get(self.status.removesuffix("_inaccurate")):
            warnings.warn(cause, ConvergenceWarning, stacklevel=2)
        return float(self.value)

    def _state(self) -> tuple[type[Self], Declaration, dict[str, Any]]:
        """What `redeclare` needs to make this problem again, at its present Parameter values."""
        declaration = replace(self._declaration, response=replace(self._response, y=np.array(self.y.value)))
        return type(self), declaration, {name: parameter.value for name, parameter in self.lambdas.items()}

    def _variant(self, **changes: Any) -> Self:
        """This problem with some fields of its declaration replaced."""
        cls, declaration, lambdas = self._state()
        problem: Self = redeclare(cls, replace(declaration, **changes), lambdas)
        return problem

    def __reduce__(self) -> tuple[Any, ...]:
        # CVXPY numbers its leaves by process, so a copy is declared afresh rather than unpickled.
        return redeclare, self._state(), internals.Outcome(self)

    def __setstate__(self, outcome: internals.Outcome) -> None:
        outcome.restore(self)

    def __copy__(self) -> Self:
        problem = self._variant()
        internals.Outcome(self).restore(problem)
        return problem

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self.__copy__()


def redeclare(cls: Any, declaration: Declaration, lambdas: dict[str, Any]) -> Any:
    problem = cls.__new__(cls)
    problem._declare(declaration)
    for name, value in lambdas.items():
        if name in problem.lambdas:
            problem.lambdas[name].value = value
    return problem


def _require_convex(argument: str, piece: Any) -> None:
    whole = cp.Minimize(piece) if isinstance(piece, cp.Expression) else piece
    if not whole.is_dcp():
        raise cp.error.DCPError(
            f"{argument} is not convex by CVXPY's DCP rules: {describe(piece)}. "
            "Build it from convex atoms with nonnegative weights."
        )
    if not whole.is_dcp(dpp=True):
        raise cp.error.DPPError(
            f"{argument} is not DPP, so slices could not share one compilation: {describe(piece)}. "
            "Let each lambda enter linearly: give a product or a power of lambdas a p.lam of its own."
        )


def _penalty_of(function: Any, parts: Parts) -> cp.Expression:
    if not callable(function):
        raise TypeError(f"penalty must be a function of p that returns a CVXPY expression, not {function!r}.")
    penalty = function(parts)
    if isinstance(penalty, int | float):
        penalty = cp.Constant(penalty)
    if not isinstance(penalty, cp.Expression) or penalty.size != 1:
        raise ValueError("penalty must return one scalar CVXPY expression. Sum its parts, with cp.sum if need be.")
    _require_convex("penalty", penalty)
    return penalty if penalty.shape == () else cp.sum(penalty)


def _constraints_of(functions: Any, parts: Parts) -> list[cp.Constraint]:
    constraints: list[Any] = []
    for function in functions if isinstance(functions, list | tuple) else [] if functions is None else [functions]:
        if not callable(function):
            raise TypeError("constraints must be a function of p that returns CVXPY constraints, or a list of such.")
        result = function(parts)
        constraints += list(result) if isinstance(result, list | tuple) else [result]
    for constraint in constraints:
        if not isinstance(constraint, cp.Constraint):
            raise ValueError(f"constraints must return CVXPY constraints, not {type(constraint).__name__}.")
        _require_convex("A constraint", constraint)
    return constraints
