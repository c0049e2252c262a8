"""The ordered table of the routes that run on arrays. A problem that none takes goes the conic route, to CVXPY."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, TypeAlias

import numpy as np

from lbp_cvx.plugin.costs import ConicWork
from lbp_cvx.plugin.values import now
from lbp_solvers.designs.base import EnumerableDesign
from lbp_solvers.losses.base import Loss
from lbp_solvers.methods.iterate import Solution, Start
from lbp_solvers.methods.loop import minimise
from lbp_solvers.methods.separable import as_atoms, structured_work, without_atoms
from lbp_solvers.steps.kinked import KinkedStep, LossAtom
from lbp_solvers.steps.newton import NewtonStep
from lbp_solvers.steps.structure import StructureStep
from lbp_solvers.structured.composite import Composite
from lbp_solvers.structured.whitening import Whitening

if TYPE_CHECKING:
    from lbp_cvx.plugin.anatomy import Anatomy

RouteName: TypeAlias = Literal["native", "hybrid", "conic"]

_BEFORE_HANDING_OVER = 0.5  # of the structure step's predicted work: what Newton's step may spend first
_FEW_COLUMNS = 200  # up to which a Gram matrix is cheap
_FILL = 10  # cells of a Gram matrix for each stored entry of the design, up to which it is cheap too


class Task(NamedTuple):
    """One solve at the Parameters' present values. The loss is smooth, unless it comes as a ``loss_atom`` too.

    It ``is_hurried`` if CVXPY stands by to solve the whole problem, so that no route should cost more than that.
    """

    design: Any
    loss: Loss
    penalty: Any
    start: Start | None
    tol: float
    max_iter: int | None
    is_hurried: bool = False
    loss_atom: LossAtom | None = None

    def solve(self, step: Any = None) -> Solution:
        return minimise(
            self.design, self.loss, self.penalty, self.start, step=step, tol=self.tol, max_iter=self.max_iter
        )

    def solve_with(self, composite: Composite, *, holds_all: bool = False) -> Solution:
        """By the structure step, with these atoms."""
        step = StructureStep(composite, is_hurried=self.is_hurried)
        if self.loss_atom:
            step = KinkedStep(composite, self.loss_atom, self.design, is_hurried=self.is_hurried)
        step.holds_all = holds_all
        with np.errstate(all="ignore"):  # a search that runs away ends without a certificate
            return self.solve(step)


class Route(ABC):
    """A way to solve a problem whose loss is known. ``name`` is what ``solver_stats`` reports."""

    name: ClassVar[RouteName]

    @abstractmethod
    def takes(self, anatomy: "Anatomy") -> bool:
        """Whether it can hold all of the problem's terms and constraints."""

    @abstractmethod
    def solve(self, anatomy: "Anatomy", task: Task) -> Solution: ...

    def hands_over(self, anatomy: "Anatomy", task: Task, solution: Solution) -> bool:
        """Whether the next route that takes the problem should try, after this solution."""
        return False

    def is_slower_than_cvxpy(self, anatomy: "Anatomy") -> bool:
        """Whether its predicted work is more than Clarabel's on the whole problem."""
        return False


class Separable(Route):
    """l1 weights, a ridge, bounds and groups that do not overlap: all that the solver's table of penalties holds."""

    name = "native"

    def takes(self, anatomy: "Anatomy") -> bool:
        return anatomy.remainder is None

    def solve(self, anatomy: "Anatomy", task: Task) -> Solution:
        if task.loss_atom:
            return without_atoms(task.solve_with(as_atoms(task.penalty), holds_all=True))
        most_work = structured_work(task.design, task.penalty) if anatomy.direct and not task.max_iter else np.inf
        step = NewtonStep(_BEFORE_HANDING_OVER * most_work)
        solution = task.solve(step)
        if solution.status != "user_limit" or step.work_left >= 0:
            return solution
        whole = task._replace(start=solution).solve_with(as_atoms(task.penalty), holds_all=True)
        return without_atoms(whole) if whole.status == "optimal" else task._replace(start=solution).solve()


class Structured(Route):
    """The solver's atoms of affine maps, and linear constraints."""

    name = "native"

    def takes(self, anatomy: "Anatomy") -> bool:
        return anatomy.atoms is not None

    def solve(self, anatomy: "Anatomy", task: Task) -> Solution:
        assert anatomy.atoms is not None
        composite = now(anatomy.atoms.composite)
        white = Whitening.of(task.design, task.penalty, composite)
        if white is not None:  # nearly singular blocks are solved in other coordinates
            task = task._replace(design=white.design, penalty=white.penalty, start=white.start(task.start))
            composite = white.composite
        solution = task.solve_with(composite)
        return solution if white is None else white.solution(solution, task.tol)

    def hands_over(self, anatomy: "Anatomy", task: Task, solution: Solution) -> bool:
        if solution.status == "optimal" or task.max_iter or task.loss_atom:
            return False
        is_too_slow = task.is_hurried and Hybrid().is_slower_than_cvxpy(anatomy)
        return not (is_too_slow or outgrows_data(task.design, now(anatomy.penalty)))


class Hybrid(Route):
    """Anything else that CVXPY can state in cones, beside the loss's quadratic model."""

    name = "hybrid"

    def takes(self, anatomy: "Anatomy") -> bool:
        return anatomy.remainder is not None

    def solve(self, anatomy: "Anatomy", task: Task) -> Solution:
        from lbp_solvers.steps.cones import ConeStep  # which loads Clarabel

        assert anatomy.remainder is not None
        most_work = ConicWork.of(anatomy).whole if task.is_hurried else np.inf
        return task.solve(ConeStep(anatomy.remainder.program(), most_work))

    def is_slower_than_cvxpy(self, anatomy: "Anatomy") -> bool:
        work = ConicWork.of(anatomy)
        return work.hybrid > work.whole


ROUTES: list[Route] = [Separable(), Structured(), Hybrid()]


def outgrows_data(design: Any, penalty: Any) -> bool:
    """Whether the Gram matrix of the columns without an l1 norm would be far larger than the design."""
    if not isinstance(design, EnumerableDesign) or design.lazy:
        return False
    n_free = penalty.free.size
    return bool(n_free > _FEW_COLUMNS and n_free**2 > _FILL * design.n_stored)
