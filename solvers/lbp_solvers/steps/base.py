"""What the outer loop asks of its inner step."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.designs.base import Design, Violators
from lbp_solvers.losses.base import Loss
from lbp_solvers.methods.iterate import Iterate, Solution, Start, Status
from lbp_solvers.penalties import Penalty, RunPenalty

_ROW_ENTRIES = 4  # stored entries that cost Clarabel as much as one more row


def cone_work(n_dense: int, n_rows: int, n_entries: float) -> float:
    """The work of a conic solve with a dense Hessian of ``n_dense`` columns, counted in stored entries."""
    return n_dense**2 / 2 + _ROW_ENTRIES * n_rows + n_entries


class Move(NamedTuple):
    """Coefficients on the working set to go to, and the loss's gradient at the present ones.

    The line search may stop anywhere on the way, unless there is an ``allowed_rise``. Then the move is taken whole if
    the loss ends no higher than that above its tangent, and otherwise not at all.
    """

    target: Array
    gradient: Array
    allowed_rise: float | None = None


class Certificate(NamedTuple):
    """On the working set: the largest relative KKT residual, and the duality gap with the size that it is judged by."""

    residual: float
    gap: float
    size: float


class Step(ABC):
    """Solves subproblems on the working set, for one call of the loop. It may hold a part of the penalty itself.

    The loop calls `begin`, and then in turn `certificate`, perhaps `violators`, and `propose`. A step must write
    `propose`; the other defaults suit any step for a penalty that is all in the `Penalty` table.
    """

    most_iterations: ClassVar[int] = 500
    state: Iterate
    tol: float
    """What the loop aims at: a tenth of what it promises."""
    max_iter: int
    iterations = 0

    def begin(self, design: Design, loss: Loss, penalty: Penalty | RunPenalty, start: Start | None) -> None:
        """Set ``state``, with the first working set."""
        self.state = Iterate(design, loss, penalty, start)

    def certificate(self) -> Certificate | None:
        """None if the columns outside the working set are not worth a look yet."""
        state = self.state
        _, residual, gap = state.optimality(state.gradient())
        return Certificate(residual, gap, state.size())

    def is_spent(self) -> bool:
        """Whether the next certificate must be the last."""
        return self.iterations >= self.max_iter

    def violators(self, tol: float) -> Violators:
        """Columns outside the working set, as in `Design.violators`."""
        state = self.state
        limit = max(state.index.size, 1)
        return state.design.violators(state.point, state.whole_penalty, state.index, state.coef, limit, tol)

    def regroup(self, violators: Violators) -> None:
        """Let these columns into the working set."""
        self.state.regroup(np.concatenate([self.state.index, violators.columns]))

    @abstractmethod
    def propose(self) -> Move | Status:
        """The subproblem's solution, or the status with which the solve ends."""

    def moved(self, has_gained: bool) -> Status | None:
        """Learn whether the line search got anywhere. A status ends the solve."""
        self.iterations += 1
        return None

    def finish(self, solution: Solution) -> Solution:
        """The solution, with whatever else the step knows of it, such as its dual."""
        return solution
