"""Which parts of main effects are worth weighing, from sums over each variable's bins."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from lbp_cvx.terms.binned import Curves, Profile
from lbp_solvers.arrays import Array
from lbp_solvers.designs.grids import RowSample
from lbp_solvers.linear import cholesky
from lbp_solvers.methods.evidence import best_theta

_LEAST_LEFT = 1e-7  # of a column's information: less is what rounding leaves of a column that the model has
_FEWEST_BESIDE_A_STEP = 0.01  # of the rows; a step that cuts off fewer fits outliers


@dataclass(frozen=True)
class Proposal:
    """Columns that are products of ``curves``, one for each variable, and about how much evidence they have."""

    part: str
    curves: tuple[Curves, ...]
    gain: float

    @property
    def variables(self) -> tuple[int, ...]:
        return tuple(curves.factor.variable for curves in self.curves)

    @property
    def key(self) -> Hashable:
        places = [(c.factor.anchors.tobytes(), c.table.argmax()) for c in self.curves if self.part == "step"]
        return self.variables, self.part, *places


class Residual(NamedTuple):
    """One predictor's score and information in each row, over the dispersion.

    On the sampled rows, ``explained`` has orthogonal columns that span what the model can already fit.
    """

    score: Array
    information: Array
    steered: Array
    explained: Array

    @classmethod
    def of(
        cls, score: Array, information: Array, columns: Array, precision: Array, row_sample: RowSample
    ) -> "Residual":
        """``columns`` are the model's on the sampled rows, transposed, and ``precision`` is that of their prior."""
        steered = information[row_sample.rows] * row_sample.shares
        root = np.sqrt(steered)
        scaled = columns * root
        gram = scaled @ scaled.T
        factor = cholesky(gram + np.diag(precision + 1e-10 * gram.diagonal() + 1e-300))
        scaled *= root
        return cls(score, information, steered, solve_triangular(factor, scaled, lower=True, check_finite=False).T)


def gain_of(informations: Sequence[Array] | Array, scores: Sequence[Array] | Array, together: bool) -> float:
    """The evidence if the columns were uncorrelated. There is an array of each for every predictor."""
    if len(scores) > 1 and together:
        informations, scores = [np.concatenate(informations)], [np.concatenate(scores)]
    return round(max(best_theta(s, q**2)[1] for s, q in zip(informations, scores, strict=True)), 6)


def single_gains(informations: Array, scores: Array, together: bool) -> Array:
    """The evidence for each column alone. The first axis is that of the predictors."""
    ratios = scores**2 / np.maximum(informations, 1e-300)
    ratios, count = (ratios.mean(axis=0), len(ratios)) if together else (ratios.max(axis=0), 1)
    return evidence_of(ratios, count)


def evidence_of(ratios: Array | float, df: float) -> Array:
    """The most log evidence that ``df`` columns of equal information have, from their chi-square over ``df``."""
    ratios = np.maximum(ratios, 1.0)
    return np.asarray(df * (ratios - 1 - np.log(ratios)) / 2).round(6)


class MainEffect:
    """Scores a variable's parts, given all that the model has. Strata leave a ``share`` of their information."""

    def __init__(self, profile: Profile, row_sample: RowSample, share: float) -> None:
        self.profile, self._steered, self._share = profile, profile.grid.on(row_sample.rows), share
        tables = [curves.table for curves in profile.parts.values()]
        self._table = table = np.hstack(tables)
        self._squares, self._neighbours = table**2, 2 * table[1:] * table[:-1]
        self._edges = np.cumsum([0] + [own.shape[1] for own in tables])
        above = np.cumsum(profile.mass[-2:0:-1])[::-1]
        self._roomy = np.minimum(above, profile.mass[:-1].sum() - above) >= _FEWEST_BESIDE_A_STEP - 1e-9

    def propose(self, residuals: Sequence[Residual], together: bool, least_step: float) -> Iterator[Proposal]:
        """Every part, and the best step if its evidence is above ``least_step``."""
        sums = [
            (self.profile.grid.sums(r.score), *self._steered.bands(r.steered), self._steered.sums(r.explained))
            for r in residuals
        ]
        scores, informations = [], []
        for score, diagonal, beside, explained in sums:
            own, known = diagonal @ self._squares + beside @ self._neighbours, self._table.T @ explained
            scores.append(score @ self._table)
            informations.append(self._left(own, known))
        for (part, curves), a, b in zip(self.profile.parts.items(), self._edges, self._edges[1:], strict=False):
            yield Proposal(part, (curves,), gain_of([s[a:b] for s in informations], [q[a:b] for q in scores], together))
        if self.profile.is_spline and least_step < np.inf:
            yield from self._step(sums, residuals, together, least_step)

    def _left(self, own: Array, known: Array) -> Array:
        return np.asarray(np.maximum(own - np.einsum("ij,ij->i", known, known), _LEAST_LEFT * own) * self._share)

    def _step(
        self, sums: Sequence[tuple[Array, ...]], residuals: Sequence[Residual], together: bool, least: float
    ) -> Iterator[Proposal]:
        def above(values: Array) -> Array:  # for each gap between knots
            return np.asarray(np.cumsum(values[-2:0:-1], axis=0)[::-1])

        scores, informations = [], []
        for score, diagonal, beside, explained in sums:
            own, known = above(diagonal + 2 * np.append(beside, 0.0)), above(explained)
            scores.append(above(score))
            informations.append(self._left(own, known))
        gains = single_gains(np.array(informations), np.array(scores), together) * self._roomy
        if gains[gap := int(gains.argmax())] > least:
            lean = sum(q[gap] * r.score for q, r in zip(scores, residuals, strict=True))
            yield Proposal("step", (sharp_step(self.profile, gap, np.asarray(lean)),), gains[gap])


def sharp_step(profile: Profile, gap: int, lean: Array) -> Curves:
    """The step near a gap of the grid that has the largest sum of ``lean`` above it."""
    points, knots = profile.points, profile.knots
    if points.size == knots.size:
        return profile.step(points[gap], points[gap + 1])
    first, last = points.searchsorted([knots[max(gap - 1, 0)], knots[min(gap + 2, knots.size - 1)]])
    points = points[max(first - 1, 0) : last + 1]
    rows = np.flatnonzero((profile.x >= points[0]) & (profile.x <= points[-1]))
    below = np.cumsum(np.bincount(points.searchsorted(profile.x[rows]), lean[rows], points.size))[:-1]
    return profile.step(*points[(best := int(below.argmin())) : best + 2])
