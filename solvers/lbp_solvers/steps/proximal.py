"""What the steps share that are made of proximal maps, and so need no Hessian of the coefficients."""

from abc import abstractmethod
from dataclasses import replace

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.designs.base import Design, EnumerableDesign, Violators
from lbp_solvers.losses.base import Loss
from lbp_solvers.methods.iterate import Iterate, Solution, Start, Status
from lbp_solvers.penalties import Penalty, RunPenalty
from lbp_solvers.steps.base import Certificate, Move, Step
from lbp_solvers.structured.composite import Composite
from lbp_solvers.structured.faces import Face
from lbp_solvers.structured.restricted import Candidate, Restricted

LONGEST = 1.8
"""The loss's curvature along a step, over its model's. Beyond 2 the step could lead away from the optimum."""


class ProximalStep(Step):
    """Adds the ``composite`` of atoms to the ridge and the linear term of the penalty.

    A proximal map gives the atoms' entries with their exact structure, and a subgradient there. The certificate is the
    structure step's. Like that step, these do not tell an infeasible or unbounded problem from a hard one.
    """

    most_iterations = 5000
    design: EnumerableDesign
    metric: Array
    """About the curvature of each column of the working set."""

    def __init__(self, composite: Composite) -> None:
        self.composite = composite
        self.dual = np.zeros(composite.affine.offset.size)
        """Of the whole problem's atoms."""
        self.found: Candidate | None = None
        self.measured: Certificate | None = None
        self.error = np.inf
        """The last that `is_due` was given."""

    def begin(self, design: Design, loss: Loss, penalty: Penalty | RunPenalty, start: Start | None) -> None:
        assert isinstance(design, EnumerableDesign)
        self.design = design
        self.state = Iterate(design, loss, penalty, start, self.required())
        self._aim = self.tol
        self.renew_patience()
        if isinstance(start, Solution) and start.face and start.face.dual.size == self.dual.size:
            self.dual = np.nan_to_num(start.face.dual)

    def required(self) -> Array:
        """The columns that never leave the working set."""
        return np.arange(self.design.shape[1])

    def restrict(self) -> None:
        """Set ``problem`` to that on the working set, whose atoms have these ``entries`` of the whole."""
        state = self.state
        self.entries, composite = self.composite.on(state.index)
        self.problem = Restricted(state.block, state.loss, state.penalty, composite)

    @abstractmethod
    def advance(self) -> Array | None:
        """One iteration. It returns the coefficients if the loop should look at them, as it must once `is_due`."""

    def propose(self) -> Move | Status:
        """Proximal maps are taken whole, so the move needs no gradient for a line search."""
        coef = None
        while coef is None:
            if self.is_spent():
                return "user_limit"
            self.iterations += 1
            try:
                coef = self.advance()
            except np.linalg.LinAlgError:
                return "user_limit"
        return Move(coef, np.zeros(coef.size), np.inf)

    def moved(self, has_gained: bool) -> None:
        """`propose` has counted the iterations."""

    @abstractmethod
    def patience(self) -> int:
        """The iterations in which the error must halve, or else the step gives up."""

    def renew_patience(self) -> None:
        self._record = np.inf
        self._deadline = self.iterations + self.patience()

    def is_due(self, error: float) -> bool:
        """Note a cheap estimate of the relative error, and say whether the certificate is now worth its cost."""
        self.error = error
        if error < self._record / 2:
            self.renew_patience()
            self._record = error
        return error <= self._aim or self.is_spent()

    def is_spent(self) -> bool:
        return self.iterations >= min(self.max_iter, self._deadline)

    def measure(self, candidate: Candidate) -> float:
        """Keep a candidate with its certificate, and return its relative error.

        If that is too large, the estimate must fall by as much, and a little more, before the next is due.
        """
        self.found = candidate
        self.measured = self.certify(candidate)
        exact = max(self.measured.residual, self.measured.gap / self.measured.size)
        if exact > self.tol:
            self._aim = min(self._aim, self.error * self.tol / exact / 2)
        return exact

    def certify(self, candidate: Candidate) -> Certificate:
        return Certificate(*self.problem.certificate(candidate), self.problem.size(candidate.trial, candidate.z))

    def certificate(self) -> Certificate | None:
        return self.measured

    def violators(self, tol: float) -> Violators:
        return Violators(self.state.index[:0], 0.0)

    def finish(self, solution: Solution) -> Solution:
        if self.found is None:
            return solution
        trial, z, dual = self.found[:3]
        composite = self.problem.composite
        self.dual[self.entries] = dual
        face = Face(composite, self.entries, z, self.dual, self.metric, None)
        return replace(solution, objective=trial.value + composite.value(trial.argument), face=face)
