"""The alternating direction method of multipliers (ADMM), for atoms that are too large for Newton's equations.

A step costs one proximal map of each atom, and one solve with a matrix that is factored once in many steps.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from lbp_solvers.arrays import Array, norm
from lbp_solvers.atoms.base import Atom
from lbp_solvers.atoms.euclidean import Euclidean
from lbp_solvers.atoms.kinks import Kinks
from lbp_solvers.designs.base import Design
from lbp_solvers.losses.base import Loss
from lbp_solvers.losses.length import Length
from lbp_solvers.losses.pinball import Pinball
from lbp_solvers.losses.rowwise import RowLoss
from lbp_solvers.methods.iterate import Solution, Start
from lbp_solvers.penalties import FREE_LAMBDA, Penalty, RunPenalty
from lbp_solvers.proximal.anderson import Anderson
from lbp_solvers.proximal.normal import as_sparse, positive, solver_for, sparse_gram
from lbp_solvers.proximal.reviews import MOST_CHANGE, is_stale, length_factor, next_review
from lbp_solvers.steps.base import Certificate
from lbp_solvers.steps.proximal import LONGEST, ProximalStep
from lbp_solvers.structured.composite import AffineMap, Composite
from lbp_solvers.structured.restricted import ROUNDING, Candidate, Restricted, Trial

_STRICTER = 100  # times the tolerance, for constraints: by default they then hold to 1e-8, as on the other routes
_PATIENCE = 1000  # only a conic solver is left after this step, and an iteration of that costs about as much


class SplittingStep(ProximalStep):
    """Iterates on ``v``, whose proximal map is the atoms' entries ``z``; ``(v - z) / lengths`` is their dual.

    A smooth loss enters by a quadratic model with a curvature for each row, which is raised where it proves too low.
    A loss with kinks is one more atom.
    """

    def patience(self) -> int:
        return _PATIENCE

    def begin(self, design: Design, loss: Loss, penalty: Penalty | RunPenalty, start: Start | None) -> None:
        super().begin(design, loss, penalty, start)
        self.restrict()
        self._split = self.problem
        dual = self.dual[self.entries]
        if isinstance(loss, Pinball | Length):
            self._split = _with_loss_as_atom(self.problem, self.state.penalty, design, loss)
            slopes = start.point.gradient if isinstance(start, Solution) and dual.any() else np.zeros(design.shape[0])
            dual = np.append(dual, slopes)
        split = self._split
        self._trial = trial = split.at(self.state.coef)
        self._set_rows(trial.point.diagonal)
        self.metric = positive(self.design.norms**2 * self._rows.mean() + split.ridge)
        self._units = np.sqrt(positive(split.composite.pooled(split.affine.natural_steps(np.ones(self.metric.size)))))
        """Of each entry: the length of its row of the affine map."""
        offsets = np.abs(split.affine.offset / self._units)
        self._typical_offset = float(np.median(offsets[offsets > 0])) if offsets.any() else 0.0
        self._anderson = Anderson()
        self._length = self._first_length(dual)
        self._reviewed = Candidate(trial, trial.argument, dual)
        self._next_review = next_review(0)
        self._restart(trial, dual)

    def _first_length(self, dual: Array) -> float:
        """From the entries' size after a gradient step, over their dual's. Without one, any subgradient stands in."""
        split = self._split
        size = norm((self._trial.argument - split.affine.forward @ (self._trial.slope / self.metric)) / self._units)
        noise = np.random.default_rng(0).normal(size=dual.size)
        dual_size = norm(dual * self._units) or split.composite.value(noise * self._units) / norm(noise)
        return size / dual_size if size and dual_size else 1.0

    def _set_rows(self, rows: Array) -> None:
        """Give the loss's model these curvatures."""
        self._rows = rows
        ridge = sparse.diags_array(self._split.ridge)
        self._gram: Any = sparse_gram(self.design, rows) + ridge if rows.any() else ridge

    def _restart(self, trial: Trial, dual: Array) -> None:
        """Factor the normal equations for the present length and model, and go on from this trial and dual."""
        matrix = self._split.affine.matrix
        self._lengths = self._length * self._units**2
        self._solve = solver_for(matrix.T @ (sparse.diags_array(1 / self._lengths) @ matrix) + self._gram)
        self._anderson.restart()
        self._trial = trial
        self._v = trial.argument + self._lengths * dual

    def advance(self) -> Array | None:
        split = self._split
        trial = self._trial
        z = split.composite.step(self._v, self._lengths)
        dual = (self._v - z) / self._lengths
        new = split.at(trial.coef - self._solve(split.residual(trial, dual + (trial.argument - z) / self._lengths)))
        candidate = Candidate(new, z, dual)
        is_due = self.is_due(self._error(candidate))
        if is_due:
            self.measure(candidate._replace(trial=split.at(self._exact(candidate))))
        if self._outgrows_model(trial, new):
            self._restart(trial, dual)
        elif self.iterations >= self._next_review and self._review(candidate):
            self._restart(new, dual)
        else:
            infeasibility = new.argument - z
            both = self._anderson.next(np.append(self._v + infeasibility, new.coef), infeasibility / self._units)
            self._v = both[: z.size]
            self._trial = split.at(both[z.size :])
        return self.found.trial.coef if self.found and is_due else None

    def _error(self, candidate: Candidate) -> float:
        """The larger of the relative primal and dual residuals."""
        split = self._split
        trial, z, dual = candidate[:3]
        size = self._typical(candidate) * np.sqrt(z.size)
        slope = norm(split.affine.back_sizes @ np.abs(dual)) + 1e-300
        return max(norm((trial.argument - z) / self._units) / size, norm(split.residual(trial, dual)) / slope)

    def _outgrows_model(self, trial: Trial, new: Trial) -> bool:
        """Whether the loss bent too much on this step. If so, the rows that did get their secants as curvatures."""
        if not self._rows.any():
            return False
        shift = new.predictor - trial.predictor
        change = new.point.gradient - trial.point.gradient
        move = new.argument - trial.argument
        model = (self._rows * shift) @ shift + move @ (move / self._lengths) / 2
        if change @ shift <= LONGEST * model + self._split.rounding(trial):
            return False
        secants = change / np.where(shift == 0, np.inf, shift)
        self._set_rows(np.maximum(self._rows, np.minimum(secants, MOST_CHANGE * self._rows.max())))
        return True

    def _review(self, candidate: Candidate) -> bool:
        """Balance the length and renew the model, where that is worthwhile. Say whether either has changed."""
        before = self._reviewed
        self._reviewed = candidate
        self._next_review = next_review(self.iterations)
        primal = (candidate.trial.argument - before.trial.argument) / self._units
        factor = length_factor(primal, self._length * self._units * (candidate.dual - before.dual))
        self._length *= factor
        rows = np.maximum(candidate.trial.point.diagonal, self._rows / MOST_CHANGE)
        if not is_stale(self._rows, rows):
            return factor != 1
        self._set_rows(rows)
        return True

    def _exact(self, candidate: Candidate) -> Array:
        """The coefficients with a nuclear norm's exact rank, and then with the zeros of l1 norms and signs."""
        trial, z = candidate[:2]
        affine = self._split.affine
        is_shaped, is_zero = np.zeros((2, z.size), dtype=bool)
        for atom, span in self.problem.composite:
            if isinstance(atom, Kinks):
                is_zero[span] = (z[span] == 0) & (affine.offset[span] == 0) & atom.allowed.any(axis=0)
            else:
                is_shaped[span] = bool(atom.shape)
                is_zero[span] = (z[span] == 0) & (affine.offset[span] == 0)
        coef = trial.coef.copy()
        for is_placed in (is_shaped, is_zero):
            entries, columns, factors = (part[is_placed[affine.lone[0]]] for part in affine.lone)
            coef[columns] = (z[entries] - affine.offset[entries]) / factors + 0.0
        return coef

    def certify(self, candidate: Candidate) -> Certificate:
        """An exact rank leaves constraints met only to the tolerance, so the primal residual is part of the KKT one."""
        split = self._split
        trial, z, dual = candidate[:3]
        violation = split.composite.violation(trial.argument)
        residual, gap = split.certificate(Candidate(trial._replace(argument=trial.argument - violation), z, dual))
        infeasibility = np.maximum(np.abs(trial.argument - z), _STRICTER * np.abs(violation))
        infeasibility -= _STRICTER * ROUNDING * split.affine.terms(trial.coef)
        residual = max(residual, float((infeasibility / self._units).max() / self._typical(candidate)))
        return Certificate(residual, gap + np.abs(dual) @ np.abs(violation), split.size(trial, z))

    def _typical(self, candidate: Candidate) -> float:
        """The size of an entry, which outliers among the offsets must not raise. At zero, a share of a step's."""
        coef = candidate.trial.coef
        step = self._length * norm(candidate.dual * self._units) / np.sqrt(candidate.dual.size)
        return float(max(norm(coef) / np.sqrt(coef.size), self._typical_offset, FREE_LAMBDA * step, 1e-300))

    def finish(self, solution: Solution) -> Solution:
        """A loss that was an atom takes its dual back, as its gradient."""
        if self.found is None or self._split is self.problem:
            return super().finish(solution)
        trial, z, dual = self.found[:3]
        count = self.entries.size
        self.found = Candidate(self.problem.at(trial.coef), z[:count], dual[:count])
        point = replace(solution.point, gradient=dual[count:])  # type: ignore[type-var]
        return super().finish(replace(solution, point=point))


def _with_loss_as_atom(problem: Restricted, penalty: Penalty, design: Design, loss: Pinball | Length) -> Restricted:
    """The same problem with a loss of zero, and with the true loss as the last atom."""
    n_rows = design.shape[0]
    if isinstance(loss, Length):
        atom: Atom = Euclidean(np.array([[loss.weight]]), np.array([n_rows]))
        offset = loss.shift
    else:
        slopes = np.column_stack([loss.weights * (1 - loss.level), loss.weights * loss.level])
        atom = Kinks(slopes, np.ones(n_rows, dtype=np.int64))
        offset = -loss.target
    matrix = sparse.csr_array(sparse.vstack([problem.affine.matrix, as_sparse(design)], format="csr"))
    affine = AffineMap(matrix, np.append(problem.affine.offset, offset))
    nothing = RowLoss("square", *np.zeros((4, n_rows)))
    return Restricted(problem.block, nothing, penalty, Composite(affine, [*problem.composite.atoms, atom]))
