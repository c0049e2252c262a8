"""Constraints from a loop, each of which bounds or defines one entry of a vector, as ``margin >= 1 - slack[i]`` does.

Stacked, they bound or define the whole vector, which other rewrites can then remove.
"""

from collections import defaultdict
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from lbp_cvx.plugin.affine import EQUALITY, INEQUALITY, SLICE
from lbp_cvx.plugin.rewrites.base import Answer, Rewrite
from lbp_cvx.plugin.trees import Addend, addends, nodes, rebuilt, summed


class _Row(NamedTuple):
    """A constraint on ``sign * (variable[entry] - rest)``."""

    constraint: cp.Constraint
    entry: int
    sign: float
    rest: cp.Expression


class Entrywise(Rewrite):
    def accepts(self, problem: cp.Problem) -> bool:
        uses: dict[int, list[cp.Constraint]] = defaultdict(list)
        vectors = {}
        for constraint in problem.constraints:
            for node in nodes(constraint) if constraint.size == 1 else ():
                if isinstance(node, cp.Variable) and node.ndim == 1 and node.size > 1:
                    uses[node.id].append(constraint)
                    vectors[node.id] = node
        for key, self._variable in vectors.items():
            self._layers = _layers(self._variable, uses[key])
            if self._layers:
                return True
        return False

    def apply(self, problem: cp.Problem) -> cp.Problem:
        self._stacked = [_stacked(self._variable, layer) for layer in self._layers]
        rows = [row.constraint for layer in self._layers for row in layer]
        return rebuilt(problem, lambda node: None, without=rows, adding=self._stacked)

    def invert(self, answer: Answer) -> Answer:
        dual = dict(answer.dual)
        for stacked, layer in zip(self._stacked, self._layers, strict=True):
            for row, value in zip(layer, answer.dual.get(stacked.id, ()), strict=False):
                dual[row.constraint.id] = np.reshape(-row.sign * value, row.constraint.shape)
        return answer._replace(dual=dual)


def _layers(variable: cp.Variable, constraints: list[cp.Constraint]) -> list[list[_Row]]:
    """Sets of one kind of constraint, with a row for each entry in turn; none unless all the constraints are in one."""
    if len(constraints) % variable.size or len({constraint.id for constraint in constraints}) < len(constraints):
        return []
    by_entry: list[list[_Row]] = [[] for _ in range(variable.size)]
    for constraint in constraints:
        if (row := _read(variable, constraint)) is None:
            return []
        by_entry[row.entry].append(row)
    kinds = {tuple(type(row.constraint) for row in rows) for rows in by_entry}
    return [list(layer) for layer in zip(*by_entry, strict=True)] if len(kinds) == 1 else []


def _read(variable: cp.Variable, constraint: cp.Constraint) -> _Row | None:
    """None unless the constraint defines an entry, or bounds it from below."""
    if type(constraint) not in (EQUALITY, INEQUALITY):
        return None
    parts = addends(constraint.expr)
    pick = next((part for part in parts if type(part.node) is SLICE and part.node.args[0] is variable), None)
    if pick is None or (type(constraint) is INEQUALITY and pick.sign > 0):
        return None
    entry = range(variable.size)[pick.node.key[0]][0]
    others = [Addend(-pick.sign * part.sign, part.node) for part in parts if part is not pick]
    return _Row(constraint, entry, pick.sign, summed(others, constraint.shape))


def _stacked(variable: cp.Variable, layer: list[_Row]) -> cp.Constraint:
    """The constraint on ``rests - variable``."""
    rests = cp.hstack([cp.vec(row.rest, order="C") if row.rest.ndim > 1 else row.rest for row in layer])
    return rests == variable if type(layer[0].constraint) is EQUALITY else rests <= variable
