"""Cox's negative log partial likelihood, with Efron's terms for ties."""

from dataclasses import dataclass

import numpy as np

from lbp_solvers.arrays import Array, norm
from lbp_solvers.designs.blocks import Block, DenseBlock
from lbp_solvers.losses.risk_sets import RiskSets

_LEAST_LOG_RISK = -600.0  # relative to the largest risk; it keeps sums positive, and the derivatives finite
_N_THINNED_TIMES = 2000
_FEWEST_THINNED_AT_RISK = 50  # a thinned risk set understates the curvature by one part in its size
_FLATTEST = 1e-13  # of a column's curvature before its means are taken off: what rounding leaves of a constant


@dataclass(frozen=True)
class CoxLoss:
    """``factor * (sum_steps events log(sum_at_risk weight e^z) - sum_i weight_i event_i z_i)``, ``z = f + offset``."""

    risk_sets: RiskSets
    weights: Array
    events: Array
    offset: Array | float = 0.0
    factor: float = 1.0

    def at(self, predictor: Array) -> "CoxPoint":
        z = predictor + self.offset
        sets = self.risk_sets
        exponent = z.copy()
        exponent[sets.idle] = -np.inf
        top = exponent.max()
        risk = self.weights * np.exp(np.maximum(exponent - top, _LEAST_LOG_RISK))
        sums = sets.sums(risk)
        counts = self.factor * sets.steps.events
        observed = self.factor * self.weights * self.events
        expected = risk * sets.spread((counts / sums)[None])[0]
        logs = np.log(sums)
        if logs.min(initial=0.0) < _LEAST_LOG_RISK / 2:  # the floor may count, and must not hide a fall without end
            with np.errstate(divide="ignore"):
                logs = sets.log_sums(np.log(self.weights) + exponent - top)
        value = counts @ logs - observed @ (z - top) + top * (counts.sum() - observed.sum())
        magnitude = norm(expected) + norm(observed)
        return CoxPoint(float(value), expected - observed, magnitude, expected, self, risk, sums, counts, float(top))


@dataclass(slots=True)
class CoxPoint:
    """The Hessian is the sum, over the events, of the covariance within the risk set.

    ``diagonal`` is each row's expected number of events. ``risk`` is its weight times ``e^(z - top)``.
    """

    value: float
    gradient: Array
    magnitude: float
    diagonal: Array
    loss: CoxLoss
    risk: Array
    sums: Array
    counts: Array
    top: float

    def _means(self, block: Block) -> Array:
        """Each column's mean in each step's risk set."""
        return self.loss.risk_sets.block_sums(block, self.risk) / self.sums

    def _expected_means(self, means: Array) -> Array:
        """For each row, the sum over the steps of its expected events times these means."""
        return np.asarray((self.risk * self.loss.risk_sets.spread(means * (self.counts / self.sums))).T)

    def curvature(self, block: Block, *, exact: bool = True) -> Array:
        sets = self.loss.risk_sets
        rows, shares, sampled = (slice(None), 1.0, block) if exact else block.sample()
        if not isinstance(rows, slice):
            thin = sets.thinned(rows, _N_THINNED_TIMES)
            if np.median(thin.sums(np.ones(rows.size))) >= _FEWEST_THINNED_AT_RISK:
                return _covariances(thin, sampled, self.risk[rows] * shares, self.loss.factor)
        return _covariances(sets, block, self.risk, self.loss.factor)

    def apply(self, columns: Array) -> Array:
        return self.diagonal[:, None] * columns - self._expected_means(self._means(DenseBlock(columns.T)))

    def influence(self, block: Block) -> Array:
        """The score residuals of Lin and Wei (1989), which count a row's effect on the risk sets that it is in."""
        sets = self.loss.risk_sets
        means = self._means(block)
        firsts = np.flatnonzero(np.diff(sets.steps.time, prepend=-1))
        fails = sets.spans.fails
        at_times = np.add.reduceat(means, firsts, axis=1) / np.diff(firsts, append=self.sums.size)
        out = block.by_row(self.gradient) - self._expected_means(means)
        out[fails] += (self.diagonal - self.gradient)[fails, None] * at_times[:, sets.spans.stop[fails]].T
        return out

    def hazards(self) -> Array:
        """The baseline hazard's jump at each time, for a row with ``z = top``."""
        steps = self.loss.risk_sets.steps
        return np.bincount(steps.time, steps.events / self.sums)


def _covariances(sets: RiskSets, block: Block, risk: Array, factor: float) -> Array:
    """The Hessian in the block's coefficients: the sum, over the events, of the covariance in the risk set."""
    sums = sets.sums(risk)
    inverse = np.divide(1.0, sums, out=np.zeros(sums.size), where=sums > 0)
    counts = factor * sets.steps.events
    gram = block.gram(risk * sets.spread((counts * inverse)[None])[0])
    means = sets.block_sums(block, risk)
    means *= np.sqrt(counts) * inverse
    hessian = gram - means @ means.T
    flat = hessian.diagonal() <= _FLATTEST * gram.diagonal()
    hessian[flat] = 0.0
    hessian[:, flat] = 0.0
    return np.asarray(hessian)
