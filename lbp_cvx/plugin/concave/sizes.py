"""A reweighted penalty's sizes at a solution, and how they move with it."""

from abc import ABC, abstractmethod
from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np

from lbp_cvx.plugin import affine
from lbp_cvx.plugin.affine import read_affine
from lbp_cvx.plugin.concave.tangent import Anchor, Tangent, tangents_in
from lbp_cvx.plugin.derivatives import Tape
from lbp_cvx.plugin.parts import Unreadable
from lbp_cvx.plugin.predictor import Predictor
from lbp_cvx.plugin.summands import ABS
from lbp_cvx.plugin.trees import nodes, rebuilt
from lbp_cvx.plugin.values import Formula, Inputs, dense, is_exactly
from lbp_solvers.arrays import Array
from lbp_solvers.methods.iterate import Solution

_STEP = 1e-6  # of the largest coefficient, in a central difference


class Sizes(ABC):
    def __init__(self, expression: cp.Expression) -> None:
        self.expression = expression

    def of_variables(self) -> Anchor:
        """At the values that a conic solver has left in the variables."""
        return _nonzero(self.expression.value)

    @abstractmethod
    def at(self, solution: Solution) -> Anchor: ...

    @abstractmethod
    def along(self, solution: Solution, entries: Array, directions: Array) -> Array:
        """How these nonzero sizes move along each direction, which is a column with a row for each of the support."""


class Coefficients(Sizes):
    """The absolute values of a run of coefficients, each times ``scale``. It lists none that is zero."""

    def __init__(self, expression: cp.Expression, columns: range, scale: Any) -> None:
        super().__init__(expression)
        self.columns = columns
        self._scale = np.abs(scale)

    def scale(self, entries: Array) -> Array:
        return np.asarray(self._scale[entries] if self._scale.ndim else self._scale)

    def at(self, solution: Solution) -> Anchor:
        inside = slice(*solution.index.searchsorted([self.columns.start, self.columns.stop]))
        entries = solution.index[inside] - self.columns.start
        sizes = np.abs(solution.coef[inside]) * self.scale(entries)
        return Anchor(entries[sizes > 0], sizes[sizes > 0])

    def along(self, solution: Solution, entries: Array, directions: Array) -> Array:
        index, coef = solution.nonzero()
        rows = index.searchsorted(entries + self.columns.start)
        return np.asarray((np.sign(coef[rows]) * self.scale(entries))[:, None] * directions[rows])


class Expression(Sizes):
    """Any sizes, as CVXPY evaluates them."""

    def __init__(self, expression: cp.Expression, predictor: Predictor | None) -> None:
        super().__init__(expression)
        self._predictor: Any = predictor
        self._parameters: dict[int, Array] = {}
        is_stack = type(expression) is affine.HSTACK
        self._pieces = expression.args if is_stack else [expression]
        self._edges = np.cumsum([0, *(piece.size for piece in self._pieces)])

    def _tape(self, coef: Array) -> Tape:
        values = self._predictor.values(coef)
        return Tape(values | self._parameters, values.keys(), self._predictor.definitions)

    def at(self, solution: Solution) -> Anchor:
        self._parameters = {parameter.id: dense(parameter.value) for parameter in self.expression.parameters()}
        return _nonzero(self._tape(solution.dense()).value(self.expression))

    def along(self, solution: Solution, entries: Array, directions: Array) -> Array:
        coef = solution.dense()
        index = solution.nonzero()[0]
        tape = self._tape(coef)
        with suppress(Unreadable):
            return np.reshape([self._gradient(tape, entry)[index] for entry in entries], (-1, index.size)) @ directions
        moves = np.zeros((entries.size, directions.shape[1]))
        for k, direction in enumerate(directions.T):  # along the face, where the sizes are smooth
            length = _STEP * np.abs(coef).max() / (np.abs(direction).max() or 1.0)
            step = np.bincount(index, length * direction, coef.size)
            ahead, behind = (np.ravel(self._tape(at).value(self.expression)) for at in (coef + step, coef - step))
            moves[:, k] = (ahead - behind)[entries] / (2 * length)
        return moves

    def _gradient(self, tape: Tape, entry: int) -> Array:
        place = self._edges.searchsorted(entry, side="right") - 1
        piece = self._pieces[place]
        tape.gradients = {}
        tape.backward(piece, np.eye(1, piece.size, entry - self._edges[place]))
        return np.asarray(self._predictor.flat(tape.gradients))


def _nonzero(values: Any) -> Anchor:
    sizes = np.ravel(values)
    entries = np.flatnonzero(sizes > 0)
    return Anchor(entries, sizes[entries])


def sizes_in(problem: cp.Problem, tangent: Tangent, predictor: Predictor | None) -> Sizes:
    """What the tangent's weights multiply in this problem, which a rewrite may have changed."""
    expression = next(node.args[1] for node in nodes(problem) if _weighs(node, tangent))
    with suppress(Unreadable):
        if predictor is not None and type(expression) is ABS and not expression.parameters():
            inner = read_affine(expression.args[0], Inputs([]))
            pick = inner.single_pick()
            is_run = pick and isinstance(pick.index, range) and pick.variable.id in predictor.starts
            if pick and is_run and is_exactly(inner.offset, 0.0) and not isinstance(pick.scale, Formula):
                return Coefficients(expression, predictor.columns(pick), pick.scale)  # type: ignore[arg-type]
    return Expression(expression, predictor)


def _weighs(node: Any, tangent: Tangent) -> bool:
    return type(node) is affine.MULTIPLY and node.args[0] is tangent.weights


def with_first_weights(problem: cp.Problem) -> cp.Problem:
    """The problem with one weight for all of each penalty's sizes, for a design whose columns cannot be listed."""
    tangents = tangents_in(problem)

    def replacement(node: Any) -> cp.Expression | None:
        return next((tangent.first * node.args[1] for tangent in tangents if _weighs(node, tangent)), None)

    return rebuilt(problem, replacement) if tangents else problem
