"""What LBP, COSSO and LPS share: a `Model`, and its declaration as a CVXPY problem that follows the DPP rules.

The problem is ``minimise loss(y, b0 + B c) + penalty(c; lambdas)``.
"""

import time
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from lbp_cvx import checks
from lbp_cvx.data.alignment import aligned
from lbp_cvx.data.table import Table, expanded, read_like, read_table, require_complete
from lbp_cvx.errors import ConvergenceWarning
from lbp_cvx.families import family_for
from lbp_cvx.families.base import Family, Response
from lbp_cvx.plugin import chain, internals
from lbp_cvx.plugin.fast import fast_solver
from lbp_cvx.plugin.report import CAUSES, publish
from lbp_cvx.plugin.rewriting import keep_as_written
from lbp_cvx.plugin.values import can_be_lambda
from lbp_cvx.problems.parts import (
    RESERVED,
    Constraints,
    Named,
    Parts,
    PenaltyFunction,
    coefficients,
    constraints_of,
    penalty_of,
    require_convex,
)
from lbp_cvx.terms.columns import Columns, LazyMatrix
from lbp_cvx.terms.function import Function
from lbp_cvx.terms.random import with_predicted_effects
from lbp_cvx.types import TableLike
from lbp_solvers.arrays import Array
from lbp_solvers.designs.base import DenseDesign, Design
from lbp_solvers.designs.combined import stacked

FREE = -1
"""Stands for the position of a term where a column is unpenalised."""


@dataclass(frozen=True)
class Model:
    """All that a problem is declared from: ``minimise loss(response, design @ c) + penalty(c)`` in ``constraints``.

    Positions are those of the solver's variable, in which each column has an entry for each predictor.
    ``spare`` names lambdas that exist even if no column uses them, and ``step`` is the ratio between neighbouring
    lambdas on a default path. ``has_ties`` says that columns often depend on each other exactly, as patterns do.
    """

    columns: Columns
    response: Response
    penalty: PenaltyFunction
    constraints: Constraints | None = None
    spare: tuple[str, ...] = ()
    step: float = 2**0.5
    has_ties: bool = False
    named: bool = False
    """Whether the table had column names, which new rows must then match."""
    predictors: tuple[str, ...] = ()
    """The names of the linear predictors, if there are several."""

    @cached_property
    def design(self) -> Design:
        matrix = self.columns.matrix
        return stacked(matrix if isinstance(matrix, Design) else DenseDesign(matrix), self.response.n_predictors)

    @property
    def n_free(self) -> int:
        return self.columns.free.size * self.response.n_predictors

    def terms_at(self, index: Array) -> Array:
        """For each coefficient in ``index``, the number of its term in ``columns.terms``, or `FREE`."""
        terms = np.full(index.size, FREE)
        penalised = index >= self.n_free
        terms[penalised] = self.columns.term_positions((index[penalised] - self.n_free) // self.response.n_predictors)
        return terms

    def names_at(self, index: Array) -> list[str]:
        """The term at each of the sorted positions."""
        used, rows = np.unique(index // self.response.n_predictors, return_inverse=True)
        dictionary = self.columns.whole(used)
        return [dictionary.pieces[piece].term for piece in dictionary.edges.searchsorted(rows, side="right") - 1]

    def in_paper_units(self, index: Array, coef: Array) -> Array:
        scale = self.columns.scale
        return coef if scale is None else coef / scale[index // self.response.n_predictors]

    def function(self, index: Array, coef: Array) -> Function:
        """The function with these coefficients, in the solver's units, at the sorted ``index``."""
        count = self.response.n_predictors
        used, rows = np.unique(index // count, return_inverse=True)
        table = np.zeros((used.size, count))
        table[rows, index % count] = self.in_paper_units(index, coef)
        return Function.of(self.columns.whole(used), self.response.family.identified(table))


@dataclass(frozen=True)
class Declaration:
    """A model, and the CVXPY objects that it was declared with. ``tunable`` names the lambdas to search.

    ``user_lambdas`` are Parameters that the user made. Beside lambdas from ``p.lam``, one that has a value is searched
    only if asked. It is not among the problem's ``lambdas``, so that a loop over those leaves it alone.
    """

    model: Model
    variable: cp.Variable
    penalty: cp.Expression
    definition: cp.Constraint
    tunable: tuple[str, ...]
    user_lambdas: Mapping[str, cp.Parameter]


class ModelProblem(cp.Problem):
    """Base of the three problems; `LBPProblem` lists the attributes. The layers above use ``declaration``."""

    def __init__(self, model: Model) -> None:
        for _ in range(2):  # a second try has ids beyond those of any Parameter that came from another process
            objective, constraints = self._declare(model)
            if internals.has_distinct_ids([objective, *constraints]):
                break
        internals.declare(self, cp.Minimize(objective), constraints)
        keep_as_written(self)
        fast = fast_solver(self)
        fast.trusted = True
        fast.require_certifiable()

    def _declare(self, model: Model) -> tuple[cp.Expression, list[cp.Constraint]]:
        columns = model.columns
        response = model.response
        beta = cp.Variable((columns.free.size + columns.size) * response.n_predictors, name="coef")
        self.y = cp.Parameter(response.y.shape, nonneg=response.family.nonneg_response, name="y")
        internals.set_value(self.y, response.y.copy())
        used: dict[str, cp.Parameter] = {}
        parts = Parts(columns, beta, response, used)
        penalty = penalty_of(model.penalty, parts)
        if response.family.to_units is not None:  # a penalty is in units of the noise, and all else in those of y
            parts = Parts(columns, beta, response, used, response.family.to_units)
        constraints = constraints_of(model.constraints, parts)

        # The predictor has its own variable: conic solvers then see the design once, and the objective is cheap.
        f = cp.Variable(response.y.size, name="f")
        if isinstance(columns.matrix, Design) or response.n_predictors > 1:
            fitted = internals.DesignProduct(beta, model.design)
        else:  # CVXPY copies a constant into row order; transposed, its columns stay contiguous for the solver
            fitted = beta @ columns.matrix.T
        definition = f == (fitted + response.offset if response.offset.any() else fitted)
        loss = response.family.declare(response, self.y, f)
        require_convex("family", loss)

        user_lambdas = _user_lambdas([penalty, *constraints], used)
        searched = {name: parameter for name, parameter in user_lambdas.items() if not used or parameter.value is None}
        self.declaration = Declaration(model, beta, penalty, definition, (*used, *searched), user_lambdas)
        self.lambdas = Named("lambda", {name: parts.lam(name) for name in (*model.spare, *used)} | searched)
        self.coef = self._by_predictor(parts.coef)
        self.terms = parts.terms
        self._parts = parts
        return loss + penalty, [*constraints, definition]

    @classmethod
    def of(cls, model: Model, lambdas: Mapping[str, Any] | None = None) -> Self:
        """The problem of this model, with values for those of its lambdas that are given."""
        problem = cls.__new__(cls)
        ModelProblem.__init__(problem, model)
        for name, parameter in problem.possible_lambdas().items():
            if lambdas and name in lambdas:
                parameter.value = lambdas[name]
        return problem

    def possible_lambdas(self) -> Named:
        """The ``lambdas``, and the user's other Parameters that a grid may name."""
        return Named("lambda", {**self.lambdas, **self.declaration.user_lambdas})

    def present(self) -> tuple[Model, dict[str, Any]]:
        """The model and the lambdas at the Parameters' present values."""
        model = self.declaration.model
        if not np.array_equal(self.y.value, model.response.y):
            model = replace(model, response=replace(model.response, y=np.array(self.y.value)))
        return model, {name: parameter.value for name, parameter in self.possible_lambdas().items()}

    def _by_predictor(self, coef: cp.Expression) -> cp.Expression:
        count = self.declaration.model.response.n_predictors
        return coef if count == 1 else cp.reshape(coef, (coef.size // count, count), order="C")

    def _unpenalised(self, start: int, stop: int) -> cp.Expression:
        columns = self.declaration.model.columns
        variable = self.declaration.variable
        to_units = self.declaration.model.response.family.to_units
        return self._by_predictor(coefficients(columns, variable, slice(start, stop), 0, to_units))

    @cached_property
    def intercept(self) -> cp.Expression:
        return self._unpenalised(0, 1)[0] if self.declaration.model.response.family.has_intercept else cp.Constant(0.0)

    @cached_property
    def adjustment(self) -> cp.Expression | None:
        model = self.declaration.model
        start = int(model.response.family.has_intercept)
        stop = model.columns.free.size
        return self._unpenalised(start, stop) if stop > start else None

    @property
    def blocks(self) -> Mapping[str, cp.Expression]:
        return self._parts.blocks

    @cached_property
    def design(self) -> Array | LazyMatrix:
        columns = self.declaration.model.columns
        if isinstance(columns.matrix, Design):
            return LazyMatrix(columns)
        matrix = columns.matrix * (1.0 if columns.scale is None else columns.scale)
        matrix.flags.writeable = False
        return matrix[:, columns.free.size :]

    @property
    def column_kinds(self) -> Array:
        return self.declaration.model.columns.column_kinds

    def predict(self, X: TableLike, offset: ArrayLike | None = None) -> Array:
        """The mean at new rows, from the variables' present values, whichever problem or solver left them there.

        With several predictors it has a column for each. Cox's and the ordinal model give the linear predictor.
        """
        model = self.declaration.model
        function = present_function(self)
        if offset is None and model.response.offset.any():
            raise ValueError("This problem has an offset. Pass offset= for these rows; zeros leave it out.")
        columns = model.columns
        family = model.response.family
        known = tuple(axis.column for axis in columns.free.axes)
        used = {known[j].name for variables in function.dictionary.variables.values() for j in variables}
        X = aligned(expanded(X), {column.name: column.snp for column in known}, used)
        values = read_like(X, known, named=model.named, allow_unseen=False, owner="The problem")
        f = with_present_effects(self, function).predictor(values)
        if columns.centred and not family.has_intercept:
            f -= np.average(function.predictor(columns.values), axis=0, weights=model.response.weights)
        if offset is not None:
            f += checks.numbers("offset", offset, len(f))[:, None]
        return family.mean(f if f.shape[1] > 1 else f[:, 0])

    def solve(self, *args: Any, **options: Any) -> float:
        """Solve with the fast solver, or as ``solver=`` or ``solver_path=`` says; return the objective."""
        if len(args) > 1:
            raise TypeError("solve() takes every option but the solver by keyword.")
        solver = args[0] if args else options.pop("solver", None)
        path = options.pop("solver_path", None)
        if path is None:
            self._solve_by(solver, **options)
        elif solver is None:
            internals.try_in_turn(self, ModelProblem._solve_by, path, options)
        else:
            raise ValueError("Give either solver or solver_path, not both.")
        if cause := CAUSES.get(self.status.removesuffix("_inaccurate")):
            warnings.warn(cause, ConvergenceWarning, stacklevel=2)
        return float(self.value)

    def _solve_by(self, solver: Any, method: str | None = None, **options: Any) -> float:
        solver = chain.other_solver(solver)
        fast = fast_solver(self)
        request = chain.Request(solver, options, leads=True)
        method = method or ("lbp" if solver is None else None)
        if method != "lbp":
            fast.anatomy.inputs.refresh()  # names a Parameter that has no value
        if method is None and fast.is_lazy():
            began = time.perf_counter()
            if solution := chain.run(self, request, fast.start):
                publish(self, solution, time.perf_counter() - began, solver)
        else:
            super().solve(solver=solver, method=method, **options)
        return float(self.value)

    def __reduce__(self) -> tuple[Any, ...]:
        # CVXPY numbers its leaves by process, so a copy is declared afresh rather than unpickled.
        return type(self).of, self.present(), internals.Outcome(self)

    def __setstate__(self, outcome: internals.Outcome) -> None:
        outcome.restore(self)

    def __copy__(self) -> Self:
        problem = self.of(*self.present())
        internals.Outcome(self).restore(problem)
        return problem

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self.__copy__()


def _support(problem: ModelProblem) -> tuple[Array, Array]:
    """The positions and the present values of the nonzero coefficients."""
    coef = problem.declaration.variable.value
    if coef is None:
        raise ValueError("The problem has no solution yet. Call solve() or lc.tune first.")
    index = np.flatnonzero(coef)
    return index, coef[index]


def present_function(problem: ModelProblem) -> Function:
    """The function at the variables' present values, without any random effects."""
    return problem.declaration.model.function(*_support(problem))


def with_present_effects(problem: ModelProblem, function: Function) -> Function:
    """The function with the random effects that go with the variables' present values, if the family has any."""
    model = problem.present()[0]
    index, coef = _support(problem)
    fitted = problem.declaration.model.design.columns(index).times(coef)
    return with_predicted_effects(function, model.response, fitted + model.response.offset)


def _user_lambdas(pieces: Sequence[Any], used: Mapping[str, cp.Parameter]) -> dict[str, cp.Parameter]:
    """The nonnegative scalar Parameters that the user made, by name. A name that is taken gets a number."""
    ours = {parameter.id for parameter in used.values()}
    found = {leaf.id: leaf for piece in pieces for leaf in piece.parameters() if leaf.id not in ours}
    scalars = list(filter(can_be_lambda, found.values()))
    counts = Counter([*(parameter.name() for parameter in scalars), *used, *RESERVED])
    by_name = {}
    for k, parameter in enumerate(scalars):
        name = parameter.name()
        by_name[name if counts[name] == 1 else f"{name}[{k}]"] = parameter
    return by_name


def read_data(X: Any, y: Any, categorical: Any, family: Family, weights: Any, offset: Any) -> tuple[Table, Response]:
    table = read_table(X, categorical)
    require_complete(table.names, table.values)
    n_rows = len(table.values)
    offset = None if offset is None else checks.numbers("offset", offset, n_rows)
    response = family_for(family, y).read(y, checks.row_weights("weights", weights, n_rows), offset)
    return table, response.family.scaled(response, table.values, table.categorical)
