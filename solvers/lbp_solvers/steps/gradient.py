"""Proximal gradient steps with Anderson's acceleration, for a penalty whose proximal map is known as a whole."""

from typing import NamedTuple

import numpy as np

from lbp_solvers.arrays import Array, cholesky, cholesky_solve, norm
from lbp_solvers.designs.base import DenseDesign, Design, Violators
from lbp_solvers.losses.base import Loss, Point
from lbp_solvers.methods.iterate import Start
from lbp_solvers.penalties import FREE_LAMBDA, LINEAR, RIDGE, Penalty, RunPenalty
from lbp_solvers.proximal.anderson import Anderson
from lbp_solvers.proximal.disjoint import Disjoint
from lbp_solvers.proximal.normal import positive
from lbp_solvers.proximal.reviews import MOST_CHANGE, is_stale, length_factor, next_review
from lbp_solvers.steps.base import Certificate
from lbp_solvers.steps.proximal import LONGEST, ProximalStep
from lbp_solvers.structured.composite import Composite
from lbp_solvers.structured.restricted import Candidate, units

_FEWEST_ADDED = 100  # columns a round; a product with fewer costs less than the rest of a step
_ROUGH = 3e-2  # the relative residual at which the columns outside the working set are worth a look
_PATIENCE = 20  # at a slower rate the splitting step is quicker, as it factors a sparse Hessian
_PATIENCE_WITH_GRAM = 150  # only Newton's method is left then, and it is slow on these atoms
_UNMEASURED = Certificate(np.inf, np.inf, 1.0)
_MOST_FACTORED = 1500  # columns, whose Hessian costs as much as some hundred iterations


class _Visit(NamedTuple):
    """Coefficients, with the ``slope`` of all that is smooth and a ``subgradient`` of the atoms."""

    coef: Array
    point: Point
    slope: Array
    subgradient: Array


class GradientStep(ProximalStep):
    """Iterates on ``v``, whose proximal map is the coefficients; ``metric * (v - coef)`` is a subgradient there.

    So the residual of that fixed point is the KKT residual itself, at the cost of one map and one gradient. Under an
    even curvature the first map is the optimum.

    Where a few iterations do not suffice, as on collinear columns, the residual is divided by the Hessian plus the
    metric, in place of the metric alone. That is Douglas and Rachford's splitting, for which the metric can be small.
    """

    def __init__(self, composite: Composite, atoms: Disjoint) -> None:
        super().__init__(composite)
        self._whole = atoms
        self._firmness = 0.0
        self._anderson = Anderson()

    @classmethod
    def of(cls, composite: Composite) -> "GradientStep | None":
        """None unless each atom has coefficients of its own."""
        atoms = Disjoint.of(composite)
        return cls(composite, atoms) if atoms else None

    def patience(self) -> int:
        return _PATIENCE_WITH_GRAM if self._has_gram else _PATIENCE

    def required(self) -> Array:
        is_required = np.ones(self.design.shape[1], dtype=bool)
        if (optional := self._whole.optional()).size > 2 * _FEWEST_ADDED:
            is_required[optional] = False
        return np.flatnonzero(is_required)

    def begin(self, design: Design, loss: Loss, penalty: Penalty | RunPenalty, start: Start | None) -> None:
        assert isinstance(penalty, Penalty)
        self._has_gram = isinstance(design, DenseDesign) or self._whole.optional().size > 0
        """Whether the Hessian is best held as a dense matrix. That of a matrix's entries is sparse."""
        super().begin(design, loss, penalty, start)
        self._linear = penalty.table[LINEAR]
        rows = self.state.point.diagonal
        self._metrics = self._whole.evened(positive(self.design.norms**2 * rows.mean() + penalty.table[RIDGE]))
        self._is_rough = self.state.index.size < design.shape[1]
        self.measured = _UNMEASURED if self._is_rough else None
        self._set_out()

    def violators(self, tol: float) -> Violators:
        """The columns that a proximal step on all of them would free, and as many more that come nearest to it."""
        state = self.state
        size = self.design.shape[1]
        if state.index.size == size:
            return super().violators(tol)
        slope = self.design.correlate(state.point.gradient) + self._linear
        coef = np.bincount(state.index, state.coef, size)
        subgradient = -slope
        subgradient[state.index] = self._subgradient
        self.dual = self._whole.pair(coef, subgradient, self._metrics)[1]
        excess = np.abs(self._whole.step(coef + subgradient / self._metrics, self._metrics)) * self._metrics
        excess[state.index] = 0.0
        noise = self.design.norms * state.point.magnitude + np.abs(self._linear)
        scores = excess / units(noise, np.abs(subgradient) - excess)
        self._is_rough = bool(scores.max() > self.tol)
        if not self._is_rough:
            return Violators(state.index[:0], float(scores.max()))
        slope[state.index] = 0.0
        slope /= np.sqrt(self._metrics)
        count = int(min(2 * np.count_nonzero(excess), np.count_nonzero(state.coef)))
        count = min(max(count, _FEWEST_ADDED), size - state.index.size)
        return Violators(np.argpartition(-np.abs(slope), count - 1)[:count], float(scores.max()))

    def regroup(self, violators: Violators) -> None:
        super().regroup(violators)
        self.found = None
        self.renew_patience()
        self._set_out()

    def _set_out(self) -> None:
        """Begin to iterate on the present working set."""
        state = self.state
        self._atoms = self._whole.on(state.index, self.design.shape[1])
        slope = state.slope(state.gradient())
        self._last = self._reviewed = _Visit(state.coef, state.point, slope, -slope)
        self._subgradient = np.zeros(state.index.size)
        self._next_review = next_review(self.iterations)
        self._restart(1.0 if self._firmness and self._may_factor() else 0.0)

    def _restart(self, firmness: float) -> None:
        """Go on from the last visit in the present metric, with ``firmness`` times the Hessian there, or with none."""
        state = self.state
        last = self._last
        self.metric = self._metrics[state.index]
        self._root = np.sqrt(self.metric)
        self._firmness = firmness
        self._hessian: Array | None = None
        if firmness:
            self._hessian = firmness * last.point.curvature(state.block) + np.diag(state.penalty.table[RIDGE])
            self._factor = cholesky(self._hessian + np.diag(self.metric))
        self._v = last.coef + last.subgradient / self.metric - self._step(last)
        self._anderson.restart()

    def _step(self, visit: _Visit) -> Array:
        """What the fixed-point map takes off ``v``."""
        residual = visit.slope + visit.subgradient
        return residual / self.metric if self._hessian is None else cholesky_solve(self._factor, residual)

    def advance(self) -> Array | None:
        state = self.state
        root = self._root
        coef = self._atoms.step(self._v, self.metric)
        point = state.loss.at(state.block.times(coef))
        slope = state.block.correlate(point.gradient) + state.penalty.table[LINEAR] + state.penalty.table[RIDGE] * coef
        self._subgradient = subgradient = self.metric * (self._v - coef)
        size = norm(subgradient / root) + FREE_LAMBDA * norm(root * coef) + 1e-300
        error = norm((slope + subgradient) / root) / size
        self._choose_next(_Visit(coef, point, slope, subgradient))
        if not self.is_due(error):
            self.measured = _UNMEASURED
            return coef if self._is_rough and error <= _ROUGH else None
        if self.found is None:
            self.restrict()
        z, dual = self._atoms.pair(coef, subgradient, self.metric)
        self.measure(Candidate(self.problem.at(coef), z[self.entries], dual[self.entries]))
        return coef

    def _choose_next(self, visit: _Visit) -> None:
        """Accelerate from this visit; or, if the loss bent too much on the way, go back with a firmer model."""
        excess = min(self._curvature_ratio(visit), MOST_CHANGE)
        if excess > LONGEST:
            self._metrics = excess * self._metrics
            self._restart(self._firmness * excess)
            return
        self._last = visit
        if self._may_factor() and self.iterations >= self._next_review and self._review():
            self._restart(1.0)
            return
        step = self._step(visit)
        self._v = self._anderson.next(self._v - step, self._root * step)

    def _curvature_ratio(self, visit: _Visit) -> float:
        """The loss's curvature since the last visit, over the model's."""
        move = visit.coef - self._last.coef
        change = visit.slope - self._last.slope
        product = change @ move
        if not product > 0:
            return 0.0
        if self._hessian is None:
            return float(change @ (change / self.metric) / product)
        return float(product / (move @ (self._hessian @ move + self.metric * move / 2)))

    def _may_factor(self) -> bool:
        return self._has_gram and self.state.index.size <= _MOST_FACTORED

    def _review(self) -> bool:
        """Balance the metric, and say whether the Hessian is to be formed and factored."""
        before = self._reviewed
        last = self._reviewed = self._last
        self._next_review = next_review(self.iterations)
        root = self._root
        factor = length_factor((last.coef - before.coef) * root, (last.subgradient - before.subgradient) / root)
        self._metrics = self._metrics / factor
        return factor != 1 or self._firmness > 1 or is_stale(before.point.diagonal, last.point.diagonal)
