"""Every use of CVXPY beyond its public interface is in this folder. Here are our atoms, and a problem's results."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.atom import Atom
from cvxpy.lin_ops.lin_utils import ID_COUNTER, create_const, mul_expr
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from cvxpy.reductions.dcp2cone.dcp2cone import Dcp2Cone
from cvxpy.reductions.solution import Solution
from scipy import sparse

from lbp_solvers.arrays import Array
from lbp_solvers.designs.base import Design
from lbp_solvers.losses.base import Loss
from lbp_solvers.losses.explicit import Derivatives

SWITCHES = ("gp", "qcp", "nlp", "requires_grad", "enforce_dpp", "ignore_dpp", "bibtex", "solver_verbose")
"""CVXPY's own options that do nothing when false."""
COMPILING = ("enforce_dpp", "ignore_dpp", "canon_backend")


class _Rules:
    """The rules that our atoms share: real, convex, of either sign, and monotone in no argument.

    They are stated here even where CVXPY has the same default, since a release may withdraw a default.
    """

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def is_complex(self) -> bool:
        return False

    def is_imag(self) -> bool:
        return False

    def is_atom_convex(self) -> bool:
        return True

    def is_atom_log_log_convex(self) -> bool:
        return False

    def is_atom_log_log_concave(self) -> bool:
        return False

    def is_incr(self, idx: int) -> bool:
        return False

    def is_decr(self, idx: int) -> bool:
        return False

    def _domain(self) -> list[cp.Constraint]:
        return []

    def _supports_diffengine(self) -> bool:
        """That backend of CVXPY's knows only CVXPY's atoms."""
        return False


class DesignProduct(_Rules, AffAtom):
    """``design @ x`` for a design that is not a plain matrix. CVXPY can compile it unless it is lazy."""

    def __init__(self, x: cp.Expression, design: Design) -> None:
        self.design = design
        super().__init__(x)

    def get_data(self) -> list[Any]:
        return [self.design]

    def name(self) -> str:
        return f"design @ {self.args[0].name()}"

    def shape_from_args(self) -> tuple[int, ...]:
        return (self.design.shape[0],)

    def is_atom_concave(self) -> bool:
        return True

    def numeric(self, values: list[Array]) -> Array:
        index = np.flatnonzero(values[0])
        return self.design.columns(index).times(values[0][index])

    def _matrix(self) -> sparse.csc_array:
        if self.design.lazy:
            raise cp.error.SolverError(
                f"A design of {self.design.shape[0]:,} by {self.design.shape[1]:,} is too large for CVXPY to compile. "
                "Use method='lbp', or the solve() of the problem that the design came from."
            )
        return sparse.csc_array(self.design.columns(np.arange(self.design.shape[1])).toarray())

    def _grad(self, values: list[Array]) -> list[Any]:
        return [self._matrix().T.tocsc()]

    def graph_implementation(self, arguments: list[Any], shape: tuple[int, ...], data: Any = None) -> Any:
        matrix = self._matrix()
        return mul_expr(create_const(matrix, matrix.shape, sparse=True), arguments[0], shape), []


@dataclass(frozen=True, eq=False)
class LossRule:
    """Two statements of one loss of ``f`` and ``y``.

    ``fast(y, offset, factor)`` is the solver's ``factor * loss(f + offset, y)``. ``expand(f, y)`` is a DPP expression
    whose least value within its constraints is the loss, and ``cones`` are atoms that need the same cones.
    """

    name: str
    fast: Callable[[Array, Array, Any], Loss]
    expand: Callable[[cp.Expression, cp.Expression], tuple[cp.Expression, list[cp.Constraint]]]
    cones: tuple[type, ...]
    response: Any = None
    """For a loss that users may write by hand, the response whose summed loss it is."""
    rows: Callable[[Array, Array], Derivatives] | None = None
    """Makes the atom one with an entry for each row, and gives their derivatives in ``f``, from ``y`` and ``f``.

    ``factor`` may then have an entry for each row too, and ``response`` makes one from ``y`` and weights.
    """
    join: Callable[[list["LossRule"]], "LossRule"] | None = None
    """For a loss that is no sum over rows: the rule of a sum of such losses, on their rows one after another."""


class KnownLoss(_Rules, Atom):
    """A convex loss of the vector ``f``, for a constant or Parameter ``y``, that both kinds of solver understand."""

    def __init__(self, f: cp.Expression, y: cp.Expression, rule: LossRule) -> None:
        self.rule = rule
        super().__init__(f, y)

    def get_data(self) -> list[Any]:
        return [self.rule]

    def name(self) -> str:
        return f"{self.rule.name}({self.args[0].name()})"

    def atoms(self) -> list[type]:
        return list(dict.fromkeys([*super().atoms(), *self.rule.cones]))

    def shape_from_args(self) -> tuple[int, ...]:
        return self.args[0].shape if self.rule.rows else ()

    def is_atom_concave(self) -> bool:
        return False

    def _point(self, values: list[Array]) -> Any:
        f = np.ravel(values[0]).astype(float)
        return self.rule.fast(np.asarray(values[1], dtype=float), np.zeros(f.size), 1.0).at(f)

    def numeric(self, values: list[Array]) -> Any:
        if self.rule.rows:
            return self.rule.rows(np.asarray(values[1], dtype=float), np.asarray(values[0], dtype=float))[0]
        return np.float64(self._point(values).value)

    def _grad(self, values: list[Array]) -> list[Any]:
        gradient = self._point(values).gradient
        in_f = sparse.diags_array(gradient, format="csc") if self.rule.rows else sparse.csc_array(gradient[:, None])
        return [in_f, sparse.csc_array((self.args[1].size, self.size))]  # y holds no variable


def jacobians(node: cp.Expression, values: list[Array]) -> list[Any]:
    """An atom's derivatives in each argument, with a row for each of its entries in column order.

    Those of CVXPY's nonlinear atoms may be missing or wrong.
    """
    return list(node._grad(values))


def options_of(node: cp.Expression) -> list[cp.Expression]:
    """The expressions that an atom holds beside its arguments."""
    return [option for option in node.get_data() or () if isinstance(option, cp.Expression)] if node.args else []


@contextmanager
def overriding(callback: cp.CallbackParam, value: Any) -> Iterator[None]:
    """Give a callback this value for a while."""
    function = callback._callback
    callback._callback = lambda: value
    try:
        yield
    finally:
        callback._callback = function


def _expand(loss: KnownLoss, arguments: list[cp.Expression], **context: Any) -> tuple[cp.Expression, list[Any]]:
    """Rewrite a `KnownLoss` in cones, for CVXPY's own solvers."""
    expression, constraints = loss.rule.expand(*arguments)
    conic = Dcp2Cone(**context).apply(cp.Problem(cp.Minimize(expression), constraints))[0]
    return conic.objective.expr, conic.constraints


CANON_METHODS[KnownLoss] = _expand


class Weight(cp.Parameter):
    """A nonnegative scalar Parameter that takes a float at once; CVXPY's check would be a tenth of a slice's time."""

    def _validate_value(self, value: Any, *args: Any, **options: Any) -> Any:
        if isinstance(value, float) and value >= 0 and self.attributes["nonneg"] and not self.shape:
            return np.array(value)
        return super()._validate_value(value, *args, **options)


class Derived(cp.CallbackParam):
    """A callback whose values are valid already. They follow its ``owner``'s ``anchor``, which a solve moves."""

    def __init__(self, owner: Any, callback: Callable[[], Any], shape: Any, **attributes: Any) -> None:
        super().__init__(callback, shape, **attributes)
        self.owner = owner

    def _validate_value(self, value: Any, *args: Any, **options: Any) -> Any:
        return np.asarray(value)


def has_distinct_ids(pieces: list[Any]) -> bool:
    """Whether no two leaves, atoms or constraints share an id. CVXPY's later ids are moved past all of them.

    Each process numbers its own, so one that was unpickled can have the id of one that is made here.
    """
    owners: dict[int, set[int]] = {}
    while pieces:
        for piece in pieces:
            if hasattr(piece, "id"):
                owners.setdefault(piece.id, set()).add(id(piece))
        pieces = list({id(arg): arg for piece in pieces for arg in piece.args}.values())
    ID_COUNTER.count = max(ID_COUNTER.count, max(owners, default=0) + 1)
    return all(len(objects) == 1 for objects in owners.values())


def value_at(expression: cp.Expression, values: Mapping[int, Any]) -> Any:
    """The expression's value if the leaves with these ids had these values."""
    if not expression.args:
        return values[expression.id] if getattr(expression, "id", None) in values else expression.value
    if not hasattr(expression, "numeric") or not expression.size:
        return expression.value
    arguments = [value_at(argument, values) for argument in expression.args]
    return None if any(argument is None for argument in arguments) else expression.numeric(arguments)


def set_value(leaf: cp.Expression, value: Any) -> None:
    """Set a Parameter or Variable to a value known to be valid, without CVXPY's slow validation."""
    leaf.save_value(value)


def unpack(
    problem: cp.Problem,
    status: str,
    value: float,
    primal: dict[int, Any],
    dual: dict[int, Any],
    *,
    trust_value: bool = False,
) -> None:
    """Hand a result to the problem.

    CVXPY evaluates the objective again, which is slow, and touches every coefficient of a lazy design;
    ``trust_value`` skips that.
    """
    solution = Solution(status, value, primal, dual, {})
    if not trust_value or not primal:
        problem.unpack(solution)
        return
    for variable in problem.variables():
        variable.save_value(primal[variable.id])
    for constraint in problem.constraints:
        if constraint.id in dual:
            constraint.save_dual_value(dual[constraint.id])
    problem._value = value
    problem._status = status
    problem._solution = solution


def set_status(problem: cp.Problem, status: str) -> None:
    problem._status = problem._solution.status = status


def set_stats(
    problem: cp.Problem,
    name: str,
    seconds: float,
    iterations: int | None,
    extra: dict[str, Any],
    setup: float | None = None,
) -> None:
    problem._solver_stats = SolverStats(name, seconds, setup, iterations, extra)


def declare(problem: cp.Problem, objective: cp.Minimize, constraints: list[cp.Constraint]) -> None:
    """Initialise a problem without CVXPY's advice to vectorise an objective of thousands of terms."""
    cp.Problem.__init__(problem, cp.Minimize(0), constraints)
    problem._objective = problem.args[0] = objective


def plain_problem(objective: cp.Minimize | cp.Maximize, constraints: list[cp.Constraint]) -> cp.Problem:
    """A problem that is made from the user's, who has had that advice."""
    problem = cp.Problem.__new__(cp.Problem)
    declare(problem, objective, [])
    problem._constraints = problem.args[1] = constraints
    return problem


def with_arguments(node: Any, arguments: list[cp.Expression]) -> Any:
    """The node with other arguments. They keep their positions, where CVXPY would merge a sum into a sum."""
    copy = node.copy(arguments)
    if isinstance(node, AddExpression):
        copy.args = arguments
    return copy


def solve_quietly(
    problem: cp.Problem, solver: Any, *, warm_start: bool = True, verbose: bool = False, **options: Any
) -> None:
    """CVXPY's solve of a DCP problem, for a caller that reads the status and so needs no warning of inaccuracy."""
    for_cvxpy = {name: options.pop(name) for name in (*COMPILING, *SWITCHES) if name in options}
    compiling = {name: for_cvxpy[name] for name in COMPILING if name in for_cvxpy}
    data, chain, inverse = problem.get_problem_data(solver, verbose=verbose, solver_opts=options, **compiling)
    result = chain.solve_via_data(problem, data, warm_start, for_cvxpy.get("solver_verbose", verbose), options)
    solution = chain.invert(result, inverse)
    if solution.status in cp.settings.ERROR:
        raise cp.error.SolverError(f"The solver {chain.solver.name()} failed. Try another solver.")
    problem.unpack(solution)
    problem._solver_stats = SolverStats.from_dict(solution.attr, chain.solver.name())


def try_in_turn(problem: cp.Problem, solve: Callable[..., float], path: Any, options: dict[str, Any]) -> float:
    """``solve(problem, solver=..., **options)`` along a ``solver_path``, by CVXPY's own rules."""
    return float(problem._solve_solver_path(solve, path, (), options))


def forget_solver(problem: cp.Problem) -> None:
    """Drop the Clarabel object that CVXPY keeps, which cannot be copied or pickled and gives no warm start."""
    problem._solver_cache.pop(cp.CLARABEL, None)


CANON_BACKENDS = {value for name, value in vars(cp.settings).items() if name.endswith("_CANON_BACKEND")}
