"""The ordered table of the routes that run on arrays. A problem that none takes goes the conic route, to CVXPY."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, TypeAlias

import numpy as np

from lbp_cvx.plugin.costs import ConicWork, gains_little, has_dense_equations, outgrows_data
from lbp_cvx.plugin.values import now
from lbp_solvers.atoms.nuclear import Nuclear
from lbp_solvers.atoms.sorted_l1 import SortedL1
from lbp_solvers.losses.base import Loss
from lbp_solvers.losses.length import Length
from lbp_solvers.losses.pinball import Pinball
from lbp_solvers.methods.iterate import Solution, Start
from lbp_solvers.methods.loop import minimise
from lbp_solvers.methods.separable import as_atoms, structured_work, without_atoms
from lbp_solvers.steps.chain import ChainStep
from lbp_solvers.steps.gradient import GradientStep
from lbp_solvers.steps.kinked import KinkedStep, LossAtom
from lbp_solvers.steps.newton import NewtonStep
from lbp_solvers.steps.splitting import SplittingStep
from lbp_solvers.steps.structure import StructureStep
from lbp_solvers.structured.composite import Composite
from lbp_solvers.structured.whitening import Whitening

if TYPE_CHECKING:
    from lbp_cvx.plugin.anatomy import Anatomy

RouteName: TypeAlias = Literal["native", "hybrid", "conic"]

_BEFORE_HANDING_OVER = 0.5  # of the structure step's predicted work: what Newton's step may spend first
_MOST_SCORED = 2000  # entries of a matrix under a nuclear norm, whose curvature then takes up to a second
_LARGEST_CONE = 120  # rows plus columns of one. Clarabel factors a dense block of their fourth power over 4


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
    is_first_order: ClassVar[bool] = False
    """Whether it needs no Hessian of the coefficients, and so takes a loss with kinks as it is."""

    @abstractmethod
    def takes(self, anatomy: "Anatomy") -> bool:
        """Whether it can hold all of the problem's terms and constraints."""

    @abstractmethod
    def solve(self, anatomy: "Anatomy", task: Task) -> Solution | None:
        """None leaves the task to the next route, where its numbers show that it is not of this one's form."""

    def hands_over(self, anatomy: "Anatomy", task: Task, solution: Solution) -> bool:
        """Whether the next route that takes the problem should try, after this solution."""
        return False

    def is_slower_than_cvxpy(self, anatomy: "Anatomy", *, is_repeated: bool = False) -> bool:
        """Whether its predicted work is more than Clarabel's. A solve ``is_repeated`` under a budget or limits."""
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


class LowRank(Route):
    """A nuclear norm beside any atoms, at the cost of some SVDs. Newton's equations would have a row for each entry."""

    name = "native"
    is_first_order = True

    def takes(self, anatomy: "Anatomy") -> bool:
        return bool(nuclear_shapes(anatomy))

    def solve(self, anatomy: "Anatomy", task: Task) -> Solution:
        assert anatomy.atoms is not None
        composite = now(anatomy.atoms.composite)
        step = None if isinstance(task.loss, Pinball | Length) else GradientStep.of(composite)
        with np.errstate(all="ignore"):
            if step is not None:
                solution = task.solve(step)
                if solution.status == "optimal" or solution.iterations == task.max_iter:
                    return solution
                task = task._replace(start=solution if np.isfinite(solution.kkt_residual) else task.start)
            return task.solve(SplittingStep(composite))


class Proximal(Route):
    """Atoms whose proximal map is known as a whole: total variation or an order of a signal, and the sorted l1 norm."""

    name = "native"

    def takes(self, anatomy: "Anatomy") -> bool:
        return anatomy.atoms is not None

    def solve(self, anatomy: "Anatomy", task: Task) -> Solution | None:
        start = task.start
        step = self._step(anatomy, task.design, task.loss)
        # Where the last slice needed Newton's equations, it has left its Hessian for this one.
        if isinstance(step, GradientStep) and isinstance(start, Solution) and start.face and start.face.hessian:
            return None
        with np.errstate(all="ignore"):
            return task.solve(step) if step else None

    def hands_over(self, anatomy: "Anatomy", task: Task, solution: Solution) -> bool:
        return solution.status != "optimal" and solution.iterations != task.max_iter

    def is_slower_than_cvxpy(self, anatomy: "Anatomy", *, is_repeated: bool = False) -> bool:
        assert anatomy.predictor is not None
        is_next_slower = Structured().is_slower_than_cvxpy(anatomy, is_repeated=is_repeated)
        return is_next_slower and not self._step(anatomy, now(anatomy.predictor.design), now(anatomy.loss))

    def _step(self, anatomy: "Anatomy", design: Any, loss: Loss) -> GradientStep | ChainStep | None:
        assert anatomy.atoms is not None
        if isinstance(loss, Pinball):
            return None
        composite = now(anatomy.atoms.composite)
        is_sorted = any(atom is SortedL1 for atom, _ in anatomy.atoms.kinds)
        return GradientStep.of(composite) if is_sorted else ChainStep.of(design, composite)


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

    def is_slower_than_cvxpy(self, anatomy: "Anatomy", *, is_repeated: bool = False) -> bool:
        is_slow = has_dense_equations(anatomy) or (is_repeated and gains_little(anatomy))
        return is_slow and bool(np.isfinite(ConicWork.of(anatomy).whole))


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

    def is_slower_than_cvxpy(self, anatomy: "Anatomy", *, is_repeated: bool = False) -> bool:
        work = ConicWork.of(anatomy)
        return work.hybrid > work.whole


ROUTES: list[Route] = [Separable(), LowRank(), Proximal(), Structured(), Hybrid()]


def nuclear_shapes(anatomy: "Anatomy") -> list[tuple[int, ...]]:
    """Of the matrices under the nuclear norms among the atoms."""
    return [shape for atom, shape in anatomy.atoms.kinds if atom is Nuclear] if anatomy.atoms else []


def outgrows_curvature(anatomy: "Anatomy") -> bool:
    """Whether a nuclear norm's matrix is so large that solving again costs less than its curvature."""
    return any(rows * columns > _MOST_SCORED for rows, columns in nuclear_shapes(anatomy))


def outgrows_cones(anatomy: "Anatomy") -> bool:
    """Whether a nuclear norm's semidefinite cone is too large to be handed to a conic solver."""
    return any(sum(shape) > _LARGEST_CONE for shape in nuclear_shapes(anatomy))
