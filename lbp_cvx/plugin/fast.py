"""The fast solver of one problem: it keeps what was read, and brings any loss to smooth solves on the routes."""

from functools import partial
from typing import Any, TypeAlias
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np

from lbp_cvx.plugin.anatomy import Anatomy, describe
from lbp_cvx.plugin.predictor import Predictor
from lbp_cvx.plugin.routes import Task, outgrows_data
from lbp_cvx.plugin.values import now
from lbp_solvers.arrays import one_blas_thread
from lbp_solvers.designs.base import DenseDesign, Design, EnumerableDesign
from lbp_solvers.losses.base import Loss
from lbp_solvers.losses.composite import Narrowing
from lbp_solvers.losses.length import Length
from lbp_solvers.losses.pinball import Pinball
from lbp_solvers.methods.interior import minimise_pinball
from lbp_solvers.methods.iterate import BOTTOM, Iterate, Solution, Start
from lbp_solvers.methods.loop import TOLERANCE
from lbp_solvers.steps.base import Step
from lbp_solvers.steps.structure import sparse_columns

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
        solver = _solvers[problem] = FastSolver(Anatomy(problem))
    return solver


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

    def __init__(self, anatomy: Anatomy) -> None:
        self.anatomy = anatomy
        self.start: Start | None = None
        self.tuned: dict[int, Any] = {}
        """By id, the values that tuning has left in Parameters."""
        self.rewritten: Any = None
        """What the chain's rewrites have made of the problem, once they have been asked."""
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
            return True
        design: Any = self.design()
        return not isinstance(design, DenseDesign) and sparse_columns(design, now(anatomy.loss)) is None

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
        self, start: Start | None, *, tol: float = TOLERANCE, max_iter: int | None = None, parts: Parts | None = None
    ) -> Solution:
        """Solve at the Parameters' present values, with ``parts`` if given in place of the loss and the penalty.

        A warm start that leads nowhere is given up for a cold one.
        """
        self.anatomy.inputs.refresh()
        with one_blas_thread():
            parts = parts or (now(self.anatomy.loss), now(self.anatomy.penalty))
            solution = self._by_kind_of_loss(*parts, start, tol, max_iter)
            failed = solution.status in ("user_limit", "infeasible")
            if failed and start is not None and (max_iter or np.inf) >= Step.most_iterations:
                solution = self._by_kind_of_loss(*parts, None, tol, max_iter)
        return solution

    def _by_kind_of_loss(
        self, loss: Loss, penalty: Any, start: Start | None, tol: float, max_iter: int | None
    ) -> Solution:
        """A loss with kinks or a narrow bend is a sequence of smooth ones."""
        anatomy = self.anatomy
        if penalty.is_empty() or not all(constraint.value() for constraint in anatomy.fixed if constraint.size):
            return Iterate(self.design(), loss, now(anatomy.separable), None).solution("infeasible", np.inf, np.inf, 0)
        # A declared problem's sensitivity needs the interior point method's last step.
        if isinstance(loss, Pinball) and (loss.rounding or not (anatomy.direct and self._is_first_order())):
            return minimise_pinball(partial(self._by_routes, penalty, tol, None), loss, start, tol, max_iter)
        if isinstance(loss, Length) and not self._is_first_order():
            max_iter = max_iter or _MOST_LENGTH_STEPS
        if isinstance(loss, Narrowing):
            for wider in loss.wider if start is None else loss.wider[_WARM_WIDTHS:]:
                start = self._by_routes(penalty, _ROUGH, max_iter, wider, start)
                # The wider losses have the same straight ends.
                if start.status == "unbounded" or start.objective < BOTTOM:
                    return start
        return self._by_routes(penalty, tol, max_iter, loss, start)

    def _by_routes(self, penalty: Any, tol: float, max_iter: int | None, loss: Loss, start: Start | None) -> Solution:
        """By the first route that takes the problem, and the next for as long as one hands over."""
        task = Task(self.design(), loss, penalty, start, tol, max_iter)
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
