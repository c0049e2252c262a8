"""Collects the terms and constraints that the native solver handles, and builds its penalty from them."""

from typing import Any

import cvxpy as cp
import numpy as np

from lbp_cvx.plugin.affine import INEQUALITY, Pick, Unreadable, as_array, read_affine
from lbp_cvx.plugin.predictor import Predictor
from lbp_cvx.plugin.summands import Summand, total
from lbp_cvx.plugin.values import Formula, Inputs, Value, is_exactly, lift, plus, times
from lbp_solvers.arrays import Array
from lbp_solvers.designs.base import EnumerableDesign
from lbp_solvers.penalties import DOWN, LINEAR, METRIC, RIDGE, UP, Penalty, RunPenalty, smallest_positive

_BOTH = slice(UP, DOWN + 1)


class PenaltyBuilder:
    """Each ``take_`` method accepts a piece of the problem and returns True, or changes nothing."""

    def __init__(self, predictor: Predictor, inputs: Inputs) -> None:
        self._predictor, self._inputs = predictor, inputs
        self._additions: list[tuple[int | slice, range | Array, Value]] = []
        self._groups: list[tuple[Array, Value, Value]] = []
        self._lambdas: list[Value] = []
        self._grouped: set[int] = set()
        self.bounds: list[tuple[cp.Constraint | None, range | Array, Any]] = []
        """``scale * coef[columns] <= 0``, with the constraint that says so."""
        self.constant: Value = 0.0

    def _ours(self, pick: Pick | None) -> bool:
        return pick is not None and pick.variable.id in self._predictor.starts

    def take_separable(self, term: Summand) -> bool:
        """A constant, linear, ridge or weighted l1 term."""
        weight, offset, pick = term.weight, term.argument.offset, term.argument.single_pick()
        if term.kind == "constant":
            self.constant = plus(self.constant, total(times(weight, offset), term.argument.size))
            return True
        if pick is None or not self._ours(pick):
            return False
        columns = self._predictor.columns(pick)
        if term.kind == "abs" and is_exactly(offset, 0.0):
            self._additions.append((_BOTH, columns, times(weight, lift(np.abs, pick.scale))))
            self._lambdas.append(weight)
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
        """A Euclidean norm of columns that are in no other group."""
        pick = term.argument.single_pick()
        if term.kind != "norm" or pick is None or not self._ours(pick) or not is_exactly(term.argument.offset, 0.0):
            return False
        if not isinstance(self._predictor.design, Formula | EnumerableDesign):
            return False
        columns = as_array(self._predictor.columns(pick))
        members = set(columns.tolist())
        if len(members) < columns.size or members & self._grouped:
            return False
        self._grouped |= members
        self._groups.append((columns, pick.scale, term.weight))
        return True

    def take_bound(self, constraint: cp.Constraint) -> bool:
        """A constraint on the signs of coefficients."""
        if type(constraint) is not INEQUALITY:
            return False
        try:
            side = read_affine(constraint.expr, self._inputs)
        except Unreadable:
            return False
        pick = side.single_pick()
        if pick is None or not self._ours(pick) or isinstance(pick.scale, Formula) or not is_exactly(side.offset, 0.0):
            return False
        if not isinstance(pick.index, range) and np.unique(pick.index).size < pick.index.size:
            return False
        self.bounds.append((constraint, self._predictor.columns(pick), pick.scale))
        return True

    def take_sign(self, variable: cp.Variable) -> None:
        """The ``nonneg`` and ``nonpos`` attributes of one of the design's variables."""
        columns = self._predictor.columns(Pick(variable, range(variable.size), 1.0))
        for attribute, scale in (("nonneg", -1.0), ("nonpos", 1.0)):
            if variable.attributes[attribute]:
                self.bounds.append((None, columns, scale))

    def build(self) -> Value:
        """The solver's penalty from what has been taken so far, as a function of the Parameters."""
        additions = list(self._additions)
        for _, columns, scale in self.bounds:
            additions.append((UP, columns, np.where(scale > 0, np.inf, 0.0)))
            additions.append((DOWN, columns, np.where(scale < 0, np.inf, 0.0)))
        n_added, n_groups, size = len(additions), len(self._groups), self._predictor.size
        places = [(row, columns) for row, columns, _ in additions]
        members = [columns for columns, _, _ in self._groups]
        lazy = not isinstance(self._predictor.design, Formula | EnumerableDesign)

        def grouping(*scales: Any) -> tuple[Array, Array]:
            group, metric = np.full(size, -1), np.zeros(size)
            for label, (columns, scale) in enumerate(zip(members, scales, strict=True)):
                group[columns], metric[columns] = label, np.abs(scale)
            return np.where(metric > 0, group, -1), metric

        def penalty(layout: tuple[Array, Array] | None, least: float, *numbers: Any) -> Penalty | RunPenalty:
            amounts = numbers[:n_added]
            if not all(map(_is_finite, amounts[: len(self._additions)] + numbers[n_added:])):
                raise ValueError("A weight of the penalty is NaN or infinite. Give every weight a finite value.")
            if lazy and all(isinstance(c, range) for _, c in places) and all(np.ndim(v) == 0 for v in amounts):
                return _run_penalty(size, places, amounts, least)
            result = _fill(size, places, amounts, least)
            if layout is not None:
                result.radius = np.array(numbers[n_added:], dtype=float).ravel()
                result.group = np.where(result.radius[layout[0]] > 0, layout[0], -1)
                result.table[METRIC] = layout[1]
            return result

        layout = lift(grouping, *(scale for _, scale, _ in self._groups)) if n_groups else None
        numbers = [*(amount for _, _, amount in additions), *(weight for _, _, weight in self._groups)]
        return lift(penalty, layout, lift(_least, *self._lambdas), *numbers)


def _least(*lambdas: Any) -> float:
    return min((smallest_positive(np.array(value, dtype=float, ndmin=1).ravel()) for value in lambdas), default=np.inf)


def _is_finite(amount: Any) -> bool:
    return not np.count_nonzero(~np.isfinite(amount))


def _fill(size: int, places: list[Any], amounts: tuple[Any, ...], least: float) -> Penalty:
    penalty = Penalty.none(size)
    for (row, columns), amount in zip(places, amounts, strict=True):
        if isinstance(columns, range):
            penalty.table[row, columns.start : columns.stop] += amount
        else:
            penalty.table[row] += np.bincount(columns, np.zeros(columns.size) + amount, size)
    penalty.least = min(least, smallest_positive(penalty.table[UP]))
    return penalty


def _run_penalty(size: int, places: list[Any], amounts: tuple[Any, ...], least: float) -> RunPenalty:
    edges = np.unique([0, size, *(edge for _, columns in places for edge in (columns.start, columns.stop))])
    runs = [(row, range(*edges.searchsorted([columns.start, columns.stop]))) for row, columns in places]
    return RunPenalty(edges, _fill(edges.size - 1, runs, amounts, least))
