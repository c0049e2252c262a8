"""The structured solver: methods that guess the structure, Newton's method on it, and a working set of columns."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from lbp_solvers.arrays import Array
from lbp_solvers.designs.base import DenseDesign, EnumerableDesign, SparseDesign
from lbp_solvers.losses.base import Loss
from lbp_solvers.losses.rowwise import RowPoint
from lbp_solvers.methods.iterate import Start
from lbp_solvers.methods.newton import MAX_ITERATIONS, TOLERANCE
from lbp_solvers.methods.solution import Solution, Status
from lbp_solvers.penalties import LINEAR, Penalty
from lbp_solvers.structured.composite import Composite
from lbp_solvers.structured.faces import Face
from lbp_solvers.structured.interior import interior_guesses
from lbp_solvers.structured.multipliers import multiplier_guesses
from lbp_solvers.structured.restricted import Candidate, OutOfSteps, Restricted, Trial, units
from lbp_solvers.structured.settling import settle, step_lengths
from lbp_solvers.structured.systems import FEW_COLUMNS, can_border
from lbp_solvers.structured.whitening import Whitening

_FEWEST_ADDED = 100  # columns a round
_SPARSE_GRAM = 30  # products of stored entries for each column, up to which a Gram matrix is kept sparse
_SHORT_STEP = 1e-3  # of a proximal step: short enough to leave the nonzero entries as they are


def minimise_structured(
    design: EnumerableDesign,
    loss: Loss,
    penalty: Penalty,
    composite: Composite,
    start: Start | None = None,
    *,
    tol: float = TOLERANCE,
    max_iter: int = MAX_ITERATIONS,
) -> Solution:
    """Minimise ``loss(design @ c) + composite(c)``, plus the ridge and the linear term of ``penalty``.

    The status is ``optimal`` only if the very point that is returned meets every constraint, and every column's
    relative KKT residual and the relative duality gap are at most ``tol``. Otherwise it is ``user_limit``: this solver
    does not tell an infeasible or unbounded problem from a hard one.
    """
    if (white := Whitening.of(design, penalty, composite)) is None:
        return _run(_Search(design, loss, penalty, composite, start, tol / 10, max_iter))
    search = _Search(white.design, loss, white.penalty, white.composite, white.start(start), tol / 10, max_iter)
    return white.solution(_run(search), tol)


def _run(search: "_Search") -> Solution:
    with np.errstate(all="ignore"):  # a search that runs away ends without a certificate
        while True:
            found = search.solve_restricted()
            if not search.grow(found):
                return search.solution(found)


def sparse_columns(design: EnumerableDesign, loss: Loss) -> Any:
    """The design as a sparse matrix, if the loss's Hessian is sparse; otherwise None."""
    (n_rows, size) = design.shape
    most = _SPARSE_GRAM * design.shape[1]
    if size <= _SPARSE_GRAM or not isinstance(design, SparseDesign | DenseDesign):
        return None
    if isinstance(design, SparseDesign):
        matrix = design.transposed.T
    elif np.count_nonzero(design.matrix[0]) ** 2 <= _SPARSE_GRAM and np.count_nonzero(design.matrix) <= most:
        matrix = sparse.csc_array(design.matrix)
    else:
        return None
    counts = np.bincount(matrix.indices, minlength=n_rows)
    if counts @ counts > most and counts.max() ** 2 > _SPARSE_GRAM:
        return None
    return matrix if isinstance(loss.at(np.zeros(n_rows)), RowPoint) else None


class _Search:
    """The coefficients and the dual of the whole problem, and a working set, which only grows during a solve."""

    def __init__(
        self,
        design: EnumerableDesign,
        loss: Loss,
        penalty: Penalty,
        composite: Composite,
        start: Start | None,
        tol: float,
        max_iter: int,
    ) -> None:
        self.design = design
        self.loss = loss
        self.penalty = penalty
        self.composite = composite
        self.tol = tol
        self.max_iter = max_iter
        self.steps = 0
        self.outside = 0.0
        self.columns = sparse_columns(design, loss)
        size = design.shape[1]
        self.coef = np.zeros(size)
        self.dual = np.zeros(composite.affine.offset.size)
        index, coef = (start.index, start.coef) if isinstance(start, Solution) else start or ([], [])
        self.coef[index] = coef
        self.last = start if isinstance(start, Solution) and start.status == "optimal" else None
        self.warm = bool(self.last and self.last.face and self.last.face.dual.size == self.dual.size)
        if self.warm and self.last and self.last.face:
            self.dual = self.last.face.dual.copy()
        self.index = np.arange(size)
        if size > FEW_COLUMNS and self.columns is None:
            self.index = np.union1d(np.flatnonzero(self.coef), self._needed())

    def _needed(self) -> Array:
        """The columns that no atom keeps at zero, and some of those that a constraint forbids to be all zero."""
        affine = self.composite.affine
        free = np.ones(self.coef.size, dtype=bool)
        free[self.composite.selecting()[1]] = False
        unmet = self.composite.violation(affine.offset) != 0
        free[np.append(0, np.unique(affine.matrix.indices[unmet[affine.rows]])[:_FEWEST_ADDED])] = True
        return np.flatnonzero(free)

    def solve_restricted(self) -> Candidate | None:
        """The certified optimum on the working set, if it is found."""
        last = self.last
        index = self.index
        same = last is not None and last.design is self.design and np.array_equal(last.index, index)
        block = last.block if same and last else self.design.columns(index)
        self.entries, composite = self.composite.on(index)
        self.problem = problem = Restricted(block, self.loss, self.penalty.take(index), composite, self.columns)
        problem.tol = self.tol
        problem.steps_left = self.max_iter - self.steps
        self.trial = problem.at(self.coef[index])
        if same and last and last.face and (last.loss is self.loss or isinstance(self.trial.point, RowPoint)):
            problem.hessian = last.face.hessian
        found = None
        with suppress(OutOfSteps):
            found = next(filter(None, self._attempts(self.trial, self.dual[self.entries])), None)
        self.steps = self.max_iter - problem.steps_left
        return found

    def _attempts(self, trial: Trial, dual: Array) -> Iterator[Candidate | None]:
        """The last structure, and then a method's guesses; if those fail, with equations that are slower but rigid."""
        problem = self.problem
        kinds = (False, True) if can_border(self.problem.affine) else (False,)
        for problem.bordered in kinds:
            with suppress(np.linalg.LinAlgError):
                problem.expand(trial, anew=True)
                if self.warm and not problem.bordered:
                    lengths = step_lengths(problem, dual, problem.size(trial, trial.argument))
                    yield settle(problem, problem.paired(trial, dual, lengths))
                    problem.expand(trial)
                guesses = interior_guesses(problem, trial) or multiplier_guesses(problem, trial, dual)
                yield from (settle(problem, guess) for guess in guesses)

    def grow(self, found: Candidate | None) -> bool:
        """Keep what was found, add the columns that violate optimality most, and say whether there were any."""
        size = self.coef.size
        if found is not None:
            self.coef[self.index] = found.trial.coef
            self.dual[:] = 0.0
            self.warm = True
            self.dual[self.entries] = found.dual
        if found is None or self.index.size == size:
            return False
        scores = self._scores(found)
        self.outside = float(scores.max())
        worst = np.argsort(-scores, kind="stable")[: max(_FEWEST_ADDED, self.index.size // 2)]
        if self.outside > self.tol:
            self.index = np.union1d(self.index, worst[scores[worst] > 0])
        return self.outside > self.tol

    def _scores(self, found: Candidate) -> Array:
        """The KKT residuals outside the working set, once each atom in turn has borne what it can of the gradient."""
        composite = self.composite
        affine = self.composite.affine
        dual = self.dual
        point = found.trial.point
        slope = self.design.correlate(point.gradient) + self.penalty.table[LINEAR]
        outside = np.ones(self.coef.size)
        outside[self.index] = 0.0
        z = affine.offset.copy()
        length = np.full(dual.size, self.problem.reach.min(initial=1.0))
        z[self.entries] = found.z
        length[self.entries] = step_lengths(self.problem, found.dual, self.problem.size(found.trial, found.z))
        length *= _SHORT_STEP
        entries, columns, factors = composite.selecting()
        for span in composite.spans:
            waiting = np.flatnonzero((span.start <= entries) & (entries < span.stop) & (outside[columns] > 0))
            dual[entries[waiting]], offered = 0.0, np.zeros(dual.size, dtype=bool)
            while waiting.size:
                turn = waiting[np.unique(columns[waiting], return_index=True)[1]]
                dual[entries[turn]] = -(slope + affine.backward @ dual)[columns[turn]] / factors[turn]
                offered[entries[turn]] = True
                waiting = np.setdiff1d(waiting, turn, assume_unique=True)
                dual -= offered * composite.step(z + length * dual, length) / length
        noise = self.design.norms * point.magnitude + np.abs(self.penalty.table[LINEAR])
        residual = np.abs(slope + affine.backward @ dual) - 1e-15 * noise
        return np.asarray(outside * residual / units(noise, affine.back_sizes @ np.abs(dual)))

    def solution(self, found: Candidate | None) -> Solution:
        problem = self.problem
        trial, z, dual = found or Candidate(self.trial, self.trial.argument, self.dual[self.entries])
        residual, gap = problem.certificate(Candidate(trial, z, dual)) if found else (np.inf, np.inf)
        status: Status = "optimal" if found else "user_limit"
        face = Face(problem.composite, self.entries, z, self.dual, problem.scale, problem.hessian)
        return Solution(
            status, self.index, trial.coef, problem.block, self.penalty.take(self.index), trial.predictor, trial.point,
            trial.value + problem.composite.value(trial.argument), max(residual, self.outside), gap, self.steps,
            self.design, self.loss, self.penalty, face=face,
        )  # fmt: skip
