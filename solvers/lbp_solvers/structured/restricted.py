"""The problem on a working set: its values, its Newton equations and its certificate."""

from typing import Any, NamedTuple

import numpy as np

from lbp_solvers.arrays import Array, norm, require_room_for_hessian
from lbp_solvers.atoms.base import Structure
from lbp_solvers.designs.blocks import Block
from lbp_solvers.losses.base import Loss, Point
from lbp_solvers.penalties import FREE_LAMBDA, LEAST_LAMBDA, LINEAR, RIDGE, Penalty
from lbp_solvers.structured.composite import Composite
from lbp_solvers.structured.hessians import FEW_COLUMNS, SplitRows
from lbp_solvers.structured.saddle import Solve
from lbp_solvers.structured.systems import System, Systems

ROUNDING = 4 * np.finfo(float).eps
"""Of a short sum, relative to its terms."""

_DAMPING = 1e-13  # of a curvature: a thousand times its rounding
_FLATTEST = 1e-4  # of the gradient's secant: the least curvature that sets a column's unit
_MET = 1e-8  # violation of a constraint, relative to its terms; second differences are rounded a tenth as much
_BADLY_PREDICTED = 0.9  # the loss's rise above its tangent, over the model's squared step; 1/2 if the model is exact
_FAR_OUT = 16  # by which a step is cut when the loss rises by many times its whole size
_MOST_HALVINGS = 60


class Trial(NamedTuple):
    """Coefficients, with the ``value`` and the ``slope`` of all that is smooth, and the atoms' ``argument``."""

    coef: Array
    predictor: Array
    point: Point
    value: float
    slope: Array
    argument: Array


class Candidate(NamedTuple):
    """``dual`` is a subgradient of the atoms at ``z``. At the optimum, that is the trial's argument.

    With a ``shortfall`` it is an epsilon-subgradient: its plane may lie that far below the atoms at ``z``.
    """

    trial: Trial
    z: Array
    dual: Array
    shortfall: float = 0.0


class Hessian(NamedTuple):
    """The loss's Hessian in the coefficients, and the curvature of the rows at the point where it was formed."""

    matrix: Any
    rows: Array


class OutOfSteps(Exception):
    """The solver has taken as many steps as it may."""


class Restricted:
    """``loss(block @ c) + composite(c)``, plus the ridge and the linear term of ``penalty``.

    ``split`` is the block, if the Hessian is not to be a dense matrix.
    """

    system: System

    def __init__(
        self, block: Block, loss: Loss, penalty: Penalty, composite: Composite, split: SplitRows | None = None
    ) -> None:
        self.block = block
        self.loss = loss
        self.composite = composite
        self.affine = composite.affine
        self.split = split
        self.linear = penalty.table[LINEAR]
        self.ridge = penalty.table[RIDGE]
        self.hessian: Hessian | None = None
        self.bordered = False
        self.is_large = block.norms.size > FEW_COLUMNS
        self.steps_left = 0
        self.tol = 0.0
        self.least_scale: Array | float = 0.0
        """Stands for the columns' curvature where the loss is one of the atoms."""
        self.largest_size = np.inf
        """Outliers add to such a loss, but must not loosen the tolerance."""
        self._systems = Systems(composite)

    def at(self, coef: Array) -> Trial:
        predictor = self.block.times(coef)
        point = self.loss.at(predictor)
        value = point.value + coef @ (self.linear + self.ridge * coef / 2)
        slope = self.block.correlate(point.gradient) + self.linear + self.ridge * coef
        return Trial(coef, predictor, point, float(value), slope, self.affine.at(coef))

    def expand(self, trial: Trial, stale: float = 0.5, *, anew: bool = False) -> None:
        """Form the Hessian, and from it the columns' scales, the step lengths and Newton's equations.

        The last Hessian is kept unless a row's curvature has changed by the share ``stale``. The rest is then kept too,
        unless it is wanted ``anew``.
        """
        rows = trial.point.diagonal
        if self.hessian is None or (np.abs(rows - self.hessian.rows) > stale * rows).any():
            if self.split is None:
                require_room_for_hessian(trial.coef.size)
                self.hessian = Hessian(trial.point.curvature(self.block), rows)
            else:
                self.hessian = Hessian(self.split.hessian(trial.point), rows)
        elif not anew:
            return
        length = norm(trial.predictor)
        affine = self.affine
        diagonal = np.maximum(self.hessian.matrix.diagonal() + self.ridge, self.least_scale)
        secant = self.noise(trial) * self.block.norms / length if length else np.zeros(diagonal.size)
        self.scale = _positive(np.maximum(diagonal, _FLATTEST * np.minimum(secant, diagonal / _DAMPING)))
        """About each column's curvature."""
        self.natural_steps = _positive(self.composite.pooled(affine.natural_steps(self.scale)))
        self.damping = self.ridge + _DAMPING * self.scale
        self.system = self._systems.of(self.hessian.matrix, self.scale, self.natural_steps, bordered=self.bordered)

    def newton(self, curvature: Structure, damping: float = 0.0) -> Solve:
        """Factor Newton's equations for a finite curvature of the atoms. Each call counts as a step."""
        if self.steps_left <= 0:
            raise OutOfSteps
        self.steps_left -= 1
        return self.system.factor(curvature, self.damping + damping * self.scale)

    def stiffest(self, curvature: Structure, firmness: float) -> Structure:
        """The curvature made finite, with the least regularisation that rounding allows, over ``firmness``.

        An entry of one coefficient alone adds only to the diagonal, and so needs next to none.
        """
        alone = (self.affine.counts == 1) & curvature.held
        regularisation = self.system.regularisation / firmness
        return curvature.softened(self.natural_steps * np.where(alone, min(regularisation, ROUNDING), regularisation))

    def advance(self, trial: Trial, move: Array, length: float, stiffness: float) -> tuple[Trial, float]:
        """The trial after a step along ``move``, and its length, which is cut where the loss outgrows its model.

        ``stiffness`` is the atoms' curvature along the move.
        """
        assert self.hessian is not None
        square = move @ (self.hessian.matrix @ move + self.damping * move) + max(stiffness, 0.0)
        for _ in range(_MOST_HALVINGS):
            new = self.at(trial.coef + length * move)
            rise = new.value - trial.value - length * (trial.slope @ move)
            if rise <= _BADLY_PREDICTED * length * square + self.rounding(trial):
                return new, length
            size = abs(trial.value) + abs(trial.slope @ trial.coef)
            length /= _FAR_OUT if rise > _FAR_OUT**2 * size > 0 else 2
        raise np.linalg.LinAlgError("No step follows the model.")

    def paired(self, trial: Trial, dual: Array, length: Array) -> Candidate:
        """The trial with the proximal map of ``argument + length * dual``, and the subgradient there."""
        shifted = trial.argument + length * dual
        z = self.composite.step(shifted, length)
        return Candidate(trial, z, (shifted - z) / length)

    def residual(self, trial: Trial, dual: Array) -> Array:
        """The gradient of the Lagrangian in the coefficients, which is zero at the optimum."""
        return np.asarray(trial.slope + self.affine.backward @ dual)

    def noise(self, trial: Trial) -> Array:
        """The size of each slope's terms before they cancel, which scales its rounding error."""
        return np.asarray(self.block.norms * trial.point.magnitude + np.abs(self.linear))

    def rounding(self, trial: Trial) -> float:
        """A change of the smooth part that rounding alone could cause."""
        return float(100 * ROUNDING * (abs(trial.point.value) + self.noise(trial) @ np.abs(trial.coef)))

    def size(self, trial: Trial, z: Array) -> float:
        """The scale against which a duality gap is judged, as on the native route."""
        others = abs(trial.value - trial.point.value + self.composite.value(z))
        parts = min(abs(trial.point.value) + others, self.largest_size)
        return float(parts + 1e-6 * self.noise(trial) @ np.abs(trial.coef) + 1e-300)

    def certificate(self, candidate: Candidate) -> tuple[float, float]:
        """The largest relative KKT residual, and the duality gap. Both are infinite if a constraint is broken."""
        trial, z, dual, shortfall = candidate
        affine = self.affine
        terms = affine.terms(trial.coef)
        if not (np.abs(self.composite.violation(trial.argument)) <= _MET * terms).all():
            return np.inf, np.inf
        noise = self.noise(trial)
        penalty_slope = affine.back_sizes @ np.abs(dual)
        excess = np.maximum(np.abs(self.residual(trial, dual)) - ROUNDING * (noise + penalty_slope), 0.0)
        argument = np.where(np.abs(trial.argument - z) <= ROUNDING * terms, z, trial.argument)
        value = self.composite.value(z)
        gap = excess @ np.abs(trial.coef) + np.abs(dual) @ np.abs(argument - z)
        gap += abs(self.composite.value(argument) - value)
        gap += max(value - dual @ z, shortfall)  # none for a subgradient, unless rounding has lost it beside a huge z
        return float((excess / units(noise, penalty_slope)).max(initial=0.0)), float(gap)

    def is_certified(self, candidate: Candidate) -> bool:
        residual, gap = self.certificate(candidate)
        return residual <= self.tol and gap <= self.tol * self.size(candidate.trial, candidate.z)


def units(noise: Array, penalty_slope: Array) -> Array:
    """What each column's residual is divided by: the size of the atoms' slope, at most lambda for an l1 norm.

    A column on which the atoms have next to no slope is judged as an unpenalised one is on the native route.
    """
    shares = penalty_slope[noise > 0] / noise[noise > 0]
    least = np.clip(shares.max(initial=0.0) or FREE_LAMBDA, LEAST_LAMBDA, FREE_LAMBDA)
    return np.where(noise > 0, penalty_slope.clip(least * noise, noise), penalty_slope.max(initial=0.0)) + 1e-300


def _positive(values: Array) -> Array:
    """The values, with the median of the positive ones in place of the zeros."""
    if values.all():
        return values
    return np.where(values > 0, values, np.median(values[values > 0]) if values.any() else 1.0)
