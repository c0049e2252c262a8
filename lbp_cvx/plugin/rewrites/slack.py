"""Slack and epigraph variables. One that only raises the cost, and only bounds others from above, is their maximum."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from lbp_cvx.plugin import internals
from lbp_cvx.plugin.affine import INEQUALITY, has_attributes
from lbp_cvx.plugin.rewrites.base import Answer, Rewrite
from lbp_cvx.plugin.summands import Summand, sign_of, split
from lbp_cvx.plugin.trees import addends, holds, nodes, rebuilt, solved_for
from lbp_cvx.plugin.values import Inputs, now
from lbp_solvers.arrays import Array


class _Floor(NamedTuple):
    """An expression that the variable is at least, and the constraint that says so, if one does."""

    side: cp.Expression
    constraint: cp.Constraint | None


class _Slack(NamedTuple):
    """A variable, its ``terms`` in the objective, and its ``floors``, of which it is the ``highest``."""

    variable: cp.Variable
    terms: list[Summand]
    floors: list[_Floor]
    highest: cp.Expression
    is_absolute: bool


class Slack(Rewrite):
    """Takes one convex floor; or two, as a hinge or an absolute value."""

    def accepts(self, problem: cp.Problem) -> bool:
        candidates = _bounded_from_below(problem)
        if not candidates:
            return False
        self._inputs = Inputs(problem.parameters())
        terms = _by_variable(list(split(problem.objective.expr, sign_of(problem.objective), self._inputs)))
        limits = _by_variable(problem.constraints)
        self._slacks: dict[int, _Slack] = {}
        taken = set[int]()
        for variable in candidates:
            slack = _read(variable, terms.get(variable.id, []), limits[variable.id])
            if slack and taken.isdisjoint(row.id for row in limits[variable.id]):  # the next may hang on this one
                self._slacks[id(variable)] = slack
                taken.update(row.id for row in limits[variable.id])
        if not self._slacks:
            return False
        removed = [row for row in problem.constraints if row.id in taken]
        highest = {key: slack.highest for key, slack in self._slacks.items()}
        self._result = rebuilt(problem, lambda node: highest.get(id(node)), without=removed)
        return bool(self._result.is_dcp())  # which proves that the cost rises with each variable

    def apply(self, problem: cp.Problem) -> cp.Problem:
        return self._result

    def definitions(self) -> dict[int, cp.Expression]:
        return {slack.variable.id: slack.highest for slack in self._slacks.values()}

    def invert(self, answer: Answer) -> Answer:
        self._inputs.refresh()
        primal = dict(answer.primal)
        dual = dict(answer.dual)
        for slack in self._slacks.values():
            value = primal[slack.variable.id] = internals.value_at(slack.highest, answer.primal)
            for floor, share in zip(slack.floors, _shares(slack, np.ravel(value), answer), strict=False):
                if floor.constraint is not None:
                    dual[floor.constraint.id] = share.reshape(slack.variable.shape)
        return answer._replace(primal=primal, dual=dual)


def _bounded_from_below(problem: cp.Problem) -> list[cp.Variable]:
    rows = [row for row in problem.constraints if type(row) is INEQUALITY and len(row.variables()) > 1]
    found = [node for row in rows for sign, node in addends(row.expr) if sign < 0 and isinstance(node, cp.Variable)]
    return list({variable.id: variable for variable in found}.values())


def _by_variable(pieces: Sequence[Any]) -> dict[int, list[Any]]:
    """For each variable's id, the terms or the constraints that hold it."""
    found: dict[int, list[Any]] = {}
    for piece in pieces:
        root = piece.node if isinstance(piece, Summand) else piece
        for key in {node.id for node in nodes(root) if isinstance(node, cp.Variable)}:
            found.setdefault(key, []).append(piece)
    return found


def _read(variable: cp.Variable, terms: list[Summand], limits: list[cp.Constraint]) -> _Slack | None:
    floors = _floors(variable, limits)
    if not floors or not terms or not all(_is_whole(term, variable) for term in terms):
        return None
    zero = _Floor(cp.Constant(0.0), None)
    if len(floors) == 2 and _are_opposite(floors[0].side, floors[1].side):
        return _Slack(variable, terms, floors, cp.abs(floors[0].side), is_absolute=True)
    is_even = all(term.kind != "linear" for term in terms)  # so that a negative value gains nothing
    if (variable.is_nonneg() or (is_even and len(floors) == 1)) and not floors[0].side.is_nonneg():
        floors.append(zero)
    if len(floors) > 2 or floors[0].side.is_constant() or (len(floors) == 1 and floors[0].side.is_affine()):
        return None
    highest = cp.maximum(floors[0].side, floors[1].side) if len(floors) == 2 else floors[0].side
    return _Slack(variable, terms, floors, highest, is_absolute=False)


def _floors(variable: cp.Variable, limits: list[cp.Constraint]) -> list[_Floor]:
    """Constant ones last; none unless every constraint on the variable is one."""
    floors = []
    for constraint in limits:
        solved = solved_for(variable, constraint.expr) if type(constraint) is INEQUALITY else None
        if solved is None or solved[0] > 0 or has_attributes(variable, besides=("nonneg",)):
            return []
        floors.append(_Floor(solved[1], constraint))
    return sorted(floors, key=lambda floor: floor.side.is_constant())


def _is_whole(term: Summand, variable: cp.Variable) -> bool:
    """Whether the term is the variable itself, its absolute value or its square."""
    if term.kind in ("abs", "square"):
        return term.node.args[0] is variable and not any(holds(other, variable) for other in term.node.args[1:])
    return term.node is variable


def _are_opposite(first: cp.Expression, second: cp.Expression) -> bool:
    """Whether two affine expressions add up to zero. If they do at a random point, they do everywhere."""
    if not (first.is_affine() and second.is_affine()):
        return False
    rng = np.random.default_rng(0)
    leaves = [leaf for side in (first, second) for leaf in (*side.variables(), *side.parameters())]
    values = {leaf.id: rng.uniform(1, 2, leaf.shape) for leaf in leaves}
    return bool(np.array_equal(internals.value_at(first, values), -internals.value_at(second, values)))


def _shares(slack: _Slack, value: Array, answer: Answer) -> list[Array]:
    """Each floor's share of the cost's slope in the variable, which is its dual; none if a kink's slope is missing."""
    total = np.zeros(value.size)
    first = np.zeros(value.size)
    for term in slack.terms:
        cost = now(term.weight) * (2 * value if term.kind == "square" else 1.0)
        total += cost
        if len(slack.floors) == 1:
            first += cost
            continue
        # The term may have become several, which lie below its place.
        below = [slopes for path, slopes in answer.slopes.items() if path[: len(term.path)] == term.path]
        if not below:
            return []
        first += (cost + sum(below)) / 2 if slack.is_absolute else sum(below)
    first = first.clip(0.0, total)
    return [first, total - first]
