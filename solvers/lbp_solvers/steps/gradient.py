"""Proximal gradient steps with Anderson's acceleration, for a penalty whose proximal map is known as a whole."""

import numpy as np

from lbp_solvers.arrays import Array, norm
from lbp_solvers.designs.base import Design, Violators
from lbp_solvers.losses.base import Loss
from lbp_solvers.methods.iterate import Start
from lbp_solvers.penalties import FREE_LAMBDA, LINEAR, RIDGE, Penalty, RunPenalty
from lbp_solvers.proximal.anderson import Anderson
from lbp_solvers.proximal.disjoint import Disjoint
from lbp_solvers.proximal.normal import positive
from lbp_solvers.steps.base import Certificate
from lbp_solvers.steps.proximal import LONGEST, ProximalStep
from lbp_solvers.structured.composite import Composite
from lbp_solvers.structured.restricted import Candidate, units

_FEWEST_ADDED = 100  # columns a round; a product with fewer costs less than the rest of a step
_ROUGH = 3e-2  # the relative residual at which the columns outside the working set are worth a look
_MOST_CHANGE = 10.0  # of the metric at one time: far out, an exponential loss shows a curvature that is of no use
_UNMEASURED = Certificate(np.inf, np.inf, 1.0)


class GradientStep(ProximalStep):
    """Iterates on ``v``, whose proximal map is the coefficients; ``metric * (v - coef)`` is a subgradient there.

    So the residual of that fixed point is the KKT residual itself, at the cost of one map and one gradient. Under an
    even curvature the first map is the optimum. The step gives up as soon as it converges slowly.
    """

    patience = 20  # at a slower rate, a method that factors the Hessian is quicker

    def __init__(self, composite: Composite, atoms: Disjoint) -> None:
        super().__init__(composite)
        self._whole = atoms
        self._anderson = Anderson()

    @classmethod
    def of(cls, composite: Composite) -> "GradientStep | None":
        """None unless each atom has coefficients of its own."""
        atoms = Disjoint.of(composite)
        return cls(composite, atoms) if atoms else None

    def required(self) -> Array:
        is_required = np.ones(self.design.shape[1], dtype=bool)
        if (optional := self._whole.optional()).size > 2 * _FEWEST_ADDED:
            is_required[optional] = False
        return np.flatnonzero(is_required)

    def begin(self, design: Design, loss: Loss, penalty: Penalty | RunPenalty, start: Start | None) -> None:
        assert isinstance(penalty, Penalty)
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
        self.dual = self._whole.pair(coef, subgradient)[1]
        excess = np.abs(self._whole.step(coef + subgradient / self._metrics, self._metrics)) * self._metrics
        excess[state.index] = 0.0
        noise = self.design.norms * state.point.magnitude + np.abs(self._linear)
        scores = excess / units(noise, np.abs(subgradient) - excess)
        self._is_rough = bool(scores.max() > self.tol)
        if not self._is_rough:
            return Violators(state.index[:0], float(scores.max()))
        slope[state.index] = 0.0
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
        self._coef = state.coef
        self._slope = state.slope(state.gradient())
        self._subgradient = np.zeros(state.index.size)
        self._restart()

    def _restart(self) -> None:
        """Go on with a plain step from the last coefficients, in the present metric."""
        self.metric = self._metrics[self.state.index]
        self._root = np.sqrt(self.metric)
        self._v = self._coef - self._slope / self.metric
        self._anderson.restart()

    def advance(self) -> Array | None:
        state = self.state
        root = self._root
        coef = self._atoms.step(self._v, self.metric)
        point = state.loss.at(state.block.times(coef))
        slope = state.block.correlate(point.gradient) + state.penalty.table[LINEAR] + state.penalty.table[RIDGE] * coef
        self._subgradient = self.metric * (self._v - coef)
        residual = (slope + self._subgradient) / root
        error = norm(residual) / (norm(self._subgradient / root) + FREE_LAMBDA * norm(root * coef) + 1e-300)
        self._choose_next(coef, slope, residual)
        if not self.is_due(error):
            self.measured = _UNMEASURED
            return coef if self._is_rough and error <= _ROUGH else None
        if self.found is None:
            self.restrict()
        z, dual = self._atoms.pair(coef, self._subgradient)
        self.measure(Candidate(self.problem.at(coef), z[self.entries], dual[self.entries]))
        return coef

    def _choose_next(self, coef: Array, slope: Array, residual: Array) -> None:
        """Accelerate from these coefficients; or, if the loss bent too much on the way, go back with a shorter step."""
        change = (slope - self._slope) / self._root
        square = change @ change
        product = change @ (self._root * (coef - self._coef))
        if square > LONGEST * product > 0:
            self._metrics = min(square / product, _MOST_CHANGE) * self._metrics
            self._restart()
            return
        self._coef = coef
        self._slope = slope
        self._v = self._anderson.next(coef - slope / self.metric, residual)
