"""The step for a signal: a diagonal Hessian, under total variation or an order. One proximal map is Newton's step."""

import numpy as np

from lbp_solvers.arrays import Array, norm
from lbp_solvers.designs.base import Design, SparseDesign
from lbp_solvers.losses.base import Loss
from lbp_solvers.methods.iterate import Start
from lbp_solvers.penalties import FREE_LAMBDA, Penalty, RunPenalty
from lbp_solvers.proximal.chains import Chain
from lbp_solvers.steps.proximal import LONGEST, ProximalStep
from lbp_solvers.structured.composite import Composite
from lbp_solvers.structured.restricted import Candidate, Trial

_LEAST_DAMPING = 1e-12  # of the mean curvature. The map adds and subtracts curvatures, which would lose a smaller one
_PATIENCE = 40  # maps, which cost about what the interior point method would
_DAMPING_FACTOR = 8.0  # by which the damping rises after a step that is refused, and falls after one that is taken


class ChainStep(ProximalStep):
    """A proximal Newton step, with a floor under the curvature where the loss is straight or a point has no data."""

    def __init__(self, composite: Composite, chain: Chain) -> None:
        super().__init__(composite)
        self._chain = chain
        self._damping = _LEAST_DAMPING

    @classmethod
    def of(cls, design: Design, composite: Composite) -> "ChainStep | None":
        """None unless each row of the design has one column at most, and the atoms lie along a chain."""
        if not isinstance(design, SparseDesign) or np.bincount(design.transposed.indices).max(initial=0) > 1:
            return None
        chain = Chain.of(composite)
        return cls(composite, chain) if chain else None

    def patience(self) -> int:
        return _PATIENCE

    def begin(self, design: Design, loss: Loss, penalty: Penalty | RunPenalty, start: Start | None) -> None:
        super().begin(design, loss, penalty, start)
        self.restrict()
        self._trial = self.problem.at(self.state.coef)

    def advance(self) -> Array | None:
        trial = self._trial
        curvature = self.state.block.squares(trial.point.diagonal) + self.problem.ridge
        typical = curvature.mean() or 1.0
        self.metric = np.maximum(curvature, self._damping * typical)
        v = trial.coef - trial.slope / self.metric
        new = self.problem.at(self._chain.step(v, self.metric))
        if not self._follows_model(new):
            self._damping = _DAMPING_FACTOR * self.metric.min() / typical
            return None
        self._damping = max(self._damping / _DAMPING_FACTOR, _LEAST_DAMPING)
        self._trial = new
        subgradient = self.metric * (v - new.coef)
        size = norm(subgradient) + FREE_LAMBDA * new.point.magnitude + 1e-300
        if not self.is_due(norm(new.slope + subgradient) / size):
            return None
        z, dual = self._chain.pair(new.coef, subgradient)
        if not np.isfinite(self.measure(Candidate(new, z[self.entries], dual[self.entries]))):
            raise np.linalg.LinAlgError("The bounds contradict the order, or the numbers have overflowed.")
        return new.coef

    def _follows_model(self, new: Trial) -> bool:
        trial = self._trial
        move = new.coef - trial.coef
        rise = new.value - trial.value - trial.slope @ move
        return bool(rise <= LONGEST * (self.metric * move) @ move / 2 + self.problem.rounding(trial))
