"""The hybrid solver: Newton's method on a working set of columns outside, a cone program inside."""

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.designs.base import Design
from lbp_solvers.losses.base import Loss, Point
from lbp_solvers.methods.iterate import BOTTOM, Iterate, Start
from lbp_solvers.methods.newton import TOLERANCE
from lbp_solvers.methods.solution import Solution, Status
from lbp_solvers.penalties import DOWN, FREE_LAMBDA, LINEAR, RIDGE, UP, Penalty
from lbp_solvers.subproblems.cones import ConeStep
from lbp_solvers.subproblems.feasibility import restore
from lbp_solvers.subproblems.programs import STEEPEST, ConeProgram, Restriction

MAX_STEPS = 100
_SETTLED = 1e-8  # squared Newton decrement, relative to the objective's unit
_EXACT_MODEL = 1e-10  # error of the model's gradient after a step, in the subproblem's units
_STIFFEN = 4.0  # factor on the model's curvature after a step that it predicted badly
_BADLY_PREDICTED = 0.9  # the loss's rise over the model's squared step, which is 1/2 if the model is exact
_TRIES = 3  # settled steps whose answer may fail its check before the solver gives up
_FEWEST_COLUMNS = 20  # that a round may add to the working set
_MOST_NEEDED = 50  # columns that join at once because a constraint forbids them all to be zero
_FAR = 100.0  # a start so many units from the constraints needs a larger unit


def minimise_with_cones(
    design: Design,
    loss: Loss,
    penalty: Penalty,
    program: ConeProgram,
    start: Start | None = None,
    *,
    tol: float = TOLERANCE,
    max_iter: int = MAX_STEPS,
) -> Solution:
    """Minimise ``loss(design @ c) + penalty(c)`` plus a cone program.

    The penalty has no groups or bounds. The status is ``optimal`` only if the very point that is returned meets
    every constraint, and the subproblem's dual certifies it to ``tol`` against all columns.
    """
    search = _Search(design, loss, penalty, program, start, tol)
    for iteration in range(1, max_iter + 1):
        if status := search.iterate():
            return search.result(status, iteration)
    return search.result("user_limit", max_iter)


class _Search:
    """The iterate and its working set, which only grows during a solve and is trimmed between solves."""

    step: ConeStep

    def __init__(
        self, design: Design, loss: Loss, penalty: Penalty, program: ConeProgram, start: Start | None, tol: float
    ) -> None:
        self.penalty = penalty
        self.program = program
        self.promised = tol
        self.tol = tol / 10
        if isinstance(start, Solution):
            start = start.nonzero()
        self.state = Iterate(design, loss, penalty, start)
        needed = program.needed()[:_MOST_NEEDED]
        self.state.regroup(np.union1d(needed, start[0] if start and start[0].size else 0))
        self.stiffness = 1.0
        self.tries = 0
        self.cone_cost = 0.0
        self.residual = self.gap = np.inf

    def iterate(self) -> Status | None:
        """Take one step, and give the status if it was the last."""
        state = self.state
        gram = state.curvature(exact=True)
        gradient = state.block.correlate(state.point.gradient)
        self.step = step = self._subproblem(gram, gradient)
        if not step.solved:
            return self._widen()
        before = state.point.value
        move = step.coef() - state.coef
        decrement = move @ gram @ move
        rounding = state.rounding()
        old = state.coef
        state.place(step.coef())
        if state.point.value - before - gradient @ move > _BADLY_PREDICTED * self.stiffness * decrement + 10 * rounding:
            state.place(old)
            self.stiffness *= _STIFFEN
            return None
        self.cone_cost = step.cone_cost()
        if state.objective() + self.cone_cost < BOTTOM:
            return "user_limit"
        settled = self.stiffness == 1 and (decrement <= _SETTLED * step.cone.unit + rounding or self._model_was_exact())
        self.stiffness = max(1.0, self.stiffness / _STIFFEN)
        return None if self._grow() or not settled else self._finish()

    def _subproblem(self, gram: Array, gradient: Array) -> ConeStep:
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
        return ConeStep(cone, self.stiffness * gram, state.slope(gradient), state.coef, table[UP], table[DOWN])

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
        return self.state.slope(self.state.block.correlate(self.state.point.gradient))

    def _model_was_exact(self) -> bool:
        """Whether a further step would solve the same subproblem, in like units, as it does for a square loss."""
        if self.step.model_error(self._slope()) > _EXACT_MODEL:
            return False
        return 0.1 < self._unit(self.state.curvature(fresh=False)) / self.step.cone.unit < 10

    def _widen(self) -> Status | None:
        """A subproblem may be infeasible for want of columns."""
        n_columns = self.state.design.shape[1]
        infeasible = "PrimalInfeasible" in self.step.status
        if infeasible and self.state.index.size < n_columns:
            self.state.regroup(np.arange(n_columns))
            return None
        return "infeasible" if self.step.status == "PrimalInfeasible" else "user_limit"

    def _tilted(self) -> Penalty:
        """The penalty with the subgradient that the subproblem's dual gives the cone program."""
        tilted = Penalty(self.penalty.table.copy(), self.penalty.group, self.penalty.radius, self.penalty.least)
        tilted.table[LINEAR] += self.step.cone.program.slope(*self.step.primal_dual())
        return tilted

    def _grow(self) -> bool:
        """Add the columns that the iterate violates most, and say whether there were any."""
        state = self.state
        limit = max(_FEWEST_COLUMNS, state.index.size // 2)
        extra, self.residual = state.design.violators(
            state.point, self._tilted(), state.index, state.coef, limit, self.tol
        )
        if self.residual > self.tol:
            state.regroup(np.concatenate([state.index, extra]))
        return self.residual > self.tol

    def _finish(self) -> Status | None:
        """Move to the first candidate that is feasible and certified. They come with the most exact zeros first."""
        state = self.state
        step = self.step
        for candidate in step.candidates():
            if (x := restore(step.cone, candidate)) is None:
                continue
            state.place(step.cone.coef(x))
            self.gap = step.gap(x, self._slope())
            if self.gap <= self.tol * step.cone.unit + state.rounding():
                step.x = x
                return None if self._grow() else "optimal"
        state.place(step.coef())
        self.tries += 1
        return "optimal_inaccurate" if self.tries == _TRIES else None

    def _residual_inside(self) -> float:
        """The working set's KKT residual. A column without data is judged beside the largest pull on any."""
        state = self.state
        tilted = self._tilted().take(self.state.index)
        noise = state.block.norms * state.point.magnitude
        noise = np.where(noise > 0, noise, max(noise.max(), np.abs(tilted.table[LINEAR]).max()))
        return tilted.optimality(state.block.correlate(state.point.gradient), state.coef, noise / FREE_LAMBDA).worst

    def _inverse_root(self, support: Array, point: Point) -> Array:
        state = self.state
        if point is state.point:
            return self.step.inverse_root(support)
        return self.step.inverse_root(support, point.curvature(state.block) + np.diag(state.penalty.table[RIDGE]))

    def result(self, status: Status, iterations: int) -> Solution:
        state = self.state
        solution = state.solution(status, np.inf, np.inf, iterations)
        if status in ("optimal", "optimal_inaccurate"):
            solution.kkt_residual = max(self.residual, self._residual_inside())
            solution.duality_gap = self.gap
            if solution.kkt_residual**2 > self.promised:  # the gap grows as its square
                solution.status = "optimal_inaccurate"
            solution.probe = self._inverse_root
        solution.cones = self.step.primal_dual()
        return solution
