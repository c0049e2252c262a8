"""The fast solver of one problem: it keeps what was read, and brings any loss to smooth solves on the routes."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias, cast
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np

from lbp_cvx.plugin.anatomy import Anatomy, describe
from lbp_cvx.plugin.budget import Budget, Sides
from lbp_cvx.plugin.concave.sizes import with_first_weights
from lbp_cvx.plugin.concave.steps import Concave
from lbp_cvx.plugin.concave.tangent import tangents_in
from lbp_cvx.plugin.costs import outgrows_data
from lbp_cvx.plugin.internals import DesignProduct
from lbp_cvx.plugin.predictor import Predictor
from lbp_cvx.plugin.routes import Task
from lbp_cvx.plugin.trees import nodes
from lbp_cvx.plugin.values import assuming, now
from lbp_solvers.arrays import one_blas_thread
from lbp_solvers.designs.base import DenseDesign, Design, EnumerableDesign
from lbp_solvers.losses.base import Loss
from lbp_solvers.losses.composite import Narrowing
from lbp_solvers.losses.length import Length
from lbp_solvers.losses.limits import Limits
from lbp_solvers.losses.pinball import Pinball
from lbp_solvers.methods.budget import BudgetSearch, Slice, first_lambda
from lbp_solvers.methods.interior import minimise_pinball
from lbp_solvers.methods.iterate import BOTTOM, Iterate, Solution, Start
from lbp_solvers.methods.loop import TOLERANCE
from lbp_solvers.methods.multipliers import minimise_within
from lbp_solvers.methods.separable import is_due_at_once
from lbp_solvers.steps.base import Step
from lbp_solvers.steps.kinked import LossAtom
from lbp_solvers.structured.hessians import sparse_rows, split_rows

Parts: TypeAlias = tuple[Loss, Any]

_NEGLIGIBLE = 1e-7  # of the largest coefficient: what an interior point method leaves in place of zero
_MOST_LENGTH_STEPS = 100  # the square-root loss takes about ten, unless it is creeping toward an exact fit
_WARM_WIDTHS = 2  # the widest stand-ins for a narrow bend, which a warm start can do without
_ROUGH = 0.1  # the tolerance of a solve that only gives a start
_solvers: "WeakKeyDictionary[cp.Problem, FastSolver]" = WeakKeyDictionary()


def fast_solver(problem: cp.Problem) -> "FastSolver":
    """The problem's solver. The problem is read on first use, as a CVXPY problem's expressions never change."""
    if (solver := _solvers.get(problem)) is None:
        require_dcp(problem)
        solver = _solvers[problem] = _read(problem)
    return solver


def _read(problem: cp.Problem) -> "FastSolver":
    """As its Lagrangian, if it has a budget and that is native; otherwise as it is."""
    products = (node for row in problem.constraints for node in nodes(row) if isinstance(node, DesignProduct))
    is_reweighted = bool(tangents_in(problem))
    unlisted = is_reweighted and any(not isinstance(node.design, EnumerableDesign) for node in products)
    convex = with_first_weights(problem) if unlisted else problem
    budget = Budget.of(convex)
    if not budget or (anatomy := Anatomy(budget.lagrangian)).route != "native":
        budget = None
        anatomy = Anatomy(convex)
    return FastSolver(anatomy, budget, Concave(problem, anatomy, unlisted=unlisted) if is_reweighted else None)


def require_dcp(problem: cp.Problem) -> None:
    """Raise CVXPY's own error, after a line that names the culprit."""
    if problem.is_dcp():
        return
    culprit = next(piece for piece in [problem.objective, *problem.constraints] if not piece.is_dcp())
    hint = " A Parameter that weights a norm must be declared with nonneg=True." if culprit.parameters() else ""
    try:
        problem.get_problem_data(None)
    except cp.error.DCPError as error:
        raise cp.error.DCPError(
            f"The problem is not convex by CVXPY's DCP rules, because of {describe(culprit)}.{hint}\n{error}"
        ) from None


class FastSolver:
    """A problem's anatomy, and the solution that its next ``solve`` starts from."""

    def __init__(self, anatomy: Anatomy, budget: Budget | None, concave: Concave | None) -> None:
        self.anatomy = anatomy
        self.budget = budget
        """If there is one, the anatomy is that of its Lagrangian."""
        self.concave = concave
        """Any reweighted penalties. `run` solves the convex step at their present tangents."""
        self.start: Start | None = None
        self.tuned: dict[int, Any] = {}
        """By id, the values that tuning has left in Parameters."""
        self.trusted = False
        """Whether the native objective is reported as it is, without CVXPY evaluating the expression again."""

    @property
    def predictor(self) -> Predictor:
        if self.anatomy.predictor is None:
            raise ValueError(f"The problem has no linear predictor: {self.anatomy.reason}.")
        return self.anatomy.predictor

    def design(self) -> Design:
        design: Design = now(self.predictor.design)
        return design

    def is_lazy(self) -> bool:
        """Whether the design is too large to be handed to CVXPY."""
        predictor = self.anatomy.predictor
        return predictor is not None and isinstance(predictor.design, Design) and predictor.design.lazy

    def is_too_dense(self) -> bool:
        """Whether interior point steps would factor a Gram matrix far larger than the data, as in smoothing."""
        anatomy = self.anatomy
        if anatomy.direct is None or not (anatomy.direct.has_kinks or anatomy.remainder) or self._is_first_order():
            return False
        anatomy.inputs.refresh()
        if not outgrows_data(self.design(), now(anatomy.penalty)):
            return False
        if anatomy.atoms is None or anatomy.direct.kind == "norm":
            return self._loss_atom(now(anatomy.loss), now(anatomy.penalty)) is None
        design: Any = self.design()
        loss = now(anatomy.loss)
        if isinstance(design, DenseDesign) or sparse_rows(design, loss):
            return False
        if not now(anatomy.atoms.composite).keeps_pattern:
            return True
        return split_rows(design.columns(np.arange(design.shape[1])), loss.at(np.zeros(design.shape[0]))) is None

    def is_slower_than_cvxpy(self) -> bool:
        """Whether the first route's predicted work is more than Clarabel's on the whole problem."""
        self.anatomy.inputs.refresh()
        is_repeated = self.budget is not None or isinstance(now(self.anatomy.loss), Limits)
        return self.anatomy.routes[0].is_slower_than_cvxpy(self.anatomy, is_repeated=is_repeated)

    def _is_first_order(self) -> bool:
        return any(route.is_first_order for route in self.anatomy.routes[:1])

    def require_certifiable(self) -> None:
        """Refuse what cannot be proved optimal for a lazy design."""
        route = self.anatomy.route
        if (
            self.is_lazy()
            and route != "native"
            and (route == "conic" or not isinstance(self.design(), EnumerableDesign))
        ):
            raise ValueError(
                f"The optimum cannot be certified over {self.design().shape[1]:,} columns that are never built: "
                f"{self.anatomy.reason}. A smooth loss with l1 weights, a ridge and sign bounds always can be. "
                "Or shrink the problem until its design can be held in memory."
            )

    def run(
        self,
        start: Start | None,
        *,
        tol: float = TOLERANCE,
        max_iter: int | None = None,
        parts: Callable[[], Parts] | None = None,
        is_hurried: bool = False,
    ) -> Solution:
        """Solve at the Parameters' present values. ``parts`` may give another loss and penalty at those.

        For ``is_hurried``, see `Task`.
        """
        self.anatomy.inputs.refresh()
        parts = parts or self._parts
        solve = partial(self._solve, parts, tol, max_iter, is_hurried)
        with one_blas_thread():
            return self._within_budget(self.budget, solve, parts(), tol, start) if self.budget else solve(start)

    def settled(
        self, start: Start | None, *, tol: float, max_iter: int | None = None, parts: Callable[[], Parts] | None = None
    ) -> Solution:
        """As `run`, but repeated until the weights of any reweighted penalties stay."""
        step = partial(self.run, tol=tol, max_iter=max_iter, parts=parts)
        return cast(Solution, self.concave.settle(step, start, tol, max_iter).solution if self.concave else step(start))

    def _parts(self) -> Parts:
        penalty = now(self.anatomy.penalty)
        return now(self.anatomy.loss), self.concave.lightened(penalty) if self.concave else penalty

    @contextmanager
    def at_lambda(self, lam: float) -> Iterator[None]:
        """Let the anatomy's values be those at this lambda of the budget, if there is one."""
        with assuming([(self.budget.lam, lam)] if self.budget else []):
            self.anatomy.inputs.refresh()
            yield

    def _within_budget(
        self, budget: Budget, solve: Callable[[Start | None], Solution], parts: Parts, tol: float, start: Start | None
    ) -> Solution:
        sides = Sides(budget, self.anatomy, *parts)

        def slice_at(lam: float, start: Start | None) -> Slice:
            with self.at_lambda(lam):
                solution = solve(start)
                penalty = sides.penalty(solution, lam)
            return Slice(lam, solution, sides.loss(solution), penalty)

        lam = start.budget.lam if isinstance(start, Solution) and start.budget and start.budget.binds else 0.0
        is_warm = lam > 0
        found = BudgetSearch(slice_at, budget.bound(), tol).run(
            lam if is_warm else sides.guess(), start, is_warm=is_warm
        )
        return budget.spent(self.predictor, found)

    def _solve(
        self, parts: Callable[[], Parts], tol: float, max_iter: int | None, is_hurried: bool, start: Start | None
    ) -> Solution:
        """A warm start that leads nowhere is given up for a cold one."""
        loss, penalty = parts()
        solution = self._by_kind_of_loss(loss, penalty, start, tol, max_iter, is_hurried)
        failed = solution.status in ("user_limit", "infeasible")
        if failed and start is not None and (max_iter or np.inf) >= Step.most_iterations:
            solution = self._by_kind_of_loss(loss, penalty, None, tol, max_iter, is_hurried)
        return solution

    def _by_kind_of_loss(
        self, loss: Loss, penalty: Any, start: Start | None, tol: float, max_iter: int | None, is_hurried: bool
    ) -> Solution:
        """A loss with kinks or a narrow bend is an atom of one structured solve, or a sequence of smooth losses."""
        anatomy = self.anatomy
        if penalty.is_empty() or not all(constraint.value() for constraint in anatomy.fixed if constraint.size):
            return Iterate(self.design(), loss, now(anatomy.separable), None).solution("infeasible", np.inf, np.inf, 0)
        by_routes = partial(self._by_routes, penalty, is_hurried=is_hurried)
        if atom := self._loss_atom(loss, penalty):
            solution = by_routes(tol, max_iter, loss, start, loss_atom=atom)
            if solution.status == "optimal" or is_hurried or max_iter:
                return solution
        # A declared problem's sensitivity needs the interior point method's last step.
        if isinstance(loss, Pinball) and (loss.rounding or not (anatomy.direct and self._is_first_order())):
            return minimise_pinball(partial(by_routes, tol, None), loss, start, tol, max_iter)
        if isinstance(loss, Limits):
            return minimise_within(partial(by_routes, tol, None), self._stiffened(loss), start, tol, max_iter)
        if isinstance(loss, Length) and not self._is_first_order():
            max_iter = max_iter or _MOST_LENGTH_STEPS
        if isinstance(loss, Narrowing):
            for wider in loss.wider if start is None else loss.wider[_WARM_WIDTHS:]:
                start = by_routes(_ROUGH, max_iter, wider, start)
                # The wider losses have the same straight ends.
                if start.status == "unbounded" or start.objective < BOTTOM:
                    return start
        return by_routes(tol, max_iter, loss, start)

    def _stiffened(self, limits: Limits) -> Limits:
        """With the stiffness at which a first round has some columns."""
        cost = self.anatomy.sign * self.anatomy.objective
        return replace(
            limits, stiffness=2 / first_lambda(self.design(), limits, partial(self.predictor.value_of, cost))
        )

    def _loss_atom(self, loss: Loss, penalty: Any) -> LossAtom | None:
        """The loss as an atom, if one structured solve should take it beside the penalty."""
        anatomy = self.anatomy
        if anatomy.direct is None or not isinstance(loss, Pinball | Narrowing):
            return None
        if anatomy.atoms:
            composite = now(anatomy.atoms.composite)
            is_due = composite.keeps_pattern and not composite.affine.singular_blocks  # which need `Whitening`
        else:
            is_due = anatomy.remainder is None and isinstance(loss, Pinball) and is_due_at_once(self.design(), penalty)
        return LossAtom.of(self.design(), loss) if is_due else None

    def _by_routes(
        self, penalty: Any, tol: float, max_iter: int | None, loss: Loss, start: Start | None, **options: Any
    ) -> Solution:
        """By the first route that takes the problem, and the next for as long as one hands over.

        ``options`` are the task's other fields.
        """
        task = Task(self.design(), loss, penalty, start, tol, max_iter, **options)
        for route in self.anatomy.routes:
            solution = route.solve(self.anatomy, task)
            if solution is not None and not route.hands_over(self.anatomy, task, solution):
                break
        assert solution is not None
        return solution

    def start_from_variables(self) -> Start | None:
        """Another solver's answer as a start; the optimality conditions then fix its support."""
        values = [variable.value for variable in self.predictor.variables]
        if self.is_lazy() or any(value is None for value in values):
            return None
        coef = np.concatenate([np.ravel(value) for value in values])
        index = np.flatnonzero(np.abs(coef) > _NEGLIGIBLE * np.abs(coef).max(initial=0.0))
        return index, coef[index]
