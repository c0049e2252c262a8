"""The hybrid route's step: the loss's quadratic model plus any cone program, solved by Clarabel."""

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.designs.base import Design, Violators
from lbp_solvers.losses.base import Loss, Point
from lbp_solvers.methods.iterate import BOTTOM, Solution, Start, Status
from lbp_solvers.penalties import DOWN, FREE_LAMBDA, LINEAR, RIDGE, UP, Penalty, RunPenalty
from lbp_solvers.steps.base import Certificate, Move, Step, cone_work
from lbp_solvers.subproblems.cones import ConeSubproblem
from lbp_solvers.subproblems.feasibility import restore
from lbp_solvers.subproblems.programs import STEEPEST, ConeProgram, Restriction

_SETTLED = 1e-8  # squared Newton decrement, relative to the objective's unit
_EXACT_MODEL = 1e-10  # error of the model's gradient after a step, in the subproblem's units
_STIFFEN = 4.0  # factor on the model's curvature after a step that it predicted badly
_BADLY_PREDICTED = 0.9  # the loss's rise over the model's squared step, which is 1/2 if the model is exact
_TRIES = 3  # settled steps whose answer may fail its check before the solver gives up
_FEWEST_COLUMNS = 20  # that a round may add to the working set
_MOST_NEEDED = 50  # columns that join at once because a constraint forbids them all to be zero
_FAR = 100.0  # a start so many units from the constraints needs a larger unit


class ConeStep(Step):
    """Adds the cone ``program`` to a penalty that has no groups or bounds.

    The working set only grows during a solve. Once the steps have settled and no column violates, the answer is
    polished: it gets exact zeros and meets every constraint. Only that very point has a finite gap, so only it can be
    optimal.
    """

    most_iterations = 100
    conic: ConeSubproblem

    def __init__(self, program: ConeProgram, most_work: float = np.inf) -> None:
        self.program = program
        self.work_left = most_work
        """As `cone_work` counts it. Once it is spent, no further subproblem is begun."""
        self.stiffness = 1.0
        """The factor on the model's curvature, which shortens the steps."""
        self.cone_cost = 0.0
        self.gap = np.inf
        self.failed_polishes = 0
        self.has_dual = False
        """Whether the iterate is the solution of ``conic``, whose dual then prices the other columns."""
        self.is_settled = False
        self.is_polished = False

    def begin(self, design: Design, loss: Loss, penalty: Penalty | RunPenalty, start: Start | None) -> None:
        assert isinstance(penalty, Penalty)
        self.penalty = penalty
        start = start.nonzero() if isinstance(start, Solution) else start
        super().begin(design, loss, penalty, start)
        self.state.regroup(np.union1d(self.program.needed()[:_MOST_NEEDED], start[0] if start and start[0].size else 0))

    def is_spent(self) -> bool:
        return False  # an answer that is not polished is of no use, so `propose` ends the solve

    def certificate(self) -> Certificate | None:
        if not self.has_dual:
            return None
        return Certificate(0.0, self.gap if self.is_polished else np.inf, self._gap_size())

    def _gap_size(self) -> float:
        return self.conic.cone.unit + self.state.rounding() / self.tol

    def violators(self, tol: float) -> Violators:
        state = self.state
        limit = max(_FEWEST_COLUMNS, state.index.size // 2)
        return state.design.violators(state.point, self._tilted(), state.index, state.coef, limit, tol)

    def regroup(self, violators: Violators) -> None:
        super().regroup(violators)
        self.is_settled = False

    def propose(self) -> Move | Status:
        if self.is_settled:
            self.is_settled = False
            if self._polish():
                return Move(self.state.coef, self.state.gradient(), np.inf)
            self.failed_polishes += 1
            if self.failed_polishes == _TRIES:
                return "optimal_inaccurate"
        self.is_polished = False
        while self.iterations < self.max_iter and self.work_left > 0:
            self.iterations += 1
            gram = self.state.curvature(exact=True)
            gradient = self.state.gradient()
            self.conic = self._subproblem(gram, gradient)
            self.work_left -= cone_work(len(gram), self.conic.cone.rows.size, self.conic.cone.matrix.nnz)
            if self.conic.solved:
                direction = self.conic.coef() - self.state.coef
                self.decrement = direction @ gram @ direction
                self.rounding = self.state.rounding()
                allowed_rise = _BADLY_PREDICTED * self.stiffness * self.decrement + 10 * self.rounding
                return Move(self.conic.coef(), gradient, allowed_rise)
            if status := self._widen():
                return status
        return "user_limit"

    def moved(self, has_gained: bool) -> Status | None:
        self.has_dual = has_gained
        if self.is_polished:
            return None
        if not has_gained:
            self.stiffness *= _STIFFEN
            return None
        self.cone_cost = self.conic.cone_cost()
        if self.state.objective() + self.cone_cost < BOTTOM:
            return "user_limit"
        is_short = self.decrement <= _SETTLED * self.conic.cone.unit + self.rounding
        self.is_settled = self.stiffness == 1 and (is_short or self._model_was_exact())
        self.stiffness = max(1.0, self.stiffness / _STIFFEN)
        return None

    def _subproblem(self, gram: Array, gradient: Array) -> ConeSubproblem:
        """The quadratic model and the cone program on the working set. Empty columns of ``gram`` become zero."""
        state = self.state
        table = self.state.penalty.table
        empty = np.flatnonzero(state.empty())
        unit = self._unit(gram)

        def restrict(unit: float) -> Restriction:
            scale = 1 / np.maximum(np.sqrt(gram.diagonal() / unit), table[UP] / (STEEPEST * unit))
            scale[empty] = 0.0  # to be taken from the constraints
            return Restriction(self.program, state.index, scale, unit)

        cone = restrict(unit)
        if (distance := cone.distance(state.coef)) > _FAR:
            cone = restrict(unit * distance**2)
        gram[empty, empty] = 0.0
        return ConeSubproblem(cone, self.stiffness * gram, state.slope(gradient), state.coef, table[UP], table[DOWN])

    def _unit(self, gram: Array) -> float:
        """What the loss would gain if every row could take its own Newton step, kept near the objective's size."""
        state = self.state
        # A written likelihood's term -y'f is held by the penalty, and may cancel nearly all of the loss.
        used = state.block.norms > 0
        linear = state.penalty.table[LINEAR] @ state.coef
        loss = abs(state.point.value + linear)
        penalty = abs(state.penalty.value(state.coef) - linear) + abs(self.cone_cost)
        curvatures = (gram.diagonal() - state.penalty.table[RIDGE])[used] / state.block.norms[used] ** 2
        curvature = np.median(curvatures) if used.any() else 0.0
        gain = state.point.gradient @ state.point.gradient / curvature if curvature > 0 else np.inf
        # Separable labels leave hardly any curvature, and an exact fit hardly any gradient.
        unit = max(min(gain, loss + penalty or gain), 1e-2 * penalty, 1e4 * state.rounding())
        return float(unit) if 0 < unit < np.inf else 1.0

    def _slope(self) -> Array:
        return self.state.slope(self.state.gradient())

    def _model_was_exact(self) -> bool:
        """Whether a further step would solve the same subproblem, in like units, as it does for a square loss."""
        if self.conic.model_error(self._slope()) > _EXACT_MODEL:
            return False
        return 0.1 < self._unit(self.state.curvature(fresh=False)) / self.conic.cone.unit < 10

    def _widen(self) -> Status | None:
        """After a subproblem has failed: take in all columns if it may be infeasible for want of them, or else end."""
        n_columns = self.state.design.shape[1]
        infeasible = "PrimalInfeasible" in self.conic.status
        if infeasible and self.state.index.size < n_columns:
            self.state.regroup(np.arange(n_columns))
            return None
        return "infeasible" if self.conic.status == "PrimalInfeasible" else "user_limit"

    def _tilted(self) -> Penalty:
        """The penalty with the subgradient that the subproblem's dual gives the cone program."""
        tilted = Penalty(self.penalty.table.copy(), self.penalty.group, self.penalty.radius, self.penalty.least)
        tilted.table[LINEAR] += self.conic.cone.program.slope(*self.conic.primal_dual())
        return tilted

    def _polish(self) -> bool:
        """Go to the first candidate that is feasible and has a small gap, if any. The most exact zeros come first."""
        state = self.state
        conic = self.conic
        for candidate in conic.candidates():
            if (x := restore(conic.cone, candidate)) is None:
                continue
            state.place(conic.cone.coef(x))
            self.gap = conic.gap(x, self._slope())
            if self.gap <= self.tol * self._gap_size():
                conic.x = x
                self.is_polished = True
                return True
        state.place(conic.coef())
        return False

    def _residual_inside(self) -> float:
        """The working set's KKT residual. A column without data is judged beside the largest gradient of any."""
        state = self.state
        tilted = self._tilted().take(self.state.index)
        noise = state.noise()
        noise = np.where(noise > 0, noise, max(noise.max(), np.abs(tilted.table[LINEAR]).max()))
        return tilted.optimality(state.gradient(), state.coef, noise / FREE_LAMBDA).worst

    def _inverse_root(self, support: Array, point: Point) -> Array:
        state = self.state
        if point is state.point:
            return self.conic.inverse_root(support)
        return self.conic.inverse_root(support, point.curvature(state.block) + np.diag(state.penalty.table[RIDGE]))

    def finish(self, solution: Solution) -> Solution:
        solution.cones = self.conic.primal_dual()
        if solution.status not in ("optimal", "optimal_inaccurate"):
            solution.kkt_residual = solution.duality_gap = np.inf
            return solution
        solution.kkt_residual = max(solution.kkt_residual, self._residual_inside())
        solution.duality_gap = self.gap
        if solution.kkt_residual**2 > 10 * self.tol:  # the gap grows as its square
            solution.status = "optimal_inaccurate"
        solution.probe = self._inverse_root
        return solution
