"""Prior variances of groups of coefficients, by the marginal likelihood of a quadratic model of the loss.

A group's prior is ``N(0, theta I)``. With the other groups integrated out, let its score be ``q`` and its
information ``s``, in axes that make ``s`` diagonal. The log evidence that the group adds is then
``sum(theta q^2 / (1 + theta s) - log(1 + theta s)) / 2`` (Faul and Tipping 2002), a function of one number.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dgemm, dtrsm
from scipy.linalg.lapack import dpotri, dsyevd

from lbp_solvers.arrays import Array, cholesky, cholesky_solve
from lbp_solvers.compiled import compiled

_IDLE = 1e-6  # theta times the information, for a group that has just left: too small to be felt
VAGUE_PRECISION = 1e-9  # of an unpenalised column, over its information; it keeps dependent columns apart
_SWEEPS = 3
_SMALL_CHANGE = 0.1  # of log theta; the evidence is far too flat to feel it


@compiled()
def best_theta(information: Array, squares: Array) -> tuple[float, float]:
    """The theta with the most evidence, and that evidence. ``squares`` are those of the scores."""
    largest = information.max()
    top = 0.0
    for i in range(information.size):
        if information[i] > 1e-9 * largest:
            top = max(top, (squares[i] - information[i]) / (information[i] * information[i]))
    # No maximum lies above `top`. There may be several below it, so a coarse scan comes first.
    theta = top
    best = 0.0
    gain = 0.0
    while theta * largest > 0.05:
        value = _evidence(information, squares, theta)
        if value > gain:
            best = theta
            gain = value
        theta /= 3
    if best == 0.0:
        return 0.0, 0.0
    # Bisect log theta, on the sign of the evidence's slope.
    low = best / 3
    high = best * 3
    for _ in range(32):
        best = np.sqrt(low * high)
        slope = 0.0
        for i in range(information.size):
            shrink = 1 / (1 + best * information[i])
            slope += (squares[i] * shrink - information[i]) * shrink
        if slope > 0:
            low = best
        else:
            high = best
    return best, _evidence(information, squares, best)


@compiled()
def _evidence(information: Array, squares: Array, theta: float) -> float:
    total = 0.0
    for i in range(information.size):
        total += theta * squares[i] / (1 + theta * information[i]) - math.log1p(theta * information[i])
    return total / 2


class Weighing(NamedTuple):
    """Each group's theta and the evidence for it; the posterior mean, and each column's degrees of freedom."""

    thetas: Array
    gains: Array
    mean: Array
    df: Array


def _factor(gram: Array, precision: Array) -> Array:
    """The Cholesky factor of ``gram + diag(precision)``."""
    matrix = gram.copy()
    least = VAGUE_PRECISION * gram.diagonal() * (precision == 0) + 1e-300
    matrix.ravel()[:: len(matrix) + 1] += np.maximum(precision, least)
    return cholesky(matrix)


def covariance_of(gram: Array, precision: Array) -> Array:
    """The inverse of ``gram + diag(precision)``."""
    lower = dpotri(_factor(gram, precision), lower=True, overwrite_c=True)[0] if gram.size else gram
    return np.ascontiguousarray(np.where(np.tri(len(lower), dtype=bool), lower, lower.T))


def reweigh(
    gram: Array,
    rhs: Array,
    groups: Sequence[Array],
    thetas: Array,
    hurdle: Callable[[int, Array, int], float],
    discounts: Callable[[Array, Array, Callable[[], Array]], Array],
    least_discounts: Array,
) -> Weighing:
    """Raise the evidence for the loss ``c' gram c / 2 - rhs' c``, one group at a time.

    The groups that are out are tried once, in their order. Then a few sweeps revise those that are in, weakest first.

    Parameters
    ----------
    groups : sequence of arrays
        Each group's columns. Columns in no group are unpenalised.
    thetas : array
        To start from. A theta of zero leaves its group out.
    hurdle : function of (group, thetas, sweep)
        The evidence that a group needs to be in.
    discounts : function of (directions, mean, root)
        How much noisier than ``gram`` says the score is, along what each group adds to the fit. ``mean`` is the
        posterior's, and ``root()`` a root of its covariance. From the second sweep on, it divides the squared scores.
    least_discounts : array
        These apply in any case, since a fit that absorbs the noise no longer shows it.
    """
    posterior = _Posterior(gram, rhs, groups, thetas.copy(), hurdle, least_discounts)
    order = np.flatnonzero(thetas)
    posterior.admit(np.flatnonzero(thetas == 0))
    for sweep in range(_SWEEPS):
        if posterior.moved and (order.size or not sweep):
            posterior.invert()
        n_in = np.count_nonzero(posterior.thetas)
        if sweep == 1 and n_in:
            posterior.discounts = np.maximum(discounts(*posterior.contributions()), least_discounts)
        for g in order.tolist():
            posterior.revise(g, sweep)
        if sweep and n_in == np.count_nonzero(posterior.thetas):
            break
        order = np.argsort(posterior.gains.round(6), kind="stable")
        order = order[posterior.thetas[order] > 0]
    return posterior.weighing()


class _Posterior:
    """The thetas, and the posterior of the active columns. Groups that are out add nothing to its size."""

    def __init__(
        self,
        gram: Array,
        rhs: Array,
        groups: Sequence[Array],
        thetas: Array,
        hurdle: Callable[[int, Array, int], float],
        discounts: Array,
    ) -> None:
        self._gram = gram
        self._rhs = rhs
        self._groups = groups
        self._hurdle = hurdle
        self.thetas = thetas
        self.gains = np.zeros(thetas.size)
        self.discounts = discounts
        self.moved = True  # whether a theta has changed since `invert`

    def _prior(self) -> tuple[Array, Array]:
        """The active columns, and their prior precision."""
        precision = np.zeros(self._rhs.size)
        for columns, theta in zip(self._groups, self.thetas.tolist(), strict=True):
            precision[columns] = 1 / theta if theta else np.inf
        active = np.flatnonzero(precision < np.inf)
        return active, precision[active]

    def _theta(self, g: int, information: Array, scores: Array, sweep: int) -> float:
        """The best theta of group ``g``, or zero if it fails its hurdle. Its evidence goes into ``gains``."""
        theta, self.gains[g] = best_theta(information, scores**2 / self.discounts[g])
        return float(theta) if theta and self.gains[g] > self._hurdle(g, self.thetas, sweep) else 0.0

    def admit(self, out: Array) -> None:
        """Try each of these groups, given those that are in by then. This is a block Cholesky factorisation."""
        if not out.size:
            return
        active, precision = self._prior()
        groups = [self._groups[g] for g in out]
        columns = np.concatenate(groups)
        edges = np.cumsum([0, *map(len, groups)]).tolist()
        right = np.column_stack([self._gram[:, columns], self._rhs])
        whitened = right[active]  # by the active columns' Cholesky factor; a group that enters adds its rows
        if active.size:
            whitened = dtrsm(1.0, _factor(self._gram[active][:, active], precision), whitened, lower=True)
        for g, start, stop in zip(out.tolist(), edges, edges[1:], strict=False):
            products = right[columns[start:stop], start:]
            explained = whitened[:, start:stop]
            information, axes, _ = dsyevd(products[:, : stop - start] - explained.T @ explained)
            information = np.maximum(information, 0.0)
            scores = (products[:, -1] - whitened[:, -1] @ explained) @ axes
            theta = self._theta(g, information, scores, 0)
            if theta:
                self.thetas[g] = theta
                root = axes / np.sqrt(information + 1 / theta)
                added = np.zeros((stop - start, right.shape[1]))
                added[:, start:] = root.T @ (products - explained.T @ whitened[:, start:])
                whitened = np.vstack([whitened, added])

    def invert(self) -> None:
        """Compute the posterior afresh, without the groups that have left or the rounding of the updates."""
        self._active, self._precision = self._prior()
        self._covariance = covariance_of(self._gram[self._active][:, self._active], self._precision)
        self._mean = self._covariance @ self._rhs[self._active]
        self.moved = False

    def revise(self, g: int, sweep: int) -> None:
        """Give a group that is in its best theta, and update the posterior by Woodbury's identity."""
        positions = self._active.searchsorted(self._groups[g])
        rows = self._covariance[positions]
        old_precision = 1 / self.thetas[g]
        variances, axes, _ = dsyevd(rows[:, positions])
        variances = np.maximum(variances, 1e-15 * variances[-1] + 1e-300)
        information = np.maximum(1 / variances - old_precision, 0.0)
        mean = self._mean[positions] @ axes
        theta = self._theta(g, information, mean / variances, sweep)
        precision = 1 / theta if theta else max(self._gram.diagonal()[self._groups[g]].max(), 1e-200) / _IDLE
        if not theta or abs(math.log(precision / old_precision)) > _SMALL_CHANGE:
            rows = axes.T @ rows
            factors = (precision - old_precision) / (variances * (information + precision))
            self._mean -= (factors * mean) @ rows
            dgemm(-1.0, rows.T * factors, rows.T, 1.0, self._covariance.T, trans_b=True, overwrite_c=True)
            self.thetas[g] = theta
            self._precision[positions] = precision
            self.moved = True

    def _on_all(self, values: Array) -> Array:
        """Values for the active columns, with zeros for the others."""
        whole = np.zeros((self._rhs.size, *values.shape[1:]))
        whole[self._active] = values
        return whole

    def contributions(self) -> tuple[Array, Array, Callable[[], Array]]:
        """The arguments of `reweigh`'s ``discounts``. A group's direction is what the mean would lose without it."""
        directions = np.zeros((self._mean.size, self.thetas.size))
        for g in np.flatnonzero(self.thetas).tolist():
            positions = self._active.searchsorted(self._groups[g])
            rows = self._covariance[positions]
            directions[:, g] = cholesky_solve(cholesky(rows[:, positions]), self._mean[positions]) @ rows

        def root() -> Array:
            return self._on_all(np.tril(cholesky(self._covariance)))

        return self._on_all(directions), self._on_all(self._mean), root

    def weighing(self) -> Weighing:
        df = 1 - self._precision * self._covariance.diagonal()
        return Weighing(self.thetas, self.gains, self._on_all(self._mean), self._on_all(df))
