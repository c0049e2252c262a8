"""The step for atoms of affine maps: guess their structure, and solve the working set by Newton's method on it."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.designs.base import Design, EnumerableDesign, SparseDesign, Violators
from lbp_solvers.losses.base import Loss
from lbp_solvers.losses.rowwise import RowPoint
from lbp_solvers.methods.iterate import Iterate, Solution, Start, Status
from lbp_solvers.penalties import LINEAR, Penalty, RunPenalty
from lbp_solvers.steps.base import Certificate, Move, Step
from lbp_solvers.structured.composite import Composite
from lbp_solvers.structured.faces import Face
from lbp_solvers.structured.hessians import FEW_COLUMNS, are_few, sparse_rows, split_rows
from lbp_solvers.structured.interior import interior_attempts
from lbp_solvers.structured.multipliers import multiplier_guesses
from lbp_solvers.structured.restricted import Candidate, OutOfSteps, Restricted, Trial, units
from lbp_solvers.structured.rounding import certified, has_close_calls, vanished
from lbp_solvers.structured.settling import settle, step_lengths
from lbp_solvers.structured.systems import can_border

_FEWEST_ADDED = 100  # columns a round
_SHORT_STEP = 1e-3  # of a proximal step: short enough to leave the nonzero entries as they are


class StructureStep(Step):
    """Adds the ``composite`` of atoms to the ridge and the linear term of the penalty.

    Each move goes to the certified optimum of the working set, which only grows during a solve. Where none is found,
    the solve ends as ``user_limit``: this step does not tell an infeasible or unbounded problem from a hard one.
    It ``is_hurried`` if another solver stands by, which would cost less than a second attempt by slower equations.
    """

    def __init__(self, composite: Composite, *, is_hurried: bool = False) -> None:
        self.composite = composite
        self.is_hurried = is_hurried
        self.holds_all = False
        """Whether to begin with all columns, since a working set is known to grow large."""
        self.dual = np.zeros(composite.affine.offset.size)
        """Of the whole problem's atoms."""
        self.is_warm = False
        """Whether that dual shows a structure that is worth trying first."""
        self.found: Candidate | None = None
        self.n_solved = 0
        """The columns of all working sets so far."""

    def begin(self, design: Design, loss: Loss, penalty: Penalty | RunPenalty, start: Start | None) -> None:
        assert isinstance(design, EnumerableDesign) and isinstance(penalty, Penalty)
        self.design = design
        self.penalty = penalty
        self.sparse_design = sparse_rows(design, loss)
        self.earlier = start if isinstance(start, Solution) and start.status == "optimal" else None
        if self.earlier and self.earlier.face and self.earlier.face.dual.size == self.dual.size:
            self.dual = self.earlier.face.dual.copy()
            self.is_warm = True
        is_wide = design.shape[1] > FEW_COLUMNS and self.sparse_design is None and not self.holds_all
        self.is_linear_in_columns = self.composite.keeps_pattern and are_few(*design.shape)
        required = self._needed() if is_wide and not self._may_fill() else np.arange(design.shape[1])
        self.state = Iterate(design, loss, penalty, start, required)

    def _may_fill(self) -> bool:
        """Whether only signs hold a sparse design's columns at zero. Most then enter, as an image's pixels do."""
        if not isinstance(self.design, SparseDesign) or self.design.shape[0] < self.design.shape[1]:
            return False
        selected = np.bincount(self.composite.selecting()[0], minlength=self.dual.size).astype(float)
        return not (self.composite.value(selected) or self.composite.value(-selected))

    def _needed(self) -> Array:
        """The columns that no atom keeps at zero, and some of those that a constraint forbids to be all zero."""
        affine = self.composite.affine
        free = np.ones(self.design.shape[1], dtype=bool)
        free[self.composite.selecting()[1]] = False
        unmet = self.composite.violation(affine.offset) != 0
        free[np.append(0, np.unique(affine.matrix.indices[unmet[affine.rows]])[:_FEWEST_ADDED])] = True
        return np.flatnonzero(free)

    def is_spent(self) -> bool:
        return False  # only a certified answer is of use, so `propose` ends the solve

    def certificate(self) -> Certificate | None:
        """What `propose` finds is certified already, and `finish` measures it."""
        return None if self.found is None else Certificate(0.0, 0.0, 1.0)

    def violators(self, tol: float) -> Violators:
        index = self.state.index
        if self.found is None or index.size == self.design.shape[1]:
            return Violators(index[:0], 0.0)
        scores = self._scores(self.found)
        worst = np.argsort(-scores, kind="stable")[: max(_FEWEST_ADDED, index.size // 2)]
        added = worst[scores[worst] > 0]
        if self.is_linear_in_columns and self.n_solved + index.size + added.size > scores.size:
            added = np.arange(scores.size)  # the rounds would have cost as much as one solve on all columns
        return Violators(added, float(scores.max()))

    def propose(self) -> Move | Status:
        state = self.state
        self.problem = problem = self._restricted()
        self.n_solved += state.index.size
        problem.tol = self.tol
        problem.steps_left = self.max_iter - self.iterations
        self.trial = problem.at(state.coef)
        problem.hessian = self._earlier_hessian()
        self.found = None
        with suppress(OutOfSteps):
            self.found = next(filter(None, self._attempts(self.trial, self.dual[self.entries])), None)
        self.iterations = self.max_iter - problem.steps_left
        if self.found is None:
            return "user_limit"
        self.dual[:] = 0.0
        self.dual[self.entries] = self.found.dual
        self.is_warm = True
        return Move(self.found.trial.coef, self.trial.slope, np.inf)

    def _restricted(self) -> Restricted:
        """The problem on the working set. It sets the ``entries`` that this keeps."""
        state = self.state
        self.entries, composite = self.composite.on(state.index)
        split = self.sparse_design or (split_rows(state.block, state.point) if composite.keeps_pattern else None)
        return Restricted(state.block, state.loss, state.penalty, composite, split)

    def moved(self, has_gained: bool) -> None:
        """`propose` has counted its Newton steps."""

    def _earlier_hessian(self) -> Any:
        """The last solve's, if it is of the same columns and can tell whether it is stale."""
        earlier = self.earlier
        if not (earlier and earlier.face and earlier.design is self.design):
            return None
        is_like = earlier.loss is self.state.loss or isinstance(self.trial.point, RowPoint)
        return earlier.face.hessian if is_like and np.array_equal(earlier.index, self.state.index) else None

    def _attempts(self, trial: Trial, dual: Array) -> Iterator[Candidate | None]:
        """Settle the last structure, and then each new guess. If all fail, again with slower, exact equations."""
        problem = self.problem
        for problem.bordered in (False, True):
            with suppress(np.linalg.LinAlgError):
                problem.expand(trial, anew=True)
                if self.is_warm and not problem.bordered:
                    yield self._from_last_structure(trial, dual)
                    problem.expand(trial)
                yield from interior_attempts(problem, trial) or (
                    settle(problem, guess) for guess in multiplier_guesses(problem, trial, dual)
                )
            if not can_border(problem.affine, problem.system, is_hurried=self.is_hurried and problem.is_large):
                return

    def _from_last_structure(self, trial: Trial, dual: Array) -> Candidate | None:
        """Among close calls, the last solution is of use only if it is optimal still."""
        problem = self.problem
        guess = problem.paired(trial, dual, step_lengths(problem, dual, problem.size(trial, trial.argument)))
        if problem.is_large and has_close_calls(problem, guess):
            return certified(problem, trial, dual, vanished(problem, trial))
        return settle(problem, guess)

    def _scores(self, found: Candidate) -> Array:
        """The KKT residuals outside the working set, once each atom in turn has borne what it can of the gradient."""
        composite = self.composite
        affine = self.composite.affine
        dual = self.dual
        point = found.trial.point
        slope = self.design.correlate(point.gradient) + self.penalty.table[LINEAR]
        outside = np.ones(slope.size)
        outside[self.state.index] = 0.0
        z = affine.offset.copy()
        length = np.full(dual.size, self.problem.natural_steps.min(initial=1.0))
        z[self.entries] = found.z
        length[self.entries] = step_lengths(self.problem, found.dual, self.problem.size(found.trial, found.z))
        length *= _SHORT_STEP
        entries, columns, factors = composite.selecting()
        for span in composite.spans:
            waiting = np.flatnonzero((span.start <= entries) & (entries < span.stop) & (outside[columns] > 0))
            dual[entries[waiting]] = 0.0
            offered = np.zeros(dual.size, dtype=bool)
            while waiting.size:
                turn = waiting[np.unique(columns[waiting], return_index=True)[1]]
                dual[entries[turn]] = -(slope + affine.backward @ dual)[columns[turn]] / factors[turn]
                offered[entries[turn]] = True
                waiting = np.setdiff1d(waiting, turn, assume_unique=True)
                dual -= offered * composite.step(z + length * dual, length) / length
        noise = self.design.norms * point.magnitude + np.abs(self.penalty.table[LINEAR])
        residual = np.abs(slope + affine.backward @ dual) - 1e-15 * noise
        return np.asarray(outside * residual / units(noise, affine.back_sizes @ np.abs(dual)))

    def finish(self, solution: Solution) -> Solution:
        problem = self.problem
        trial, z, *_ = self.found or Candidate(self.trial, self.trial.argument, self.dual)
        residual, gap = problem.certificate(self.found) if self.found else (np.inf, np.inf)
        return replace(
            solution,
            objective=trial.value + problem.composite.value(trial.argument),
            kkt_residual=max(residual, solution.kkt_residual),
            duality_gap=gap,
            curvature=None,
            face=Face(problem.composite, self.entries, z, self.dual, problem.scale, problem.hessian),
        )
