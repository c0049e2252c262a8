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
_VAGUE = 1e-9  # precision of an unpenalised column over its information; it keeps dependent columns apart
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
    theta = top
    best = 0.0
    gain = 0.0
    while theta * largest > 0.05:  # there may be several maxima
        value = _evidence(information, squares, theta)
        if value > gain:
            best = theta
            gain = value
        theta /= 3
    low = best / 3
    high = best * 3
    if best == 0.0:
        return 0.0, 0.0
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
    matrix = gram.copy()
    matrix.ravel()[:: len(matrix) + 1] += np.maximum(precision, _VAGUE * gram.diagonal() * (precision == 0) + 1e-300)
    return cholesky(matrix)


def covariance_of(gram: Array, precision: Array) -> Array:
    """The inverse of ``gram + diag(precision)``."""
    lower = dpotri(_factor(gram, precision), lower=True, overwrite_c=True)[0] if gram.size else gram
    return np.ascontiguousarray(np.where(np.tri(len(lower), dtype=bool), lower, lower.T))


def reweigh(
    gram: Array,
    pull: Array,
    groups: Sequence[Array],
    thetas: Array,
    hurdle: Callable[[int, Array, int], float],
    inflation: Callable[[Array, Array, Callable[[], Array]], Array],
    least: Array,
) -> Weighing:
    """Raise the evidence for the loss ``c' gram c / 2 - pull' c``, one group at a time.

    A theta of zero leaves its group out, and columns in no group are unpenalised. A group is in only while its
    evidence passes ``hurdle(group, thetas, sweep)``. The groups that are out are tried once, in their order.
    ``inflation(directions, mean, root)`` says how much noisier than ``gram`` the score is along what each group adds
    to the fit, and ``root()`` is that of its covariance. From the second sweep on, that discounts the group's score.
    It is discounted by ``least`` in any case: a fit that absorbs the noise no longer shows it.
    """
    weigher = _Weigher(gram, pull, groups, thetas.copy(), hurdle, least)
    order = np.flatnonzero(thetas)
    weigher.admit(np.flatnonzero(thetas == 0))
    for sweep in range(_SWEEPS):
        if weigher.moved and (order.size or not sweep):
            weigher.invert()
        before = np.count_nonzero(weigher.thetas)
        if sweep == 1 and before:
            weigher.discounts = np.maximum(inflation(*weigher.removals()), least)
        for g in order.tolist():
            weigher.revise(g, sweep)
        if sweep and before == np.count_nonzero(weigher.thetas):
            break
        order = np.argsort(weigher.gains.round(6), kind="stable")
        order = order[weigher.thetas[order] > 0]
    return weigher.weighing()


class _Weigher:
    """The thetas, and the posterior of the columns that are ``inside``. Those that are out cost it nothing."""

    def __init__(
        self,
        gram: Array,
        pull: Array,
        groups: Sequence[Array],
        thetas: Array,
        hurdle: Callable[[int, Array, int], float],
        discounts: Array,
    ) -> None:
        self._gram = gram
        self._pull = pull
        self._groups = groups
        self._hurdle = hurdle
        self.thetas = thetas
        self.gains = np.zeros(thetas.size)
        self.discounts = discounts
        self.moved = True

    def _prior(self) -> tuple[Array, Array]:
        """The columns that are in, and their precision."""
        precision = np.zeros(self._pull.size)
        for own, theta in zip(self._groups, self.thetas.tolist(), strict=True):
            precision[own] = 1 / theta if theta else np.inf
        return (inside := np.flatnonzero(precision < np.inf)), precision[inside]

    def _theta(self, g: int, information: Array, scores: Array, sweep: int) -> float:
        theta, self.gains[g] = best_theta(information, scores**2 / self.discounts[g])
        return float(theta) if theta and self.gains[g] > self._hurdle(g, self.thetas, sweep) else 0.0

    def admit(self, out: Array) -> None:
        """Try each group given those that are in. One that enters adds its rows to the whitened products."""
        if not out.size:
            return
        (inside, precision) = self._prior()
        own = [self._groups[g] for g in out]
        columns = np.concatenate(own)
        edges = np.cumsum([0, *map(len, own)]).tolist()
        rows = self._gram[inside]
        right = np.column_stack([self._gram[:, columns], self._pull])
        white = right[inside]
        if inside.size:
            white = dtrsm(1.0, _factor(rows[:, inside], precision), white, lower=True)
        for g, start, stop in zip(out.tolist(), edges, edges[1:], strict=False):
            products = right[columns[start:stop], start:]
            known = white[:, start:stop]
            information, axes, _ = dsyevd(products[:, : stop - start] - known.T @ known)
            information = np.maximum(information, 0.0)
            scores = (products[:, -1] - white[:, -1] @ known) @ axes
            if theta := self._theta(g, information, scores, 0):
                added = np.zeros((stop - start, right.shape[1]))
                added[:, start:] = (axes / np.sqrt(information + 1 / theta)).T @ (products - known.T @ white[:, start:])
                self.thetas[g] = theta
                white = np.vstack([white, added])

    def invert(self) -> None:
        """Compute the posterior afresh, without the groups that have left or the rounding of the updates."""
        (self._inside, self._precision) = self._prior()
        self.moved = False
        self._covariance = covariance_of(self._gram[self._inside][:, self._inside], self._precision)
        self._mean = self._covariance @ self._pull[self._inside]

    def revise(self, g: int, sweep: int) -> None:
        own = self._inside.searchsorted(self._groups[g])
        rows = self._covariance[own]
        old = 1 / self.thetas[g]
        variances, axes, _ = dsyevd(rows[:, own])
        variances = np.maximum(variances, 1e-15 * variances[-1] + 1e-300)
        information = np.maximum(1 / variances - old, 0.0)
        turned = self._mean[own] @ axes
        theta = self._theta(g, information, turned / variances, sweep)
        new = 1 / theta if theta else max(self._gram.diagonal()[self._groups[g]].max(), 1e-200) / _IDLE
        if not theta or abs(math.log(new / old)) > _SMALL_CHANGE:
            rows = axes.T @ rows
            factors = (new - old) / (variances * (information + new))
            self._mean -= (factors * turned) @ rows
            dgemm(-1.0, rows.T * factors, rows.T, 1.0, self._covariance.T, trans_b=True, overwrite_c=True)
            self.thetas[g] = theta
            self._precision[own] = new
            self.moved = True

    def _on_all(self, values: Array) -> Array:
        whole = np.zeros((self._pull.size, *values.shape[1:]))
        whole[self._inside] = values
        return whole

    def removals(self) -> tuple[Array, Array, Callable[[], Array]]:
        """What the coefficients would lose without each group, a column each; their mean; their covariance's root."""
        changes = np.zeros((self._mean.size, self.thetas.size))
        for g in np.flatnonzero(self.thetas).tolist():
            rows = self._covariance[own := self._inside.searchsorted(self._groups[g])]
            changes[:, g] = cholesky_solve(cholesky(rows[:, own]), self._mean[own]) @ rows
        return (
            self._on_all(changes),
            self._on_all(self._mean),
            lambda: self._on_all(np.tril(cholesky(self._covariance))),
        )

    def weighing(self) -> Weighing:
        df = 1 - self._precision * self._covariance.diagonal()
        return Weighing(self.thetas, self.gains, self._on_all(self._mean), self._on_all(df))
