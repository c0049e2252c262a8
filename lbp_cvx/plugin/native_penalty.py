"""Collects the terms and constraints that the native solver handles, and builds its penalty from them."""

from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from lbp_cvx.plugin.affine import INEQUALITY, entries, read_affine
from lbp_cvx.plugin.parts import Pick, Unreadable, as_array
from lbp_cvx.plugin.predictor import Predictor
from lbp_cvx.plugin.summands import ABS, NORM_INF, Summand, total
from lbp_cvx.plugin.values import Formula, Inputs, Value, is_exactly, lift, plus, times
from lbp_solvers.arrays import Array
from lbp_solvers.designs.base import EnumerableDesign
from lbp_solvers.penalties import DOWN, LINEAR, METRIC, RIDGE, UP, Penalty, RunPenalty, smallest_positive

_BOTH = slice(UP, DOWN + 1)


class Bound(NamedTuple):
    """``scale * coef[columns] <= limit``, or its absolute value if ``two_sided``.

    ``constraint`` is the one that states it, or None for a variable's attribute.
    """

    constraint: cp.Constraint | None
    columns: range | Array
    scale: Any
    limit: Value = 0.0
    two_sided: bool = False

    def is_sign(self) -> bool:
        """Whether the bound only fixes the coefficients' signs."""
        return is_exactly(self.limit, 0.0) and not self.two_sided


class PenaltyBuilder:
    """Each ``take_`` method accepts a piece of the problem and returns True, or changes nothing."""

    def __init__(self, predictor: Predictor, inputs: Inputs) -> None:
        self._predictor = predictor
        self._inputs = inputs
        self._additions: list[tuple[int | slice, range | Array, Value]] = []
        self._groups: list[tuple[Array, Value, Value]] = []
        self._grouped: set[int] = set()
        self._places: dict[bytes, int] = {}
        """For the columns of each of the ``_groups``, its position there."""
        self.l1_terms: list[Summand] = []
        self.bounds: list[Bound] = []
        self.constant: Value = 0.0

    @property
    def has_groups(self) -> bool:
        return bool(self._groups)

    def take_linear(self, term: Summand) -> None:
        """A constant or linear term that is known to be in the design's own variables."""
        if not self.take_separable(term):
            raise ValueError("A linear part of the loss has a variable that the loss lacks.")

    def _in_design(self, pick: Pick | None) -> bool:
        return pick is not None and pick.variable.id in self._predictor.starts

    def take_separable(self, term: Summand) -> bool:
        """A constant, linear, ridge or weighted l1 term."""
        weight = term.weight
        offset = term.argument.offset
        pick = term.argument.single_pick()
        if term.kind == "constant":
            self.constant = plus(self.constant, total(times(weight, offset), term.argument.size))
            return True
        if pick is None or not self._in_design(pick):
            return False
        columns = self._predictor.columns(pick)
        if term.kind == "abs" and is_exactly(offset, 0.0):
            self._additions.append((_BOTH, columns, times(weight, lift(np.abs, pick.scale))))
            self.l1_terms.append(term)
            return True
        if term.kind == "square":
            self._additions.append((RIDGE, columns, times(weight, lift(lambda s: 2 * s * s, pick.scale))))
            weight = times(weight, offset)
            self._additions.append((LINEAR, columns, times(weight, times(2.0, pick.scale))))
        elif term.kind == "linear":
            self._additions.append((LINEAR, columns, times(weight, pick.scale)))
        else:
            return False
        self.constant = plus(self.constant, total(times(weight, offset), term.argument.size))
        return True

    def take_group(self, term: Summand) -> bool:
        """Euclidean norms of columns that are in no other group, or in the very same ones."""
        pick = term.argument.single_pick()
        if (
            term.kind != "norm"
            or pick is None
            or not self._in_design(pick)
            or not is_exactly(term.argument.offset, 0.0)
        ):
            return False
        if not isinstance(self._predictor.design, Formula | EnumerableDesign):
            return False
        columns = as_array(self._predictor.columns(pick))
        key = np.append(columns, term.width).tobytes()
        if key in self._places:
            return self._add_to_group(self._places[key], pick.scale, term.weight)
        members = set(columns.tolist())
        if len(members) < columns.size or members & self._grouped:
            return False
        self._grouped |= members
        self._places[key] = len(self._groups)
        self._groups.append((columns.reshape(-1, term.width), pick.scale, term.weight))
        return True

    def _add_to_group(self, place: int, scale: Value, weight: Value) -> bool:
        """A second norm of a group's columns only adds to its radius, if it scales them alike."""
        columns, first_scale, first_weight = self._groups[place]
        if isinstance(scale, Formula) or isinstance(first_scale, Formula) or not np.array_equal(scale, first_scale):
            return False
        self._groups[place] = columns, scale, plus(first_weight, weight)
        return True

    def take_bound(self, constraint: cp.Constraint, *, boxes: bool) -> bool:
        """A constraint on the signs of coefficients, or with ``boxes`` on their ranges."""
        try:
            bound = self._read_bound(constraint)
        except Unreadable:
            return False
        if not (bound.is_sign() or (boxes and np.all(bound.scale != 0))):
            return False
        self.bounds.append(bound)
        return True

    def _read_bound(self, constraint: cp.Constraint) -> Bound:
        if type(constraint) is not INEQUALITY:
            raise Unreadable
        left, right = constraint.args
        whole = type(left) is NORM_INF and left.size == 1
        two_sided = (
            (type(left) is ABS or whole) and right.is_constant() and (right.size == 1 or right.shape == left.shape)
        )
        side = read_affine(left.args[0] if two_sided else constraint.expr, self._inputs)
        pick = side.single_pick()
        if pick is None or not self._in_design(pick) or isinstance(pick.scale, Formula):
            raise Unreadable
        repeated = not isinstance(pick.index, range) and np.unique(pick.index).size < pick.index.size
        if repeated or (two_sided and not is_exactly(side.offset, 0.0)):
            raise Unreadable
        limit = entries(right, self._inputs) if two_sided else times(-1.0, side.offset)
        return Bound(constraint, self._predictor.columns(pick), pick.scale, limit, two_sided)

    def _all_of(self, variable: cp.Variable) -> range | Array:
        return self._predictor.columns(Pick(variable, range(variable.size), 1.0))

    def take_sign(self, variable: cp.Variable) -> None:
        """The ``nonneg`` and ``nonpos`` attributes of one of the design's variables."""
        for attribute, scale in (("nonneg", -1.0), ("nonpos", 1.0)):
            if variable.attributes[attribute]:
                self.bounds.append(Bound(None, self._all_of(variable), scale))

    def take_limits(self, variable: cp.Variable) -> bool:
        """The ``bounds`` attribute, if it holds plain numbers."""
        limits = variable.bounds
        if limits is None or not all(isinstance(limit, np.ndarray | float | int) for limit in limits):
            return False
        for limit, scale in zip(limits, (-1.0, 1.0), strict=True):
            flat = np.broadcast_to(limit, variable.shape).ravel()
            self.bounds.append(Bound(None, self._all_of(variable), scale, scale * flat))
        return True

    def build(self) -> Value:
        """The solver's penalty from what has been taken so far, as a function of the Parameters."""
        additions = list(self._additions)
        for _, columns, scale, *_ in filter(Bound.is_sign, self.bounds):
            additions.append((UP, columns, np.where(scale > 0, np.inf, 0.0)))
            additions.append((DOWN, columns, np.where(scale < 0, np.inf, 0.0)))
        n_added = len(additions)
        n_groups = len(self._groups)
        size = self._predictor.size
        places = [(row, columns) for row, columns, _ in additions]
        members = [columns for columns, _, _ in self._groups]
        firsts = np.cumsum([0, *map(len, members)])
        lazy = not isinstance(self._predictor.design, Formula | EnumerableDesign)

        def grouping(*scales: Any) -> tuple[Array, Array]:
            group = np.full(size, -1)
            metric = np.zeros(size)
            for first, columns, scale in zip(firsts, members, scales, strict=False):
                group[columns] = first + np.arange(len(columns))[:, None]
                metric[columns.ravel()] = np.abs(scale)
            return np.where(metric > 0, group, -1), metric

        def penalty(layout: tuple[Array, Array] | None, least: float, *numbers: Any) -> Penalty | RunPenalty:
            amounts = numbers[:n_added]
            if not all(map(_is_finite, amounts[: len(self._additions)] + numbers[n_added:])):
                raise ValueError("A weight of the penalty is NaN or infinite. Give every weight a finite value.")
            if lazy and all(isinstance(c, range) for _, c in places) and all(np.ndim(v) == 0 for v in amounts):
                return _run_penalty(size, places, amounts, least)
            result = _fill(size, places, amounts, least)
            if layout is not None:
                result.radius = _radii(numbers[n_added:], members, firsts[-1])
                result.group = np.where(result.radius[layout[0]] > 0, layout[0], -1)
                result.table[METRIC] = layout[1]
            return result

        layout = lift(grouping, *(scale for _, scale, _ in self._groups)) if n_groups else None
        numbers = [*(amount for _, _, amount in additions), *(weight for _, _, weight in self._groups)]
        unboxed = lift(penalty, layout, lift(_least, *(term.weight for term in self.l1_terms)), *numbers)
        if all(map(Bound.is_sign, self.bounds)):
            return unboxed
        return lift(Penalty.within, unboxed, lift(partial(_box, size, self.bounds), *(b.limit for b in self.bounds)))


def _radii(weights: tuple[Any, ...], members: list[Array], n_groups: int) -> Array:
    """Each group's radius, from the weight of the term that it came from."""
    if n_groups == len(members) and all(isinstance(weight, float) or not weight.ndim for weight in weights):
        return np.array(weights, dtype=float)
    return np.concatenate([np.zeros(len(groups)) + weight for weight, groups in zip(weights, members, strict=True)])


def _box(size: int, bounds: list[Bound], *limits: Any) -> Array:
    """Each column's least and greatest value."""
    box = np.array([[-np.inf], [np.inf]]).repeat(size, axis=1)
    for bound, limit in zip(bounds, limits, strict=True):
        if np.isnan(limit).any():
            raise ValueError("A constraint's data hold NaN. Remove or replace those entries.")
        columns = as_array(bound.columns)
        for scale in (bound.scale, -bound.scale) if bound.two_sided else (bound.scale,):
            edge = limit / np.where(scale == 0, 1.0, scale)
            box[0, columns] = np.maximum(box[0, columns], np.where(scale < 0, edge, -np.inf))
            box[1, columns] = np.minimum(box[1, columns], np.where(scale > 0, edge, np.inf))
    return box


def _least(*lambdas: Any) -> float:
    """The smallest positive lambda, or infinity."""
    return min((smallest_positive(np.array(value, dtype=float, ndmin=1).ravel()) for value in lambdas), default=np.inf)


def _is_finite(amount: Any) -> bool:
    return not np.count_nonzero(~np.isfinite(amount))


def _fill(size: int, places: list[Any], amounts: tuple[Any, ...], least: float) -> Penalty:
    """The penalty with each amount added at its place: a row of `Penalty.table`, and some columns."""
    penalty = Penalty.none(size)
    for (row, columns), amount in zip(places, amounts, strict=True):
        if isinstance(columns, range):
            penalty.table[row, columns.start : columns.stop] += amount
        else:
            penalty.table[row] += np.bincount(columns, np.zeros(columns.size) + amount, size)
    penalty.least = min(least, smallest_positive(penalty.table[UP]))
    return penalty


def _run_penalty(size: int, places: list[Any], amounts: tuple[Any, ...], least: float) -> RunPenalty:
    """As `_fill`, for scalar amounts on ranges of columns, without storing anything for each column."""
    edges = np.unique([0, size, *(edge for _, columns in places for edge in (columns.start, columns.stop))])
    runs = [(row, range(*edges.searchsorted([columns.start, columns.stop]))) for row, columns in places]
    return RunPenalty(edges, _fill(edges.size - 1, runs, amounts, least))
