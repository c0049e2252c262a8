"""The penalties of the native route, and their optimality conditions."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lbp_solvers.arrays import Array
from lbp_solvers.compiled import compiled

UP, DOWN, RIDGE, LINEAR, METRIC = range(5)
"""Rows of `Penalty.table`."""

# Relative to a gradient's `noise`, which is the size of its terms before they cancel:
_ROUNDING = 1e-15  # what no step can remove
FREE_LAMBDA = 1e-4  # stands in for the lambda of an unpenalised column
LEAST_LAMBDA = 1e-7  # a smaller one would ask for more digits than the gradient has


class Optimality(NamedTuple):
    """Each column's relative KKT residual, the largest of them (at least zero), and the duality gap."""

    scores: Array
    worst: float
    gap: float


class Penalty:
    """``sum_j (up_j c_j^+ + down_j c_j^- + ridge_j c_j^2 / 2 + linear_j c_j) + sum_g radius_g |metric c|_g``.

    An l1 weight sets ``up`` and ``down`` alike; an infinite slope forbids that sign. Groups are
    disjoint: ``group[j]`` is the group of column ``j``, or -1, and every group in use has a positive radius.
    A penalty without groups may have a ``box``: a row of least values and a row of greatest ones.
    """

    def __init__(
        self, table: Array, group: Array, radius: Array, least: float = np.inf, box: Array | None = None
    ) -> None:
        self.table = table
        self.group = group
        self.radius = radius
        self.box = box
        self.least = least
        """The smallest lambda of the whole problem, against which unpenalised columns are judged."""
        self._free: Array | None = None

    @classmethod
    def none(cls, size: int) -> "Penalty":
        """The zero penalty, to be filled in."""
        return cls(np.zeros((5, size)), np.full(size, -1), np.zeros(0))

    def take(self, index: Array) -> "Penalty":
        """The penalty on these columns when all others are zero."""
        box = None if self.box is None else self.box.take(index, axis=1)
        return Penalty(self.table.take(index, axis=1), self.group[index], self.radius, self.least, box)

    def within(self, box: Array) -> "Penalty":
        """The penalty with this box. A bound at zero becomes an infinite slope."""
        table = self.table.copy()
        table[UP, box[1] <= 0] = np.inf
        table[DOWN, box[0] >= 0] = np.inf
        return Penalty(table, self.group, self.radius, self.least, box)

    def is_empty(self) -> bool:
        """Whether no coefficients lie in the box."""
        if self.box is None:
            return False
        low, high = self.box
        return bool(((low > high) | (low == np.inf) | (high == -np.inf)).any())

    def pinned(self, coef: Array) -> Array:
        """A mask of the coefficients that lie on an edge of the box."""
        return np.zeros(coef.size, dtype=bool) if self.box is None else (coef <= self.box[0]) | (coef >= self.box[1])

    def every(self, step: int, first: int) -> "Penalty":
        """The penalty on the columns ``first``, ``first + step``, and so on."""
        return self.take(np.arange(first, self.group.size, step))

    @property
    def free(self) -> Array:
        """Columns with no kink at zero, which therefore belong in every working set."""
        if self._free is None:
            self._free = _is_free(self.table, self.group).nonzero()[0]
        return self._free

    def smallest_slope(self, start: int, stop: int) -> float:
        """No column in the range can enter while its gradient is smaller than this."""
        up, down, _, linear, _ = self.table[:, start:stop]
        return float(np.minimum(up + linear, down - linear).min(initial=np.inf))

    def value(self, coef: Array) -> float:
        return float(_value(self.table, self.group, self.radius, coef))

    def radii(self) -> Array:
        """The radius of each column's group, or zero."""
        return np.asarray(np.append(self.radius, 0.0)[self.group])

    def group_norms(self, coef: Array) -> Array:
        return np.asarray(_group_norms(self.table, self.group, self.radius.size, coef))

    def optimality(self, gradient: Array, coef: Array, noise: Array, error: float = 0.0) -> Optimality:
        """Each column's KKT residual relative to its lambda, and the duality gap.

        A zero coefficient whose gradient lies strictly inside its subdifferential scores below zero. ``noise`` is the
        size of each gradient's terms before they cancel; no lambda counts as vanishingly small beside it. The gap is
        taken at the dual point that the loss's gradient defines, whose infeasibility is the residual. If the gradients
        may be off by ``error * noise``, the scores of zero coefficients are upper bounds.
        """
        scores = np.empty(coef.size)
        if self.box is not None:
            gradient = _less_box_multipliers(self.table, self.box, gradient, coef)
        worst, gap = _optimality(self.table, self.group, self.radius, self.least, gradient, coef, noise, error, scores)
        return Optimality(scores, worst, gap)

    def units(self, noise: Array) -> Array:
        """What `optimality` divides each column's residual by."""
        return np.asarray(_units(self.table, self.group, self.radius, self.least, noise))

    def curvature(self, coef: Array) -> Array:
        """The Hessian at ``coef``, where no group is zero: that of the ridge and of each group's norm."""
        hessian = np.diag(self.table[RIDGE])
        if self.radius.size:
            norms = self.group_norms(coef)
            for g in np.flatnonzero(norms):
                members = np.flatnonzero(self.group == g)
                squares = self.table[METRIC, members] ** 2
                normal = squares * coef[members] / norms[g]
                of_norm = np.diag(squares) - np.outer(normal, normal)
                hessian[np.ix_(members, members)] += self.radius[g] / norms[g] * of_norm
        return hessian


@dataclass
class RunPenalty:
    """A penalty that is constant on runs of columns, so that it stores nothing per column.

    Run ``r`` covers ``edges[r]`` up to ``edges[r + 1]`` and has column ``r`` of ``runs``.
    """

    edges: Array
    runs: Penalty
    relief: tuple[Array, Array] | None = None
    """Some columns, in order, and what is taken off their l1 weights. No search for violators counts on it."""

    def take(self, index: Array) -> Penalty:
        penalty = self.runs.take(np.searchsorted(self.edges, index, side="right") - 1)
        if self.relief is not None:
            columns, amounts = self.relief
            is_lighter = np.isin(index, columns)
            slopes = penalty.table[UP : DOWN + 1]
            slopes[:, is_lighter] = np.maximum(
                slopes[:, is_lighter] - amounts[columns.searchsorted(index[is_lighter])], 0
            )
        return penalty

    def lightened(self, columns: Array, amounts: Array) -> "RunPenalty":
        """The penalty with these amounts off the l1 weights of these columns."""
        distinct, places = np.unique(columns, return_inverse=True)
        return RunPenalty(self.edges, self.runs, (distinct, np.bincount(places, amounts, distinct.size)))

    def is_empty(self) -> bool:
        return False

    def every(self, step: int, first: int) -> "RunPenalty":
        edges = -((first - self.edges) // step)
        kept = np.flatnonzero(np.diff(edges))
        return RunPenalty(np.append(edges[kept], edges[-1]), self.runs.take(kept))

    @cached_property
    def free(self) -> Array:
        spans = [np.arange(self.edges[r], self.edges[r + 1]) for r in self.runs.free]
        lighter = np.zeros(0, dtype=np.int64) if self.relief is None else self.relief[0]
        return np.unique(np.concatenate([lighter[self.take(lighter).free], *spans]))

    def smallest_slope(self, start: int, stop: int) -> float:
        first = int(np.searchsorted(self.edges, start, side="right")) - 1
        return self.runs.smallest_slope(first, int(np.searchsorted(self.edges, stop)))


def _less_box_multipliers(table: Array, box: Array, gradient: Array, coef: Array) -> Array:
    """The gradient less the box's Lagrange multipliers, at nonzero coefficients on an edge of the box."""
    slope = gradient + table[LINEAR] + table[RIDGE] * coef + np.where(coef > 0, table[UP], -table[DOWN])
    blocked = (coef != 0) & np.where(slope > 0, coef <= box[0], coef >= box[1])
    return np.asarray(gradient - np.where(blocked, slope, 0.0))


@compiled()
def smallest_positive(values: Array) -> float:
    """The smallest value above zero, or infinity if there is none."""
    smallest = np.inf
    for value in values:
        if 0.0 < value < smallest:
            smallest = value
    return smallest


@compiled()
def _is_free(table: Array, group: Array) -> Array:
    free = np.empty(group.size, dtype=np.bool_)
    for j in range(group.size):
        free[j] = table[UP, j] + table[DOWN, j] == 0.0 and group[j] < 0
    return free


@compiled()
def _group_norms(table: Array, group: Array, n_groups: int, coef: Array) -> Array:
    norms = np.zeros(n_groups)
    for j in range(coef.size):
        if group[j] >= 0:
            norms[group[j]] += np.square(table[METRIC, j] * coef[j])
    for g in range(n_groups):
        norms[g] = np.sqrt(norms[g])
    return norms


@compiled()
def _value(table: Array, group: Array, radius: Array, coef: Array) -> float:
    total = 0.0
    for j in range(coef.size):
        c = coef[j]
        if c != 0.0:
            slope = table[UP, j] if c > 0 else -table[DOWN, j]
            total += c * (slope + table[LINEAR, j] + 0.5 * table[RIDGE, j] * c)
    norms = _group_norms(table, group, radius.size, coef)
    for g in range(radius.size):
        total += radius[g] * norms[g]
    return total


@compiled()
def _units(table: Array, group: Array, radius: Array, least: float, noise: Array) -> Array:
    units = np.empty(noise.size)
    for j in range(noise.size):
        lam = min(table[UP, j], table[DOWN, j])
        lam = lam if lam < np.inf else 0.0
        if group[j] >= 0:
            lam += radius[group[j]] * table[METRIC, j]
        size = noise[j] + abs(table[LINEAR, j])
        units[j] = max(lam if lam > 0.0 else min(least, FREE_LAMBDA * size), LEAST_LAMBDA * size, 1e-300)
    return units


@compiled()
def _optimality(
    table: Array,
    group: Array,
    radius: Array,
    least: float,
    gradient: Array,
    coef: Array,
    noise: Array,
    error: float,
    scores: Array,
) -> tuple[float, float]:
    """Fill ``scores``, and return the largest of them and the duality gap. See `Penalty.optimality`."""
    norms = _group_norms(table, group, radius.size, coef)
    squared_excess = np.zeros(radius.size)  # of each zero group: its gradient's squared distance from the l1 term's
    units = _units(table, group, radius, least, noise)
    worst = gap = 0.0
    for j in range(coef.size):
        up = table[UP, j]
        down = table[DOWN, j]
        c = coef[j]
        g = group[j]
        slope = gradient[j] + table[LINEAR, j] + table[RIDGE, j] * c
        if c == 0.0 or (g >= 0 and norms[g] == 0.0):  # a group's squares may underflow
            excess = max(-slope - up, slope - down) + error * noise[j]
            if g >= 0 and norms[g] == 0.0 and excess > 0.0:
                squared_excess[g] += np.square(excess / table[METRIC, j])
        else:
            if g >= 0:
                slope += radius[g] * np.square(table[METRIC, j]) * c / norms[g]
            excess = max(abs(slope + (up if c > 0 else -down)) - _ROUNDING * noise[j], 0.0)
            gap += excess * abs(c)
        scores[j] = excess / units[j]
    for j in range(coef.size):
        g = group[j]
        if g >= 0 and norms[g] == 0.0 and scores[j] >= 0.0:
            scores[j] = np.sqrt(squared_excess[g]) / radius[g] - 1.0
        if scores[j] > worst or np.isnan(scores[j]):
            worst = scores[j]
    return worst, gap
